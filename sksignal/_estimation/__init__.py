"""Estimating the static parameters that a model leaves free.

``estimate`` chooses a route, and each route has a file: ``kalman``, ``laplace``,
``particle``, ``quasi``, ``closed_form``, ``moments`` and ``score``. ``parameters`` maps
the free values to an unconstrained vector, called a *point*. A route by likelihood hands
``optimise.maximise`` an ``objective.LogLikelihood`` of that point, and the entry of
``surfaces`` that describes it.

The Kalman route has an exact gradient, ``kalman_likelihood``, which ``jacobian``,
``stationary`` and ``anchors`` make cheap.
"""

"""Estimating the static parameters that a model leaves free.

``estimate`` chooses a route, and each route has a file: ``kalman``, ``laplace``,
``particle``, ``quasi``, ``closed_form``, ``moments`` and ``score``. ``parameters`` maps
the free values to an unconstrained vector, called a *point*. A route by likelihood hands
``optimise.maximise`` an ``objective.LogLikelihood`` of that point, and the entry of
``surfaces`` that describes it.

``gaussian`` holds the unscented and ensemble routes. ``iterated`` searches with a point
for each particle (``batches``), and ends with a ``response_surface`` on the ``noisy``
particle likelihood. ``choice`` tries the routes in order, and asks for a ``verdict``.

The Kalman route has an exact gradient, ``kalman_likelihood``, which ``jacobian``,
``stationary`` and ``anchors`` make cheap.
"""

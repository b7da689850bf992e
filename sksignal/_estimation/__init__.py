"""Estimating the static parameters that a model leaves free.

A *route* is a method of estimation. ``estimate`` lists them, and ``choice`` tries them
in order, checking each approximate one against a particle filter (``verdict``). A
*point* is the unconstrained vector of k coordinates that ``parameters`` maps to the
free values.

=================  =====================================================================
``kalman``         The exact likelihood of a linear Gaussian model. Its gradient is in
                   ``kalman_likelihood``, with ``jacobian``, ``stationary``, ``anchors``.
``forward``        The exact likelihood of a finite state, with ``restarts``.
``laplace``        Importance sampling around the Laplace approximation.
``particle``       Particle filters that are continuous in the parameters.
``gaussian``       The unscented and ensemble Kalman filters.
``iterated``       Iterated filtering, with a point for each particle (``batches``), then
                   a ``response_surface`` fitted to the ``noisy`` particle likelihood.
``learned``        A likelihood that a network learns from simulations.
``moments``        Simulated moments, by default of the ``statistics``.
``quasi``          The quasi-likelihood of stochastic volatility.
``closed_form``    A model's own moment estimates.
``score``          The static parameters of a score-driven filter.
``posterior``      Draws from the posterior, for ``sample_parameters``.
=================  =====================================================================

Most routes pass ``optimise.maximise`` an ``objective.LogLikelihood`` of the point, and
the entry of ``surfaces`` that says how smooth it is.
"""

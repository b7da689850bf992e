"""Extremum Monte Carlo: simulate, then regress.

Start with the two algorithms, each one function:

- ``algorithm.extremum_monte_carlo`` is Algorithm 1 of the filter paper: Moussa,
  Blasques and Koopman (2025), "Extremum Monte Carlo filters".
- ``smoothing.algorithm.simulation_smoother`` is Algorithm 2 of the smoother paper:
  Moussa (2025), "Simulation smoothing for state space models: an extremum Monte Carlo
  approach".

Their steps, each of which imports only from those above it:

==================  ==================================================================
``simulation/``     Step 1: the paths, standardised, and split for validation.
``windowed/``       The papers' regressions and densities, on a window of rows.
``chain/``          A learner that is not in the papers: a finite Markov chain.
``recurrent/``      Another such learner: one recurrent network for all rows and gaps.
``regularisation/`` Step 2b: the choice of learner, window and steady state.
``checks/``         Checks of the accuracy, steady state and likelihood, on new paths.
``prediction``      Step 3: the fitted functions, applied in the data's own units.
``smoothing/``      Backward sampling, and importance weights.
==================  ==================================================================

These terms are used throughout:

row, cell
    A row holds the observations at one time, and a cell is one value in it. In
    ``chain/``, a cell is instead a region of the state space.
target
    What the estimator reports as its states: the model's states, some of them, or a
    function of the path.
response
    Any quantity that is regressed, such as a target or a future observation.
lead
    How many rows after its own an estimate may use. It is 0 for a filter, positive for
    a smoother and negative for a forecast.
pooled
    Fitted once on the rows of many times, which a time-invariant model allows.

Simulated paths are arrays of shape (n_steps, n_paths, dim), and ``p`` in a shape is the
number of observed columns. Engines other than those of ``prediction`` and ``smoothing``
work on standardised values.

Unless its comment says otherwise, a tuning constant was set by judgement, for the
purpose that the comment gives. Changing one changes the results of a seeded fit.
"""

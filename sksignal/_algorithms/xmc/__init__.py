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
``recurrent/``      Another: one recurrent network for all rows, gaps and inputs.
``regularisation/`` Step 2b: the choice of learner, window and steady state.
``checks/``         The winner's accuracy, steady state and likelihood, on unseen paths.
``prediction``      Step 3: the fitted functions, applied in the data's own units.
``smoothing/``      Backward sampling, and importance weights.
==================  ==================================================================

Unless its comment says otherwise, a tuning constant is a judgement, of which the
comment gives the purpose. Changing one changes the results of a seeded fit.
"""

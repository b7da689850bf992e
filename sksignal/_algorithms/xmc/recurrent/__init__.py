"""A learner that is not in the papers: one recurrent network for all rows and gaps.

It solves the papers' regression with C_t = y_{1:t}, together with the inputs and the
time steps. In place of a window it keeps the network's hidden vector, which is called
the *summary* here, to tell it from the model's hidden state::

    features_t = the values of row t, flags for its gaps, and its covariates
    summary_t  = GRU(summary_{t-1}, features_t)
    context_t  = (summary_t, features_t)

A *head* is a dense network that reads the context. One gives the means and standard
deviations of the responses, and others give the laws of their errors.

=====================  ===============================================================
``cell``               The compiled recursions of the gated recurrent unit (GRU).
``network``            The GRU with its head of means and deviations, and its training.
``mixture``            Mixtures of logistic laws: masses, gradients and quantiles.
``laws``               The heads that give quantiles, densities, draws and correlations.
``covariates``         The inputs, the time step and the time, as features.
``examples``           The simulated training paths, and their random gaps.
``kernels``            The compiled steps from observations to features.
``curve``              A learned nonlinear observation equation, for the baseline.
``baseline``           A Kalman filter that follows a nonstationary state to any level.
``one_row``            A stream's update, in one compiled call.
``encoder``            The pass from rows to contexts, through the baseline and the GRU.
``backward``           The law of a state given the next, for drawing paths.
``backward_training``  The training of that law.
``engine``             Filtering, smoothing, forecasts and the likelihood.
``validation``         The checks on paths that the networks have not seen.
``training``           The stages of a fit.
``likelihood``         A series' density as a function of the parameters, for estimation.
=====================  ===============================================================
"""

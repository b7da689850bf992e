"""A learner that is not in the papers: one recurrent network for all rows and gaps.

It solves the papers' regression with C_t = y_{1:t}, and the inputs and time steps, by
keeping a summary h_t = cell(h_{t-1}, row t) in place of a window.

==============  ======================================================================
``cell``        The compiled recursions of the gated recurrent unit.
``network``     The cell under a head of means and deviations, and its training.
``laws``        Heads that give whole laws: quantiles, densities and draws.
``examples``    The simulated rows that all of these learn from, and their gaps.
``covariates``  The inputs, the time step and the time.
``kernels``     The compiled steps from observations to features.
``baseline``    A linear filter that follows a level wherever it wanders.
``curve``       The observations' nonlinear part, which makes that filter an extended one.
``one_row``     A stream's update, in one compiled call.
``reader``      From rows to the network's features, and from its outputs to moments.
``backward``    The law of a state given the next, for drawing paths.
``engine``      Filtering, smoothing, forecasts and the likelihood.
``validation``  The check on paths that the networks have not seen.
``likelihood``  A series' density as a function of the parameters, for estimation.
``training``    The stages of a fit.
==============  ======================================================================
"""

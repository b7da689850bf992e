"""Exact filtering and smoothing of linear Gaussian models.

The model, in the notation of Durbin and Koopman (2012), "Time Series Analysis by State
Space Methods", is::

    x[t] = T x[t-1] + c + N(0, Q)
    y[t] = Z x[t]   + d + N(0, H)

Two ideas shape the code. The cells of a row enter one at a time (``cells``). And since
the gains do not depend on the data, one recursion of the covariance moves any number of
mean vectors side by side, in *lanes*: one for each series, and one for each direction in
which the first state is diffuse (``diffuse``).

Start with ``recursion``, the filter's loop, and then ``filtering`` and ``smoothing``.
"""

"""Exact filtering and smoothing of linear Gaussian models.

The model, in the notation of Durbin and Koopman (2012), "Time Series Analysis by State
Space Methods", is::

    x[t] = T x[t-1] + c + N(0, Q)
    y[t] = Z x[t]   + d + N(0, H)

Two ideas shape the code. First, the *cells* of a row, its single observed numbers,
enter one at a time (``cells``). Second, the gains do not depend on the data, so one
recursion of the covariance can move many mean vectors at once. These are the columns of
a matrix ``X``, called *lanes* to tell them from the columns of the data. There is a lane
for each series, and one for each direction in which the first state is diffuse
(``diffuse``).

The shapes use ``n`` for the number of rows, ``m`` for that of states, ``p`` for that of
observed columns and ``k`` for that of diffuse directions.

Start with ``recursion``, the filter's loop, and then read ``filtering`` and
``smoothing``.
"""

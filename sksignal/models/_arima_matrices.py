"""The matrices of an ARIMA process, compiled because a search needs them at every point.

A polynomial in the lag ``L`` is the array of its coefficients, from that of ``L**0`` up.
"""

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array


@jit
def seasonal_product(plain: Array, seasonal: Array, period: int, sign: float) -> Array:
    """Return ``(1 + sign plain[0] L + ...) (1 + sign seasonal[0] L**period + ...)``."""
    product = np.zeros(len(plain) + period * len(seasonal) + 1)
    for j in range(len(seasonal) + 1):
        factor = sign * seasonal[j - 1] if j else 1.0
        product[j * period] += factor
        for i in range(len(plain)):
            product[j * period + i + 1] += factor * sign * plain[i]
    return product


@jit
def arima_matrices(
    delta: Array, ar: Array, ma: Array, sigma: float, k: int
) -> tuple[Array, Array, Array]:
    """Return the transition's matrix and covariance, and the stationary covariance.

    The first two have shape (k, k), and the last is that of the ``k - n`` stationary
    states, where ``n`` is the degree of the differences ``delta(L)``. Dividing ``ma(L)``
    by ``ar(L)`` for ``n`` terms splits the process in two::

        ma(L) = weights(L) ar(L) + L**n remainder(L)

        delta(L) x[t] = weights(L) e[t] + v[t-n]
        ar(L) v[t] = remainder(L) e[t]

    Each line is put in Harvey's form, in which a state hands its value to the one above
    it. So ``v`` enters the last of the ``n`` integrated states, and ``k`` states suffice.
    """
    n = len(delta) - 1
    # The division leaves the weights, and after them the remainder.
    shock = np.zeros(k)
    for i in range(len(ma)):
        shock[i] = sigma * ma[i]
    for i in range(n):
        for lag in range(1, len(ar)):
            shock[i + lag] -= shock[i] * ar[lag]

    matrix = np.zeros((k, k))
    cov = np.zeros((k, k))
    for i in range(k):
        if i + 1 < k:
            matrix[i, i + 1] = 1.0
        for j in range(k):
            cov[i, j] = shock[i] * shock[j]
    for i in range(n):
        matrix[i, 0] -= delta[i + 1]
    coefficients = np.zeros(k - n)
    for i in range(len(ar) - 1):
        coefficients[i] -= ar[i + 1]
        matrix[n + i, n] = coefficients[i]
    return matrix, cov, _stationary_cov(coefficients, shock[n:])


@jit
def _stationary_cov(ar: Array, shock: Array) -> Array:
    """Return the stationary covariance of ``k`` states that move as follows.

    ::

        x[t, i] = ar[i] x[t-1, 0] + x[t-1, i+1] + shock[i] N(0, 1)

    The covariance ``P``, taken as zero beyond its edges, solves::

        P[i, j] = P[i+1, j+1] + shock[i] shock[j]
                  + ar[i] ar[j] P[0, 0] + ar[i] P[0, j+1] + ar[j] P[0, i+1]

    Summing this along each diagonal gives ``k`` equations for the first row, in place of
    the ``k**2`` of a general Lyapunov equation. The other rows follow from the last up.
    """
    k = len(ar)
    system = np.zeros((k, k + 1))
    first = np.zeros(k + 1)
    for lag in range(k):
        system[lag, lag] += 1.0
        for i in range(k - lag):
            j = i + lag
            first[lag] += shock[i] * shock[j]
            system[lag, 0] -= ar[i] * ar[j]
            system[lag, j + 1] -= ar[i]
            system[lag, i + 1] -= ar[j]
    _solve_in_place(system, first)

    cov = np.zeros((k, k))
    for i in range(k - 1, -1, -1):
        for j in range(i, k):
            entry = shock[i] * shock[j] + ar[i] * ar[j] * first[0]
            entry += ar[i] * first[j + 1] + ar[j] * first[i + 1]
            if j + 1 < k:
                entry += cov[i + 1, j + 1]
            cov[i, j] = cov[j, i] = entry
    return cov


@jit
def _solve_in_place(system: Array, vector: Array) -> None:
    """Solve the leading square of ``system`` by elimination, with partial pivoting.

    The solution overwrites ``vector``. NumPy's solver would take longer to compile than
    the rest of this file, and the overhead of a call would exceed the work.
    """
    k = len(system)
    for column in range(k):
        pivot = column
        for row in range(column + 1, k):
            if abs(system[row, column]) > abs(system[pivot, column]):
                pivot = row
        vector[column], vector[pivot] = vector[pivot], vector[column]
        for j in range(column, k):
            system[column, j], system[pivot, j] = system[pivot, j], system[column, j]
        for row in range(column + 1, k):
            factor = system[row, column] / system[column, column]
            if factor != 0.0:
                vector[row] -= factor * vector[column]
                for j in range(column, k):
                    system[row, j] -= factor * system[column, j]
    for row in range(k - 1, -1, -1):
        for j in range(row + 1, k):
            vector[row] -= system[row, j] * vector[j]
        vector[row] /= system[row, row]

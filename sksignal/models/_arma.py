"""The arithmetic of ARMA processes: polynomials, weights and stationary covariances.

A polynomial in the lag ``L`` is the array of its coefficients, from that of ``L**0`` up.
"""

import numpy as np

from sksignal._parameters.polynomials import add_lag
from sksignal._utils.typing import Array
from sksignal.models._stationary import solve_small


def lag_polynomial(coefficients: Array, spacing: int = 1) -> Array:
    """Return ``1 + c[0] L**spacing + c[1] L**(2 spacing) + ...``."""
    polynomial = np.zeros(len(coefficients) * spacing + 1)
    polynomial[0] = 1.0
    polynomial[spacing::spacing] = coefficients
    return polynomial


def differences(d: int, seasonal_d: int, period: int) -> Array:
    """Return ``(1 - L)**d (1 - L**period)**seasonal_d``."""
    polynomial = np.ones(1)
    for lag in [1] * d + [period] * seasonal_d:
        longer = np.zeros(len(polynomial) + lag)
        longer[:-lag] = polynomial
        longer[lag:] -= polynomial
        polynomial = longer
    return polynomial


def divide(ma: Array, ar: Array, n_terms: int, size: int) -> Array:
    """Return ``n_terms`` weights of ``ma / ar``, then the remainder, in ``size`` numbers.

    ::

        ma(L) = weights(L) ar(L) + L**n_terms remainder(L)
    """
    result = np.zeros(size)
    result[: len(ma)] = ma
    if len(ar) > 1:
        for i in range(n_terms):
            result[i + 1 : i + len(ar)] -= result[i] * ar[1:]
    return result


def autoregression_cov(partials: list[float]) -> Array:
    """Return the covariance of ``p`` successive values of an AR(p) with unit noise.

    With the coefficients ``a`` of order ``k``, which the partial autocorrelations give::

        cov[0] = 1 / prod(1 - partials**2)
        cov[k] = a[0] cov[k-1] + ... + a[k-1] cov[0]
    """
    variance = 1.0
    for partial in partials:
        variance /= 1 - partial**2
    covs = [variance]
    coefficients: list[float] = []
    for partial in partials[:-1]:
        coefficients = add_lag(coefficients, partial)
        pairs = zip(coefficients, reversed(covs), strict=True)
        covs.append(sum(a * cov for a, cov in pairs))
    lags = np.arange(len(covs))
    return np.array(covs)[np.abs(lags[:, None] - lags)]


def arma_state_cov(ar: Array, shock: Array) -> Array:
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
    cov = shock[:, None] * shock
    if np.count_nonzero(ar):
        # Entry (i, j) of the Hankel matrix is ar[i+j], and of the Toeplitz one ar[j-i-1].
        padded = np.zeros(3 * k)
        padded[k : 2 * k] = ar
        step = padded.itemsize
        hankel = np.ndarray((k, k), float, padded, k * step, (step, step))
        toeplitz = np.ndarray((k, k), float, padded, (k - 1) * step, (-step, step))
        system = np.eye(k) - toeplitz
        system[:, 0] -= hankel @ ar
        system[:, 1:] -= hankel[:, :-1]
        shock_covs = np.correlate(shock, shock, "full")[k - 1 :]
        first_row = solve_small(system, shock_covs)
        half = first_row[0] / 2 * ar
        half[:-1] += first_row[1:]
        cross = ar[:, None] * half
        cov += cross + cross.T
    for i in range(k - 2, -1, -1):
        cov[i, :-1] += cov[i + 1, 1:]
    return cov

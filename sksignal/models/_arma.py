"""The differences of an integrated process, and the covariance of an autoregression."""

from functools import lru_cache

import numpy as np

from sksignal._parameters.polynomials import add_lag
from sksignal._utils.typing import Array


@lru_cache(maxsize=32)
def differences(d: int, seasonal_d: int, period: int) -> Array:
    """Return the coefficients of ``(1 - L)**d (1 - L**period)**seasonal_d``, read-only."""
    polynomial = np.ones(1)
    for lag in [1] * d + [period] * seasonal_d:
        longer = np.zeros(len(polynomial) + lag)
        longer[:-lag] = polynomial
        longer[lag:] -= polynomial
        polynomial = longer
    polynomial.flags.writeable = False
    return polynomial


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

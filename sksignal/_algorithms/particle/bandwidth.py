"""Choosing the pre-smoothed update's smoothing parameter ``b``.

The criterion is the mean squared error of the predictive density, from section 3.8 of
Kleppe and Skaug (2016), "Bandwidth selection in pre-smoothed particle filters".

Everything is in coordinates where the particles' expected observations z have the
covariance S = diag(s), the noise has R = diag(1 - s), and the row's error is u. N(u; V)
is a centred Gaussian density, g = 1 - b**2 and e = (1 - b)**2 / n. Densities are
divided by N(u; I) and kept as logarithms, so that no outlier can underflow them.
"""

import math

import numpy as np

from sksignal._algorithms.particle.pilot import Pilot, fit_pilot
from sksignal._algorithms.particle.small import covariance
from sksignal._utils.jit import fast_jit
from sksignal._utils.linalg import cholesky_into
from sksignal._utils.typing import Array

#: The criterion is evaluated at b = 1 - tau**3, for this many even steps of tau over
#: [0, 1]. The cube crowds them towards b = 1, where the criterion changes fastest.
_GRID_STEPS = 40
#: A grid point counts in proportion to its criterion to minus this power, so one that
#: is 25% above the least counts a tenth as much. Infinity is the exact minimiser.
_SHARPNESS = 10.0
#: A floor for a variance that rounding has made zero or negative, before its log.
_LEAST_VARIANCE = 1e-300


@fast_jit
def choose_smoothing(x: Array, z: Array, u: Array, s: Array, continuous: bool) -> float:
    """Return a soft minimiser of the criterion; the exact one jumps between minima.

    ::

        C(b) = (rho_hat_B(b) - rho_B)**2 + rho_V(b) + rho_B**2 shape_loss(b)

    The first two terms, squared bias and variance, are the paper's. They look at the
    predictive density alone, so under them a state whose sign is hidden would lose
    its two modes, however many particles there are. The third charges for that:
    smoothing scales the states' skewness by b**3 and their excess kurtosis by b**4.

    ``x`` (n_states, n) and ``z`` (d, n) are centred.
    """
    n = z.shape[1]
    pilot = fit_pilot(z, continuous)
    skewness, kurtosis = _unobserved_shape(x, z)
    log_exact = _log_expected_density(u, s, pilot, 1.0, n)
    log_criterion = np.empty(_GRID_STEPS + 1)
    for i in range(_GRID_STEPS + 1):
        b = 1 - (i / _GRID_STEPS) ** 3
        log_bias = _log_distance(_log_expected_density(u, s, pilot, b, n), log_exact)
        shape_loss = skewness * (1 - b**3) ** 2 + kurtosis * (1 - b**4) ** 2
        log_loss = _log_sum(2 * log_bias, 2 * log_exact + math.log(shape_loss))
        log_criterion[i] = _log_sum(log_loss, log_variance(u, s, b, n))

    least = log_criterion.min()
    total = weighted_tau = 0.0
    for i in range(_GRID_STEPS + 1):
        weight = math.exp(-_SHARPNESS * (log_criterion[i] - least))
        total += weight
        weighted_tau += weight * i / _GRID_STEPS
    return 1 - (weighted_tau / total) ** 3


@fast_jit
def _log_expected_density(u: Array, s: Array, pilot: Pilot, b: float, n: int) -> float:
    """Return the log of the density estimate's mean, if the pilot were the truth.

    Over the pilot's components, with shares q, means m and covariances V::

        rho_hat_B(b) = sum(q N(u - b m; R + b**2 V + (e + g) S))

    At b = 1 this is rho_B, the pilot's own predictive density. The pilot was fitted to
    whitened points, so its moments are scaled back by sqrt(s).
    """
    shares, means, covs = pilot
    d = len(u)
    e = (1 - b) ** 2 / n
    root, white = np.empty((d, d)), np.empty(d)
    result = -np.inf
    for c in range(len(shares)):
        for j in range(d):
            for k in range(j + 1):
                root[j, k] = b * b * math.sqrt(s[j] * s[k]) * covs[c, j, k]
            root[j, j] += 1 + (e - b * b) * s[j]
        cholesky_into(root, root)
        log_term = math.log(shares[c])
        for j in range(d):
            # Forward substitution whitens the error u - b m.
            error = u[j] - b * math.sqrt(s[j]) * means[c, j]
            for k in range(j):
                error -= root[j, k] * white[k]
            white[j] = error / root[j, j]
            log_term += (u[j] ** 2 - white[j] ** 2) / 2 - math.log(root[j, j])
        result = _log_sum(result, log_term)
    return result


@fast_jit
def log_variance(u: Array, s: Array, b: float, n: int) -> float:
    """Return the log variance term of the bandwidth criterion.

    With F = R + (1 + e) S, and d observed cells::

        f1 = N(u; F)
        f2 = N(u; R/2 + (b**2 + g/2 + e) S) / sqrt((4 pi)**d det(R + g S))
        f3 = N(u; R/2 + (1/2 + e) S) / sqrt((4 pi)**d det(R + S))
        T  = trace(((inv(F) u u' inv(F) - inv(F)) S)**2)
        rho_V = f3 - f1**2 + (f2 - f3) / n + f1**2 g**2 T / (2 n)

    Those differences cancel badly. So the code sums L2 = log(f2 / f1**2) and
    L3 = log(f3 / f1**2) over the cells, and takes f2 out as a factor.
    """
    g = 1 - b * b
    e = (1 - b) ** 2 / n
    log_f1 = L2 = L3 = 0.0
    quadratic = diagonal = 0.0  # T = quadratic**2 + diagonal.
    for j in range(len(u)):
        F = 1 + e * s[j]
        k = s[j] / F
        v = u[j] ** 2 / F
        t2 = (b * b + e) * k
        t3 = e * k
        one_less_t2 = (1 - s[j] + g * s[j]) / F
        log_f1 += (v * e * s[j] - math.log1p(e * s[j])) / 2
        L2 += v * t2 / (1 + t2) - math.log(one_less_t2 * (1 + t2)) / 2
        L3 += v * t3 / (1 + t3) - math.log1p(-t3 * t3) / 2
        quadratic += v * k
        diagonal += k * k * (1 - 2 * v)
    T = quadratic * quadratic + diagonal
    over_f2 = -(1 - 1 / n) * math.exp(L3 - L2) * math.expm1(-L3) - math.expm1(-L2) / n
    over_f2 += math.exp(-L2) * g * g * T / (2 * n)
    return 2 * log_f1 + L2 + math.log(max(over_f2, _LEAST_VARIANCE))


@fast_jit
def _unobserved_shape(x: Array, z: Array) -> tuple[float, float]:
    """Return skewness**2 / 6 and (excess kurtosis)**2 / 24, summed over the states.

    These are the leading terms of a law's chi-squared distance from the Gaussian one,
    in its Gram-Charlier series. A state counts by the cube of the share of its
    variance that the row leaves unexplained.
    """
    n = x.shape[1]
    cross = covariance(x, z)
    skewness = kurtosis = 0.0
    for k in range(len(x)):
        second = third = fourth = 0.0
        for i in range(n):
            square = x[k, i] * x[k, i]
            second += square
            third += square * x[k, i]
            fourth += square * square
        if second > 0.0:
            unexplained = max(1 - n * (cross[k] ** 2).sum() / second, 0.0)
            skewness += unexplained**3 * n * (third / second) ** 2 / second / 6
            kurtosis += unexplained**3 * (n * fourth / second / second - 3) ** 2 / 24
    return skewness, kurtosis


@fast_jit
def _log_sum(a: float, b: float) -> float:
    """Return ``log(exp(a) + exp(b))``."""
    larger = max(a, b)
    if larger == -np.inf:
        return larger
    return larger + math.log1p(math.exp(min(a, b) - larger))


@fast_jit
def _log_distance(a: float, b: float) -> float:
    """Return ``log(abs(exp(a) - exp(b)))``."""
    return max(a, b) + math.log(-math.expm1(-abs(a - b)))

"""Choosing the pre-smoothed update's smoothing parameter ``b``.

The criterion is that of section 3.8 of Kleppe and Skaug, "Bandwidth selection in
pre-smoothed particle filters": the mean squared error of the predictive density.
Everything is in coordinates where the swarm's predicted observations have the
covariance diag(s) and the noise diag(1 - s), and in logarithms relative to the Gaussian
density of the error ``u``, so that no outlier or noise level can underflow it.
"""

import math

import numpy as np

from sksignal._algorithms.particle.small import (
    centred,
    covariance,
    inverse_lower,
    lower_root,
    product,
    weighted_covariance,
)
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

_GRID = 40


@fast_jit
def _add_logs(a: float, b: float) -> float:
    top = max(a, b)
    return top if top == -np.inf else top + math.log1p(math.exp(min(a, b) - top))


@fast_jit
def fit_pilot(z: Array, smooth: bool) -> tuple[Array, Array, Array]:
    """Fit two Gaussians by EM to a thinned, whitened copy of ``z`` (d, n).

    The split starts along the last row, the leading principal component. That can
    jump as parameters move, so under ``smooth`` it starts from two fixed particles.
    """
    d = len(z)
    stride = max(z.shape[1] // (256 if d == 1 else 2000), 1)
    z = np.ascontiguousarray(z[:, stride // 2 :: stride])
    n = z.shape[1]
    z = centred(z, np.full(n, 1 / n))[0]
    z = product(inverse_lower(lower_root(covariance(z, z))), z)
    direction = np.zeros((1, d))
    direction[0, d - 1] = 1.0
    if smooth and d > 1:
        direction[0] = z[:, 0] - z[:, n // 2]
        direction /= math.sqrt((direction**2).sum()) + 1e-300
    odds = (2 if d == 1 else 4) * product(direction, z)[0]
    shares, means, covs = np.empty(2), np.empty((2, d)), np.empty((2, d, d))
    weights = np.empty((2, n))
    for _ in range(10 if d == 1 else 5 if smooth else 20):
        for i in range(n):
            weights[0, i] = 1 / (1 + math.exp(min(max(odds[i], -40.0), 40.0))) + 1e-12
            weights[1, i] = 1 + 2e-12 - weights[0, i]
            odds[i] = 0.0
        for c in range(2):
            shares[c] = weights[c].sum() / n
            normalised = weights[c] / (shares[c] * n)
            moves, means[c] = centred(z, normalised)
            covs[c] = weighted_covariance(moves, normalised) + 1e-6 * np.eye(d)
            root, sign = lower_root(covs[c]), 2.0 * c - 1
            white = product(inverse_lower(root), moves)
            for j in range(d):
                constant = math.log(shares[c]) / d - math.log(root[j, j])
                for i in range(n):
                    odds[i] += sign * (constant - 0.5 * white[j, i] ** 2)
    return shares, means, covs


@fast_jit
def _log_pilot(
    u: Array, s: Array, pilot: tuple[Array, Array, Array], b: float, e: float
) -> float:
    """Return the log of rho-hat-B, which at b = 1 is rho-B."""
    shares, means, covs = pilot
    d, result = len(u), -np.inf
    root, white = np.empty((d, d)), np.empty(d)
    for c in range(2):
        total = math.log(shares[c])
        for j in range(d):
            rest = u[j] - b * math.sqrt(s[j]) * means[c, j]
            for k in range(j + 1):
                entry = b * b * math.sqrt(s[j] * s[k]) * covs[c, j, k]
                entry += 1 + (e - b * b) * s[j] if j == k else 0.0
                for m in range(k):
                    entry -= root[j, m] * root[k, m]
                root[j, k] = math.sqrt(entry) if j == k else entry / root[k, k]
                rest -= root[j, k] * white[k] if k < j else 0.0
            white[j] = rest / root[j, j]
            total += (u[j] ** 2 - white[j] ** 2) / 2 - math.log(root[j, j])
        result = _add_logs(result, total)
    return result


@fast_jit
def log_variance(u: Array, s: Array, b: float, n: int) -> float:
    """Return the log of rho-hat-V."""
    g, e = 1 - b * b, (1 - b) ** 2 / n
    log_f1 = L2 = L3 = A = T = 0.0
    for j in range(len(u)):
        D = 1 + e * s[j]
        k, v = s[j] / D, u[j] ** 2 / D
        t2, t3 = (b * b + e) * k, e * k
        log_f1 += (v * e * s[j] - math.log1p(e * s[j])) / 2
        L2 += v * t2 / (1 + t2) - math.log((1 - s[j] + g * s[j]) / D * (1 + t2)) / 2
        L3 += v * t3 / (1 + t3) - math.log1p(-t3 * t3) / 2
        A, T = A + v * k, T + k * k * (1 - 2 * v)
    terms = -(1 - 1 / n) * math.exp(L3 - L2) * math.expm1(-L3) - math.expm1(-L2) / n
    terms += math.exp(-L2) * g * g * (A * A + T) / (2 * n)
    return 2 * log_f1 + L2 + math.log(max(terms, 1e-300))


@fast_jit
def _shape_at_stake(x: Array, z: Array) -> tuple[float, float]:
    """Return the squared skewness and kurtosis of the states that the row leaves open.

    Smoothing scales them by b**3 and b**4. The paper's criterion, which looks at the
    predictive density alone, does not see that loss: without it a state whose sign is
    hidden would lose its two modes, however many particles there are.
    """
    skewness = kurtosis = 0.0
    cross, n = covariance(x, z), x.shape[1]
    for k in range(len(x)):
        second = third = fourth = 0.0
        for i in range(n):
            square = x[k, i] * x[k, i]
            second, third, fourth = (
                second + square,
                third + square * x[k, i],
                fourth + square * square,
            )
        if second > 0.0:
            share = max(1 - n * (cross[k] ** 2).sum() / second, 0.0) ** 3
            skewness += share * n * (third / second) ** 2 / second / 6
            kurtosis += share * (n * fourth / second / second - 3) ** 2 / 24
    return skewness, kurtosis


@fast_jit
def choose_smoothing(x: Array, z: Array, u: Array, s: Array, smooth: bool) -> float:
    """Return a soft minimiser of the criterion; the exact one jumps between minima."""
    pilot, n = fit_pilot(z, smooth), z.shape[1]
    skewness, kurtosis = _shape_at_stake(x, z)
    target, criterion = _log_pilot(u, s, pilot, 1.0, 0.0), np.empty(_GRID + 1)
    for i in range(_GRID + 1):
        b = 1 - (i / _GRID) ** 3
        expected = _log_pilot(u, s, pilot, b, (1 - b) ** 2 / n)
        bias = max(expected, target) + math.log(-math.expm1(-abs(expected - target)))
        lost = math.log(skewness * (1 - b**3) ** 2 + kurtosis * (1 - b**4) ** 2)
        bias = _add_logs(2 * bias, 2 * target + lost)
        criterion[i] = _add_logs(bias, log_variance(u, s, b, n))
    least, total, mean = criterion.min(), 0.0, 0.0
    for i in range(_GRID + 1):
        weight = math.exp(-10 * (criterion[i] - least))
        total, mean = total + weight, mean + weight * i / _GRID
    return 1 - (mean / total) ** 3

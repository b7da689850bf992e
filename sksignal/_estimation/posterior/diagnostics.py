"""Whether chains have mixed, by the ranks of their draws.

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC". The draws of one
parameter have the shape (n_chains, n_draws).
"""

import numpy as np
from scipy.fft import irfft, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

from sksignal._utils.typing import Array


def _halves(draws: Array) -> Array:
    """Split each chain in two, so that one which drifts disagrees with itself."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    """Replace each draw by the normal quantile of its rank, with Blom's offsets."""
    ranks = rankdata(draws).reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Array) -> tuple[float, float]:
    """Return the variance within the chains, and the estimate of the total variance."""
    n = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    return within, (n - 1) / n * within + draws.mean(axis=1).var(ddof=1)


def r_hat(draws: Array) -> float:
    """Return sqrt(total variance / variance within chains).

    It is the larger of two: that of the draws, and that of their distances from the
    median.
    """
    halves = _halves(draws)
    ratios = []
    for values in (halves, np.abs(halves - np.median(halves))):
        within, total = _variances(_normal_scores(values))
        ratios.append(total / within if within > 0 else np.inf)
    return float(np.sqrt(max(ratios)))


def effective_size(draws: Array) -> float:
    """Return the bulk effective sample size.

    That is the number of draws over ``1 + 2 (rho[1] + rho[2] + ...)``. The
    autocorrelations are summed in pairs while those are positive, and the pairs are
    made decreasing (Geyer, 1992, "Practical Markov chain Monte Carlo").
    """
    z = _normal_scores(_halves(draws))
    n = z.shape[1]
    within, total = _variances(z)
    if not within > 0:
        return 1.0
    spectrum = rfft(z - z.mean(axis=1, keepdims=True), 2 * n)
    autocovariance = irfft(np.abs(spectrum) ** 2)[:, :n].mean(axis=0) / n
    rho = 1 - (within - autocovariance) / total
    rho[0] = 1.0
    pairs = rho[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    # Negative autocorrelations could make the time tiny, so it has a floor.
    return float(z.size / max(time, 1 / np.log10(z.size)))

"""The three bandwidth criteria for a known prior of one state.

Section 3.2 of Kleppe and Skaug (2016), "Bandwidth selection in pre-smoothed particle
filters".
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from sksignal._utils.typing import Array
from sksignal.distributions import Law, Normal

# The quadrature is fine enough to give the b of the paper's Table 2, as a test checks.
#: This many draws only locate the prior.
_N_DRAWS = 10_000
#: The nodes go this many standard deviations past the draws and the observation.
_PRIOR_MARGIN = 3
_PRIOR_NODES = 4001
#: C3 is summed over this many posterior standard deviations each way, in tenths.
_POSTERIOR_REACH = 8
_POSTERIOR_NODES = 161
#: A node with less than this share of the posterior is skipped in C3.
_NEGLIGIBLE_SHARE = 1e-14
#: A criterion may have several minima, so a grid brackets the least. It crowds towards
#: b = 1 but stops short of it, where a component has no spread to divide by.
_GRID = 1 - np.linspace(0.02, 1, 30) ** 2
#: Finer than the four decimals to which b is published.
_TOLERANCE = 1e-6


def best_smoothing(
    prior: Law, y: float, noise_std: float, n: int, criterion: str
) -> float:
    """Minimise a criterion over ``b``, by quadrature over a one-column ``prior``.

    A particle gets the weight W, whose mean over ``n`` particles estimates p = p(y).
    With V = var(W) / n, the criteria are mean squared errors::

        C1 = (E W - p)**2 + V                                    of the density
        C2 = (log(E W / p) - V / (2 (E W)**2))**2 + V / (E W)**2     of its log
        C3 = that of the posterior distribution function, summed over the states
    """
    draws = prior.sample(np.random.default_rng(0), _N_DRAWS)
    margin = _PRIOR_MARGIN * draws.std()
    low, high = min(draws.min(), y) - margin, max(draws.max(), y) + margin
    nodes = np.linspace(low, high, _PRIOR_NODES)
    mass = np.exp(prior.logpdf(nodes[:, None]))
    mass /= mass.sum()
    prior_mean = mass @ nodes
    prior_variance = mass @ (nodes - prior_mean) ** 2

    def update(b: float) -> tuple[Array, Array, float]:
        """Return each node's weight, and the mean and deviation of its component."""
        shrunk = prior_mean + b * (nodes - prior_mean)
        kernel = (1 - b * b) * prior_variance
        total = kernel + noise_std**2
        weights = np.exp(Normal(shrunk[:, None], np.sqrt(total)).logpdf(y))
        gain = kernel / total
        return weights, shrunk + gain * (y - shrunk), noise_std * np.sqrt(gain)

    # At b = 1 nothing is smoothed, which gives the exact posterior.
    joint = update(1.0)[0] * mass
    density = joint.sum()
    posterior_mean = joint @ nodes / density
    posterior_std = np.sqrt(joint @ (nodes - posterior_mean) ** 2 / density)
    scores = np.linspace(-_POSTERIOR_REACH, _POSTERIOR_REACH, _POSTERIOR_NODES)
    points = posterior_mean + posterior_std * scores
    exact_cdf = np.interp(points, nodes, (joint.cumsum() - joint / 2) / density)

    def loss(b: float) -> float:
        weights, means, std = update(b)
        expected = mass @ weights
        variance = (mass @ weights**2 - expected**2) / n
        if criterion == "C1":
            return (expected - density) ** 2 + variance
        if criterion == "C2":
            relative = variance / expected**2
            return (np.log(expected / density) - relative / 2) ** 2 + relative
        used = mass * weights > _NEGLIGIBLE_SHARE * expected
        component_cdfs = ndtr((points[:, None] - means[used]) / std)
        cdf = component_cdfs @ (mass * weights)[used] / expected
        squares = (component_cdfs - cdf[:, None]) ** 2
        variances = squares @ (mass * weights**2)[used] / expected**2
        return np.sum((cdf - exact_cdf) ** 2 + variances / n)

    best = int(np.argmin([loss(b) for b in _GRID]))
    bounds = _GRID[min(best + 1, len(_GRID) - 1)], _GRID[max(best - 1, 0)]
    options = {"xatol": _TOLERANCE}
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options=options)
    return float(found.x)

"""The three criteria of section 3.2 of Kleppe and Skaug, for a known prior."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from sksignal._utils.typing import Array
from sksignal.distributions import Law, Normal


def best_smoothing(
    prior: Law, y: float, noise_std: float, n: int, criterion: str
) -> float:
    """Minimise a criterion over ``b``, by quadrature over a one-column ``prior``."""
    draws = prior.sample(np.random.default_rng(0), 10_000)
    reach = 3 * draws.std()
    nodes = np.linspace(min(draws.min(), y) - reach, max(draws.max(), y) + reach, 4001)
    mass = np.exp(prior.logpdf(nodes[:, None]))
    mass /= mass.sum()
    mean = mass @ nodes
    variance = mass @ (nodes - mean) ** 2

    def kernel(b: float) -> tuple[Array, Array, float]:
        """Return each node's weight, and the mean and deviation of its update."""
        centres, spread = mean + b * (nodes - mean), (1 - b * b) * variance
        total = spread + noise_std**2
        weights = np.exp(Normal(centres[:, None], np.sqrt(total)).logpdf(y))
        return (
            weights,
            centres + spread / total * (y - centres),
            noise_std * np.sqrt(spread / total),
        )

    exact = kernel(1.0)[0] * mass
    density = exact.sum()
    centre = exact @ nodes / density
    width = np.sqrt(exact @ (nodes - centre) ** 2 / density)
    points = centre + width * np.linspace(-8, 8, 161)
    cdf = np.interp(points, nodes, (exact.cumsum() - exact / 2) / density)

    def loss(b: float) -> float:
        weights, means, std = kernel(b)
        first, second = mass @ weights, mass @ weights**2
        spread = (second - first**2) / n
        if criterion == "C1":
            return (first - density) ** 2 + spread
        if criterion == "C2":
            return (
                np.log(first / density) - spread / (2 * first**2)
            ) ** 2 + spread / first**2
        used = mass * weights > 1e-14 * first
        below = ndtr((points[:, None] - means[used]) / std)
        limit = below @ (mass * weights)[used] / first
        variances = (below - limit[:, None]) ** 2 @ (mass * weights**2)[used] / first**2
        return np.sum((limit - cdf) ** 2 + variances / n)

    grid = 1 - np.linspace(0.02, 1, 30) ** 2
    best = int(np.argmin([loss(b) for b in grid]))
    bounds = grid[min(best + 1, len(grid) - 1)], grid[max(best - 1, 0)]
    return float(
        minimize_scalar(
            loss, bounds=bounds, method="bounded", options={"xatol": 1e-6}
        ).x
    )

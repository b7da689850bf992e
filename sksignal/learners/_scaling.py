"""Scaling that extreme draws cannot wreck."""

import numpy as np
from scipy.linalg import solve_triangular

from sksignal._utils.typing import Array
from sksignal.learners._base import Filler

_MOST_ROWS = 50_000


def robust_scale(values: Array) -> tuple[Array, Array]:
    """Return each column's median, and a positive spread: a Gaussian's deviation."""
    values = values[:_MOST_ROWS].astype(float)
    low, centre, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
    spread, std = (high - low) / 2.563, values.std(axis=0)
    return centre, np.where(spread > 0, spread, np.where(std > 0, std, 1.0))


def squash(z: Array) -> Array:
    """Leave ordinary values nearly alone, and take the logarithm of extreme ones."""
    return 3 * np.arcsinh(z / 3)


class Inputs:
    """Expands features into the forms that a small network learns from quickly.

    Each real feature gives its squashed value; its sign and the logarithm of its size,
    which carry volatility; and what the earlier features do not predict of it, which
    shows small changes of a level that wanders far.
    """

    def __init__(self, X: Array) -> None:
        self.filler = Filler(X)
        X = self.filler(X[:_MOST_ROWS])
        self.real = ~((X == 0) | (X == 1)).all(axis=0)
        self.centre, self.spread = robust_scale(X[:, self.real])
        z = np.clip((X[:, self.real] - self.centre) / self.spread, -20, 20)
        gram = z.T @ z / len(z) + 1e-12 * np.eye(z.shape[1])
        root = np.linalg.cholesky(gram)
        # A feature that the others say little about has nothing new to show.
        novel = root.diagonal() ** 2 < 0.7 * gram.diagonal()
        novel &= root.diagonal() ** 2 > 1e-10
        self.whitener = solve_triangular(root, np.eye(len(root)), lower=True)[novel].T

    def standardised(self, X: Array) -> Array:
        """Return the real features, centred and scaled."""
        return (self.filler(X)[:, self.real] - self.centre) / self.spread

    def __call__(self, X: Array) -> Array:
        blocks = [self._expand(X[i : i + 8192]) for i in range(0, len(X), 8192)]
        return np.concatenate(blocks)

    def _expand(self, X: Array) -> Array:
        z = self.standardised(X)
        news = squash((z @ self.whitener).astype(np.float32))
        z = z.astype(np.float32)
        flags = self.filler(X)[:, ~self.real].astype(np.float32)
        size = np.abs(z) + np.float32(0.002)
        signs = z / (size + np.float32(0.01))
        return np.hstack(
            [squash(z), 0.7 * np.log(size) + 0.5, 0.5 * signs, news, flags]
        )


class Outputs:
    """Takes off the targets what is linear in the features, and scales the rest."""

    def __init__(self, z: Array, y: Array) -> None:
        z, y = z[:_MOST_ROWS], y[:_MOST_ROWS].astype(float)
        centre, spread = robust_scale(y)
        design = np.column_stack([z, np.ones(len(z))])
        slopes = np.linalg.lstsq(design, y - centre, rcond=None)[0][:-1]
        # A line lets outliers through unbounded: it must explain much to be worth that.
        self.slopes = slopes * (robust_scale(y - z @ slopes)[1] < 0.3 * spread)
        self.centre, self.spread = robust_scale(y - z @ self.slopes)

    def baseline(self, z: Array) -> Array:
        """Return what is taken off."""
        return self.centre + (z @ self.slopes if self.slopes.any() else 0.0)

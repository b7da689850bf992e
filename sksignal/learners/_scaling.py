"""Scaling that extreme draws cannot wreck."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from sksignal._utils.typing import Array
from sksignal.learners._base import MedianImputer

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


class FeatureMap:
    """Expands features into the forms that a small network learns from quickly.

    Each real feature gives its squashed value; its sign and the logarithm of its size,
    which carry volatility; and what the earlier features do not predict of it, which
    shows small changes of a level that wanders far.
    """

    def __init__(self, X: Array) -> None:
        self.filler = MedianImputer(X)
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


class TargetScaler:
    """Takes off the targets what least squares explain, and scales the rest.

    The regressors are the light-tailed features themselves, and bounded forms of the
    values and sizes of all, so that no outlier moves the line far.
    """

    def __init__(self, inputs: FeatureMap, X: Array, y: Array) -> None:
        self.inputs, self.slopes = inputs, None
        X, y = X[: 4 * _MOST_ROWS], y[: 4 * _MOST_ROWS].astype(float)
        self.light = np.abs(inputs.standardised(X[:_MOST_ROWS])).max(axis=0) < 10
        self.centre, spread = robust_scale(y)
        head = slice(_MOST_ROWS // 5)
        slopes = self._least_squares(X[head], y[head])
        rest = robust_scale(y[head] - self._design(X[head]) @ slopes)[1]
        # Under a poor line, the learner would have to undo its kinks.
        if (worth := rest < 0.3 * spread).any():
            self.slopes = self._least_squares(X, y) * worth
        self.shift = np.zeros(y.shape[1])
        self.shift, self.spread = robust_scale((y - self.baseline(X))[:_MOST_ROWS])

    def _design(self, X: Array) -> Array:
        z = self.inputs.standardised(X)
        heavy = squash(z[:, ~self.light].astype(np.float32))
        sizes = np.abs(heavy)
        return np.hstack(
            [np.ones((len(z), 1)), z[:, self.light], heavy, sizes, np.sqrt(sizes)]
        )

    def _least_squares(self, X: Array, y: Array) -> Array:
        gram: Any = 0.0
        for i in range(0, len(X), 10_000):
            both = np.hstack(
                [self._design(X[i : i + 10_000]), y[i : i + 10_000] - self.centre]
            )
            gram = gram + both.T @ both
        k = y.shape[1]
        return np.linalg.lstsq(gram[:-k, :-k], gram[:-k, -k:], rcond=1e-14)[0]

    def baseline(self, X: Array) -> Array:
        """Return what is taken off."""
        if self.slopes is None:
            return self.centre + self.shift
        blocks = [
            self._design(X[i : i + 10_000]) @ self.slopes
            for i in range(0, len(X), 10_000)
        ]
        return self.centre + self.shift + np.concatenate(blocks)

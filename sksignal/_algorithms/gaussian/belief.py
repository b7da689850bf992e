"""The Gaussian law of the state, and the one pair of steps that moves it."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._utils.typing import Array


class Belief(NamedTuple):
    """The law of ``mean + root @ u + flat @ delta``: ``u`` is N(0, I), ``delta`` is flat.

    The state comes first. The smoother appends further variables, which the steps carry.

    Attributes
    ----------
    mean : ndarray of shape (dim,)
    root : ndarray of shape (dim, dim), lower triangular
    flat : ndarray of shape (dim, n_flat)
    """

    mean: Array
    root: Array
    flat: Array

    @property
    def is_diffuse(self) -> bool:
        """Whether some direction is still flat."""
        return bool(self.flat.size and self.flat.any())

    def head(self, m: int) -> "Belief":
        """Return the law of the first ``m`` variables."""
        if len(self.mean) == m:
            return self
        return Belief(self.mean[:m], self.root[:m, :m].copy(), self.flat[:m])

    def std(self) -> Array:
        """Return the standard deviations, which are infinite where not identified."""
        std = np.sqrt(np.square(self.root).sum(axis=1))
        if self.flat.size:
            std[self.flat.any(axis=1)] = np.inf
        return std

    def covariance(self) -> Array:
        """Return the covariance, which is infinite where not identified."""
        cov = self.root @ self.root.T
        if self.flat.size:
            shared = self.flat @ self.flat.T
            sizes = np.sqrt(shared.diagonal())
            is_flat = np.abs(shared) > kernels.FLAT_WITHIN * np.outer(sizes, sizes)
            cov[is_flat] = np.copysign(np.inf, shared[is_flat])
        return cov

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Draw shape (n, dim). The draws keep the mean along what is flat."""
        return self.mean + rng.standard_normal((n, len(self.mean))) @ self.root.T


class Line(NamedTuple):
    """A law made linear, ``A x + b + N(0, noise @ noise')``, under a belief about ``x``.

    The products with ``A`` are kept and not ``A`` itself, which sigma points could give
    only by inverting a root that may be singular.

    Attributes
    ----------
    mean : ndarray of shape (dim,)
        ``A @ belief.mean + b``.
    slope, flat : ndarray of shape (dim, n_states) and (dim, n_flat)
        ``A @ belief.root`` and ``A @ belief.flat``.
    noise : ndarray of shape (dim, dim) or (dim, dim + n_states)
        The root of the law's own covariance, then that of its scatter about the line.
    """

    mean: Array
    slope: Array
    noise: Array
    flat: Array

    @classmethod
    def through(
        cls, belief: Belief, matrix: Array, mean: Array, noise: Array
    ) -> "Line":
        """Return the line with a known ``A``."""
        slope = kernels.product(matrix, belief.root, kernels.ROUNDING)
        if not belief.flat.size:
            return cls(mean, slope, noise, np.empty((len(mean), 0)))
        flat = kernels.product(matrix, belief.flat, kernels.FLAT_WITHIN)
        return cls(mean, slope, noise, flat)


class Update(NamedTuple):
    """The filtered law, the row's log density, and its standardised innovations."""

    belief: Belief
    log_density: float
    innovations: Array


def predict(belief: Belief, line: Line) -> Belief:
    """Put the line's variable in the place of the state.

    ``mean = A mean + b`` and ``cov = A cov A' + noise``.
    """
    m = line.slope.shape[1]
    root = kernels.predicted_root(line.slope, line.noise, belief.root)
    if len(belief.mean) == m:
        return Belief(line.mean, root, line.flat)
    mean = np.concatenate([line.mean, belief.mean[m:]])
    return Belief(mean, root, np.concatenate([line.flat, belief.flat[m:]]))


def update(belief: Belief, line: Line, y: Array) -> Update:
    """Condition on the line's variable being ``y``, where that is not NaN.

    With ``F = A cov A' + noise`` and ``K = cov A' / F``, the mean gains ``K`` times the
    error, and the covariance loses ``K F K'``.
    """
    flat = np.concatenate([line.flat, belief.flat]) if belief.flat.size else belief.flat
    mean, root, innovations, n_fixed, log_density = kernels.condition(
        belief.mean, belief.root, flat, line.mean, line.slope, line.noise, y
    )
    if flat.size:
        flat = flat[len(y) :, n_fixed:].copy()
    return Update(Belief(mean, root, flat), log_density, innovations)

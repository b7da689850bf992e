"""The Gaussian law of the state, and the prediction and update steps that move it."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._utils.typing import Array

#: A deviation that falls below this share of its former size is taken for zero.
_COLLAPSED = 1e-4


class Belief(NamedTuple):
    """The law of ``mean + root @ u + diffuse_basis @ delta``.

    Here ``u`` is N(0, I) and ``delta`` has a flat law. The state comes first. The
    smoother appends further variables, which the steps carry along.

    Attributes
    ----------
    mean : ndarray of shape (dim,)
    root : ndarray of shape (dim, dim), lower triangular
    diffuse_basis : ndarray of shape (dim, n_diffuse)
    """

    mean: Array
    root: Array
    diffuse_basis: Array

    @property
    def is_diffuse(self) -> bool:
        """Whether some direction is still diffuse."""
        return bool(self.diffuse_basis.size and self.diffuse_basis.any())

    def head(self, m: int) -> "Belief":
        """Return the law of the first ``m`` variables."""
        if len(self.mean) == m:
            return self
        return Belief(self.mean[:m], self.root[:m, :m].copy(), self.diffuse_basis[:m])

    def std(self) -> Array:
        """Return the standard deviations, which are infinite where not identified."""
        std = np.sqrt(np.square(self.root).sum(axis=1))
        if self.diffuse_basis.size:
            std[self.diffuse_basis.any(axis=1)] = np.inf
        return std

    def covariance(self) -> Array:
        """Return the covariance, which is infinite where not identified."""
        cov = self.root @ self.root.T
        if self.diffuse_basis.size:
            shared = self.diffuse_basis @ self.diffuse_basis.T
            sizes = np.sqrt(shared.diagonal())
            is_flat = np.abs(shared) > kernels.BASIS_TOLERANCE * np.outer(sizes, sizes)
            cov[is_flat] = np.copysign(np.inf, shared[is_flat])
        return cov

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return draws of shape (n, dim). Along diffuse directions they keep the mean."""
        return self.mean + rng.standard_normal((n, len(self.mean))) @ self.root.T


class Linearisation(NamedTuple):
    """A law made linear, ``A x + b + N(0, noise @ noise')``, under a belief about ``x``.

    The products with ``A`` are kept and not ``A`` itself, which sigma points could give
    only by inverting a root that may be singular.

    Attributes
    ----------
    mean : ndarray of shape (dim,)
        ``A @ belief.mean + b``.
    slope : ndarray of shape (dim, n_states)
        ``A @ belief.root``.
    noise : ndarray of shape (dim, dim) or (dim, dim + n_states)
        The root of the law's own covariance, then that of the linearisation's error.
    diffuse_basis : ndarray of shape (dim, n_diffuse)
        ``A @ belief.diffuse_basis``.
    """

    mean: Array
    slope: Array
    noise: Array
    diffuse_basis: Array

    @classmethod
    def of_matrix(
        cls, belief: Belief, matrix: Array, mean: Array, noise: Array
    ) -> "Linearisation":
        """Return the linearisation whose ``A`` is known to be ``matrix``."""
        slope = kernels.product(matrix, belief.root, kernels.ROUNDING)
        if not belief.diffuse_basis.size:
            return cls(mean, slope, noise, np.empty((len(mean), 0)))
        basis = kernels.product(matrix, belief.diffuse_basis, kernels.BASIS_TOLERANCE)
        return cls(mean, slope, noise, basis)


class Update(NamedTuple):
    """The filtered law, the row's log density, and its standardised innovations."""

    belief: Belief
    log_density: float
    innovations: Array


def predict(belief: Belief, linear: Linearisation) -> Belief:
    """Replace the state by the variable of the ``linear`` law, and keep the others.

    ::

        mean = A mean + b        cov = A cov A' + noise noise'
    """
    m = linear.slope.shape[1]
    root = kernels.predicted_root(linear.slope, linear.noise, belief.root)
    if len(belief.mean) == m:
        return Belief(linear.mean, root, linear.diffuse_basis)
    mean = np.concatenate([linear.mean, belief.mean[m:]])
    basis = np.concatenate([linear.diffuse_basis, belief.diffuse_basis[m:]])
    return Belief(mean, root, basis)


def update(belief: Belief, linear: Linearisation, y: Array) -> Update:
    """Condition on the variable of the ``linear`` law being ``y``, where that is not NaN.

    ::

        F = A cov A' + noise noise'         K = cov A' / F
        mean = mean + K (y - A mean - b)    cov = cov - K F K'
    """
    basis = belief.diffuse_basis
    if basis.size:
        basis = np.concatenate([linear.diffuse_basis, basis])
    mean, root, innovations, n_fixed, log_density = kernels.condition(
        belief.mean, belief.root, basis, linear.mean, linear.slope, linear.noise, y
    )
    if basis.size:
        basis = basis[len(y) :, n_fixed:].copy()
    return Update(Belief(mean, root, basis), log_density, innovations)


def has_collapsed(filtered: Belief, prior: Belief) -> bool:
    """Tell whether an update fixed some direction, along which no slope can be measured."""
    before, after = np.abs(prior.root.diagonal()), np.abs(filtered.root.diagonal())
    return bool((after < _COLLAPSED * before).any())

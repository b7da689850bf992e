"""Weighted particles."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sksignal._algorithms.divergence import Cusum
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.weights import normalise
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array

_NO_EVIDENCE = Cusum()


@dataclass(slots=True)
class Particles:
    """Particles with weights that sum to one. They are never changed in place.

    Attributes
    ----------
    x : ndarray of shape (n, n_states)
    log_weights, weights : ndarray of shape (n,)
    effective_size : float
        The effective sample size, ``1 / sum(weights**2)``.
    ancestors : ndarray of shape (n,) or None
        The index of each particle's parent at the row before. None if there was no
        resampling, so that each has its parent's index.
    has_zeros : bool
        Whether some weight is zero.
    diffuse : bool
        Whether diffuse states still wait for their first observation.
    past : ndarray of shape (n_lags + 1, n, n_observations) or None
        For a model that reads ``step.past``, each particle's observations up to this
        row, with its own draws of the missing cells. None where none is missing.
    cusum : Cusum
        The evidence that the filter has lost the state. It is set only on the last
        particles of a pass.
    """

    x: Array
    log_weights: Array
    weights: Array
    effective_size: float
    ancestors: Array | None = None
    has_zeros: bool = False
    diffuse: bool = False
    past: Array | None = None
    cusum: Cusum = _NO_EVIDENCE

    @classmethod
    def even(cls, x: Array, ancestors: Array | None = None) -> "Particles":
        """Return equally weighted particles."""
        n = len(x)
        return cls(x, np.full(n, -math.log(n)), np.full(n, 1 / n), n, ancestors)

    @classmethod
    def weighted(
        cls, x: Array, log_weights: Array, t: int, ancestors: Array | None = None
    ) -> tuple["Particles", float]:
        """Return particles at row ``t``, and the log of the sum of their raw weights.

        ``log_weights`` is normalised in place.
        """
        weights = np.empty(len(log_weights))
        log_total, size, has_zeros = normalise(log_weights, weights)
        if log_total == -math.inf:
            raise RowError(
                t,
                "the observation is impossible for every particle. Check the value and "
                "the model; if it is merely unlikely, raise n_particles.",
            )
        if not log_total < math.inf:
            raise RowError(
                t,
                "the model gave a density that is NaN or infinite. Its states may have "
                "exploded, or left the domain of its laws.",
            )
        return cls(x, log_weights, weights, size, ancestors, has_zeros), log_total

    def weightless_replaced(self) -> "Particles":
        """Put each particle of weight zero where the heaviest is, and keep it at zero.

        Left alone until the next resampling, it could stray to states at which the
        model's laws fail.
        """
        if not self.has_zeros:
            return self
        log_weights = np.where(self.weights > 0, self.log_weights, -np.inf)
        x = replace_weightless(self.x, log_weights)
        return replace(self, x=x, log_weights=log_weights)

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return ``n`` of the particles, drawn by their weights."""
        return self.x[resample("systematic", self.weights, rng, n)]

    def moved(self, x: Array) -> "Particles":
        """Return the same weights on new particles."""
        moved = Particles(
            x,
            self.log_weights,
            self.weights,
            self.effective_size,
            has_zeros=self.has_zeros,
            diffuse=self.diffuse,
        )
        return moved.weightless_replaced()


@dataclass(slots=True)
class Parents:
    """The particles to move. After resampling, they share a single log weight."""

    x: Array
    log_weights: Array | float
    ancestors: Array | None
    has_zeros: bool = False

    def weightless_replaced(self, x: Array) -> Array:
        """Return their children ``x``, with the heaviest in place of those of weight zero."""
        if not self.has_zeros:
            return x
        return replace_weightless(x, np.asarray(self.log_weights))

    def inherit(self, values: Array) -> Array:
        """Reorder ``values``, one for each particle before resampling, to match."""
        return values if self.ancestors is None else values[self.ancestors]


def replace_weightless(x: Array, log_weights: Array) -> Array:
    """Return ``x`` with the heaviest particle in the place of those of weight zero."""
    return np.where(log_weights[:, None] == -np.inf, x[log_weights.argmax()], x)


def pooled_size(labels: Array, weights: Array) -> float:
    """Return the effective sample size, once the weights of equal labels are pooled."""
    return float(1 / (np.bincount(labels, weights) ** 2).sum())

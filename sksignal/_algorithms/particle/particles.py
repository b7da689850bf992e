"""Weighted particles."""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.lost import Suspicion
from sksignal._algorithms.particle.resampling import resample
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

# Arithmetic on denormal numbers, those under 2e-308, is slow. Two limits avoid them.
#: The least log weight that is exponentiated: exp(-700) is still a normal number.
_LEAST_LOG_WEIGHT = -700.0
#: Weights under this share of the largest become zero, as their squares are summed.
_LEAST_WEIGHT = 1e-150


class Particles(NamedTuple):
    """Particles with weights that sum to one.

    Attributes
    ----------
    x : ndarray of shape (n, n_states)
    log_weights, weights : ndarray of shape (n,)
    effective_size : float
        The effective sample size, ``1 / sum(weights**2)``.
    ancestors : ndarray of shape (n,) or None
        The index of each particle's parent at the row before. None if there was no
        resampling, so that each has its parent's index.
    diffuse : bool
        Whether diffuse states still wait for their first observation.
    past : ndarray of shape (n_lags + 1, n, n_observations) or None
        For a model that reads ``step.past``, each particle's observations up to this
        row, with its own draws of the missing cells. None where none is missing.
    suspicion : Suspicion
        That the filter is lost. It is set only on the last particles of a pass.
    """

    x: Array
    log_weights: Array
    weights: Array
    effective_size: float
    ancestors: Array | None = None
    diffuse: bool = False
    past: Array | None = None
    suspicion: Suspicion = Suspicion()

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
        largest, exponents = _subtract_largest(log_weights)
        if largest == -np.inf:
            raise RowError(
                t,
                "the observation is impossible for every particle. Check the value and "
                "the model; if it is merely unlikely, raise n_particles.",
            )
        if not largest < np.inf:
            raise RowError(
                t,
                "the model gave a density that is NaN or infinite. Its states may have "
                "exploded, or left the domain of its laws.",
            )
        weights = np.exp(exponents, out=exponents)
        log_total, effective_size = _normalise(log_weights, weights)
        particles = cls(x, log_weights, weights, effective_size, ancestors)
        return particles, largest + log_total

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Return ``n`` of the particles, drawn by their weights."""
        return self.x[resample("systematic", self.weights, rng, n)]

    def moved(self, x: Array) -> "Particles":
        """Return the same weights on new particles."""
        return Particles(
            x, self.log_weights, self.weights, self.effective_size, None, self.diffuse
        )


@fast_jit
def _subtract_largest(log_weights: Array) -> tuple[float, Array]:
    """Subtract the largest log weight in place, so that ``exp`` cannot overflow.

    Return that largest, or NaN if any is NaN, and a copy that is bounded below.
    """
    largest = -np.inf
    total = 0.0  # Only to detect NaN, which ``max`` may skip.
    for value in log_weights:
        largest = max(largest, value)
        total += value
    bounded = np.empty(len(log_weights))
    for i in range(len(log_weights)):
        log_weights[i] -= largest
        bounded[i] = max(log_weights[i], _LEAST_LOG_WEIGHT)
    return (np.nan if math.isnan(total) else largest), bounded


@fast_jit
def _normalise(log_weights: Array, weights: Array) -> tuple[float, float]:
    """Normalise both in place; return the log of the sum, and the effective size."""
    total = squares = 0.0
    for i in range(len(weights)):
        weight = weights[i] if weights[i] > _LEAST_WEIGHT else 0.0
        weights[i] = weight
        total += weight
        squares += weight * weight
    log_total = math.log(total)
    factor = 1 / total
    for i in range(len(weights)):
        weights[i] *= factor
        log_weights[i] -= log_total
    return log_total, total * total / squares

"""Weighted particles."""

import math
from typing import NamedTuple

import numpy as np

from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array


class Particles(NamedTuple):
    """Particles ``x`` (n, n_states) with weights that sum to one.

    Attributes
    ----------
    log_weights, weights : ndarray of shape (n,)
    effective_size : float
        The effective sample size.
    ancestors : ndarray of shape (n,) or None
        Each particle's place in the swarm before; None where that is its own.
    diffuse : bool
        Whether diffuse states still wait for their first observation.
    """

    x: Array
    log_weights: Array
    weights: Array
    effective_size: float
    ancestors: Array | None = None
    diffuse: bool = False

    @classmethod
    def even(cls, x: Array, ancestors: Array | None = None) -> "Particles":
        """Return equally weighted particles."""
        n = len(x)
        return cls(x, np.full(n, -math.log(n)), np.full(n, 1 / n), n, ancestors)

    @classmethod
    def weighted(
        cls, x: Array, log_weights: Array, t: int, ancestors: Array | None = None
    ) -> tuple["Particles", float]:
        """Normalise ``log_weights`` in place; return also the log of their sum."""
        top, weights = _lower(log_weights)
        if top == -np.inf:
            raise RowError(
                t,
                "the observation is impossible for every particle. Check the value and "
                "the model; if it is merely unlikely, raise n_particles.",
            )
        if not top < np.inf:
            raise RowError(
                t,
                "the model gave a density that is NaN or infinite. Its states may have "
                "exploded, or left the domain of its laws.",
            )
        total, size = _normalise(log_weights, np.exp(weights, out=weights))
        return cls(x, log_weights, weights, size, ancestors), top + total

    def moved(self, x: Array) -> "Particles":
        """Return the same weights on new particles."""
        return Particles(
            x, self.log_weights, self.weights, self.effective_size, None, self.diffuse
        )


@fast_jit
def _lower(log_weights: Array) -> tuple[float, Array]:
    """Take off the largest, which is NaN if any is; return it and a copy to raise."""
    top, total, bounded = -np.inf, 0.0, np.empty(len(log_weights))
    for value in log_weights:
        top, total = max(top, value), total + value
    for i in range(len(log_weights)):
        log_weights[i] -= top
        bounded[i] = max(log_weights[i], -700.0)
    return (np.nan if math.isnan(total) else top), bounded


@fast_jit
def _normalise(log_weights: Array, weights: Array) -> tuple[float, float]:
    total = squares = 0.0
    for i in range(len(weights)):
        # Denormal numbers are slow, and squares of these would be among them.
        weight = weights[i] if weights[i] > 1e-150 else 0.0
        weights[i] = weight
        total += weight
        squares += weight * weight
    log_total, factor = math.log(total), 1 / total
    for i in range(len(weights)):
        weights[i] *= factor
        log_weights[i] -= log_total
    return log_total, total * total / squares

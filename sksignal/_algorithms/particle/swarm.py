"""Weighted particles, and their summaries."""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.engine import Request, Result
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array


class Swarm(NamedTuple):
    """Particles ``x`` (n, n_states) with weights that sum to one.

    Attributes
    ----------
    log_weights, weights : ndarray of shape (n,)
    size : float
        The effective sample size.
    ancestors : ndarray of shape (n,) or None
        Each particle's place in the swarm before; None where that is its own.
    waiting : bool
        Whether diffuse states still wait for their first observation.
    """

    x: Array
    log_weights: Array
    weights: Array
    size: float
    ancestors: Array | None = None
    waiting: bool = False

    @classmethod
    def even(cls, x: Array, ancestors: Array | None = None) -> "Swarm":
        """Return equally weighted particles."""
        n = len(x)
        return cls(x, np.full(n, -math.log(n)), np.full(n, 1 / n), n, ancestors)

    @classmethod
    def weighted(
        cls, x: Array, log_weights: Array, t: int, ancestors: Array | None = None
    ) -> tuple["Swarm", float]:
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

    def moved(self, x: Array) -> "Swarm":
        """Return the same weights on new particles."""
        return Swarm(x, self.log_weights, self.weights, self.size, None, self.waiting)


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


@fast_jit
def _moments(x: Array, weights: Array, mean: Array, std: Array) -> bool:
    finite = True
    for j in range(len(x)):
        first = second = 0.0
        for i in range(len(weights)):
            first += weights[i] * x[j, i]
        for i in range(len(weights)):
            second += weights[i] * (x[j, i] - first) ** 2
        mean[j], std[j] = first, math.sqrt(second)
        finite &= math.isfinite(second)
    return finite


class Summaries:
    """Collects a ``Result`` row by row, so that no swarm need be kept."""

    def __init__(self, n_rows: int, dim: int, start: int, request: Request) -> None:
        self.start, self.levels = start, request.levels
        self.mean, self.std = np.empty((n_rows, dim)), np.empty((n_rows, dim))
        self.quantiles = np.empty((n_rows, dim, len(self.levels)))

    def add(self, i: int, values: Array, weights: Array) -> None:
        """Summarise the ``i``-th row's weighted ``values`` (n, dim)."""
        columns = np.ascontiguousarray(values.T)
        if not _moments(columns, weights, self.mean[i], self.std[i]):
            raise RowError(
                self.start + i,
                "the particles are not finite. The model's dynamics may explode at "
                "these parameters.",
            )
        for j, column in enumerate(columns if self.levels else ()):
            order = column.argsort()
            passed = weights[order].cumsum()
            places = np.searchsorted(passed, np.multiply(self.levels, passed[-1]))
            self.quantiles[i, j] = column[order[places]]

    def unknown(self, i: int, flags: Array) -> None:
        """Mark the flagged columns of a row as not identified."""
        self.std[i, flags] = np.inf
        for k, level in enumerate(self.levels):
            if level != 0.5:
                self.quantiles[i, flags, k] = math.copysign(np.inf, level - 0.5)

    def result(self) -> Result:
        """Return what was collected."""
        return Result(self.mean, self.std, self.quantiles if self.levels else None)

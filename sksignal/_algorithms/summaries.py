"""Summaries of weighted draws."""

import math
from contextlib import suppress
from functools import cache

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._core.components import component_map
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.angles import NO_COLUMNS, circular_mean, nearest
from sksignal._utils.errors import RowError
from sksignal._utils.jit import lean_jit
from sksignal._utils.lanes import use_widest_lanes
from sksignal._utils.origin import is_built_in
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._protocol import Affine, parts


@lean_jit
def _moments(x: Array, weights: Array, mean: Array, std: Array, row: int) -> bool:
    """Write the weighted mean and deviation of ``x`` (dim, n) to a ``row`` of each array.

    Return whether all of them are finite.
    """
    use_widest_lanes()
    finite = True
    for j in range(len(x)):
        first = second = 0.0
        for i in range(len(weights)):
            first += weights[i] * x[j, i]
        for i in range(len(weights)):
            second += weights[i] * (x[j, i] - first) ** 2
        mean[row, j] = first
        std[row, j] = math.sqrt(second)
        finite &= math.isfinite(second)
    return finite


@cache
def _inherits_another_mean(kind: type[Law]) -> bool:
    """Tell whether a user's law has draws of its own, but still its parent's mean."""
    if is_built_in(kind.sample):
        return False
    owner = next(c for c in kind.__mro__ if {"sample", "mean"} & vars(c).keys())
    return "mean" not in vars(owner)


def has_stale_mean(law: Law) -> bool:
    """Tell whether ``law.mean`` may not be the mean of the law's own draws."""
    return any(_inherits_another_mean(type(part)) for part in parts(law))


class Summaries:
    """Collects a ``Result`` row by row, so that no draws need be kept.

    A ``circular`` column gets its circular mean. Its spread and its quantiles are those
    of the wrapped errors about that mean, so a quantile may lie beyond pi.
    """

    def __init__(
        self,
        n_rows: int,
        dim: int,
        start: int,
        request: Request,
        circular: Array = NO_COLUMNS,
    ) -> None:
        self._circular = circular
        self.start = start
        self.levels = request.levels
        self.mean, self.std = np.empty((n_rows, dim)), np.empty((n_rows, dim))
        self.quantiles = np.empty((n_rows, dim, len(self.levels)))
        self.covariance = np.empty((n_rows, dim, dim)) if request.covariance else None
        self._components: Affine | None = None

    @classmethod
    def of(cls, process: Process, rows: Rows, request: Request) -> "Summaries":
        """Return the empty summaries of what is requested of a model's ``rows``."""
        if request.of != "components":
            dim = process.n_states if request.of == "states" else process.n_observations
            return cls(
                len(rows), dim, rows.start, request, process.circular(request.of)
            )
        components = component_map(process, rows)
        summaries = cls(len(rows), components.matrix.shape[1], rows.start, request)
        summaries._components = components
        return summaries

    def add_states(
        self, i: int, x: Array, weights: Array, diffuse: Array | None = None
    ) -> None:
        """Summarise weighted states or, if those were requested, their components.

        ``diffuse`` flags the states that are not identified.
        """
        if self._components is not None:
            matrix, offset, _ = (a[min(i, len(a) - 1)] for a in self._components)
            x = x @ matrix.T + offset
            diffuse = None if diffuse is None else matrix[:, diffuse].any(axis=1)
        self.add(i, x, weights)
        if diffuse is not None:
            self.unknown(i, diffuse)

    def add(self, i: int, values: Array, weights: Array) -> None:
        """Summarise the ``i``-th row's weighted ``values`` (n, dim)."""
        circular = self._circular
        given = values
        if len(circular):
            centre = circular_mean(values, weights, circular)
            values = nearest(values, centre, circular)
        columns = np.ascontiguousarray(values.T)
        if not _moments(columns, weights, self.mean, self.std, i):
            has_weight = weights > 0
            if 0 < has_weight.sum() < len(weights):
                # The fault may lie with draws of weight zero, which do not count.
                self.add(i, given[has_weight], weights[has_weight])
                return
            raise RowError(
                self.start + i,
                "the draws are not finite. The model's dynamics may explode at "
                "these parameters.",
            )
        if len(circular):
            # Measure the spread about the circular mean, not the arithmetic one.
            offset = self.mean[i, circular] - centre[circular]
            self.std[i, circular] = np.hypot(self.std[i, circular], offset)
            self.mean[i, circular] = centre[circular]
        if self.covariance is not None:
            deviations = (values - self.mean[i]) * np.sqrt(weights)[:, None]
            self.covariance[i] = deviations.T @ deviations
        if not self.levels:
            return
        for j, column in enumerate(columns):
            order = column.argsort()
            cumulated = weights[order].cumsum()
            places = np.searchsorted(cumulated, np.multiply(self.levels, cumulated[-1]))
            self.quantiles[i, j] = column[order[places]]

    def add_law(
        self, i: int, law: Law, weights: Array, rng: np.random.Generator
    ) -> None:
        """Summarise the ``i``-th row's mixture of a batch of laws, by a draw from each."""
        self.add(i, law.sample(rng, len(weights)), weights)
        if has_stale_mean(law):
            return
        # The law's own mean has no Monte Carlo error. A law without a mean raises.
        with suppress(ValueError):
            terms = weights[:, None] * law.mean
            mean = terms.sum(axis=0, where=weights[:, None] > 0)
            mean[self._circular] = self.mean[i, self._circular]
            self.mean[i] = mean

    def unknown(self, i: int, flags: Array) -> None:
        """Mark the flagged columns of a row as not identified."""
        self.std[i, flags] = np.inf
        if self.covariance is not None:
            self.covariance[i, flags, flags] = np.inf
        for k, level in enumerate(self.levels):
            if level != 0.5:
                self.quantiles[i, flags, k] = math.copysign(np.inf, level - 0.5)

    def result(self) -> Result:
        """Return what was collected."""
        quantiles = self.quantiles if self.levels else None
        return Result(self.mean, self.std, quantiles, covariance=self.covariance)

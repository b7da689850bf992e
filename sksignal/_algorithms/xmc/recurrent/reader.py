"""From rows to the network's features, and from its outputs to moments."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent import one_row
from sksignal._algorithms.xmc.recurrent.baseline import Baseline
from sksignal._algorithms.xmc.recurrent.kernels import encode
from sksignal._algorithms.xmc.recurrent.network import RecurrentNetwork
from sksignal._utils.typing import Array


class Memory(NamedTuple):
    """All that is kept of the rows so far. Leading axes count rows and series.

    Attributes
    ----------
    summary : ndarray of shape (..., n_units)
    linear : ndarray of shape (..., n_states + 1, n_states) or None
        The baseline's covariance and mean, if there is a baseline.
    """

    summary: Array
    linear: Array | None


class Reading(NamedTuple):
    """A pass over rows, in arrays of shape (n, n_series, ...).

    Attributes
    ----------
    contexts : ndarray
        What a head reads. Before the cell has run, it holds the features alone.
    linear : ndarray or None
        The baseline's law after each row.
    anchor : ndarray of shape (2, n, n_series, n_responses) or None
        The baseline's means and deviations, in whose terms the network answers.
    """

    contexts: Array
    linear: Array | None
    anchor: Array | None

    def relative(self, values: Array) -> Array:
        """Return responses as the network is to give them."""
        if self.anchor is not None:
            values = (values - self.anchor[0]) / self.anchor[1]
        return values.astype(np.float32, copy=False)

    def moments(self, network: RecurrentNetwork) -> tuple[Array, Array]:
        """Return the responses' means and deviations, by the head of ``network``."""
        mean, std = network.moments(self.contexts)
        if self.anchor is None:
            return mean, std
        return self.anchor[0] + self.anchor[1] * mean, self.anchor[1] * std


@dataclass(frozen=True)
class Reader:
    """The filter's network, behind its baseline if it has one."""

    network: RecurrentNetwork
    baseline: Baseline | None

    @property
    def holds_at_any_level(self) -> bool:
        """Whether it follows a wandering state beyond where the paths went."""
        return self.baseline is not None and self.baseline.is_linear

    def blank(self) -> Memory:
        """Return the memory before the first row."""
        linear = None if self.baseline is None else self.baseline.start
        return Memory(np.zeros(self.network.n_units), linear)

    def features(self, y: Array, covariates: Array, memory: Memory) -> Reading:
        """Return the reading of rows (n, n_series, p) before the cell has run."""
        linear = anchor = None
        y = np.ascontiguousarray(y, float)
        covariates = np.ascontiguousarray(covariates, float)
        if self.baseline is not None:
            assert memory.linear is not None
            y, linear, anchor = self.baseline.filter(y, covariates, memory.linear)
            covariates = self.baseline.with_level(covariates, linear)
        entry = self.network.entry
        features = np.empty((len(y), y.shape[1], len(entry) - 1), entry.dtype)
        encode(y, covariates, features)
        return Reading(features, linear, anchor)

    def read(self, y: Array, covariates: Array, memory: Memory) -> Reading:
        """Pass over rows (n, n_series, p)."""
        features, linear, anchor = self.features(y, covariates, memory)
        return Reading(self.network.contexts(features, memory.summary), linear, anchor)

    @cached_property
    def _matrices(self) -> list[Array]:
        return self.network.matrices

    def update(
        self, y: Array, covariates: Array, memory: Memory
    ) -> tuple[Array, Memory]:
        """Return the responses' means and the memory, after one row (1, 1, p)."""
        if self.baseline is None:
            summary, output = one_row.update(
                y, covariates, memory.summary, *self._matrices
            )
            return output[None, : len(output) // 2], Memory(summary, None)
        assert memory.linear is not None
        y, linear, anchor = self.baseline.filter(y, covariates, memory.linear)
        covariates = self.baseline.with_level(covariates, linear)
        summary, output = one_row.update(y, covariates, memory.summary, *self._matrices)
        mean = anchor[0, 0] + anchor[1, 0] * output[: len(output) // 2]
        return mean, Memory(summary, linear[0, 0])

    def memory(self, reading: Reading, *index: int) -> Memory:
        """Return a copy of the memory at a row, or at a row of one series."""
        summary = reading.contexts[index][..., : self.network.n_units].copy()
        linear = None if reading.linear is None else reading.linear[index].copy()
        return Memory(summary, linear)

    def one_row_later(
        self, reading: Reading, covariates: Array, start: Memory, p: int
    ) -> Reading:
        """Return each row as read with all ``p`` cells missing, after the row before.

        ``start`` is the memory before the first row.
        """
        n, n_series, _ = covariates.shape

        def before(first: Array, after: Array) -> Array:
            earlier = np.concatenate(
                [np.broadcast_to(first, after[:1].shape), after[:-1]]
            )
            return earlier.reshape(n * n_series, *after.shape[2:])

        summary = before(start.summary, reading.contexts[..., : self.network.n_units])
        linear = None
        if start.linear is not None and reading.linear is not None:
            linear = before(start.linear, reading.linear)
        # The rows do not depend on each other, so they pass as series of one row each.
        nothing = np.full((1, n * n_series, p), np.nan)
        flat = covariates.reshape(1, n * n_series, -1)
        contexts, linear, anchor = self.read(nothing, flat, Memory(summary, linear))
        return Reading(
            contexts.reshape(n, n_series, -1),
            None if linear is None else linear.reshape(n, n_series, *linear.shape[2:]),
            None if anchor is None else anchor.reshape(2, n, n_series, -1),
        )


def backward_features(reading: Reading, filter: RecurrentNetwork) -> Array:
    """Return the smoother's features, in time order: the filter's context and means."""
    return np.concatenate(
        [reading.contexts, filter.moments(reading.contexts)[0]], axis=2
    )


def read_backward(
    reading: Reading, filter: RecurrentNetwork, smoother: RecurrentNetwork, lag: int
) -> Reading:
    """Return the reading in which each row's context sums up ``lag`` later rows too."""
    features = backward_features(reading, filter)
    n, n_series, _ = features.shape
    if lag >= n - 1:
        contexts = smoother.contexts(np.ascontiguousarray(features[::-1]))[::-1]
        return reading._replace(contexts=contexts)
    # Each row has a backward pass of its own. All of them take their steps together.
    summaries = np.zeros((n, n_series, smoother.n_units))
    for ahead in range(lag, -1, -1):
        rows = features[ahead:].reshape(1, (n - ahead) * n_series, -1)
        start = summaries[: n - ahead].reshape(rows.shape[1], -1)
        contexts = smoother.contexts(rows, start).reshape(n - ahead, n_series, -1)
        summaries[: n - ahead] = contexts[..., : smoother.n_units]
    return reading._replace(contexts=contexts)

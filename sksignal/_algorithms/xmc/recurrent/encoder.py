"""The pass from rows to contexts, through the baseline and the recurrent network."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent import one_row
from sksignal._algorithms.xmc.recurrent.baseline import Baseline
from sksignal._algorithms.xmc.recurrent.kernels import write_features
from sksignal._algorithms.xmc.recurrent.network import RecurrentNetwork
from sksignal._utils.typing import Array


class Memory(NamedTuple):
    """The carry: all that is kept of the rows so far. Any leading axis counts series.

    Attributes
    ----------
    summary : ndarray of shape (..., n_units)
    linear : ndarray of shape (..., n_states + 1, n_states) or None
        The baseline's covariance and mean, if there is a baseline.
    """

    summary: Array
    linear: Array | None


class Encoding(NamedTuple):
    """The outcome of a pass over rows, in arrays of shape (n, n_series, ...).

    Attributes
    ----------
    contexts : ndarray
        What a head reads. In the result of ``Encoder.features``, the features alone.
    linear : ndarray or None
        The baseline's covariance and mean of the state, after each row.
    baseline_moments : ndarray of shape (2, n, n_series, n_responses) or None
        The baseline's means and standard deviations. The network predicts the responses
        after they have been standardised by these.
    """

    contexts: Array
    linear: Array | None
    baseline_moments: Array | None

    def relative(self, values: Array) -> Array:
        """Return the responses ``values`` standardised by the baseline, if there is one."""
        if self.baseline_moments is not None:
            values = (values - self.baseline_moments[0]) / self.baseline_moments[1]
        return values.astype(np.float32, copy=False)

    def moments(self, network: RecurrentNetwork) -> tuple[Array, Array]:
        """Return the responses' means and deviations, by the head of ``network``."""
        mean, std = network.moments(self.contexts)
        if self.baseline_moments is None:
            return mean, std
        baseline_mean, baseline_std = self.baseline_moments
        return baseline_mean + baseline_std * mean, baseline_std * std


@dataclass(frozen=True)
class Encoder:
    """The filter's network, and the baseline whose innovations it reads, if any."""

    network: RecurrentNetwork
    baseline: Baseline | None

    @property
    def holds_at_any_level(self) -> bool:
        """Whether it follows a nonstationary state beyond the range of the paths."""
        return self.baseline is not None and self.baseline.is_linear

    def visible_levels(self, values: Array) -> Array:
        """Return ``values`` as features, or zeros if a baseline follows the level.

        The networks must then not depend on the level. NaN stays NaN.
        """
        return values * (self.baseline is None)

    def initial_memory(self) -> Memory:
        """Return the memory before the first row."""
        linear = None if self.baseline is None else self.baseline.start
        return Memory(np.zeros(self.network.n_units), linear)

    def features(self, y: Array, covariates: Array, memory: Memory) -> Encoding:
        """Return the encoding of rows (n, n_series, p) before the GRU has run."""
        linear = baseline_moments = None
        y = np.ascontiguousarray(y, float)
        covariates = np.ascontiguousarray(covariates, float)
        if self.baseline is not None:
            assert memory.linear is not None
            y, linear, baseline_moments = self.baseline.filter(
                y, covariates, memory.linear
            )
            covariates = self.baseline.with_level(covariates, linear)
        entry = self.network.entry
        features = np.empty((len(y), y.shape[1], len(entry) - 1), entry.dtype)
        write_features(y, covariates, features)
        return Encoding(features, linear, baseline_moments)

    def encode(self, y: Array, covariates: Array, memory: Memory) -> Encoding:
        """Return the encoding of rows (n, n_series, p) that follow ``memory``."""
        features, linear, baseline_moments = self.features(y, covariates, memory)
        return Encoding(
            self.network.contexts(features, memory.summary), linear, baseline_moments
        )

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
        y, linear, moments = self.baseline.filter(y, covariates, memory.linear)
        covariates = self.baseline.with_level(covariates, linear)
        summary, output = one_row.update(y, covariates, memory.summary, *self._matrices)
        mean = moments[0, 0] + moments[1, 0] * output[: len(output) // 2]
        return mean, Memory(summary, linear[0, 0])

    def memory(self, encoding: Encoding, *index: int) -> Memory:
        """Return a copy of the memory at ``index``: a row, or a row and a series."""
        summary = encoding.contexts[index][..., : self.network.n_units].copy()
        linear = None if encoding.linear is None else encoding.linear[index].copy()
        return Memory(summary, linear)

    def one_step_ahead(
        self, encoding: Encoding, covariates: Array, start: Memory, p: int
    ) -> Encoding:
        """Return the encoding that each row would have if all its ``p`` cells were missing.

        Each row starts from the memory that ``encoding`` has at the row before, and the
        first from ``start``.
        """
        n, n_series, _ = covariates.shape

        def before(first: Array, after: Array) -> Array:
            """Shift ``after`` down one row, and merge its axes of rows and series."""
            earlier = np.concatenate(
                [np.broadcast_to(first, after[:1].shape), after[:-1]]
            )
            return earlier.reshape(n * n_series, *after.shape[2:])

        summary = before(start.summary, encoding.contexts[..., : self.network.n_units])
        linear = None
        if start.linear is not None and encoding.linear is not None:
            linear = before(start.linear, encoding.linear)
        # The rows do not depend on each other, so they pass as series of one row each.
        nothing = np.full((1, n * n_series, p), np.nan)
        flat = covariates.reshape(1, n * n_series, -1)
        contexts, linear, moments = self.encode(nothing, flat, Memory(summary, linear))
        return Encoding(
            contexts.reshape(n, n_series, -1),
            None if linear is None else linear.reshape(n, n_series, *linear.shape[2:]),
            None if moments is None else moments.reshape(2, n, n_series, -1),
        )


def backward_features(encoding: Encoding, filter: RecurrentNetwork) -> Array:
    """Return the smoother's features, in time order: the filter's context and means."""
    return np.concatenate(
        [encoding.contexts, filter.moments(encoding.contexts)[0]], axis=2
    )


def encode_backward(
    encoding: Encoding, filter: RecurrentNetwork, smoother: RecurrentNetwork, lag: int
) -> Encoding:
    """Return the smoother's encoding, whose contexts also sum up ``lag`` later rows."""
    features = backward_features(encoding, filter)
    n, n_series, _ = features.shape
    if lag >= n - 1:
        contexts = smoother.contexts(np.ascontiguousarray(features[::-1]))[::-1]
        return encoding._replace(contexts=contexts)
    # Each row has a backward pass of its own. All of them take their steps together.
    summaries = np.zeros((n, n_series, smoother.n_units))
    for ahead in range(lag, -1, -1):
        rows = features[ahead:].reshape(1, (n - ahead) * n_series, -1)
        start = summaries[: n - ahead].reshape(rows.shape[1], -1)
        contexts = smoother.contexts(rows, start).reshape(n - ahead, n_series, -1)
        summaries[: n - ahead] = contexts[..., : smoother.n_units]
    return encoding._replace(contexts=contexts)

"""Networks that give the whole law of standardised errors.

A standardised error is z = (value - mean) / std, where the recurrent network gives the
mean and the standard deviation. The networks here read that network's context.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.xmc.correlations import with_deviations
from sksignal._algorithms.xmc.recurrent.mixture import (
    OUTPUTS_PER_COLUMN,
    REAL_WIDTH,
    Intervals,
    interval_loss,
    log_masses,
    mixture_quantiles,
    read_components,
    untrained_mixture,
)
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork, Loss, squared_error
from sksignal.learners._scaling import squash, squash_log_slope, unsquash

#: The hidden layers can be small, since the context already sums up the series.
_HIDDEN = (64, 64)
#: The rows of one step of training, the peak learning rate, and the gradient's clipping.
_BATCH_ROWS = 384
_RATE = 0.005
_MAX_GRADIENT_NORM = 2.0
#: Quantiles are found for this many rows at once, so as to stay in the cache.
_BLOCK_ROWS = 512


class Errors(NamedTuple):
    """The rows that a law is learned from.

    Attributes
    ----------
    contexts : ndarray of shape (..., n_features)
        What the law is conditioned on.
    z : ndarray of shape (..., k)
        The standardised errors.
    spacing : ndarray of shape (..., k)
        The distance in z between neighbouring counts, and 0 for a real value.
    """

    contexts: Array
    z: Array
    spacing: Array

    @classmethod
    def joined(cls, parts: list["Errors"]) -> "Errors":
        """Join parts of any leading shape into float32 matrices."""
        return cls(*map(stacked_rows, zip(*parts, strict=True)))


def stacked_rows(arrays: Sequence[Array]) -> Array:
    """Return the rows of some arrays (..., k) as one float32 matrix (n, k)."""
    rows = [array.reshape(-1, array.shape[-1]) for array in arrays]
    return np.concatenate(rows, dtype=np.float32)


def _trained(
    network: DenseNetwork,
    batch: Callable[[], tuple[Array, Any]],
    loss: Loss,
    n_steps: int,
) -> DenseNetwork:
    """Train ``network`` on calls of ``batch``, and return a float64 copy of it."""
    network.descend(batch, loss, n_steps, rate=_RATE, max_norm=_MAX_GRADIENT_NORM)
    matrices = network.matrices(network.weights)
    return DenseNetwork.of([matrix.astype(float) for matrix in matrices])


def _with_given(contexts: Array, z: Array, given: Array) -> Array:
    """Return the features: the contexts, the errors that are ``given``, and their flags."""
    parts = [contexts, np.where(given, squash(z), 0), given]
    return np.concatenate(parts, axis=1, dtype=contexts.dtype)


@dataclass
class ColumnLaws:
    """The law of each column's error, given a context and some of the earlier columns.

    The chain rule then gives the joint law of any set of columns.
    """

    network: DenseNetwork

    @classmethod
    def fit(
        cls, errors: Errors, usable: Array, n_steps: int, rng: np.random.Generator
    ) -> "ColumnLaws":
        """Learn from n rows of ``errors``, in ``n_steps`` steps.

        ``usable`` (n, k) flags the cells that later columns may be conditioned on.
        """
        contexts, z, spacing = errors
        k = z.shape[1]
        network = untrained_mixture([contexts.shape[1] + 2 * k, *_HIDDEN], k, rng)
        low, width, _ = (a.astype(np.float32) for a in Intervals.around(z, spacing))

        def batch() -> tuple[Array, Intervals]:
            # Each row is given a random number of its first columns, and predicts the rest.
            rows = rng.integers(len(z), size=_BATCH_ROWS)
            earlier = np.arange(k) < rng.integers(k, size=(len(rows), 1))
            given = usable.take(rows, axis=0) & earlier
            weights = (~given / k**0.5).astype(np.float32)
            X = _with_given(contexts.take(rows, axis=0), z.take(rows, axis=0), given)
            return X, Intervals(
                low.take(rows, axis=0), width.take(rows, axis=0), weights
            )

        return cls(_trained(network, batch, interval_loss, n_steps))

    @property
    def n_columns(self) -> int:
        """The number of columns, k."""
        return self.network.shapes[-1][1] // OUTPUTS_PER_COLUMN

    def _column(self, contexts: Array, z: Array, given: Array, j: int) -> Array:
        """Return the outputs for column ``j``, given the flagged cells before it."""
        k = self.n_columns
        features = _with_given(contexts, z, given & (np.arange(k) < j))
        return self.network(features)[:, j::k]

    def log_density(self, contexts: Array, z: Array, spacing: Array) -> Array:
        """Return the log density (n, k) of each cell of ``z``, given the cells before it.

        A cell that is NaN gets 0. The density of a count is its mass over its spacing.
        """
        seen = ~np.isnan(z)
        z = np.where(seen, z, 0.0)
        intervals = Intervals.around(z, spacing)
        result = np.empty(z.shape)
        for j in range(self.n_columns):
            column = Intervals(*(part[:, [j]] for part in intervals))
            result[:, [j]], _ = log_masses(self._column(contexts, z, seen, j), column)
        real_width = REAL_WIDTH * np.exp(-squash_log_slope(z))
        return seen * (result - np.log(np.where(spacing > 0, spacing, real_width)))

    def sample(
        self,
        contexts: Array,
        rng: np.random.Generator,
        snap: Callable[[Array], Array],
    ) -> Array:
        """Draw errors (n, k), one column after another.

        ``snap`` moves errors to the nearest that can occur, such as those of whole
        numbers, before the later columns are conditioned on them.
        """
        n = len(contexts)
        z = np.zeros((n, self.n_columns))
        for j in range(self.n_columns):
            output = self._column(contexts, z, np.ones(z.shape, bool), j)
            log_weights, means, scales = (p[..., 0] for p in read_components(output))
            cumulative = np.exp(log_weights).cumsum(axis=0)[:-1]
            components = (cumulative < rng.random(n)).sum(axis=0)
            picks = components, np.arange(n)
            z[:, j] = unsquash(means[picks] + scales[picks] * rng.logistic(size=n))
            z = snap(z)
        return z

    def quantiles(
        self, contexts: Array, columns: slice, levels: Sequence[float]
    ) -> Array:
        """Return the quantiles (n, n_columns, n_levels), with no other column given."""
        parts = []
        for start in range(0, len(contexts), _BLOCK_ROWS):
            block = contexts[start : start + _BLOCK_ROWS]
            z = np.zeros((len(block), self.n_columns))
            output = self.network(_with_given(block, z, np.zeros(z.shape, bool)))
            log_weights, means, scales = (
                part[:, None, :, columns] for part in read_components(output)
            )
            u = mixture_quantiles(np.exp(log_weights), means, scales, levels)
            parts.append(unsquash(u))
        return np.sort(np.concatenate(parts, axis=1), axis=0).transpose(1, 2, 0)


@dataclass
class Correlations:
    """A regression of the products of pairs of errors on the context.

    With u = squash(z), the network gives the lower triangle of E[u u'] - I.
    """

    network: DenseNetwork

    @classmethod
    def fit(
        cls, contexts: Array, z: Array, n_steps: int, rng: np.random.Generator
    ) -> "Correlations":
        """Learn from the errors ``z`` of shape (n, k)."""
        i, j = np.tril_indices(z.shape[1])
        u = squash(z).astype(np.float32)

        def batch() -> tuple[Array, Array]:
            rows = rng.integers(len(z), size=_BATCH_ROWS)
            return contexts[rows], u[rows][:, i] * u[rows][:, j] - (i == j)

        network = DenseNetwork([contexts.shape[1], _HIDDEN[0], len(i)], rng)
        _, bias = network.layers(network.weights)[-1]
        bias[:] = (u.T @ u / len(u))[i, j] - (i == j)
        return cls(_trained(network, batch, squared_error, n_steps))

    def covariances(self, contexts: Array, std: Array) -> Array:
        """Return positive semi-definite matrices (n, k, k) with the deviations ``std``."""
        k = std.shape[1]
        i, j = np.tril_indices(k)
        lower = np.zeros((len(std), k, k))
        lower[:, i, j] = self.network(contexts) + (i == j)
        values, vectors = np.linalg.eigh(lower, UPLO="L")
        root = vectors * np.sqrt(values.clip(0))[:, None]
        return with_deviations(root @ root.swapaxes(1, 2), std)

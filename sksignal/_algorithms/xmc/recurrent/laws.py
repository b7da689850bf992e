"""Heads that give the whole law of errors which have been divided by their deviation.

Each column's law is a mixture of logistic laws for u = squash(z), which tames heavy
tails. Its distribution function is known, so a count gets the exact mass of its unit
interval. A real value is treated alike, with an interval that is very narrow.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from sksignal._algorithms.xmc.correlations import with_deviations
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork, Loss, squared_error
from sksignal.learners._scaling import squash, squash_log_slope, unsquash
from sksignal.learners._soap import Soap

_N_COMPONENTS = 5
_HIDDEN = (64, 64)
_BATCH_ROWS = 384
_RATE = 0.005
_MAX_GRADIENT_NORM = 2.0
#: The components start apart, and together have about unit variance.
_START_MEANS = np.linspace(-1.2, 1.2, _N_COMPONENTS)
_START_LOG_SCALE = -1.0
#: A component may neither shrink onto one value, nor grow wide enough to overflow.
_LOG_SCALE_BOUNDS = (-7.0, 1.0)
#: The width in u of the interval that stands for a real value.
_NARROW = 1e-6
#: Exponents are cut here, above the slow subnormal numbers of single precision.
_MAX_EXPONENT = 30.0
#: Each halves the interval that holds a quantile; a line across the last one finds it.
_N_BISECTIONS = 10
#: The rows whose quantiles are sought at once, so as to stay in the cache.
_BLOCK_ROWS = 512


class Cells(NamedTuple):
    """Intervals of u, and their weights in a loss; each of shape (n, k)."""

    low: Array
    width: Array
    weights: Array

    @classmethod
    def around(cls, z: Array, spacing: Array) -> "Cells":
        """Return the intervals of the errors ``z``, whose ``spacing`` is 0 if real."""
        low = squash(z - spacing / 2)
        width = np.where(spacing > 0, squash(z + spacing / 2) - low, _NARROW)
        return cls(low, np.maximum(width, _NARROW), np.ones_like(z))


def _components(output: Array) -> tuple[Array, Array, Array]:
    """Read outputs as log weights, means and scales, each (n_components, n, k)."""
    table = output.reshape(len(output), 3, _N_COMPONENTS, -1).transpose(1, 2, 0, 3)
    logits, means, log_scales = np.ascontiguousarray(table)
    logits = np.maximum(logits - logits.max(axis=0), -_MAX_EXPONENT)
    log_weights = logits - np.log(np.exp(logits).sum(axis=0))
    return log_weights, means, np.exp(log_scales.clip(*_LOG_SCALE_BOUNDS))


def _log_sigmoid(x: Array) -> Array:
    return np.minimum(x, 0) - np.log(1 + np.exp(-np.minimum(np.abs(x), _MAX_EXPONENT)))


def _log_masses(output: Array, cells: Cells) -> tuple[Array, Array]:
    """Return the log mass of each cell, and the gradient of minus their weighted sum.

    With a and b the ends of a cell in a component's own scale, and w = b - a::

        mass = sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(-w))
    """
    log_weights, means, scales = _components(output)
    a = (cells.low - means) / scales
    w = cells.width / scales
    b = a + w
    below_b, above_a = _log_sigmoid(b), _log_sigmoid(-a)
    inside = -np.expm1(-w)
    terms = log_weights + below_b + above_a + np.log(inside)
    largest = terms.max(axis=0)
    shares = np.exp(np.maximum(terms - largest, -_MAX_EXPONENT))
    total = shares.sum(axis=0)
    shares *= cells.weights / total

    above_b, below_a = 1 - np.exp(below_b), 1 - np.exp(above_a)
    d_logits = cells.weights * np.exp(log_weights) - shares
    d_means = shares * (above_b - below_a) / scales
    d_log_scales = shares * (b * above_b - a * below_a + w * (1 - inside) / inside)
    # A scale at a bound may come back, but is not pushed further out.
    smallest, widest = np.exp(np.array(_LOG_SCALE_BOUNDS, scales.dtype))
    d_log_scales *= np.where(d_log_scales > 0, scales > smallest, scales < widest)
    gradient = np.stack([d_logits, d_means, d_log_scales]).transpose(2, 0, 1, 3)
    return largest + np.log(total), gradient.reshape(output.shape)


def cell_loss(output: Array, cells: Cells) -> tuple[float, Array]:
    """Return minus the weighted log mass per row, and its gradient in the outputs."""
    log_masses, gradient = _log_masses(output, cells)
    n = len(output)
    return -float(np.vdot(cells.weights, log_masses)) / n, gradient / n


def _invert(
    weights: Array, means: Array, scales: Array, levels: Sequence[float]
) -> Array:
    """Return the quantiles (n_levels, n, k) of mixtures given as (n_components, 1, n, k)."""
    p = np.reshape(levels, (-1, 1, 1))

    def surplus(u: Array) -> Array:
        exponents = np.minimum((means - u) / scales, _MAX_EXPONENT)
        return (weights / (1 + np.exp(exponents))).sum(axis=0) - p

    # A mixture's quantile lies among those of its components.
    own = means + scales * logit(p)
    low = own.min(axis=0)
    width = own.max(axis=0) - low
    for _ in range(_N_BISECTIONS):
        width /= 2
        low += width * (surplus(low + width) < 0)
    below, above = surplus(low), surplus(low + width)
    return low + width * (-below / np.where(above > below, above - below, 1.0)).clip(
        0, 1
    )


def _descend(
    network: DenseNetwork,
    batch: Callable[[], tuple[Array, Any]],
    loss: Loss,
    n_steps: int,
) -> DenseNetwork:
    """Train, and return a float64 copy."""
    matrices = network.matrices(network.weights)
    optimiser = Soap(matrices, _RATE, n_steps, _MAX_GRADIENT_NORM)
    for _ in range(n_steps):
        optimiser.step(network.matrices(network.gradient(*batch(), loss)))
    return DenseNetwork.of([matrix.astype(float) for matrix in matrices])


def _with_given(contexts: Array, z: Array, given: Array) -> Array:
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
        cls,
        contexts: Array,
        errors: tuple[Array, Array],
        usable: Array,
        n_steps: int,
        rng: np.random.Generator,
    ) -> "ColumnLaws":
        """Learn from ``errors``, which are z and its spacing, both of shape (n, k).

        ``usable`` flags the cells that may be given to later columns.
        """
        z, spacing = errors
        k = z.shape[1]
        sizes = [contexts.shape[1] + 2 * k, *_HIDDEN, 3 * _N_COMPONENTS * k]
        network = DenseNetwork(sizes, rng)
        _, means, log_scales = network.layers(network.weights)[-1][1].reshape(3, -1, k)
        means[:] = _START_MEANS[:, None]
        log_scales[:] = _START_LOG_SCALE
        low, width, _ = (part.astype(np.float32) for part in Cells.around(z, spacing))

        def batch() -> tuple[Array, Cells]:
            rows = rng.integers(len(z), size=_BATCH_ROWS)
            earlier = np.arange(k) < rng.integers(k, size=(len(rows), 1))
            given = usable.take(rows, axis=0) & earlier
            weights = (~given / k**0.5).astype(np.float32)
            cells = Cells(low.take(rows, axis=0), width.take(rows, axis=0), weights)
            X = _with_given(contexts.take(rows, axis=0), z.take(rows, axis=0), given)
            return X, cells

        return cls(_descend(network, batch, cell_loss, n_steps))

    @property
    def n_columns(self) -> int:
        """The number of columns, k."""
        return self.network.shapes[-1][1] // (3 * _N_COMPONENTS)

    def _column(self, contexts: Array, z: Array, given: Array, j: int) -> Array:
        """Return the outputs for column ``j``, given the flagged cells before it."""
        k = self.n_columns
        return self.network(_with_given(contexts, z, given & (np.arange(k) < j)))[
            :, j::k
        ]

    def log_density(self, contexts: Array, z: Array, spacing: Array) -> Array:
        """Return that of each cell of ``z``, given those before it; 0 where NaN.

        For a count it is the mass over the spacing.
        """
        seen = ~np.isnan(z)
        z = np.where(seen, z, 0.0)
        cells = Cells.around(z, spacing)
        result = np.empty(z.shape)
        for j in range(self.n_columns):
            column = Cells(*(part[:, [j]] for part in cells))
            result[:, [j]], _ = _log_masses(self._column(contexts, z, seen, j), column)
        real_width = _NARROW * np.exp(-squash_log_slope(z))
        return seen * (result - np.log(np.where(spacing > 0, spacing, real_width)))

    def sample(
        self,
        contexts: Array,
        rng: np.random.Generator,
        snap: Callable[[Array], Array],
    ) -> Array:
        """Draw all the columns jointly. ``snap`` moves errors to ones that can occur."""
        n = len(contexts)
        z = np.zeros((n, self.n_columns))
        for j in range(self.n_columns):
            output = self._column(contexts, z, np.ones(z.shape, bool), j)
            log_weights, means, scales = (p[..., 0] for p in _components(output))
            cumulative = np.exp(log_weights).cumsum(axis=0)[:-1]
            picks = (cumulative < rng.random(n)).sum(axis=0), np.arange(n)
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
            nothing = np.zeros((len(block), self.n_columns), bool)
            output = self.network(_with_given(block, nothing * 0.0, nothing))
            log_weights, means, scales = (
                part[:, None, :, columns] for part in _components(output)
            )
            parts.append(unsquash(_invert(np.exp(log_weights), means, scales, levels)))
        return np.sort(np.concatenate(parts, axis=1), axis=0).transpose(1, 2, 0)


@dataclass
class Correlations:
    """A regression of the products of pairs of errors on the context."""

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
        return cls(_descend(network, batch, squared_error, n_steps))

    def covariances(self, contexts: Array, std: Array) -> Array:
        """Return positive semi-definite matrices (n, k, k) with the deviations ``std``."""
        k = std.shape[1]
        i, j = np.tril_indices(k)
        lower = np.zeros((len(std), k, k))
        lower[:, i, j] = self.network(contexts) + (i == j)
        values, vectors = np.linalg.eigh(lower, UPLO="L")
        root = vectors * np.sqrt(values.clip(0))[:, None]
        return with_deviations(root @ root.swapaxes(1, 2), std)

"""A gated recurrent unit, with a head that gives each response's mean and deviation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent import cell
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import DenseNetwork, Loss
from sksignal.learners._soap import Soap

#: Backpropagation through time is truncated to this many rows. The summary itself is
#: carried on from one segment to the next.
SEGMENT_ROWS = 50
#: The peak learning rate, for up to this many units. A larger GRU gets a lower rate.
_RATE, _RATE_UNITS = 0.01, 48
#: Gradients are clipped to this norm, since they can explode through time.
_MAX_GRADIENT_NORM = 1.0
#: The biases of the keep gates start spread up to this, for memories of 2 to 20 rows.
_MAX_KEEP_BIAS = 2.0
#: Bounds on a log deviation: a response may be known exactly, or have no variance.
_LOG_STD_BOUNDS = (-9.0, 5.0)
#: An error counts as at most this many deviations, which only heavy tails reach.
_MAX_ERROR = 20.0


class Labels(NamedTuple):
    """What the head is trained to predict, in arrays of shape (..., n_responses).

    Attributes
    ----------
    signals : ndarray
        What the means are fitted to. They have the same conditional mean as ``values``,
        and less noise where the model allows.
    values : ndarray
        The responses, which the standard deviations are fitted to.
    weights : ndarray
        The weight of each response in the loss.
    """

    signals: Array
    values: Array
    weights: Array


def split_moments(output: Array) -> tuple[Array, Array]:
    """Return the means and the standard deviations that the head's outputs hold."""
    k = output.shape[-1] // 2
    low, high = _LOG_STD_BOUNDS
    return output[..., :k], np.exp(np.minimum(np.maximum(output[..., k:], low), high))


def moment_loss(output: Array, labels: Labels) -> tuple[float, Array]:
    """Return the weighted Gaussian log loss, and its gradient in the outputs.

    With z = (value - mean) / std, a cell's loss is z**2 / 2 + log std. It is weighted
    by std, held constant in the gradient, so that rows which are hard to predict are
    not neglected (Seitzer and others, 2022, "On the pitfalls of heteroscedastic
    uncertainty estimation with probabilistic neural networks")::

        d / d mean    = -(signal - mean) / std
        d / d log std = std (1 - z**2)
    """
    mean, std = split_moments(output)
    mean = np.ascontiguousarray(mean)  # Arithmetic on short, strided rows is slow.
    weights = labels.weights / len(output)
    z = ((labels.values - mean) / std).clip(-_MAX_ERROR, _MAX_ERROR)
    pull = ((labels.signals - mean) / std).clip(-_MAX_ERROR, _MAX_ERROR)
    loss = np.vdot(weights * std, z * z / 2 + np.log(std))
    return float(loss), np.hstack([-weights * pull, weights * std * (1 - z * z)])


def _with_ones(features: Array) -> Array:
    """Return all the rows of ``features`` as a matrix, with a last column of ones."""
    rows = np.ones((*features.shape[:2], features.shape[2] + 1), features.dtype)
    rows[..., :-1] = features
    return rows.reshape(-1, rows.shape[2])


@dataclass
class RecurrentNetwork:
    """Maps features of shape (n, n_series, n_features) to contexts, and those to moments.

    Attributes
    ----------
    entry : ndarray of shape (n_features + 1, 3 n_units)
        The GRU's input weights W, with its bias b as the last row.
    feedback : ndarray of shape (n_units, 3 n_units)
        The GRU's recurrent weights U.
    head : DenseNetwork
        It reads the *context*: a row's summary, followed by its features.
    """

    entry: Array
    feedback: Array
    head: DenseNetwork

    @classmethod
    def untrained(
        cls, n_features: int, n_units: int, n_responses: int, rng: np.random.Generator
    ) -> "RecurrentNetwork":
        """Return a network with random weights."""
        entry = rng.standard_normal((n_features + 1, 3 * n_units)) / n_features**0.5
        entry[-1] = 0
        entry[-1, n_units : 2 * n_units] = np.linspace(0, _MAX_KEEP_BIAS, n_units)
        feedback = rng.standard_normal((n_units, 3 * n_units)) / (2 * n_units) ** 0.5
        head = DenseNetwork([n_units + n_features, n_units, 2 * n_responses], rng)
        return cls(entry.astype(np.float32), feedback.astype(np.float32), head)

    @property
    def n_units(self) -> int:
        """The length of a summary."""
        return len(self.feedback)

    @property
    def matrices(self) -> list[Array]:
        """All the weights, as views."""
        return [self.entry, self.feedback, *self.head.matrices(self.head.weights)]

    def in_double(self) -> "RecurrentNetwork":
        """Return a float64 copy, in which rounding hardly depends on the batch."""
        entry, feedback, *head = (matrix.astype(float) for matrix in self.matrices)
        return RecurrentNetwork(entry, feedback, DenseNetwork.of(head))

    def _unroll(self, features: Array, start: Array | float) -> tuple[Array, ...]:
        """Run the GRU; return the contexts, and the gates, h and products of ``cell``."""
        n, n_series, _ = features.shape
        gates = (_with_ones(features) @ self.entry).reshape(n, n_series, -1)
        h = np.empty((n + 1, n_series, self.n_units), gates.dtype)
        h[0] = start
        products = np.empty_like(gates)
        cell.forward(gates, self.feedback, h, products)
        return np.concatenate([h[1:], features], axis=2), gates, h, products

    def contexts(self, features: Array, start: Array | float = 0.0) -> Array:
        """Return the contexts (n, n_series, n_units + n_features).

        ``start`` holds the summaries before the first row.
        """
        return self._unroll(features.astype(self.entry.dtype, copy=False), start)[0]

    def moments(self, contexts: Array) -> tuple[Array, Array]:
        """Return the means and the standard deviations, each (..., n_responses)."""
        output = self.head(contexts.reshape(-1, contexts.shape[-1]))
        return split_moments(output.reshape(*contexts.shape[:-1], -1))

    def gradients(
        self,
        features: Array,
        start: Array | float,
        labels: Any,
        loss: Loss = moment_loss,
    ) -> tuple[list[Array], Array]:
        """Return the loss's gradient in each of ``matrices``, and the last summaries.

        ``labels`` is the named tuple that ``loss`` takes, of arrays (n, n_series, k).
        """

        def flat(array: Array) -> Array:
            return array.reshape(-1, array.shape[-1])

        contexts, gates, h, products = self._unroll(features, start)
        d_head, d_sums = self.head.backpropagate(
            flat(contexts), labels._make(map(flat, labels)), loss
        )
        from_summary = self.head.matrices(self.head.weights)[0][: self.n_units]
        d_h = (d_sums @ from_summary.T).reshape(h[1:].shape)
        cell.backward(gates, np.ascontiguousarray(self.feedback.T), h, products, d_h)
        d_entry = _with_ones(features).T @ flat(gates)
        d_feedback = flat(h[:-1]).T @ flat(products)
        return [d_entry, d_feedback, *self.head.matrices(d_head)], h[-1]

    def train(
        self,
        batches: Iterator[tuple[Array, Any]],
        n_steps: int,
        loss: Loss = moment_loss,
    ) -> None:
        """Take ``n_steps`` steps, one for each segment of each batch of paths.

        A batch is a pair of the features and the labels that ``gradients`` takes.
        """
        rate = _RATE * min(_RATE_UNITS / self.n_units, 1)
        optimiser = Soap(self.matrices, rate, n_steps, _MAX_GRADIENT_NORM)
        n_left = n_steps
        while n_left:
            features, labels = next(batches)
            summary: Array | float = 0.0
            n_segments = max(round(len(features) / SEGMENT_ROWS), 1)
            for rows in np.array_split(np.arange(len(features)), n_segments)[:n_left]:
                part = slice(rows[0], rows[-1] + 1)
                own_labels = labels._make(array[part] for array in labels)
                gradients, summary = self.gradients(
                    features[part], summary, own_labels, loss
                )
                optimiser.step(gradients)
                n_left -= 1

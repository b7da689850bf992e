"""A small multilayer perceptron in NumPy, trained by SOAP."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sksignal._utils.jit import fast_jit
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal._utils.workers import single_blas_thread
from sksignal.learners._soap import Soap

#: Maps outputs and targets to the mean loss and its gradient in the outputs.
Loss = Callable[[Array, Any], tuple[float, Array]]

#: Gradients are cut to this length, so that an outlier cannot move the weights far.
_MAX_GRADIENT_NORM = 5.0
#: Batches are sized to give an epoch this many steps, within limits: a smaller batch
#: is mostly overhead, and a larger one gives few steps for its cost.
_STEPS_PER_EPOCH = 100
_BATCH_LIMITS = (64, 512)
#: The last layer starts this much smaller, so that the first outputs are near its bias.
_LAST_LAYER_SCALE = 0.1
#: Predictions are made for this many rows at a time, so as to stay in the cache.
_BLOCK_ROWS = 1024
#: More rows give more steps in each epoch, so the default number of epochs, which is
#: stated for this many rows, falls with this power of their number.
_REFERENCE_ROWS = 30_000
_EPOCH_EXPONENT = 0.25


def scaled_epochs(reference_epochs: float, n_rows: int) -> float:
    """Return the epochs for ``n_rows``, given those for the reference number of rows."""
    return reference_epochs * (_REFERENCE_ROWS / n_rows) ** _EPOCH_EXPONENT


def squared_error(output: Array, y: Array) -> tuple[float, Array]:
    """Return half the squared error per row, and its gradient."""
    error = output - y
    return 0.5 * float(np.vdot(error, error)) / len(y), error / len(y)


@fast_jit
def activate(z: Array, bias: Array, slope: Array) -> None:
    """Add the bias and apply a smooth rectifier that needs no exponential.

    With ``u = z + bias``, ``z`` is overwritten by ``f(u)`` and ``slope`` by ``f'(u)``::

        f(u) = u (1 + u / sqrt(1 + u**2)) / 2
    """
    half, one = z.dtype.type(0.5), z.dtype.type(1.0)
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            u = z[i, j] + bias[j]
            inverse = one / np.sqrt(one + u * u)
            gate = half + half * u * inverse
            z[i, j] = u * gate
            slope[i, j] = gate + half * u * inverse * inverse * inverse


class DenseNetwork:
    """Dense layers of the given sizes, with all weights in one flat array."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator) -> None:
        self.shapes = list(pairwise(sizes))
        # Training holds six arrays like the weights, and two for each row of a block.
        n_weights = sum((a + 1.0) * b for a, b in self.shapes)
        check_memory(
            4.0 * (6 * n_weights + 2 * _BLOCK_ROWS * sum(sizes[1:])),
            "The network",
            "Lower hidden, or a mixture's n_components.",
        )
        self.weights = np.zeros(sum((a + 1) * b for a, b in self.shapes), np.float32)
        *hidden, (last, _) = self.layers(self.weights)
        for matrix, _ in hidden:
            matrix[:] = rng.standard_normal(matrix.shape) / np.sqrt(len(matrix))
        last[:] = (
            _LAST_LAYER_SCALE * rng.standard_normal(last.shape) / np.sqrt(len(last))
        )

    @classmethod
    def of(cls, matrices: Sequence[Array]) -> "DenseNetwork":
        """Return the network with these matrices, each with its bias as the last row."""
        network = cls.__new__(cls)
        network.shapes = [(len(matrix) - 1, matrix.shape[1]) for matrix in matrices]
        network.weights = np.concatenate([matrix.ravel() for matrix in matrices])
        return network

    def matrices(self, flat: Array) -> list[Array]:
        """Return views of ``flat`` as each layer's matrix, with its bias as the last row."""
        views = []
        start = 0
        for n_in, n_out in self.shapes:
            stop = start + (n_in + 1) * n_out
            views.append(flat[start:stop].reshape(n_in + 1, n_out))
            start = stop
        return views

    def layers(self, flat: Array) -> list[tuple[Array, Array]]:
        """Return views of ``flat`` as each layer's matrix and bias."""
        return [(block[:-1], block[-1]) for block in self.matrices(flat)]

    def _forward(self, X: Array) -> tuple[list[Array], list[Array]]:
        """Return the values at each layer, from the inputs on, and the hidden slopes."""
        *hidden, (matrix, bias) = self.layers(self.weights)
        values = [X]
        slopes = []
        for inner, inner_bias in hidden:
            values.append(values[-1] @ inner)
            slopes.append(np.empty_like(values[-1]))
            activate(values[-1], inner_bias, slopes[-1])
        return [*values, values[-1] @ matrix + bias], slopes

    def __call__(self, X: Array) -> Array:
        """Return the outputs (n, n_outputs) for the features ``X`` (n, n_features)."""
        outputs = []
        for start in range(0, len(X), _BLOCK_ROWS):
            values, _ = self._forward(X[start : start + _BLOCK_ROWS])
            outputs.append(values[-1])
        return np.concatenate(outputs)

    def gradient(self, X: Array, y: Any, loss: Loss) -> Array:
        """Return the gradient of the loss in the flat weights."""
        return self.backpropagate(X, y, loss)[0]

    def backpropagate(self, X: Array, y: Any, loss: Loss) -> tuple[Array, Array]:
        """Return the gradients in the flat weights and in the first pre-activations."""
        values, slopes = self._forward(X)
        gradient = np.empty_like(self.weights)
        delta = loss(values[-1], y)[1]
        matrices = [matrix for matrix, _ in self.layers(self.weights)]
        ones = np.ones(len(X), dtype=delta.dtype)
        for i, (matrix, bias) in reversed(list(enumerate(self.layers(gradient)))):
            np.dot(values[i].T, delta, out=matrix)
            np.dot(ones, delta, out=bias)
            if i:
                delta = np.dot(delta, matrices[i].T)
                delta *= slopes[i - 1]
        return gradient, delta

    def descend(
        self,
        batch: Callable[[], tuple[Array, Any]],
        loss: Loss,
        n_steps: int,
        *,
        rate: float,
        max_norm: float,
    ) -> None:
        """Take ``n_steps`` steps, each on the features and targets that ``batch`` draws."""
        optimiser = Soap(self.matrices(self.weights), rate, n_steps, max_norm)
        for _ in range(n_steps):
            X, y = batch()
            optimiser.step(self.matrices(self.gradient(X, y, loss)))

    def train(
        self,
        data: tuple[Array, Array, Array, Array],
        loss: Loss,
        epochs: int,
        rate: float,
        rng: np.random.Generator,
    ) -> float:
        """Train, keep the best weights on the validation rows, and return their loss.

        ``data`` is (X, y, X_val, y_val), and ``rate`` is the peak learning rate.
        """
        X, y, X_val, y_val = data
        batch = int(np.clip(len(X) // _STEPS_PER_EPOCH, *_BATCH_LIMITS))
        n_steps = epochs * math.ceil(len(X) / batch)
        optimiser = Soap(self.matrices(self.weights), rate, n_steps, _MAX_GRADIENT_NORM)
        with single_blas_thread():
            best = loss(self(X_val), y_val)[0]
            kept = self.weights.copy()
            for _ in range(epochs):
                order = rng.permutation(len(X))
                for start in range(0, len(X), batch):
                    rows = order[start : start + batch]
                    gradient = self.gradient(X.take(rows, 0), y.take(rows, 0), loss)
                    optimiser.step(self.matrices(gradient))
                # Under a falling rate the last epochs gain most, so none is skipped.
                if (value := loss(self(X_val), y_val)[0]) < best:
                    best = value
                    kept = self.weights.copy()
        self.weights = kept
        return best


def suggest_layers(trial: Any) -> dict[str, Any]:
    """Draw a network's shape and rate from an Optuna trial."""
    width = trial.suggest_int("width", 16, 128, log=True)
    return {
        "hidden": (width,) * trial.suggest_int("depth", 1, 4),
        "learning_rate": trial.suggest_float("learning_rate", 5e-4, 2e-2, log=True),
    }

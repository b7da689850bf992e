"""A small multilayer perceptron in NumPy, trained with Adam."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sksignal._utils.jit import fast_jit
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal._utils.workers import single_blas_thread

#: Maps outputs and targets to the mean loss and its gradient in the outputs.
Loss = Callable[[Array, Array], tuple[float, Array]]


def squared_error(output: Array, y: Array) -> tuple[float, Array]:
    """Return half the squared error per row, and its gradient."""
    error = output - y
    return 0.5 * float(np.vdot(error, error)) / len(y), error / len(y)


@fast_jit
def _activate(z: Array, bias: Array, slope: Array) -> None:
    """Add the bias and apply a smooth rectifier that needs no exponential."""
    half, one = z.dtype.type(0.5), z.dtype.type(1.0)
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            u = z[i, j] + bias[j]
            inverse = one / np.sqrt(one + u * u)
            gate = half + half * u * inverse
            z[i, j] = u * gate
            slope[i, j] = gate + half * u * inverse * inverse * inverse


@fast_jit
def _adam(
    weights: Array, gradient: Array, first: Array, second: Array, rate: float, step: int
) -> None:
    kind = weights.dtype.type
    # An outlier may not move the weights further than an ordinary batch does.
    shrink = kind(min(1.0, 5.0 / (np.sqrt(np.dot(gradient, gradient)) + 1e-30)))
    size = kind(rate * np.sqrt(1 - 0.99**step) / (1 - 0.9**step))
    for i in range(len(weights)):
        g = gradient[i] * shrink + kind(1e-15)  # Keeps the averages clear of denormals.
        first[i] += kind(0.1) * (g - first[i])
        second[i] += kind(0.01) * (g * g - second[i])
        weights[i] -= size * first[i] / (np.sqrt(second[i]) + kind(1e-8))


class DenseNetwork:
    """Dense layers of the given sizes, with all weights in one flat array."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator) -> None:
        self.shapes = list(pairwise(sizes))
        # Training holds six arrays like the weights, and two for each of 1024 rows.
        n_weights = sum((a + 1.0) * b for a, b in self.shapes)
        check_memory(
            4.0 * (6 * n_weights + 2 * 1024 * sum(sizes[1:])),
            "The network",
            "Lower hidden, or a mixture's n_components.",
        )
        self.weights = np.zeros(sum((a + 1) * b for a, b in self.shapes), np.float32)
        *hidden, (last, _) = self.layers(self.weights)
        for matrix, _ in hidden:
            matrix[:] = rng.standard_normal(matrix.shape) / np.sqrt(len(matrix))
        last[:] = 0.1 * rng.standard_normal(last.shape) / np.sqrt(len(last))

    def layers(self, flat: Array) -> list[tuple[Array, Array]]:
        """Return views of ``flat`` as each layer's matrix and bias."""
        views, start = [], 0
        for a, b in self.shapes:
            block = flat[start : (start := start + (a + 1) * b)].reshape(a + 1, b)
            views.append((block[:-1], block[-1]))
        return views

    def _forward(self, X: Array) -> tuple[list[Array], list[Array]]:
        *hidden, (matrix, bias) = self.layers(self.weights)
        values, slopes = [X], []
        for inner, inner_bias in hidden:
            values.append(values[-1] @ inner)
            slopes.append(np.empty_like(values[-1]))
            _activate(values[-1], inner_bias, slopes[-1])
        return [*values, values[-1] @ matrix + bias], slopes

    def __call__(self, X: Array) -> Array:
        """Return the outputs, a block of rows at a time so as to stay in cache."""
        blocks = range(0, len(X), 1024)
        return np.concatenate([self._forward(X[i : i + 1024])[0][-1] for i in blocks])

    def gradient(self, X: Array, y: Array, loss: Loss) -> Array:
        """Return the gradient of the loss in the flat weights."""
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
        return gradient

    def train(
        self,
        data: tuple[Array, Array, Array, Array],
        loss: Loss,
        epochs: int,
        rate: float,
        rng: np.random.Generator,
    ) -> float:
        """Descend, keep the best weights on the validation rows, and return their loss."""
        X, y, X_val, y_val = data
        batch = int(np.clip(len(X) // 250, 32, 256))
        n_steps = epochs * -(-len(X) // batch)
        first, second = np.zeros_like(self.weights), np.zeros_like(self.weights)
        with single_blas_thread():
            best, kept, step = loss(self(X_val), y_val)[0], self.weights.copy(), 0
            for _ in range(epochs):
                order = rng.permutation(len(X))
                for start in range(0, len(X), batch):
                    rows, step = order[start : start + batch], step + 1
                    gradient = self.gradient(X.take(rows, 0), y.take(rows, 0), loss)
                    now = rate * min(step / 50, 1.01 - step / n_steps)
                    _adam(self.weights, gradient, first, second, now, step)
                # Under a falling rate the last epochs gain most, so none is skipped.
                if (value := loss(self(X_val), y_val)[0]) < best:
                    best, kept = value, self.weights.copy()
        self.weights = kept
        return best


def suggest_layers(trial: Any) -> dict[str, Any]:
    """Draw a network's shape and rate from an Optuna trial."""
    width = trial.suggest_int("width", 16, 128, log=True)
    return {
        "hidden": (width,) * trial.suggest_int("depth", 1, 4),
        "learning_rate": trial.suggest_float("learning_rate", 5e-4, 2e-2, log=True),
    }

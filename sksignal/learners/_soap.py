"""The optimiser of the networks: Adam, in the eigenbasis of each matrix's gradients.

It is that of Vyas and others (2024), "SOAP: improving and stabilizing Shampoo using
Adam". For a weight matrix with the gradient G, let L and R hold the eigenvectors of the
running averages of G G' and G' G. Then::

    M = average of G
    V = average of (L' G R)**2
    weights -= rate L [(L' M R) / sqrt(V)] R'

with Adam's corrections for averages that start at zero.
"""

from collections.abc import Sequence

import numpy as np

from sksignal._utils.typing import Array

#: The share of M that is kept at each step, and that of the other averages.
_MOMENTUM = 0.95
_DECAY = 0.99
#: The eigenvectors change slowly, so after the first steps they are seldom found anew.
_FIRST_STEPS = 3
_STEPS_PER_BASIS = 30
#: To save time, only one later gradient in this many enters the averages of G G' and G' G.
_STEPS_PER_SAMPLE = 3
#: Guards against a zero denominator.
_EPSILON = 1e-8
#: Added to each gradient, to keep the averages clear of slow subnormal numbers.
_GRADIENT_OFFSET = 1e-12
#: A side longer than this is not rotated: its eigenvectors would cost more than they save.
_MAX_ROTATED = 400
#: The rate rises over the first steps, while the averages are still noisy. It then falls
#: linearly, and would reach zero just after the last step.
_WARM_UP_STEPS = 30
_WARM_UP_SHARE = 0.2
_DECAY_END = 1.01


class _Basis:
    """The eigenvectors of the running average of G G'."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.average = np.zeros((size, size), dtype) if size <= _MAX_ROTATED else None
        self.vectors: Array | None = None

    def observe(self, gradient: Array, refresh: bool) -> None:
        """Add a gradient to the average and, if ``refresh``, find its eigenvectors anew."""
        if self.average is None:
            return
        self.average += (1 - _DECAY**_STEPS_PER_SAMPLE) * (
            gradient @ gradient.T - self.average
        )
        if refresh:
            _, vectors = np.linalg.eigh(self.average.astype(float))
            self.vectors = vectors.astype(self.average.dtype)

    def rotate(self, matrix: Array) -> Array:
        return matrix if self.vectors is None else self.vectors.T @ matrix

    def restore(self, matrix: Array) -> Array:
        return matrix if self.vectors is None else self.vectors @ matrix


class _Averages:
    """The running averages of one matrix's gradients: M, the transpose of V, L and R."""

    def __init__(self, matrix: Array) -> None:
        self.left = _Basis(matrix.shape[0], matrix.dtype)
        self.right = _Basis(matrix.shape[1], matrix.dtype)
        self.first = np.zeros_like(matrix)
        self.second = np.zeros_like(matrix.T)

    def direction(self, gradient: Array, t: int) -> Array:
        """Take in the gradient of step ``t``, and return L [(L' M R) / sqrt(V)] R'."""
        if t < _STEPS_PER_BASIS or t % _STEPS_PER_SAMPLE == 0:
            refresh = t <= _FIRST_STEPS or t % _STEPS_PER_BASIS == 0
            self.left.observe(gradient, refresh)
            self.right.observe(gradient.T, refresh)
        self.first += (1 - _MOMENTUM) * (gradient - self.first)
        self.second += (1 - _DECAY) * (self._rotated(gradient) ** 2 - self.second)
        scaled = self._rotated(self.first) / (np.sqrt(self.second) + _EPSILON)
        return self.left.restore(self.right.restore(scaled).T)

    def _rotated(self, matrix: Array) -> Array:
        """Return the transpose of L' matrix R."""
        return self.right.rotate(self.left.rotate(matrix).T)


class Soap:
    """Updates ``matrices`` in place over ``n_steps`` steps, with the peak rate ``rate``.

    A bias is a row of its layer's matrix. Gradients are clipped to the norm
    ``max_norm``, so that an outlier cannot move the weights far.
    """

    def __init__(
        self, matrices: Sequence[Array], rate: float, n_steps: int, max_norm: float
    ) -> None:
        self.matrices = matrices
        self.rate = rate
        self.n_steps = n_steps
        self.max_norm = max_norm
        self.n_taken = 0
        self._averages = [_Averages(matrix) for matrix in matrices]

    def step(self, gradients: Sequence[Array]) -> None:
        """Descend along the gradients, one for each matrix, unless they overflowed."""
        norm = sum(float(np.vdot(gradient, gradient)) for gradient in gradients) ** 0.5
        if not np.isfinite(norm):
            return
        shrink = self.max_norm / max(norm, self.max_norm)
        self.n_taken += 1
        t = self.n_taken
        warm_up = min(_WARM_UP_STEPS, _WARM_UP_SHARE * self.n_steps)
        rate = self.rate * min(t / warm_up, _DECAY_END - t / self.n_steps)
        # Adam's correction for the averages' start at zero.
        size = rate * (1 - _DECAY**t) ** 0.5 / (1 - _MOMENTUM**t)
        for matrix, averages, gradient in zip(
            self.matrices, self._averages, gradients, strict=True
        ):
            clipped = shrink * gradient + _GRADIENT_OFFSET
            matrix -= size * averages.direction(clipped, t)

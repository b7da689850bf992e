"""The exact passes over a finite chain.

With the transition matrix A, and the densities b of a row under each value::

    predicted[t] = A[t]' filtered[t-1]
    filtered[t]  ~ predicted[t] * b[t]
    smoothed[t]  ~ filtered[t] * A[t+1] (smoothed[t+1] / predicted[t+1])

All laws are held as logarithms. A probability of 1e-1000 is then kept, as it must be
where zeros in A leave no other way back to a regime. See Rabiner (1989), "A tutorial on
hidden Markov models and selected applications in speech recognition".
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.hmm.products import Matrix, add_backward, add_forward
from sksignal._utils.jit import inner_allocating_jit, inner_jit, jit
from sksignal._utils.typing import Array

#: Logarithms within this of each other are multiplied by A together, as plain numbers.
#: The least is 1e-130 of the largest, which leaves room for tiny entries of A.
_BAND = 300.0


class Moves(NamedTuple):
    """The transition matrices of some rows.

    Attributes
    ----------
    first, column, bounds : ndarray
        The pattern of nonzero entries that all the matrices share, as in ``products``.
    probabilities : ndarray of shape (n_matrices, n_values * n_outcomes)
        The entries of each distinct matrix.
    entering : ndarray of shape (n,)
        The index of the matrix that leads into each row; -1 at the first row of a series.
    """

    first: Array
    column: Array
    bounds: Array
    probabilities: Array
    entering: Array


@inner_allocating_jit
def _matrix(moves: Moves, t: int) -> Matrix:
    """Return the transition matrix that leads into row ``t``."""
    data = moves.probabilities[moves.entering[t]]
    return moves.first, moves.column, moves.bounds, data


@inner_jit
def _log_product(
    matrix: Matrix, is_forward: bool, logs: Array, out: Array, work: Array
) -> None:
    """Set ``out`` to ``log(A' exp(logs))``, or backward to ``log(A exp(logs))``.

    The terms are taken in bands, from the largest down. Most rows need only one.
    """
    band, product = work[0], work[1]
    top = -np.inf
    for i in range(len(logs)):
        out[i] = -np.inf
        top = max(top, logs[i])
    while top > -np.inf:
        next_top = -np.inf
        for i in range(len(logs)):
            band[i] = product[i] = 0.0
            if top - logs[i] >= _BAND:
                next_top = max(next_top, logs[i])
            elif logs[i] <= top:
                band[i] = math.exp(logs[i] - top)
        if is_forward:
            add_forward(matrix, band, 0.0, product, 0.0)
        for i in range(len(logs)):
            total = product[i] if is_forward else add_backward(matrix, i, band, 0.0)
            if total > 0:
                term = top + math.log(total)
                out[i] = term if out[i] == -np.inf else np.logaddexp(out[i], term)
        top = next_top


@inner_jit
def _normalise(logs: Array) -> float:
    """Normalise log probabilities in place, and return the log of their former sum."""
    top = -np.inf
    for value in logs:
        top = max(top, value)
    total = 0.0
    for value in logs:
        total += math.exp(value - top)
    log_total = math.log(total)
    # Subtract in two steps, since a huge ``top`` would round ``log_total`` away.
    for j in range(len(logs)):
        logs[j] -= top
    for j in range(len(logs)):
        logs[j] -= log_total
    return top + log_total


@jit
def forward(
    moves: Moves, before: Array, log_densities: Array
) -> tuple[Array, Array, Array]:
    """Run the forward pass.

    ``before`` is the log law at the row before, or the initial one if the rows begin the
    series.

    Return the predicted and the filtered log laws, each (n, n_values), and each row's
    log predictive density. The pass ends at a row where that is not finite.
    """
    n, n_values = log_densities.shape
    predicted, filtered = np.empty((n, n_values)), np.empty((n, n_values))
    terms = np.zeros(n)
    work = np.empty((2, n_values))
    for t in range(n):
        if moves.entering[t] < 0:
            for j in range(n_values):
                predicted[t, j] = before[j]
        else:
            previous = filtered[t - 1] if t else before
            _log_product(_matrix(moves, t), True, previous, predicted[t], work)
        # An outlier's huge log densities would round the prediction away.
        top = -np.inf
        for j in range(n_values):
            if predicted[t, j] > -np.inf:
                top = max(top, log_densities[t, j])
        for j in range(n_values):
            filtered[t, j] = predicted[t, j]
            if predicted[t, j] > -np.inf:
                filtered[t, j] += log_densities[t, j] - top
        terms[t] = top + _normalise(filtered[t])
        if not math.isfinite(terms[t]):
            break
    return predicted, filtered, terms


@jit
def one_further(moves: Moves, predicted: Array) -> Array:
    """Turn each row's log law at the horizon ``h`` into that at the horizon ``h + 1``."""
    result = predicted.copy()
    work = np.empty((2, predicted.shape[1]))
    for t in range(1, len(predicted)):
        _log_product(_matrix(moves, t), True, predicted[t - 1], result[t], work)
    return result


@jit
def backward(moves: Moves, predicted: Array, filtered: Array) -> Array:
    """Return the log law of each row given all the rows."""
    n, n_values = filtered.shape
    smoothed = filtered.copy()
    ratio, work = np.empty(n_values), np.empty((2, n_values))
    for t in range(n - 1, 0, -1):
        for j in range(n_values):
            is_possible = smoothed[t, j] > -np.inf
            ratio[j] = smoothed[t, j] - predicted[t, j] if is_possible else -np.inf
        _log_product(_matrix(moves, t), False, ratio, smoothed[t - 1], work)
        for j in range(n_values):
            smoothed[t - 1, j] += filtered[t - 1, j]
        _normalise(smoothed[t - 1])
    return smoothed


@jit
def count_moves(
    moves: Moves, targets: Array, predicted: Array, filtered: Array, smoothed: Array
) -> Array:
    """Return the expected number of each move, in the shape of ``targets``.

    ::

        sum_t filtered[t-1, i] A[t, i, j] smoothed[t, j] / predicted[t, j]
    """
    n_values, n_outcomes = targets.shape
    counts = np.zeros((n_values, n_outcomes))
    for t in range(1, len(filtered)):
        chances = moves.probabilities[moves.entering[t]]
        for i in range(n_values):
            for k in range(n_outcomes):
                j, chance = targets[i, k], chances[i * n_outcomes + k]
                if chance > 0 and smoothed[t, j] > -np.inf:
                    share = filtered[t - 1, i] - predicted[t, j]
                    counts[i, k] += chance * math.exp(share + smoothed[t, j])
    return counts

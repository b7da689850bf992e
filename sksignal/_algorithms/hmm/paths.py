"""Whole paths of a finite chain: the most likely one, and random ones."""

import math

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array


@jit
def viterbi(
    targets: Array,
    log_moves: Array,
    entering: Array,
    first: Array,
    log_densities: Array,
) -> Array:
    """Return the indices (n,) of the values along the most likely path.

    The best log probability of a path that ends in ``j`` is::

        best[t, j] = max_i (best[t-1, i] + log A[t, i, j]) + log b[t, j]

    ``first`` is the first row's predicted log law. Move ``k`` from the value ``i`` leads
    to ``targets[i, k]``, with the log probability ``log_moves[entering[t], i, k]``.
    """
    n, n_values = log_densities.shape
    came_from = np.zeros((n, n_values), np.int32)
    best, reached = np.empty(n_values), first.copy()
    leader = 0
    for t in range(n):
        if t:
            for j in range(n_values):
                reached[j] = -np.inf
            for i in range(n_values):
                for k in range(targets.shape[1]):
                    value = best[i] + log_moves[entering[t], i, k]
                    if value > reached[targets[i, k]]:
                        reached[targets[i, k]] = value
                        came_from[t, targets[i, k]] = i
        # An outlier's huge log densities would round the paths' differences away.
        top = -np.inf
        for j in range(n_values):
            if reached[j] > -np.inf:
                top = max(top, log_densities[t, j])
        leader = 0
        for j in range(n_values):
            best[j] = reached[j]
            if reached[j] > -np.inf:
                best[j] += log_densities[t, j] - top
            if best[j] > best[leader]:
                leader = j
        top = best[leader]
        for j in range(n_values):
            best[j] -= top
    path = np.empty(n, np.int64)
    for t in range(n - 1, -1, -1):
        path[t] = leader
        leader = came_from[t, leader]
    return path


@jit
def draw_backward(
    targets: Array,
    log_moves: Array,
    entering: Array,
    filtered: Array,
    uniforms: Array,
    paths: Array,
) -> None:
    """Draw the earlier rows of ``paths`` (n, n_draws), whose last row is given.

    The paths hold indices of values, and the moves are as in ``viterbi``::

        P(x[t-1] = i | x[t] = j, all rows) ~ filtered[t-1, i] A[t, i, j]
    """
    n, n_values = filtered.shape
    n_outcomes = targets.shape[1]
    # Group the moves by their target: those into j are order[ends[j]:ends[j + 1]].
    ends = np.zeros(n_values + 1, np.int64)
    for j in targets.ravel():
        ends[j + 1] += 1
    for j in range(n_values):
        ends[j + 1] += ends[j]
    order, filled = np.empty(targets.size, np.int64), ends.copy()
    for move, j in enumerate(targets.ravel()):
        order[filled[j]] = move
        filled[j] += 1

    # The law given j is cumulated once in a row, when the first path needs it.
    cumulated, cumulated_at = np.empty(targets.size), np.zeros(n_values, np.int64)
    for t in range(n - 1, 0, -1):
        for d in range(paths.shape[1]):
            j = paths[t, d]
            if cumulated_at[j] != t:
                cumulated_at[j] = t
                top, total = -np.inf, 0.0
                for m in range(ends[j], ends[j + 1]):
                    i, k = divmod(order[m], n_outcomes)
                    cumulated[m] = filtered[t - 1, i] + log_moves[entering[t], i, k]
                    top = max(top, cumulated[m])
                for m in range(ends[j], ends[j + 1]):
                    total += math.exp(cumulated[m] - top)
                    cumulated[m] = total
            # The level is above zero, so a move of no probability is never taken.
            level = (1 - uniforms[t, d]) * cumulated[ends[j + 1] - 1]
            m = ends[j]
            while cumulated[m] < level:
                m += 1
            paths[t - 1, d] = order[m] // n_outcomes

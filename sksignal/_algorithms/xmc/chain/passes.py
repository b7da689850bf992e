"""Forward and backward passes over a finite chain.

With A the transition matrix and B the emission table, the laws of the cells are

    predicted_t = A' filtered_{t-1}
    filtered_t  ~ predicted_t * B[bin of y_t]
    smoothed_t  ~ filtered_t * A (smoothed_{t+1} / predicted_{t+1})

The products with A are those of the exact passes in ``hmm``. Around them, these passes
trade exactness for speed: single precision, a floor, and no move from a negligible cell.
A cell that no path left moves to the marginal law of the cells, ``occupancy``. Arrays
are copied by loops, which Numba compiles faster than assignments to slices.
"""

import numpy as np

from sksignal._algorithms.hmm.products import add_backward, add_forward
from sksignal._algorithms.xmc.chain.transitions import Transitions
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

#: The chance of a move that was never simulated, so that no series is impossible.
ESCAPE = np.float32(1e-7)
#: A cell less probable than this is not moved, to save time. The threshold is higher
#: in a large chain, where the moves are most of the cost.
_NEGLIGIBLE, _NEGLIGIBLE_IF_LARGE = 1e-7, 1e-6
_LARGE_CHAIN = 500
#: No probability falls below this, so that a product of two is a normal float32.
_FLOOR = np.float32(1e-18)


@fast_jit
def _negligible(p: Array) -> float:
    """Return the probability under which a cell is not moved, to save time."""
    return _NEGLIGIBLE if len(p) <= _LARGE_CHAIN else _NEGLIGIBLE_IF_LARGE


@fast_jit
def predict(chain: Transitions, t: int, p: Array, out: Array) -> None:
    """Set ``out`` to the law of the cells at row ``t``, given ``p`` at the row before."""
    first, column, bounds, data, occupancy = chain
    now = min(t, len(first) - 1)
    out[:] = 0
    matrix = (first[now], column, bounds, data)
    # The mass that goes to the marginal law: at row 0, where nothing moves, all of it.
    # A branch around this call would slow its loop by a tenth.
    lost = add_forward(matrix, p if t else p[:0], _negligible(p), out, ESCAPE)
    lost = lost if t else np.float32(1.0)
    for j in range(len(out)):
        out[j] += lost * occupancy[now, j]


@fast_jit
def smooth(chain: Transitions, t: int, p: Array, ratio: Array, out: Array) -> None:
    """Take one step of the backward pass: out = p * A ratio, which is not normalised.

    ``p`` is the filtered law at row ``t - 1``, and ``ratio`` is the smoothed law at row
    ``t`` over the predicted one.
    """
    first, column, bounds, data, occupancy = chain
    now = min(t, len(first) - 1)
    matrix = (first[now], column, bounds, data)
    escaped = np.float32(0.0)
    for j in range(len(ratio)):
        escaped += occupancy[now, j] * ratio[j]
    for i in range(len(p)):
        total = ESCAPE * escaped
        if p[i] > _negligible(p):
            if first[now, i] == first[now, i + 1]:
                total += escaped
            total = add_backward(matrix, i, ratio, total)
        out[i] = p[i] * total


@fast_jit
def _normalise(p: Array) -> float:
    """Scale ``p`` in place to sum to one, and return its former sum."""
    total = 0.0
    for j in range(len(p)):
        total += p[j]
    factor = np.float32(1 / total)
    for j in range(len(p)):
        p[j] = max(p[j] * factor, _FLOOR)
    return total


@fast_jit
def forward(
    chain: Transitions, table: Array, bins: Array, start: int, p: Array
) -> tuple[Array, Array, Array]:
    """Filter rows from position ``start``, given ``p`` at the row before.

    ``bins`` (n, n_columns) point into the emission ``table`` (n_bins, n_cells), and
    are negative where missing. Returns the predicted and the filtered laws, each
    (n, n_cells), and the log probability of each row's bins.
    """
    shape = (len(bins), len(p))
    predicted, filtered = np.empty(shape, np.float32), np.empty(shape, np.float32)
    log_mass = np.zeros(len(bins))
    for i in range(len(bins)):
        predict(chain, start + i, filtered[i - 1] if i else p, predicted[i])
        _normalise(predicted[i])
        for j in range(len(p)):
            filtered[i, j] = predicted[i, j]
        for b in bins[i]:
            if b >= 0:
                for j in range(len(p)):
                    filtered[i, j] *= table[b, j]
                log_mass[i] += np.log(_normalise(filtered[i]))
    return predicted, filtered, log_mass


@fast_jit
def ahead(chain: Transitions, filtered: Array, start: int, horizon: int) -> Array:
    """Return each row's law (n, n_cells), given the rows up to ``horizon`` before."""
    result = np.empty_like(filtered)
    spare = np.empty_like(filtered[0])
    for i in range(len(filtered)):
        for j in range(len(spare)):
            result[i, j] = filtered[max(i - horizon, 0), j]
        for t in range(start + max(i - horizon + 1, 0), start + i + 1):
            predict(chain, t, result[i], spare)
            _normalise(spare)
            for j in range(len(spare)):
                result[i, j] = spare[j]
    return result


@fast_jit
def backward(
    chain: Transitions, predicted: Array, filtered: Array, start: int, lag: int
) -> Array:
    """Return the law (n, n_cells) at each row, given the rows up to ``lag`` after it."""
    n, n_cells = filtered.shape
    result = filtered.copy()
    p = np.empty_like(filtered[0])
    ratio = np.empty_like(p)
    for last in range(min(lag, n - 1), n):
        for j in range(n_cells):
            p[j] = filtered[last, j]
        for i in range(last - 1, max(last - lag, 0) - 1, -1):
            for j in range(n_cells):
                ratio[j] = p[j] / predicted[i + 1, j]
            smooth(chain, start + i + 1, filtered[i], ratio, p)
            _normalise(p)
            if last == n - 1 or i == last - lag:
                for j in range(n_cells):
                    result[i, j] = p[j]
    return result


@fast_jit
def draw_before(
    chain: Transitions, t: int, p: Array, later: Array, uniforms: Array, escape: float
) -> tuple[Array, Array]:
    """Draw cells at row ``t - 1``, whose filtered law is ``p``, given ``later`` ones.

    With the chance ``escape`` of a move that was never simulated::

        P(cell i | later cell j) ~ p[i] (A[i, j] + escape occupancy[j])

    Returns the cells and the probability of each draw, both shaped like ``later``.
    """
    first, column, bounds, data, occupancy = chain
    now = min(t, len(first) - 1)
    sources = np.flatnonzero(p > _negligible(p))
    # Number the later cells that are in use.
    slot = np.full(len(p), -1)
    for j in later:
        slot[j] = 0
    n_slots = 0
    for j in range(len(p)):
        if slot[j] == 0:
            slot[j] = n_slots
            n_slots += 1
    # The joint law of the pairs, as a row for each later cell that is in use.
    joint = np.zeros((n_slots, len(sources)), np.float32)
    for s, i in enumerate(sources):
        for r in range(first[now, i], first[now, i + 1]):
            for k in range(bounds[r + 1] - bounds[r]):
                if slot[column[r] + k] >= 0:
                    joint[slot[column[r] + k], s] = data[bounds[r] + k]
    cumulative = np.empty(joint.shape)
    for j in np.flatnonzero(slot >= 0):
        total = 0.0
        for s, i in enumerate(sources):
            stray = 1.0 if first[now, i] == first[now, i + 1] else escape
            joint[slot[j], s] = p[i] * (joint[slot[j], s] + stray * occupancy[now, j])
            total += joint[slot[j], s]
            cumulative[slot[j], s] = total
    cells, chances = np.empty_like(later), np.empty(len(later))
    for d in range(len(later)):
        row = slot[later[d]]
        s = min(
            np.searchsorted(cumulative[row], uniforms[d] * cumulative[row, -1]),
            len(sources) - 1,
        )
        cells[d] = sources[s]
        chances[d] = joint[row, s] / cumulative[row, -1]
    return cells, chances

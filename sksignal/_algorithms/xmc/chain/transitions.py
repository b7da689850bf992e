"""Counting the moves between cells: P(cell at t | cell at t - 1)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from sksignal._utils.typing import Array

#: A run continues across up to this many zeros, since vectorised code multiplies them
#: faster than it starts a new run.
_MAX_RUN_GAP = 12
#: Added to every cell's count, so that no cell is impossible.
_OCCUPANCY_FLOOR = 1e-6
#: Pairs are counted in a dense table if that has under this many entries for each pair.
_DENSE_ENTRIES_PER_PAIR = 10


class Transitions(NamedTuple):
    """Transition matrices by time, as runs of neighbouring cells that vectorise.

    Row ``i`` of the matrix that enters row ``t`` has the runs ``first[t, i]`` to
    ``first[t, i + 1]``. Run ``r`` starts at cell ``column[r]``, and its probabilities
    are ``data[bounds[r]:bounds[r + 1]]``. ``occupancy[t]`` is the law of the cells.
    A pooled chain has two rows: the start, and all later ones.
    """

    first: Array
    column: Array
    bounds: Array
    data: Array
    occupancy: Array

    @classmethod
    def of(cls, cells: Array, n_cells: int, pooled: bool) -> "Transitions":
        """Count the moves of ``cells`` (n_steps, n_paths)."""
        moves = [(cells[:-1], cells[1:])] if pooled else pairwise(cells)
        occupancy = [np.bincount(cells[0], minlength=n_cells)]
        firsts = [np.zeros(n_cells + 1, int)]
        columns = [np.zeros(0, int)]
        lengths = [np.zeros(1, int)]
        data = [np.zeros(0, np.float32)]
        n_runs = 0
        for before, after in moves:
            row, column, count = _count_pairs(before.ravel(), after.ravel(), n_cells)
            occupancy.append(np.bincount(column, count, n_cells))
            starts, length, packed = _pack(
                row, column, count / np.bincount(row, count)[row]
            )
            firsts.append(n_runs + np.searchsorted(row[starts], np.arange(n_cells + 1)))
            columns.append(column[starts])
            lengths.append(length)
            data.append(packed)
            n_runs += len(length)
        shares = np.array(occupancy) + _OCCUPANCY_FLOOR
        return cls(
            first=np.array(firsts, dtype=np.int64),
            column=np.concatenate(columns).astype(np.uint32),
            bounds=np.concatenate(lengths).cumsum().astype(np.uint64),
            data=np.concatenate(data),
            occupancy=(shares / shares.sum(axis=1, keepdims=True)).astype(np.float32),
        )


def _pack(row: Array, column: Array, values: Array) -> tuple[Array, Array, Array]:
    """Pack sorted entries: return which start a run, the runs' lengths, their data."""
    starts = np.append(True, (np.diff(row) > 0) | (np.diff(column) > _MAX_RUN_GAP))
    ends = np.append(starts[1:], True)
    length = column[ends] - column[starts] + 1
    run = starts.cumsum() - 1
    run_begins_at = length.cumsum() - length
    data = np.zeros(length.sum(), dtype=np.float32)
    data[(run_begins_at - column[starts])[run] + column] = values
    return starts, length, data


def _count_pairs(before: Array, after: Array, n: int) -> tuple[Array, Array, Array]:
    """Return the distinct pairs of cells in order, as (before, after, count)."""
    if n * n < _DENSE_ENTRIES_PER_PAIR * len(before):
        counts = np.bincount(before.astype(np.intp) * n + after)
        seen = np.flatnonzero(counts)
        return seen // n, seen % n, counts[seen]
    ones = coo_array((np.ones(len(before)), (before, after)), shape=(n, n))
    summed = ones.tocsr().tocoo()
    return summed.row.astype(int), summed.col.astype(int), summed.data

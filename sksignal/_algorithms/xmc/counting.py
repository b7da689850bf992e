"""Counting a finite chain's transitions and emissions in simulated paths."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import coo_array

from sksignal._algorithms.xmc.cells import Atoms
from sksignal._utils.typing import Array
from sksignal.learners._binning import bin_edges, find_bins

_RUN_GAP = 12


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
        pairs = [(cells[:-1], cells[1:])] if pooled else pairwise(cells)
        occupancy = [np.bincount(cells[0], minlength=n_cells)]
        firsts, columns, lengths, values = [np.zeros(n_cells + 1, int)], [], [], []
        n_runs = 0
        for before, after in pairs:
            row, column, count = _count_pairs(before.ravel(), after.ravel(), n_cells)
            occupancy.append(np.bincount(column, count, n_cells))
            starts = np.append(True, (np.diff(row) > 0) | (np.diff(column) > _RUN_GAP))
            run = starts.cumsum() - 1
            length = column[np.append(starts[1:], True)] - column[starts] + 1
            data = np.zeros(length.sum(), dtype=np.float32)
            places = (length.cumsum() - length - column[starts])[run] + column
            data[places] = count / np.bincount(row, count)[row]
            firsts.append(n_runs + np.searchsorted(row[starts], np.arange(n_cells + 1)))
            columns.append(column[starts])
            lengths.append(length)
            values.append(data)
            n_runs += len(length)
        shares = np.array(occupancy) + 1e-6
        return cls(
            np.array(firsts, dtype=np.int64),
            np.concatenate([np.zeros(0, int), *columns]).astype(np.uint32),
            np.concatenate([[0], *lengths]).cumsum().astype(np.uint64),
            np.concatenate([np.zeros(0, np.float32), *values]),
            (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32),
        )


def _count_pairs(before: Array, after: Array, n: int) -> tuple[Array, Array, Array]:
    """Return the distinct pairs in order, and how often each occurs."""
    if n * n < 10 * len(before):
        counts = np.bincount(before.astype(np.intp) * n + after)
        return *np.divmod(kept := np.flatnonzero(counts), n), counts[kept]
    pairs = (
        coo_array((np.ones(len(before)), (before, after)), shape=(n, n)).tocsr().tocoo()
    )
    return pairs.row.astype(int), pairs.col.astype(int), pairs.data


class Emission(NamedTuple):
    """How one observed column depends on the cell.

    Attributes
    ----------
    edges : ndarray of shape (n_bins - 1,)
    table : ndarray of shape (1 or n_steps, n_bins, n_cells)
        The probability of each bin.
    atoms : Atoms
        The values within each bin.
    """

    edges: Array
    table: Array
    atoms: Atoms

    @classmethod
    def of(cls, cells: Array, y: Array, blend: Any, pooled: bool) -> "Emission":
        """Count, choosing on held-out paths how far to smooth and whether to pool.

        ``blend`` is the sparse matrix that averages each cell with its neighbours.
        """
        edges = bin_edges(y.ravel(), int(np.clip(np.sqrt(y.size) / 5, 20, 200)))
        n_bins, n_cells, held = len(edges) + 1, blend.shape[0], max(y.shape[1] // 10, 1)
        bins = find_bins(edges, y.ravel()).reshape(y.shape)
        pairs = bins.astype(np.intp) * n_cells + cells

        def count(part: Array) -> Array:
            counts = np.bincount(part.ravel(), minlength=n_bins * n_cells)
            return counts.reshape(n_bins, -1).astype(np.float32)

        def best_smoothing(rows: list[Any]) -> tuple[float, int]:
            splits = [(count(pairs[r, held:]), count(pairs[r, :held])) for r in rows]

            def score(width: float, rounds: int) -> float:
                tables = (_smoothed(train, blend, width, rounds) for train, _ in splits)
                return sum(
                    _fit(t, test) for t, (_, test) in zip(tables, splits, strict=True)
                )

            width = max((0.0, 0.7, 1.5, 3.0, 6.0), key=lambda w: score(w, 1))
            return width, max((0, 1, 3, 10, 30), key=lambda r: score(width, r))

        rows: list[Any] = [slice(None)]
        smoothing = best_smoothing(rows)
        if not pooled:
            times = np.unique(np.linspace(0, len(y) - 1, 7).astype(int)).tolist()
            own = best_smoothing(times)
            shared = _smoothed(count(pairs[:, held:]), blend, *smoothing)
            gain = sum(
                _fit(_smoothed(count(pairs[t, held:]), blend, *own), test)
                - _fit(shared, test)
                for t in times
                for test in [count(pairs[t, :held])]
            )
            if gain > 0:
                smoothing, rows = own, list(range(len(y)))
        table = np.stack([_smoothed(count(pairs[r]), blend, *smoothing) for r in rows])
        return cls(edges, table, Atoms.of(bins.ravel(), y.reshape(-1, 1), n_bins))

    def log_widths(self, y: Array, bins: Array, lattice: float) -> Array:
        """Return what turns each bin's log probability into a log density at ``y``.

        The outer bins are unbounded, and get a tail that falls like 1 / y**2. With a
        ``lattice``, the spacing of a column of counts, a bin of one value is that wide.
        """
        if len(self.edges) < 2:
            return np.full(len(y), np.log(lattice or 1.0))
        inner = np.diff(self.edges)
        widths = np.concatenate([inner[:1], inner, inner[-1:]])[bins]
        centres = self.atoms.mean[bins, 0]
        if lattice:
            single = (self.atoms.variance[bins, 0] == 0) & (
                np.abs(y - centres) < lattice / 2
            )
            widths = np.where(single, lattice, widths)
        else:
            single = np.zeros(len(y), dtype=bool)
        beyond = np.maximum(self.edges[0] - y, y - self.edges[-1]).clip(0)
        return np.log(widths) + 2 * np.log1p(np.where(single, 0, beyond) / widths)


def _fit(table: Array, counts: Array) -> float:
    return float(np.sum(counts * np.log(table), dtype=float))


def _smoothed(counts: Array, blend: Any, width: float, rounds: int) -> Array:
    """Return probabilities (n_bins, n_cells), smoothed over both and with a floor."""
    for _ in range(rounds):
        counts = (blend @ counts.T).T
    marginal = counts.sum(axis=1, keepdims=True) + np.float32(0.5)
    # Relative to the marginal law, which takes out the uneven widths of the bins.
    near, far = (
        gaussian_filter1d(np.eye(len(counts), dtype=np.float32), w, mode="constant")
        for w in (width or 0.1, len(counts) / 20)
    )
    # The wide kernel keeps a ranking of the cells where none has seen such a bin.
    kernel = near / (near @ marginal) + 2e-4 * far / (far @ marginal)
    table = (kernel @ counts + 5e-5 / marginal.sum()) * marginal
    return (table / table.sum(axis=0)).astype(np.float32)

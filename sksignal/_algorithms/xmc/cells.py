"""Cutting states and observations into the cells of a finite chain."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.learners._binning import bin_edges, find_bins


class Cells(NamedTuple):
    """Bins of a single state, or the nearest of some simulated vectors of states."""

    points: Array

    @classmethod
    def of(cls, states: Array, n_cells: int, rng: np.random.Generator) -> "Cells":
        """Cut the states (n, n_states) into about ``n_cells`` cells."""
        if states.shape[1] == 1:
            return cls(bin_edges(states[:, 0], n_cells))
        pool = states[rng.integers(len(states), size=60 * n_cells)].astype(float)
        # Rare regions get more than their share, or their cells would be vast.
        sparsity = KDTree(pool[:n_cells]).query(pool, 4)[0][:, -1] ** (
            0.6 * pool.shape[1]
        )
        chances = sparsity + 1e-9
        pool = rng.choice(pool, 20 * n_cells, p=chances / chances.sum())
        points = np.unique(pool[:n_cells], axis=0)
        # A few of Lloyd's steps round the cells, which lowers the spread within them.
        for _ in range(4):
            nearest = KDTree(points).query(pool)[1]
            counts = np.bincount(nearest, minlength=len(points))
            sums = np.column_stack(
                [np.bincount(nearest, c, len(points)) for c in pool.T]
            )
            points = sums[counts > 0] / counts[counts > 0, None]
        # In the tree's order, neighbours have nearby numbers and transitions form runs.
        return cls(points[KDTree(points, leafsize=2).indices])

    def __len__(self) -> int:
        return len(self.points) + (self.points.ndim == 1)

    def blend(self) -> Any:
        """Return the sparse matrix that averages each cell with its neighbours."""
        n = len(self)
        if self.points.ndim == 1:
            near = (np.arange(n)[:, None] + [-1, 0, 1]).clip(0, n - 1)
        else:
            count = min(2 * self.points.shape[1] + 1, n)
            near = KDTree(self.points).query(self.points, count)[1].reshape(n, -1)
        rows = np.repeat(np.arange(n), near.shape[1])
        weights = np.full(near.size, 1 / near.shape[1], dtype=np.float32)
        return csr_array((weights, (rows, near.ravel())), shape=(n, n))

    def find(self, states: Array) -> Array:
        """Return the cell of each state in (..., n_states)."""
        if self.points.ndim == 1:
            return find_bins(self.points, states.ravel()).reshape(states.shape[:-1])
        return KDTree(self.points).query(states)[1].astype(np.int16)


class Atoms(NamedTuple):
    """The mean and variance of some quantities within each cell, each (n_cells, k)."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, cell: Array, values: Array, n_cells: int) -> "Atoms":
        """Average ``values`` (n, k) by their ``cell`` (n,)."""
        cell = cell.astype(np.intp)
        counts = np.bincount(cell, minlength=n_cells)[:, None].clip(1)
        mean, square = (
            np.column_stack(
                [np.bincount(cell, c.astype(float) ** power, n_cells) for c in values.T]
            )
            / counts
            for power in (1, 2)
        )
        variance = square - mean**2
        return cls(mean, np.where(variance > 1e-10 * square, variance, 0.0))

    def std(self, p: Array, mean: Array) -> Array:
        """Return the deviations under the probabilities ``p`` (n, n_cells)."""
        return np.sqrt((p @ (self.variance + self.mean**2) - mean**2).clip(0))

    def quantiles(self, p: Array, levels: tuple[float, ...]) -> Array:
        """Return quantiles (n, k, n_levels); three points stand for each cell."""
        result = np.empty((len(p), self.mean.shape[1], len(levels)))
        for j, (mean, variance) in enumerate(
            zip(self.mean.T, self.variance.T, strict=True)
        ):
            points = (
                mean[:, None] + np.sqrt(1.5 * variance)[:, None] * [-1, 0, 1]
            ).ravel()
            order = points.argsort(kind="stable")
            exact = variance[order // 3] == 0
            result[:, j] = _quantiles(
                p, order // 3, points[order], exact, np.array(levels)
            )
        return result


@jit
def _quantiles(
    p: Array, cell: Array, points: Array, exact: Array, levels: Array
) -> Array:
    result, passed = np.empty((len(p), len(levels))), np.empty(len(points))
    for i in range(len(p)):
        total = 0.0
        for k in range(len(points)):
            total += p[i, cell[k]]
            passed[k] = total
        for j in range(len(levels)):
            k = min(np.searchsorted(passed, levels[j] * total), len(points) - 1)
            result[i, j] = points[k]
            if not exact[k]:  # A point's mass is spread halfway to its neighbours.
                share = 0.5 - (passed[k] - levels[j] * total) / p[i, cell[k]]
                other = min(k + 1, len(points) - 1) if share > 0 else max(k - 1, 0)
                result[i, j] += abs(share) * (points[other] - points[k])
    return result

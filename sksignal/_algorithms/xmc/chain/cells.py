"""Cutting the states into the cells of a finite chain."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sksignal._utils.typing import Array
from sksignal.learners._binning import bin_edges, find_bins

#: For each cell, this many states are drawn as candidates, and this many of them are
#: kept to place the centres. Keeping a third leaves room to favour those in rare
#: regions.
_CANDIDATES_PER_CELL = 60
_KEPT_PER_CELL = 20
#: Sparsity is measured by the distance r to the k-th nearest neighbour, with this k.
#: The distance to the nearest one is too noisy.
_SPARSITY_NEIGHBOUR = 4
#: In d dimensions a state is kept with a chance of r ** (power * d). A power of 0 would
#: follow the states' law, and leave rare regions vast cells; 1 would cover all evenly.
_SPARSITY_POWER = 0.6
#: Gives a chance to states that coincide, as discrete ones do.
_MIN_CHANCE = 1e-9
#: Steps of Lloyd's algorithm. The first few do most to round the cells.
_LLOYD_STEPS = 4
#: The smaller the leaves of a k-d tree, the more of its order follows from position.
_ORDERING_LEAF_SIZE = 2


class Cells(NamedTuple):
    """A partition of the states.

    Attributes
    ----------
    points : ndarray of shape (n_cells - 1,) or (n_cells, n_states)
        For a single state, the edges of intervals. For a vector, centres: a state
        belongs to the nearest.
    """

    points: Array

    @classmethod
    def of(cls, states: Array, n_cells: int, rng: np.random.Generator) -> "Cells":
        """Cut the states (n, n_states) into about ``n_cells`` cells."""
        if states.shape[1] == 1:
            return cls(bin_edges(states[:, 0], n_cells))
        pool = _favouring_rare_regions(states, n_cells, rng)
        centres = np.unique(pool[:n_cells], axis=0)
        for _ in range(_LLOYD_STEPS):
            centres = _lloyd_step(centres, pool)
        # In the tree's order, neighbours have nearby numbers and transitions form runs.
        return cls(centres[KDTree(centres, leafsize=_ORDERING_LEAF_SIZE).indices])

    @property
    def are_intervals(self) -> bool:
        """Whether there is a single state."""
        return self.points.ndim == 1

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.points) + 1 if self.are_intervals else len(self.points)

    def neighbour_average(self) -> Any:
        """Return the sparse matrix that averages each cell with its neighbours."""
        n = self.n_cells
        if self.are_intervals:
            near = (np.arange(n)[:, None] + [-1, 0, 1]).clip(0, n - 1)
        else:
            count = min(2 * self.points.shape[1] + 1, n)  # As on a grid, with itself.
            near = KDTree(self.points).query(self.points, count)[1].reshape(n, -1)
        rows = np.repeat(np.arange(n), near.shape[1])
        weights = np.full(near.size, 1 / near.shape[1], dtype=np.float32)
        return csr_array((weights, (rows, near.ravel())), shape=(n, n))

    def find(self, states: Array) -> Array:
        """Return the cell of each state in (..., n_states)."""
        if self.are_intervals:
            return find_bins(self.points, states.ravel()).reshape(states.shape[:-1])
        return KDTree(self.points).query(states)[1].astype(np.int16)


def _favouring_rare_regions(
    states: Array, n_cells: int, rng: np.random.Generator
) -> Array:
    """Return a sample of the states in which sparse regions are over-represented."""
    picks = rng.integers(len(states), size=_CANDIDATES_PER_CELL * n_cells)
    pool = states[picks].astype(float)
    distances, _ = KDTree(pool[:n_cells]).query(pool, _SPARSITY_NEIGHBOUR)
    chances = distances[:, -1] ** (_SPARSITY_POWER * pool.shape[1]) + _MIN_CHANCE
    return rng.choice(pool, _KEPT_PER_CELL * n_cells, p=chances / chances.sum())


def _lloyd_step(centres: Array, pool: Array) -> Array:
    """Move each centre to the mean of its states, and drop those that have none."""
    _, nearest = KDTree(centres).query(pool)
    counts = np.bincount(nearest, minlength=len(centres))
    sums = np.column_stack(
        [np.bincount(nearest, column, len(centres)) for column in pool.T]
    )
    return sums[counts > 0] / counts[counts > 0, None]

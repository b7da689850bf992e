"""The hidden Markov model that is counted in the training paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.cells import Cells
from sksignal._algorithms.xmc.chain.emissions import Emission
from sksignal._algorithms.xmc.chain.moments import BinMoments
from sksignal._algorithms.xmc.chain.passes import forward
from sksignal._algorithms.xmc.chain.transitions import Transitions
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._core.rows import Rows
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.learners._binning import find_bins

#: From n moves, a single state gets factor * sqrt(n) cells, since the transition matrix
#: has the square of that many entries. The factor is smaller for pooled moves, which
#: are dependent, than for the moves at one time, which use only some of the cells.
_POOLED_CELLS_FACTOR, _CELLS_FACTOR = 0.5, 2
#: The limits keep some resolution for few paths, and a pass cheap for many.
_MIN_INTERVALS, _MAX_INTERVALS = 30, 400
#: A vector's transition matrix is sparse, so its cells grow in proportion to the moves,
#: with one cell for this many. Each further state allows more cells, up to the most
#: that a pass can afford.
_POOLED_MOVES_PER_CELL, _MOVES_PER_CELL = 600, 50
_CELLS_PER_FURTHER_STATE = 1500
_MIN_CELLS, _MAX_CELLS = 50, 4000
#: The most pooled vectors that are counted, since each costs a search in a k-d tree.
_MAX_POOLED_VECTORS = 4_000_000
#: The cells are placed from this many paths, which is fewer than counting needs.
_PLACING_PATHS = 20_000
#: The search for cells is cut into this many tasks, for workers to share.
_N_TASKS = 8
#: An edge is this share of a target's range at either end, provided that it holds less
#: than this share of the rows.
_EDGE_SHARE = 0.1
_RARE = 2e-3


class Filtered(NamedTuple):
    """The laws of the cells (n, n_cells), and each row's log probability (n,)."""

    predicted: Array
    filtered: Array
    log_mass: Array


def choose_cells(data: TrainingSet, seed: int) -> Cells:
    """Cut the states into as many cells as the paths can fill."""
    paths = data.paths()
    n_paths = len(paths.training)
    pooled = data.time_invariant
    n_moves = n_paths * paths.n_steps if pooled else n_paths
    if data.n_states == 1:
        factor = _POOLED_CELLS_FACTOR if pooled else _CELLS_FACTOR
        n_cells = np.clip(factor * np.sqrt(n_moves), _MIN_INTERVALS, _MAX_INTERVALS)
    else:
        per_cell = _POOLED_MOVES_PER_CELL if pooled else _MOVES_PER_CELL
        most = min(_CELLS_PER_FURTHER_STATE * (data.n_states - 1), _MAX_CELLS)
        n_cells = np.clip(
            min(n_moves, _MAX_POOLED_VECTORS) / per_cell, _MIN_CELLS, most
        )
    states = paths.states[:, : min(n_paths, _PLACING_PATHS)].reshape(-1, data.n_states)
    return Cells.of(states, int(n_cells), make_rng(seed, "cells"))


def find_visits(
    paths: PathArrays, cells: Cells, time_invariant: bool, workers: Workers
) -> Array:
    """Return the cell that each counted path visits at each time, (n_steps, n_counted).

    The counted paths are the first ``n_counted`` training paths.
    """
    n_paths = len(paths.training)
    if time_invariant and not cells.are_intervals:
        n_paths = min(n_paths, _MAX_POOLED_VECTORS // paths.n_steps)
    parts = np.array_split(paths.states[:, :n_paths], min(paths.n_steps, _N_TASKS))
    tasks = [(part,) for part in parts]
    return np.concatenate(list(workers.map(cells.find, tasks, len(tasks), "Counting")))


@dataclass(frozen=True)
class CountedChain:
    """Transitions, an emission for each column, and the targets within each cell."""

    transitions: Transitions
    emissions: list[Emission]
    targets: BinMoments

    @classmethod
    def of(
        cls, paths: PathArrays, cells: Cells, time_invariant: bool, workers: Workers
    ) -> "CountedChain":
        """Count the moves and the emissions of the training paths."""
        visited = find_visits(paths, cells, time_invariant, workers)
        _, y, targets = (array[:, : visited.shape[1]] for array in paths)
        average = cells.neighbour_average()
        emissions = [
            Emission.of(visited, np.ascontiguousarray(column), average, time_invariant)
            for column in np.moveaxis(y, 2, 0)
        ]
        flat_targets = targets.reshape(-1, targets.shape[2])
        return cls(
            Transitions.of(visited, cells.n_cells, time_invariant),
            emissions,
            BinMoments.of(visited.ravel(), flat_targets, cells.n_cells),
        )

    @cached_property
    def _stacked_table(self) -> Array:
        """The tables of all columns and times as one, for the compiled pass."""
        tables = [emission.table for emission in self.emissions]
        return np.concatenate([table.reshape(-1, table.shape[2]) for table in tables])

    @cached_property
    def edge_cells(self) -> Array:
        """1 for the cells at either end of a target's range, and 0 for the others.

        An end at which many paths gather is a bound of the model's own, and no edge.
        """
        means = self.targets.mean
        occupancy = self.transitions.occupancy.mean(axis=0)
        reach = _EDGE_SHARE * np.ptp(means, axis=0)
        ends = np.hstack(
            [means < means.min(axis=0) + reach, means > means.max(axis=0) - reach]
        )
        return ends[:, occupancy @ ends < _RARE].any(axis=1).astype(float)

    def bins(self, rows: Rows) -> Array:
        """Return the bin (n, p) of each observed value, and -1 where it is missing."""
        bins = np.empty(rows.values.shape, dtype=np.int64)
        for j, emission in enumerate(self.emissions):
            column = np.ascontiguousarray(rows.values[:, j])
            bins[:, j] = find_bins(emission.edges, column)
        return bins

    def filter(self, carry: Array | None, rows: Rows) -> Filtered:
        """Run the forward pass from the law of the cells at the row before."""
        # Turn each value's bin into its row of the stacked table.
        places = self.bins(rows)
        missing = places < 0
        base = 0
        for j, emission in enumerate(self.emissions):
            n_times, n_bins, _ = emission.table.shape
            times = np.arange(rows.start, rows.stop) if n_times > 1 else 0
            places[:, j] += base + times * n_bins
            base += n_times * n_bins
        places[missing] = -1
        before = self.transitions.occupancy[0] if carry is None else carry
        return Filtered(
            *forward(self.transitions, self._stacked_table, places, rows.start, before)
        )

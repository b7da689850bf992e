"""Training networks for the likelihood, on series simulated across a region."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.likelihood import (
    Coded,
    Coding,
    log_densities,
    train_density,
)
from sksignal._algorithms.xmc.recurrent.network import SEGMENT_ROWS, RecurrentNetwork
from sksignal._core.rows import Rows, pool
from sksignal._estimation.learned.paths import Simulation, succeeded
from sksignal._estimation.learned.region import Region
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import single_blas_thread
from sksignal.learners._scaling import squash
from sksignal.models._moments import observed_columns

#: The cells of one step of training: few enough to stay in the cache.
_STEP_CELLS = 1600
#: A model that does not change with time learns from windows of at most this many rows,
#: so that a long series does not use up the simulations on a few points.
_WINDOW_ROWS = 2000
#: A task simulates about this many cells, and its paths share the cost of calling the
#: laws.
_TASK_CELLS = 2_400_000
#: A long series gets at least this many tasks, so that training sees varied windows.
_VARIED_TASKS = 16
#: No more cells are simulated for a network than this, which bounds the memory.
_MOST_CELLS = 20_000_000
#: If each point costs a call of the laws, there is one pair of points for this many
#: training steps, and at least this many pairs for each parameter.
_STEPS_PER_PAIR = 32
_PAIRS_PER_PARAMETER = 8
#: This many paths show which columns are whole numbers, and what each row is like. If
#: the laws are the same at every row, this many rows are enough.
_DESCRIBING_PATHS = 200
_DESCRIBING_ROWS = 200


class _Pairs(NamedTuple):
    """Paths at opposite places that share their random numbers.

    The noise in a pair's two gradients nearly cancels in the weights that carry the
    effect of the parameters, which is small beside the noise of any one cell.

    Attributes
    ----------
    y : ndarray of shape (2, n_pairs, n_rows, n_columns)
    places : ndarray of shape (2, n_pairs, k)
    covariates : ndarray of shape (n_rows, n_covariates)
    """

    y: Array
    places: Array
    covariates: Array


@dataclass(frozen=True)
class Networks:
    """Networks that were trained independently in one region, and their input coding."""

    region: Region
    coding: Coding
    covariates: list[Array]
    members: list[RecurrentNetwork]

    def code(self, all_paths: list[Array]) -> list[Coded]:
        """Code the paths (n_data_sets, n_rows, n_columns) of each series."""
        places = np.zeros((len(all_paths[0]), len(self.region.centre)))
        return [
            self.coding(paths.swapaxes(0, 1), covariates, places)
            for paths, covariates in zip(all_paths, self.covariates, strict=True)
        ]

    def log_likelihoods(self, coded: list[Coded], places: Array) -> Array:
        """Return the log-likelihoods (n_members, n_places, n_data_sets)."""
        with single_blas_thread():
            return np.array(
                [
                    sum(log_densities(member, series, places) for series in coded)
                    for member in self.members
                ]
            )


class Trainer:
    """Trains networks in any region, with a coding and covariates that are fixed once."""

    def __init__(self, simulation: Simulation, point: Array) -> None:
        self.simulation = simulation
        self.problem = problem = simulation.problem
        series = problem.series
        seed = derive_seed(problem.options.seed, "description")
        points = np.tile(point, (_DESCRIBING_PATHS, 1))
        is_alike = problem.process.time_invariant
        described = [_without_gaps(series[0])] if is_alike else series
        typical = simulation.data_sets(points, described, seed)
        typical = [_without_failures(paths) for paths in typical]

        pooled = pool(series).values
        self.coding = Coding.of(
            observed_columns(pooled), _whole_number_columns(typical, pooled)
        )
        known = [_covariates_of(rows) for rows in series]
        if not is_alike:
            known = [
                np.hstack([own, self._description(paths)])
                for own, paths in zip(known, typical, strict=True)
            ]
        self.covariates = _standardised(known)

    def _description(self, paths: Array) -> Array:
        """Return each row's time, and the mean and deviation of the paths there.

        A network cannot learn a season from the bare time, but it can read one here.
        """
        z = np.nan_to_num(squash((paths - self.coding.centre) / self.coding.spread))
        return np.column_stack([np.arange(z.shape[1]), z.mean(axis=0), z.std(axis=0)])

    def train(self, region: Region, n_steps: int, seeds: list[int]) -> Networks:
        """Train a network for each seed, each on paths of its own."""
        tasks = [
            (self._simulate(region, n_steps, seed), n_steps, seed) for seed in seeds
        ]
        workers = self.problem.options.workers
        members = workers.map(self._train_one, tasks, len(seeds), "Training")
        return Networks(region, self.coding, self.covariates, list(members))

    def _simulate(self, region: Region, n_steps: int, seed: int) -> list[_Pairs]:
        """Return about as many paths as ``n_steps`` use, so that each is seen once."""
        problem = self.problem
        rng = make_rng(seed, "windows")
        n_cells = min(n_steps * _STEP_CELLS, _MOST_CELLS)
        n_tasks = math.ceil(n_cells / _TASK_CELLS)
        lengths = np.array([len(rows) for rows in problem.series])
        longest = _WINDOW_ROWS if problem.process.time_invariant else lengths.max()
        # Short series are cheap to simulate, so there is a task for each of them.
        n_windows = sum(math.ceil(length / longest) for length in lengths)
        n_tasks = max(n_tasks, min(n_windows, max(_VARIED_TASKS, len(lengths))))
        n_points = max(
            n_steps // _STEPS_PER_PAIR, _PAIRS_PER_PARAMETER * len(region.axes)
        )

        tasks = []
        for i in range(n_tasks):
            # The series take turns, in proportion to their lengths.
            j = np.searchsorted(lengths.cumsum(), (i + 0.5) / n_tasks * lengths.sum())
            first = rng.integers(max(lengths[j] - longest, 0) + 1)
            rows, covariates = self._window(j, slice(first, first + longest))
            n_pairs = math.ceil(n_cells / (2 * n_tasks * rows.values.size))
            places = self.simulation.draw_places(
                n_pairs, math.ceil(n_points / n_tasks), rng
            )
            tasks.append((region, places, rows, covariates, derive_seed(seed, i)))
        workers = problem.options.workers
        parts = list(workers.map(self._draw_pairs, tasks, n_tasks, "Simulating"))
        if not any(part.y.size for part in parts):
            raise _failure(self.problem.process.name)
        return [part for part in parts if part.y.size]

    def _window(self, number: int, part: slice) -> tuple[Rows, Array]:
        """Return part of a series as if it were a whole one, and its covariates."""
        rows = self.problem.series[number][part]
        covariates = self.covariates[number][part].copy()
        covariates[0, 0] = 1  # The flag of a first row.
        return Rows(rows.values, 0, rows.dt, rows.exog), covariates

    def _draw_pairs(
        self, region: Region, places: Array, rows: Rows, covariates: Array, seed: int
    ) -> _Pairs:
        places = np.array([places, -places])
        y = np.array(
            [self.simulation.at_points(region.points(u), rows, seed) for u in places]
        )
        # A path that failed is replaced by its partner.
        drawn = np.array([succeeded(side) for side in y])
        for side in range(2):
            lost = ~drawn[side]
            y[side, lost] = y[1 - side, lost]
            places[side, lost] = places[1 - side, lost]
        kept = drawn.any(axis=0)
        return _Pairs(y[:, kept], places[:, kept], covariates)

    def _train_one(
        self, parts: list[_Pairs], n_steps: int, seed: int
    ) -> RecurrentNetwork:
        rng = make_rng(seed, "network")
        n_columns = self.problem.process.n_observations
        with single_blas_thread():
            return train_density(self._batches(parts, rng), n_columns, n_steps, rng)

    def _batches(
        self, parts: list[_Pairs], rng: np.random.Generator
    ) -> Iterator[Coded]:
        """Yield batches of pairs without end, in a new order at each pass."""
        while True:
            batches = []
            for part in parts:
                n_pairs = part.y.shape[1]
                size = _STEP_CELLS / (2 * min(part.y[0, 0].size, SEGMENT_ROWS))
                n_batches = max(round(n_pairs / size), 1)
                for chosen in np.array_split(rng.permutation(n_pairs), n_batches):
                    batches.append((part, chosen))
            for i in rng.permutation(len(batches)):
                part, chosen = batches[i]
                y = np.concatenate(part.y[:, chosen]).swapaxes(0, 1)
                places = np.concatenate(part.places[:, chosen])
                yield self.coding(y, part.covariates, places)


def _failure(name: str) -> ValueError:
    return ValueError(
        f"{name} fails, or its paths explode, near the parameters that match X. Bound "
        "them with Free(start, low, high), or use method='moments'."
    )


def _without_failures(paths: Array) -> Array:
    drawn = succeeded(paths)
    if not drawn.any():
        raise _failure("The model")
    return paths[drawn]


def _without_gaps(rows: Rows) -> Rows:
    """Return the first rows of a series without their gaps, to be simulated."""
    rows = rows[:_DESCRIBING_ROWS]
    return Rows(np.zeros_like(rows.values), 0, rows.dt, rows.exog)


def _whole_number_columns(typical: list[Array], values: Array) -> Array:
    """Flag the columns in which the model draws whole numbers only."""
    fractional = [(paths % 1 > 0).any(axis=(0, 1)) for paths in typical]
    whole = np.asarray(~np.any(fractional, axis=0))
    impossible = whole & (values % 1 > 0).any(axis=0)
    if impossible.any():
        raise ValueError(
            f"The model draws only whole numbers in column {impossible.argmax()}, where X "
            "has others, so X has no likelihood. Round that column, or give it a "
            "continuous law."
        )
    return whole


def _covariates_of(rows: Rows) -> Array:
    """Return the log time step and the inputs of each row."""
    dt = np.ones(len(rows)) if rows.dt is None else rows.dt.copy()
    dt[0] = dt[-1]  # No step leads to the first row.
    steps = np.log(dt.clip(np.finfo(float).tiny))[:, None]
    return steps if rows.exog is None else np.hstack([steps, rows.exog])


def _standardised(known: list[Array]) -> list[Array]:
    """Return a flag for the first row, and the columns that vary, for each series."""
    pooled = np.vstack(known)
    varies = np.ptp(pooled, axis=0) > 0
    centre, spread = pooled[:, varies].mean(axis=0), pooled[:, varies].std(axis=0)
    return [
        np.column_stack([np.arange(len(own)) == 0, (own[:, varies] - centre) / spread])
        for own in known
    ]

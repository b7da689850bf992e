"""Simulated series like the data, each at a point of its own."""

from contextlib import suppress

import numpy as np

from sksignal._core.rows import Rows
from sksignal._core.simulation import simulate_like
from sksignal._estimation.batches import Batches
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.problem import Problem
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array


class Simulation:
    """Draws observations with the time steps, the inputs and the gaps of given rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.batches = Batches(problem)

    def draw_places(
        self, n: int, most_distinct: int, rng: np.random.Generator
    ) -> Array:
        """Draw ``n`` uniform places (n, k).

        If each distinct place costs a call of the laws, at most ``most_distinct``
        differ.
        """
        n_distinct = n if self.batches.broadcasts else min(n, most_distinct)
        places = rng.uniform(-1, 1, (n_distinct, len(self.problem.start)))
        return places[np.arange(n) * n_distinct // n]

    def at_point(self, point: Array, rows: Rows, n: int, seed: int) -> Array:
        """Return paths (n, n_rows, p) at one point, or raise what the model raises."""
        with np.errstate(all="ignore"):
            return simulate_like(self.problem.process_at(point), rows, n, seed)

    def at_points(self, points: Array, rows: Rows, seed: int) -> Array:
        """Return a path at each point, (n, n_rows, p). One that fails is all NaN.

        Under one seed, the i-th path has the same random numbers at any points, as far
        as the model's laws draw a fixed count of them.
        """
        y = np.full((len(points), *rows.values.shape), np.nan)
        changes = np.flatnonzero(np.diff(points, axis=0).any(axis=1)) + 1
        if self.batches.broadcasts and len(changes):
            y[:] = self.batches.simulate(points, rows, make_rng(seed))[1]
        else:
            for i, group in enumerate(np.split(np.arange(len(points)), changes)):
                y[group] = self._group(points[group], rows, derive_seed(seed, i))
        gaps = np.isnan(rows.values)
        y[~(np.isfinite(y) | gaps).all(axis=(1, 2))] = np.nan
        y[:, gaps] = np.nan
        return y

    def _group(self, points: Array, rows: Rows, seed: int) -> Array:
        """Return the paths at equal points: in one call, or else with NaN for failures."""
        with suppress(*MODEL_FAILURES):
            return self.at_point(points[0], rows, len(points), seed)
        return self.batches.simulate(points, rows, make_rng(seed))[1]

    def data_sets(self, points: Array, series: list[Rows], seed: int) -> list[Array]:
        """Return the paths of each of the ``series``, at the same ``points``."""
        return [
            self.at_points(points, rows, derive_seed(seed, i))
            for i, rows in enumerate(series)
        ]


def succeeded(*all_paths: Array) -> Array:
    """Flag the data sets in which no series failed."""
    failed = [np.isnan(paths).all(axis=(1, 2)) for paths in all_paths]
    return np.asarray(~np.any(failed, axis=0))

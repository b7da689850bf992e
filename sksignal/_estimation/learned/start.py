"""The first region of a learned likelihood, from simulated moments.

A network is of no use on data that are unlike all it was trained on, but moments can be
compared from afar. Each round regresses the statistics of simulated data sets on their
places ``u`` in the region, and takes a damped Gauss-Newton step::

    statistics = a + B u + noise,    information = B' inv(V) B

Only the neighbourhood is wanted, so this is rougher and cheaper than ``by_moments``.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import brentq

from sksignal._core.rows import Rows, pool
from sksignal._estimation.learned.paths import Simulation, succeeded
from sksignal._estimation.learned.region import Region
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.statistics import DefaultStatistics
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array
from sksignal.learners._scaling import squash

#: The first rows of the data place the region well enough.
_MOST_ROWS = 2000
#: A round simulates this many data sets across the region, and as many at its centre:
#: several for each statistic.
_DATA_SETS = 200
#: If each point costs a call of the laws, they share this many points for each
#: parameter.
_POINTS_PER_PARAMETER = 6
#: A region can double in each round, so these reach far beyond any sensible start.
_MAX_ROUNDS = 30
#: The search ends at a step below this many standard errors, in a region that changes by
#: less than this factor.
_SMALL_STEP = 1.0
_SETTLED_FACTOR = 1.6
#: A statistic's standard deviation is raised until the data lie within this many of
#: them. A statistic that cannot yet be matched then does not dominate the step.
_MOST_DEVIATIONS = 3.0
#: How far the statistics' correlations are shrunk to zero, as they are nearly collinear.
_SHRINKAGE = 0.1
#: The precision of a uniform place, which damps the step where the statistics say little.
_DAMPING = 3.0
#: If a smaller share of the data sets can be drawn, the region is halved and moved
#: back.
_LEAST_DRAWN = 0.5
#: A statistic whose spread is a smaller share of its size varies only by rounding.
_CONSTANT = 1e-9
#: The first width of an unbounded coordinate is the step that moves the paths by this
#: share of their spread.
_FIRST_CHANGE = 0.3
#: That is measured on the middle half of four times this many paths, over this many
#: rows.
_PROBE_PATHS = 16
_PROBE_ROWS = 200
#: The step is bracketed from 1, by this factor, in at most this many tries.
_PROBE_FACTOR = 10.0
_PROBE_STEPS = 15


class _Statistics:
    """The default statistics, and the products of each column with inputs and columns."""

    def __init__(self, series: list[Rows]) -> None:
        pooled = pool(series)
        self.default = DefaultStatistics(pooled.values)
        self.centre = np.array([scale.centre for scale in self.default.scales])
        self.spread = np.array([scale.spread for scale in self.default.scales])
        self.inputs = None if pooled.exog is None else pooled.exog - pooled.exog.mean(0)

    def __call__(self, all_paths: list[Array]) -> Array:
        y = np.concatenate(all_paths, axis=1)
        z = np.nan_to_num(squash((y - self.centre) / self.spread))
        products = [z[:, 1:].swapaxes(1, 2) @ z[:, :-1]]
        if self.inputs is not None:
            products.append(z.swapaxes(1, 2) @ self.inputs)
            products.append(np.abs(z).swapaxes(1, 2) @ self.inputs)
        return np.hstack([self.default(y), *(a.reshape(len(y), -1) for a in products)])


def first_region(simulation: Simulation) -> Region:
    """Return a region in which the model's series look like the data."""
    problem = simulation.problem
    series = _first_rows(problem.series)
    statistics = _Statistics(series)
    observed = statistics([rows.values[None] for rows in series])[0]
    k = len(problem.start)
    seed = derive_seed(problem.options.seed, "first region")
    region = Region(problem.start, np.diag(_first_widths(simulation, series[0])))

    def simulated(points: Array, seed: int) -> tuple[Array, Array]:
        all_paths = simulation.data_sets(points, series, seed)
        return statistics(all_paths), succeeded(*all_paths)

    last_centre = region.centre
    for i in range(_MAX_ROUNDS):
        n_distinct = _POINTS_PER_PARAMETER * (k + 1)
        places = simulation.draw_places(_DATA_SETS, n_distinct, make_rng(seed, i))
        tasks = [
            (region.points(places), derive_seed(seed, i, "across")),
            (region.points(0 * places), derive_seed(seed, i, "centre")),
        ]
        (across, drawn), (at_centre, drawn_at_centre) = problem.options.workers.map(
            simulated, tasks, len(tasks), "Matching moments"
        )
        if min(drawn.mean(), drawn_at_centre.mean()) < _LEAST_DRAWN:
            region = Region((region.centre + last_centre) / 2, region.axes / 2)
            continue
        last_centre = region.centre
        step, information = _gauss_newton(
            places[drawn], across[drawn], at_centre[drawn_at_centre], observed
        )
        former = region
        region = region.revised(step, information, problem.parameters.bounded)
        change = np.abs(np.log(region.widths / former.widths)).max()
        is_near = step @ information @ step < k * _SMALL_STEP**2
        if is_near and change < np.log(_SETTLED_FACTOR):
            break
    return region


def _first_rows(series: list[Rows]) -> list[Rows]:
    """Return the start of the data, up to ``_MOST_ROWS`` observed rows over all series."""
    kept = []
    n_left = _MOST_ROWS
    for rows in series:
        counts = rows.observed.cumsum()
        kept.append(rows[: int(np.searchsorted(counts, n_left)) + 1])
        if (n_left := n_left - counts[-1]) <= 0:
            break
    return kept


def _gauss_newton(
    places: Array, across: Array, at_centre: Array, observed: Array
) -> tuple[Array, Array]:
    """Return the step towards the ``observed`` statistics, and their information."""
    design = np.column_stack([np.ones(len(places)), places])
    slopes = np.linalg.lstsq(design, across, rcond=None)[0][1:].T
    misses = observed - at_centre.mean(axis=0)
    cov = np.cov(at_centre.T)
    widening = _SHRINKAGE * cov.diagonal() + (misses / _MOST_DEVIATIONS) ** 2
    cov += np.diag(widening)

    used = np.sqrt(cov.diagonal()) > _CONSTANT * np.abs(across).max(axis=0)
    std = np.sqrt(cov.diagonal()[used])
    slopes, misses = slopes[used] / std[:, None], misses[used] / std
    weighted = np.linalg.solve(cov[np.ix_(used, used)] / np.outer(std, std), slopes).T
    information = weighted @ slopes
    damped = information + _DAMPING * np.eye(len(information))
    step = np.linalg.solve(damped, weighted @ misses)
    return step / max(np.abs(step).max(), 1.0), information


def _first_widths(simulation: Simulation, rows: Rows) -> Array:
    """Return a width for each coordinate, the same in any units of the data.

    A bounded coordinate has no units. Any other is measured by its effect on the paths.
    """
    problem = simulation.problem
    rows = rows[: rows.first_observed + _PROBE_ROWS]
    seed = derive_seed(problem.options.seed, "widths")

    def sorted_paths(point: Array) -> Array:
        # Sorting compares the laws, even where the random numbers fall out of step.
        y = simulation.at_point(point, rows, 4 * _PROBE_PATHS, seed)
        return np.sort(y, axis=0)[_PROBE_PATHS:-_PROBE_PATHS]

    # An error of the model at its start is not caught, so that it reaches the user.
    start = sorted_paths(problem.start)
    spread = np.nansum(np.ptp(start, axis=0), axis=0) / len(rows)
    spread = np.where(spread > 0, spread, 1.0)

    def excess_change(axis: Array, log_width: float) -> float:
        with suppress(*MODEL_FAILURES):
            moved = sorted_paths(problem.start + np.exp(log_width) * axis)
            changes = np.nansum(np.abs(moved - start), axis=1).mean(axis=0) / len(rows)
            return float(min((changes / spread).max(), 1.0)) - _FIRST_CHANGE
        return 1.0

    widths = np.ones(len(problem.start))
    for i in np.flatnonzero(~problem.parameters.bounded):
        axis = np.eye(len(widths))[i]
        widths[i] = np.exp(_crossing(partial(excess_change, axis)))
    return widths


def _crossing(rising: Callable[[float], float]) -> float:
    """Return where a rising function crosses zero, or zero if it is not found to."""
    is_above = rising(0.0) > 0
    step = np.log(_PROBE_FACTOR) * (-1 if is_above else 1)
    for i in range(1, _PROBE_STEPS + 1):
        if (rising(i * step) > 0) != is_above:
            return float(
                brentq(rising, (i - 1) * step, i * step, xtol=1e-10, disp=False)
            )
    return 0.0

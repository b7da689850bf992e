"""The exact diffuse start, by augmentation (de Jong, 1991, "The diffuse Kalman filter").

The first state is ``a + A delta + N(0, P)``, with a flat law for ``delta``. The filter
runs as if ``delta`` were zero, and moves the columns of ``A`` in lanes of their own. Its
errors in those lanes are the regressors of a least squares problem for ``delta``
(``regression``). Once that is well conditioned, its solution is folded into ``a`` and
``P``, and the plain filter goes on.
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.reach import Reach
from sksignal._algorithms.kalman.recursion import Trace, check_status, run_rows
from sksignal._algorithms.kalman.regression import Evidence, Solution, add_cell, solve
from sksignal._algorithms.kalman.state import ROUNDING, Diffuse, Moments, State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.jit import fast_jit, inner_jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, copy_into

#: What each row adds to the relative error of the lanes: two waves of one period drift
#: apart by the rounding of their angles.
_DRIFT = 1e-14
#: The estimate is folded in once no cell's variance is a difference of terms over this
#: many times its noise. The plain filter then loses at most four digits.
_WELL_CONDITIONED = 1e4
#: The relative error of the directions that are still flat after that.
FLAT_WITHIN = 1e-8


def run_augmented(
    system: System, cells: Cells, start: int, state: State, trace: Trace
) -> State:
    """Filter with the diffuse basis in lanes after the series', and leave the evidence."""
    assert state.diffuse is not None
    n_series = state.mean.shape[1]
    lanes = np.hstack([state.mean, state.diffuse.basis])
    run_rows(system, cells, start, lanes, state.cov, trace)
    tolerance = state.diffuse.tolerance + _DRIFT * len(cells.values)
    diffuse = state.diffuse._replace(
        basis=lanes[:, n_series:].copy(), tolerance=tolerance
    )
    return State(lanes[:, :n_series].copy(), state.cov, diffuse)


def regress(
    before: State, cells: Cells, trace: Trace, reach: Reach, start: int
) -> None:
    """Add the cells of a traced pass, which began at ``before``, to its evidence."""
    _regress_rows(before, cells, trace, reach, start, _NOTHING_READ)


class _Readings(NamedTuple):
    """The estimate at each row. An empty array is left alone."""

    means: Array = np.empty((0, 0, 0))
    roots: Array = np.empty((0, 0, 0))
    flats: Array = np.empty((0, 0, 0))
    log_density: Array = np.empty((0, 0))
    innovations: Array = np.empty((0, 0, 0))


_NOTHING_READ = _Readings()


def regress_and_read(
    before: State,
    cells: Cells,
    trace: Trace,
    reach: Reach,
    start: int,
    likelihood: bool,
) -> tuple[Moments, Array, Array]:
    """Do as ``regress``, and read the estimate at each row.

    Returns the state, the log densities (n, n_series) and the standardised innovations
    (n, p, n_series), which are NaN at a cell that identifies a new direction.
    """
    (n, m, n_lanes), (_, p, n_series) = trace.means.shape, cells.values.shape
    covs = trace.covs if len(trace.covs) else trace.variances
    spread = (n if len(covs) else 0, m, n_lanes - n_series)
    read = _Readings(
        np.empty((n, m, n_series)),
        np.zeros(spread),
        np.zeros(spread),
        np.zeros((n * likelihood, n_series)),
        np.full((n * likelihood, p, n_series), np.nan),
    )
    _regress_rows(before, cells, trace, reach, start, read)
    moments = Moments(read.means, covs, read.roots, without_rounding(read.flats, reach))
    return moments, read.log_density, read.innovations


def _regress_rows(
    before: State, cells: Cells, trace: Trace, reach: Reach, start: int, read: _Readings
) -> None:
    diffuse = before.diffuse
    assert diffuse is not None
    status, row = _regress(
        diffuse.evidence,
        diffuse.tolerance,
        np.hstack([before.mean, diffuse.basis]),
        cells.values,
        trace,
        reach.effects,
        read,
    )
    check_status(status, start + row)


@fast_jit
def _regress(
    evidence: Evidence,
    tolerance: float,
    lanes: Array,
    y: Array,
    trace: Trace,
    effects: Array,
    read: _Readings,
) -> tuple[int, int]:
    (n, p, n_series), n_lanes = y.shape, lanes.shape[1]
    k = n_lanes - n_series
    noise, row = np.empty(k), np.empty(n_lanes)
    with_spread, by_cell = len(read.roots) > 0, len(read.innovations) > 0
    solution = solve(evidence, with_spread)
    for t in range(n):
        previous = trace.means[t - 1] if t else lanes
        earlier, is_stale = solution.log_likelihood, False
        for j in range(p):
            f, errors = trace.error_variances[t, j], trace.errors[t, j]
            if math.isnan(f):
                continue
            size = abs(y[t, j, 0]) + _bound(effects[j], previous, n_series, noise)
            for i in range(k):
                noise[i] *= tolerance + _DRIFT * t
            if add_cell(evidence, errors, f, noise, size, row):
                return 1, t
            is_stale = not by_cell
            if by_cell:
                last, solution = solution, solve(evidence, with_spread)
                _standardise(last, solution, errors, f, read.innovations[t, j])
        if not len(read.means):
            continue
        if is_stale:
            solution = solve(evidence, with_spread)
        for i in range(len(lanes)):
            copy_into(trace.means[t, i], read.means[t, i])
        _add_product(trace.means[t], n_series, solution.mean, read.means[t])
        if with_spread:
            _add_product(trace.means[t], n_series, solution.root, read.roots[t])
            _add_product(trace.means[t], n_series, solution.null, read.flats[t])
        for series in range(n_series * by_cell):
            read.log_density[t, series] = (
                solution.log_likelihood[series] - earlier[series]
            )
    return 0, n


@inner_jit
def _bound(effects: Array, lanes: Array, n_series: int, sizes: Array) -> float:
    """Bound the terms of a cell's error: in the diffuse lanes, and in the first series."""
    sizes[:] = 0.0
    total = 0.0
    for i in range(len(effects)):
        if effects[i] != 0.0:
            total += effects[i] * abs(lanes[i, 0])
            diffuse = lanes[i, n_series:]
            for lane in range(len(sizes)):
                sizes[lane] += effects[i] * abs(diffuse[lane])
    return total


@inner_jit
def _standardise(
    before: Solution, after: Solution, errors: Array, f: float, out: Array
) -> None:
    """Give each series' innovation: its square is what the cell adds to the squares."""
    if after.n_identified != before.n_identified:
        return
    for series in range(len(out)):
        error = errors[series]
        for i in range(len(before.mean)):
            error += errors[len(out) + i] * before.mean[i, series]
        added = max(after.squares[series] - before.squares[series], 0.0)
        if f > 0.0 or added > 0.0:
            out[series] = math.copysign(math.sqrt(added), error)


@inner_jit
def _add_product(lanes: Array, n_series: int, matrix: Array, out: Array) -> None:
    """Add the diffuse lanes times ``matrix`` to the first columns of ``out``."""
    for i in range(len(lanes)):
        for j in range(len(matrix)):
            if lanes[i, n_series + j] != 0.0:
                add_scaled(lanes[i, n_series + j], matrix[j], out[i, : matrix.shape[1]])


def without_rounding(flats: Array, reach: Reach) -> Array:
    """Zero the entries of flat directions (..., m, k) that are only rounding error."""
    sizes = np.abs(flats) * reach.weights[:, None]
    largest = sizes.max(axis=-2, keepdims=True, initial=0.0)
    # A state that is never observed has no scale to be small in.
    return np.where((sizes > 0) & (sizes < FLAT_WITHIN * largest), 0.0, flats)


def _mixes_scales(flats: Array, reach: Reach) -> bool:
    """Tell whether a flat direction joins states whose effects are far apart in size.

    As a lane of its own, it would lose the smaller effect in the rounding of the larger.
    """
    sizes = np.abs(flats)
    takes_part = (sizes > ROUNDING * sizes.max(axis=0)) & (reach.weights[:, None] > 0)
    weights = np.broadcast_to(reach.weights[:, None], flats.shape)
    largest = weights.max(axis=0, where=takes_part, initial=0.0)
    least = weights.min(axis=0, where=takes_part, initial=np.inf)
    return bool((largest > _WELL_CONDITIONED * least).any())


def collapse(state: State, reach: Reach) -> State:
    """Fold what is identified of ``delta`` into the state, if it is well conditioned.

    What is still flat stays diffuse, with no evidence yet.
    """
    diffuse = state.diffuse
    if diffuse is None or (diffuse.is_unobserved and diffuse.basis.any(axis=0).all()):
        return state
    solution = solve(diffuse.evidence, True)
    root = diffuse.basis @ solution.root
    terms = reach.effects**2 @ (root * root).sum(axis=1)
    if (terms > _WELL_CONDITIONED * reach.noise).any():
        return state
    mean, cov = state.mean + diffuse.basis @ solution.mean, state.cov + root @ root.T
    flats = diffuse.basis @ solution.null
    if not (is_left := flats.any(axis=0)).any():
        return State(mean, cov)
    basis = np.ascontiguousarray(without_rounding(flats[:, is_left], reach))
    if _mixes_scales(flats[:, is_left], reach):
        return state
    evidence = Evidence.none(basis.shape[1], mean.shape[1])
    tolerance = max(diffuse.tolerance, FLAT_WITHIN if solution.n_identified else 0.0)
    return State(mean, cov, Diffuse(basis, evidence, tolerance, diffuse.log_volume))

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
from sksignal._algorithms.kalman.effects import StateEffects
from sksignal._algorithms.kalman.recursion import (
    IMPOSSIBLE,
    Trace,
    check_status,
    run_rows,
)
from sksignal._algorithms.kalman.regression import Evidence, Solution, add_cell, solve
from sksignal._algorithms.kalman.state import ROUNDING, Diffuse, State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.jit import fast_jit, inner_jit
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, copy_into

#: Each row adds this much to the relative error of the lanes. For instance, two
#: seasonal waves of the same period drift apart by the rounding of their angles.
_DRIFT = 1e-14
#: The estimate of ``delta`` is folded into the state once the terms that it adds to
#: each cell's variance are under this many times the cell's noise. The plain filter
#: then loses at most four digits when they cancel.
_WELL_CONDITIONED = 1e4
#: The relative error of the directions that are still diffuse after such a collapse.
BASIS_TOLERANCE = 1e-8


def run_augmented(
    system: System, cells: Cells, start: int, state: State, trace: Trace
) -> State:
    """Filter with the diffuse basis in extra lanes, and return the last state.

    Its evidence is not yet updated: ``regress`` does that from the ``trace``.
    """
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
    before: State, cells: Cells, trace: Trace, effects: StateEffects, start: int
) -> None:
    """Add the traced cells to the evidence of the state ``before`` them, in place."""
    _regress_rows(before, cells, trace, effects, start, _NO_ESTIMATES)


class RowEstimates(NamedTuple):
    """The estimates at each row, given the rows up to it. An empty array is not filled.

    Attributes
    ----------
    means : ndarray of shape (n, m, n_series)
    roots, diffuse_basis : ndarray of shape (n, m, k)
        As in ``Moments``.
    log_density : ndarray of shape (n, n_series)
    innovations : ndarray of shape (n, p, n_series)
        Standardised, and NaN at a cell that identifies a new direction.
    """

    means: Array = np.empty((0, 0, 0))
    roots: Array = np.empty((0, 0, 0))
    diffuse_basis: Array = np.empty((0, 0, 0))
    log_density: Array = np.empty((0, 0))
    innovations: Array = np.empty((0, 0, 0))


_NO_ESTIMATES = RowEstimates()


def regress_by_row(
    before: State,
    cells: Cells,
    trace: Trace,
    effects: StateEffects,
    start: int,
    likelihood: bool,
) -> RowEstimates:
    """Do as ``regress``, and solve for the estimates at each row.

    They have a spread if the trace has one, and densities if ``likelihood`` is set.
    """
    n, m, n_lanes = trace.means.shape
    _, p, n_series = cells.values.shape
    spread_shape = (n if len(trace.spread) else 0, m, n_lanes - n_series)
    n_densities = n if likelihood else 0
    estimates = RowEstimates(
        means=np.empty((n, m, n_series)),
        roots=np.zeros(spread_shape),
        diffuse_basis=np.zeros(spread_shape),
        log_density=np.zeros((n_densities, n_series)),
        innovations=np.full((n_densities, p, n_series), np.nan),
    )
    _regress_rows(before, cells, trace, effects, start, estimates)
    return estimates


def _regress_rows(
    before: State,
    cells: Cells,
    trace: Trace,
    effects: StateEffects,
    start: int,
    estimates: RowEstimates,
) -> None:
    diffuse = before.diffuse
    assert diffuse is not None
    status, row = _regress(
        diffuse.evidence,
        diffuse.tolerance,
        np.hstack([before.mean, diffuse.basis]),
        cells.values,
        trace,
        effects.sizes,
        estimates,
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
    estimates: RowEstimates,
) -> tuple[int, int]:
    """Add each cell to ``evidence``; return a status and the number of rows finished.

    ``lanes`` holds the means before the first row. Solving is the costly step, so it is
    done after each cell only for innovations, and after each row only for means.
    """
    n, p, n_series = y.shape
    n_lanes = lanes.shape[1]
    k = n_lanes - n_series
    noise, row = np.empty(k), np.empty(n_lanes)
    with_spread, by_cell = len(estimates.roots) > 0, len(estimates.innovations) > 0
    solution = solve(evidence, with_spread)
    for t in range(n):
        previous = trace.means[t - 1] if t else lanes
        earlier = solution.log_likelihood
        is_stale = False
        for j in range(p):
            f, errors = trace.error_variances[t, j], trace.errors[t, j]
            if math.isnan(f):
                continue
            size = abs(y[t, j, 0]) + _bound(effects[j], previous, n_series, noise)
            for i in range(k):
                noise[i] *= tolerance + _DRIFT * t
            if add_cell(evidence, errors, f, noise, size, row):
                return IMPOSSIBLE, t
            is_stale = not by_cell
            if by_cell:
                last = solution
                solution = solve(evidence, with_spread)
                _standardise(last, solution, errors, f, estimates.innovations[t, j])
        if not len(estimates.means):
            continue
        if is_stale:
            solution = solve(evidence, with_spread)
        for i in range(len(lanes)):
            copy_into(trace.means[t, i], estimates.means[t, i])
        _add_product(trace.means[t], n_series, solution.mean, estimates.means[t])
        if with_spread:
            _add_product(trace.means[t], n_series, solution.root, estimates.roots[t])
            _add_product(
                trace.means[t], n_series, solution.null, estimates.diffuse_basis[t]
            )
        if by_cell:
            for series in range(n_series):
                added = solution.log_likelihood[series] - earlier[series]
                estimates.log_density[t, series] = added
    return 0, n


@inner_jit
def _bound(effects: Array, lanes: Array, n_series: int, sizes: Array) -> float:
    """Bound the terms that a cell's prediction errors are sums of, to judge their rounding.

    Fill ``sizes`` with the bound in each diffuse lane, and return that in the first
    series.
    """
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
    """Write each series' standardised innovation to ``out``, if the cell has a prediction.

    Its square is what the cell adds to the regression's residual sum of squares.
    """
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


def without_rounding(diffuse_basis: Array, effects: StateEffects) -> Array:
    """Zero the entries of diffuse directions (..., m, k) that are only rounding error."""
    sizes = np.abs(diffuse_basis) * effects.weights[:, None]
    largest = sizes.max(axis=-2, keepdims=True, initial=0.0)
    # A state that is never observed has no scale to be small in.
    is_rounding = (sizes > 0) & (sizes < BASIS_TOLERANCE * largest)
    return np.where(is_rounding, 0.0, diffuse_basis)


def _mixes_scales(diffuse_basis: Array, effects: StateEffects) -> bool:
    """Tell whether a diffuse direction joins states whose effects are far apart in size.

    As a lane of its own, it would lose the smaller effect in the rounding of the larger.
    """
    sizes = np.abs(diffuse_basis)
    takes_part = (sizes > ROUNDING * sizes.max(axis=0)) & (effects.weights[:, None] > 0)
    weights = np.broadcast_to(effects.weights[:, None], diffuse_basis.shape)
    largest = weights.max(axis=0, where=takes_part, initial=0.0)
    least = weights.min(axis=0, where=takes_part, initial=np.inf)
    return bool((largest > _WELL_CONDITIONED * least).any())


def collapse(state: State, effects: StateEffects) -> State:
    """Fold what is identified of ``delta`` into the state, if it is well conditioned.

    What is still flat stays diffuse, with no evidence yet.
    """
    diffuse = state.diffuse
    if diffuse is None or (diffuse.is_unobserved and diffuse.basis.any(axis=0).all()):
        return state
    solution = solve(diffuse.evidence, True)
    root = diffuse.basis @ solution.root
    terms = effects.sizes**2 @ (root * root).sum(axis=1)
    if (terms > _WELL_CONDITIONED * effects.noise).any():
        return state
    mean = state.mean + diffuse.basis @ solution.mean
    cov = state.cov + root @ root.T
    diffuse_basis = diffuse.basis @ solution.null
    is_left = diffuse_basis.any(axis=0)
    if not is_left.any():
        return State(mean, cov)
    basis = np.ascontiguousarray(without_rounding(diffuse_basis[:, is_left], effects))
    if _mixes_scales(diffuse_basis[:, is_left], effects):
        return state
    evidence = Evidence.none(basis.shape[1], mean.shape[1])
    tolerance = diffuse.tolerance
    if solution.n_identified:
        tolerance = max(tolerance, BASIS_TOLERANCE)
    return State(mean, cov, Diffuse(basis, evidence, tolerance, diffuse.log_volume))

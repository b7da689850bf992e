"""The Kalman filter: a diffuse start, if there is one, and then the plain recursion."""

import math
from typing import Literal, NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells, as_cells, fewest_cells
from sksignal._algorithms.kalman.diffuse import (
    collapse,
    regress,
    regress_by_row,
    run_augmented,
    without_rounding,
)
from sksignal._algorithms.kalman.effects import StateEffects, state_effects
from sksignal._algorithms.kalman.gap import cross_gap, leading_gap
from sksignal._algorithms.kalman.recursion import NO_TRACE, Trace, run_rows
from sksignal._algorithms.kalman.regression import solve
from sksignal._algorithms.kalman.small import run_small, suits_small_kernel
from sksignal._algorithms.kalman.state import Moments, State, concatenated
from sksignal._algorithms.kalman.system import System
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

#: The next attempt to collapse a diffuse start comes after this share of the rows that
#: it has taken so far, so that a start which never collapses costs few attempts.
_RETRY_SHARE = 0.5
#: For the check of memory: the covariances, the regression's triangle and their copies
#: take about this many square matrices.
_WORKING_MATRICES = 12


class Wanted(NamedTuple):
    """What a pass is to compute besides its last state.

    Attributes
    ----------
    means : bool
        Whether the filtered means are needed.
    spread : {None, "variances", "covs"}
        Whether their variances, or their whole covariances, are needed.
    likelihood : {None, "total", "rows"}
        Whether the log densities are needed as a sum, or row by row with the innovations.
    """

    means: bool = True
    spread: Literal["variances", "covs"] | None = None
    likelihood: Literal["total", "rows"] | None = None


class Filtered(NamedTuple):
    """The filter's output; what was not asked for is empty.

    Attributes
    ----------
    moments : Moments
    log_density : ndarray of shape (n, n_series)
        Under ``"total"``, only its sum over the rows has a meaning.
    innovations : ndarray of shape (n, p, n_series)
        Standardised, each given the cells before it. NaN where there is no prediction.
    end : State
        The filtered state at the last row.
    """

    moments: Moments
    log_density: Array
    innovations: Array
    end: State


_NO_DENSITIES = np.empty((0, 0))
_NO_INNOVATIONS = np.empty((0, 0, 0))
_NO_MOMENTS = Moments(np.empty((0, 0, 0)))


def kalman_filter(
    system: System, state: State, values: Array, start: int, wanted: Wanted
) -> Filtered:
    """Filter series that share their gaps, all from one ``state``.

    ``values`` has shape (n, p, n_series), and its first row is at position ``start``. The
    state is predicted first, unless that is 0.
    """
    n, _, n_series = values.shape
    state = state.for_series(n_series)
    length = n if n == 1 else system.rows_per_call(n_series + len(state.cov))
    parts = []
    for at in range(0, n, length):
        rows = slice(at, at + length)
        own = system if length >= n else system.during(rows)
        parts.append(_filter_run(own, state, values[rows], start + at, wanted))
        state = parts[-1].end
    return _joined(parts)


def filter_row(system: System, state: State, values: Array, start: int) -> State:
    """Update a ``state`` that has no diffuse part by one row of ``values`` (1, p, 1)."""
    mean, cov = state.mean.copy(), state.cov.copy()
    run_rows(system, as_cells(system, values), start, mean, cov, NO_TRACE)
    return State(mean, cov)


def _filter_run(
    system: System, state: State, values: Array, start: int, wanted: Wanted
) -> Filtered:
    """Filter as many rows as one call may take."""
    if wanted.likelihood == "rows":
        # Innovations are reported for each column, so the columns cannot be collapsed.
        cells, log_rest = as_cells(system, values), None
    else:
        cells, log_rest = fewest_cells(system, values)
    if state.diffuse is None:
        filtered = _filter_proper(system, cells, start, state, wanted)
    else:
        filtered = _filter_diffuse(system, cells, start, state, wanted)
    if log_rest is not None and wanted.likelihood:
        filtered.log_density[:] += log_rest
    return filtered


def _filter_proper(
    system: System, cells: Cells, start: int, state: State, wanted: Wanted
) -> Filtered:
    """Filter from a state that has no diffuse part."""
    trace = _trace(cells, state.mean.shape[1], wanted, errors=bool(wanted.likelihood))
    run = run_small if suits_small_kernel(cells, trace) else run_rows
    run(system, cells, start, state.mean, state.cov, trace)
    moments = Moments(trace.means, trace.spread)
    if not wanted.likelihood:
        return Filtered(moments, _NO_DENSITIES, _NO_INNOVATIONS, state)
    # log p(y) = -(log(2 pi f) + v**2 / f) / 2, over the cells that have a variance.
    f = np.where(trace.error_variances > 0, trace.error_variances, np.nan)[..., None]
    innovations = trace.errors / np.sqrt(f)
    terms = innovations * innovations + (np.log(f) + LOG_2PI)
    log_density = -0.5 * np.where(np.isnan(f), 0.0, terms).sum(axis=1)
    return Filtered(moments, log_density, innovations, state)


def _filter_diffuse(
    system: System, cells: Cells, start: int, state: State, wanted: Wanted
) -> Filtered:
    """Cross any leading gap, run the augmented filter until it collapses, and go on."""
    n, p, _ = cells.values.shape
    effects = state_effects(system, cells)
    parts = []
    n_empty = leading_gap(state, cells)
    if n_empty:
        rows = slice(n_empty)
        parts.append(
            _filter_gap(
                system.during(rows), cells.during(rows), start, state, effects, wanted
            )
        )
        state = parts[-1].end
    at = n_empty
    while at < n and state.diffuse is not None:
        k = state.diffuse.basis.shape[1]
        # It takes at least k / p rows to identify k directions.
        length = max(math.ceil(k / p), int(_RETRY_SHARE * (at - n_empty)))
        rows = slice(at, at + min(length, system.rows_per_call(p * k, cubic=True)))
        own, own_cells = system.during(rows), cells.during(rows)
        parts.append(
            _filter_augmented(own, own_cells, start + at, state, effects, wanted)
        )
        state = collapse(parts[-1].end, effects)
        at = rows.stop
    if at < n:
        rows = slice(at, None)
        parts.append(
            _filter_proper(
                system.during(rows), cells.during(rows), start + at, state, wanted
            )
        )
    return _joined(parts)._replace(end=state)


def _filter_gap(
    system: System,
    cells: Cells,
    start: int,
    state: State,
    effects: StateEffects,
    wanted: Wanted,
) -> Filtered:
    """Move a wholly flat diffuse start through rows that have no observation."""
    assert state.diffuse is not None
    n, p, n_series = cells.values.shape
    k = state.diffuse.basis.shape[1]
    trace = _trace(cells, n_series + k, wanted._replace(means=True), errors=False)
    end, _ = cross_gap(system, cells, start, state, trace)
    means, diffuse_basis = trace.means[..., :n_series], trace.means[..., n_series:]
    moments = Moments(means if wanted.means else means[:0])
    if wanted.spread:
        roots = np.zeros(diffuse_basis.shape)
        moments = Moments(
            means, trace.spread, roots, without_rounding(diffuse_basis, effects)
        )
    if not wanted.likelihood:
        return Filtered(moments, _NO_DENSITIES, _NO_INNOVATIONS, end)
    innovations = np.full((n, p, n_series), np.nan)
    return Filtered(moments, np.zeros((n, n_series)), innovations, end)


def _filter_augmented(
    system: System,
    cells: Cells,
    start: int,
    state: State,
    effects: StateEffects,
    wanted: Wanted,
) -> Filtered:
    """Run the augmented filter, and add its errors to the regression for ``delta``."""
    diffuse = state.diffuse
    assert diffuse is not None
    n, p, n_series = cells.values.shape
    n_lanes = n_series + diffuse.basis.shape[1]
    # Each row keeps its lanes and, for a spread, a root and a diffuse basis as large.
    n_matrices = n * (3 if wanted.spread else 1) + _WORKING_MATRICES
    check_memory(
        8.0 * n_matrices * len(state.cov) * n_lanes,
        "The diffuse start",
        "Use fewer states, or give them a proper initial law.",
    )
    trace = _trace(cells, n_lanes, wanted._replace(means=True), errors=True)
    end = run_augmented(system, cells, start, state, trace)
    log_density, innovations = _NO_DENSITIES, _NO_INNOVATIONS
    if wanted.likelihood == "total":
        before = solve(diffuse.evidence, False).log_likelihood
    by_rows = wanted.likelihood == "rows"
    moments = _NO_MOMENTS
    if wanted.means or by_rows:
        estimates = regress_by_row(state, cells, trace, effects, start, by_rows)
        if wanted.means:
            basis = without_rounding(estimates.diffuse_basis, effects)
            moments = Moments(estimates.means, trace.spread, estimates.roots, basis)
        if by_rows:
            log_density, innovations = estimates.log_density, estimates.innovations
    else:
        regress(state, cells, trace, effects, start)
    if wanted.likelihood == "total":
        log_density, innovations = np.zeros((n, n_series)), np.empty((n, p, n_series))
        log_density[-1] = solve(diffuse.evidence, False).log_likelihood - before
    if diffuse.log_volume and end.diffuse is not None:
        end = end._replace(diffuse=end.diffuse._replace(log_volume=0.0))
        log_density[:1] += diffuse.log_volume
    return Filtered(moments, log_density, innovations, end)


def _trace(cells: Cells, n_lanes: int, wanted: Wanted, errors: bool) -> Trace:
    return Trace.allocate(
        cells,
        n_lanes,
        means=wanted.means,
        variances=wanted.spread == "variances",
        covs=wanted.spread == "covs",
        errors=errors,
    )


def _joined(parts: list[Filtered]) -> Filtered:
    """Return the outputs of consecutive runs of rows as one."""
    if len(parts) == 1:
        return parts[0]
    moments, log_densities, innovations, ends = zip(*parts, strict=True)
    is_by_column = len({part.shape[1] for part in innovations}) == 1
    return Filtered(
        Moments.joined(list(moments)),
        concatenated(log_densities),
        np.concatenate(innovations) if is_by_column else _NO_INNOVATIONS,
        ends[-1],
    )

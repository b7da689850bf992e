"""The Kalman filter: a diffuse start, if there is one, and then the plain recursion."""

from typing import Literal, NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells, as_cells, collapsed
from sksignal._algorithms.kalman.diffuse import (
    collapse,
    regress,
    regress_and_read,
    run_augmented,
    without_rounding,
)
from sksignal._algorithms.kalman.gap import cross_gap, leading_gap
from sksignal._algorithms.kalman.reach import Reach, reach_of
from sksignal._algorithms.kalman.recursion import Trace, run_rows
from sksignal._algorithms.kalman.regression import solve
from sksignal._algorithms.kalman.small import run_small, suits_small_kernel
from sksignal._algorithms.kalman.state import Moments, State, concatenated
from sksignal._algorithms.kalman.system import System
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

#: A diffuse start is looked at again after this share of the rows that it has taken so
#: far, so that one which never collapses costs few looks.
_LOOK_AGAIN_AFTER = 0.5
#: The covariances, the triangle and their copies are about this many square matrices.
_WORKING_MATRICES = 12


class Wanted(NamedTuple):
    """What a pass is to give, beside its last state.

    Attributes
    ----------
    means : bool
    spread : {None, "variances", "covs"}
    likelihood : {None, "total", "rows"}
        Only the sum of the log densities, or each row's with its innovations.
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
    """

    moments: Moments
    log_density: Array
    innovations: Array
    end: State


_NO_DENSITIES, _NO_INNOVATIONS = np.empty((0, 0)), np.empty((0, 0, 0))
_NO_TRACE = Trace()
_NO_MOMENTS = Moments(np.empty((0, 0, 0)))


def kalman_filter(
    system: System, state: State, values: Array, start: int, wanted: Wanted
) -> Filtered:
    """Filter series that share their gaps, all from one ``state``.

    ``values`` has shape (n, p, n_series), and its first row is at position ``start``. The
    state is predicted first, unless that is 0.
    """
    n, _, n_series = values.shape
    state, parts, at = state.for_series(n_series), [], 0
    length = n if n == 1 else system.rows_per_call(n_series + len(state.cov))
    while at < n:
        rows = slice(at, at + length)
        own = system if length >= n else system.during(rows)
        parts.append(_filter_run(own, state, values[rows], start + at, wanted))
        state, at = parts[-1].end, rows.stop
    return _joined(parts)


def filter_row(system: System, state: State, values: Array, start: int) -> State:
    """Return a ``state`` with no diffuse part after one more row (1, p, 1)."""
    mean, cov = state.mean.copy(), state.cov.copy()
    run_rows(system, as_cells(system, values), start, mean, cov, _NO_TRACE)
    return State(mean, cov)


def _filter_run(
    system: System, state: State, values: Array, start: int, wanted: Wanted
) -> Filtered:
    """Filter as many rows as one call may take."""
    # The innovations belong to the columns, so those must stay as they are.
    few = None if wanted.likelihood == "rows" else collapsed(system, values)
    cells = as_cells(system, values) if few is None else few[0]
    if state.diffuse is None:
        filtered = _plain(system, cells, start, state, wanted)
    else:
        filtered = _from_diffuse(system, cells, start, state, wanted)
    if few is not None and wanted.likelihood:
        filtered.log_density[:] += few[1]
    return filtered


def _plain(
    system: System, cells: Cells, start: int, state: State, wanted: Wanted
) -> Filtered:
    trace = _trace(cells, state.mean.shape[1], wanted, errors=bool(wanted.likelihood))
    run = run_small if suits_small_kernel(cells, trace) else run_rows
    run(system, cells, start, state.mean, state.cov, trace)
    moments = Moments(trace.means, trace.covs if len(trace.covs) else trace.variances)
    if not wanted.likelihood:
        return Filtered(moments, _NO_DENSITIES, _NO_INNOVATIONS, state)
    # log p(y) = -(log(2 pi f) + v**2 / f) / 2, over the cells that have a variance.
    f = np.where(trace.error_variances > 0, trace.error_variances, np.nan)[..., None]
    innovations = trace.errors / np.sqrt(f)
    terms = innovations * innovations + (np.log(f) + LOG_2PI)
    log_density = -0.5 * np.where(np.isnan(f), 0.0, terms).sum(axis=1)
    return Filtered(moments, log_density, innovations, state)


def _from_diffuse(
    system: System, cells: Cells, start: int, state: State, wanted: Wanted
) -> Filtered:
    (n, p, _), reach = cells.values.shape, reach_of(system, cells)
    parts, at = [], leading_gap(state, cells)
    if at:
        rows = slice(at)
        parts.append(
            _gap(system.during(rows), cells.during(rows), start, state, reach, wanted)
        )
        state = parts[-1].end
    begun = at
    while at < n and state.diffuse is not None:
        k = state.diffuse.basis.shape[1]
        length = max(-(-k // p), int(_LOOK_AGAIN_AFTER * (at - begun)))
        rows = slice(at, at + min(length, system.rows_per_call(p * k, cubic=True)))
        own, own_cells = system.during(rows), cells.during(rows)
        parts.append(_augmented(own, own_cells, start + at, state, reach, wanted))
        state, at = collapse(parts[-1].end, reach), rows.stop
    if at < n:
        rows = slice(at, None)
        parts.append(
            _plain(system.during(rows), cells.during(rows), start + at, state, wanted)
        )
    return _joined(parts)._replace(end=state)


def _gap(
    system: System, cells: Cells, start: int, state: State, reach: Reach, wanted: Wanted
) -> Filtered:
    assert state.diffuse is not None
    (n, p, n_series), k = cells.values.shape, state.diffuse.basis.shape[1]
    trace = _trace(cells, n_series + k, wanted._replace(means=True), errors=False)
    end, _ = cross_gap(system, cells, start, state, trace)
    means, flats = trace.means[..., :n_series], trace.means[..., n_series:]
    moments = Moments(means if wanted.means else means[:0])
    if wanted.spread:
        covs = trace.covs if len(trace.covs) else trace.variances
        moments = Moments(
            means, covs, np.zeros(flats.shape), without_rounding(flats, reach)
        )
    if not wanted.likelihood:
        return Filtered(moments, _NO_DENSITIES, _NO_INNOVATIONS, end)
    innovations = np.full((n, p, n_series), np.nan)
    return Filtered(moments, np.zeros((n, n_series)), innovations, end)


def _augmented(
    system: System, cells: Cells, start: int, state: State, reach: Reach, wanted: Wanted
) -> Filtered:
    diffuse = state.diffuse
    assert diffuse is not None
    n, p, n_series = cells.values.shape
    n_lanes = n_series + diffuse.basis.shape[1]
    # Each row keeps its lanes and, for a spread, two readings of them.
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
    if wanted.means or wanted.likelihood == "rows":
        by_rows = wanted.likelihood == "rows"
        moments, *read = regress_and_read(state, cells, trace, reach, start, by_rows)
        if by_rows:
            log_density, innovations = read
        if not wanted.means:
            moments = _NO_MOMENTS
    else:
        regress(state, cells, trace, reach, start)
        moments = _NO_MOMENTS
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

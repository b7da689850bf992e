"""Exact maximum likelihood for a finite state, from several starts."""

import math
from collections import defaultdict
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.hmm.exact import filter_rows, log_densities
from sksignal._algorithms.hmm.labels import Labels
from sksignal._algorithms.hmm.passes import count_moves
from sksignal._algorithms.hmm.tables import Tables
from sksignal._core.finite import Regimes
from sksignal._core.rows import pool
from sksignal._estimation.bounds import clip_to_bounds
from sksignal._estimation.climbing import quasi_newton
from sksignal._estimation.curvature import curvature_scales
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.problem import Problem
from sksignal._estimation.restarts import restarted
from sksignal._estimation.result import Estimation
from sksignal._estimation.surfaces import WITH_GRADIENT, Smooth
from sksignal._utils.errors import warn
from sksignal._utils.origin import is_built_in
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: More labels give more local maxima, and so get more starts, up to a limit on the
#: cost.
_STARTS_PER_LABEL = 6
_MOST_STARTS = 24
#: The searches from the starts need only rank their peaks, so they are coarse.
_ROUGH_STEP = 1e-4
_ROUGH_TOLERANCE = 2e-2
#: A random start must beat the given one by this much. Among peaks that differ only in
#: the order of their labels, the user's own is then kept.
_MARGIN = 0.02
#: A label has collapsed if the density of its rows exceeds that of the other rows by a
#: large ratio. A label with at least this many rows needs the larger ratio, which only
#: tied values reach.
_FEW_ROWS = 6.0
_LOG_RATIO_ON_FEW_ROWS = math.log(10)
_LOG_RATIO_ON_MANY_ROWS = math.log(1e4)
#: A label is empty if it is expected at fewer rows than this.
_NO_ROWS = 0.1
#: The step that differentiates the map from coordinates to parameters. A coordinate is
#: a relative change, so one step suits all.
_MAP_STEP = 1e-6


class _Peak(NamedTuple):
    """The end of a climb, in the coordinates of its own ``problem``."""

    problem: Problem
    point: Array
    value: float


def by_forward(problem: Problem) -> Estimation:
    """Maximise the likelihood that the forward recursion gives.

    With the predicted probability ``p[t, j]`` of each value of the state::

        log L = sum_t log sum_j p[t, j] f(y[t] | j)

    It has several peaks, so the search climbs from several starts. Where a variance
    switches it also has spikes without limit, at which one regime fits a few rows
    exactly. The estimate is the highest peak that is no spike. See Hamilton (1994),
    "Time Series Analysis", chapter 22.
    """
    _likelihood(problem).at_start(problem.start)
    if not len(problem.start):
        return _result(problem, _refine(_Peak(problem, problem.start, 0.0))[1])

    starts = _starts(problem)
    climbs = problem.options.workers.map(_climb, starts, len(starts), "Starts")
    peaks = [peak for peak in climbs if peak.value > -np.inf]
    own = peaks[0]
    peaks.sort(key=lambda peak: -peak.value - _MARGIN * (peak is own))

    start_density = _highest_density(problem)
    for peak in peaks:
        if _has_collapsed(peak.problem, peak.point, start_density):
            continue
        # A problem that came back from a worker has lost the progress bar.
        peak.problem.options = problem.options
        ordered, found = _refine(peak)
        if not _has_collapsed(ordered, found.point, start_density):
            return _result(ordered, _reject_if_a_label_is_empty(ordered, found))
    warn(
        "From every start, the noise of one regime collapsed on a few rows or on tied "
        "values, where the likelihood has no maximum. Let the regimes share their noise, "
        "bound it with Free(start, low=...), or use fewer regimes."
    )
    ordered, found = _refine(own)
    return _result(ordered, found._replace(converged=False))


def _reject_if_a_label_is_empty(problem: Problem, found: Maximum) -> Maximum:
    """Warn and mark as not converged if no row is assigned to some label.

    The likelihood is flat in that label's parameters, so the search cannot move them.
    """
    if not found.unidentified.any():
        return found
    process = problem.process_at(found.point)
    tables = Tables(process)
    laws = (filter_rows(tables, None, rows).smoothed() for rows in problem.series)
    visits = sum(np.exp(law).sum(axis=0) for law in laws)
    if (visits @ Labels.of(process).indicators).min() > _NO_ROWS:
        return found
    warn(
        "One regime holds no row at the estimate. If its parameters started far from the "
        "data, the search could not move them: start every regime within the range of the "
        "data, with Free(start). If they did not, the data show fewer regimes."
    )
    return found._replace(converged=False)


def _result(problem: Problem, found: Maximum) -> Estimation:
    """Return the estimation, without counting the rows that it is conditional on."""
    if (regimes := _regimes(problem, found.point)) is not None:
        problem = copy(problem)
        given = (rows.observed[: regimes.n_given_rows] for rows in problem.series)
        problem.n_rows -= int(sum(map(np.sum, given)))
    return problem.result(found, "forward")


def _regimes(problem: Problem, point: Array) -> Regimes | None:
    """Return a built-in model's ``Regimes``. A subclass's own parameters are not in it."""
    if not is_built_in(type(problem.model)):
        return None
    return Tables(problem.process_at(point)).regimes


def _likelihood(problem: Problem) -> LogLikelihood:
    def terms(point: Array) -> Array:
        return log_densities(problem.process_at(point), problem.series)

    if _regimes(problem, problem.start) is None:
        return LogLikelihood(terms)
    return LogLikelihood(terms, partial(_with_gradient, problem))


def _with_gradient(
    problem: Problem, point: Array, scales: Array
) -> tuple[float, Array]:
    """Return the log-likelihood and its gradient, from one pass each way."""
    tables = Tables(problem.process_at(point))
    assert tables.regimes is not None
    states, _, targets = tables.states
    value = 0.0
    slopes: dict[str, Any] = defaultdict(float)
    for rows in problem.series:
        found = filter_rows(tables, None, rows)
        smoothed = found.smoothed()
        moves = count_moves(
            found.moves, targets, found.predicted, found.filtered, smoothed
        )
        value += found.terms.sum()
        score = tables.regimes.score(states, rows, np.exp(smoothed), moves)
        for name, slope in score.items():
            slopes[name] += slope
    return value, problem.parameters.chain_rule(point, slopes, _MAP_STEP)


def _from_values(
    problem: Problem, starts: dict[str, Array], whole: bool = False
) -> Problem | None:
    """Return the problem whose origin is at ``starts``, as ``restarted`` allows."""
    if (model := restarted(problem.model, starts, whole)) is None:
        return None
    other = copy(problem)
    pooled = pool(problem.series)
    other.parameters = ParameterMap(model, pooled.values, pooled.exog)
    return other


def _starts(problem: Problem) -> list[tuple[Problem, Array]]:
    """Return the given start, then random ones.

    A built-in model draws them from the data. Otherwise a bounded value moves by about
    one in its logarithm or logit, and any other by what a single row leaves uncertain.
    """
    labels = Labels.of(problem.process)
    n_further_labels = max(len(labels.values) - labels.n_reported, 1)
    n_starts = min(_STARTS_PER_LABEL * n_further_labels, _MOST_STARTS)
    rng = make_rng(problem.options.seed, "starts")
    origin, bounded = problem.start, problem.parameters.bounded
    starts = [(problem, origin)]
    if (regimes := _regimes(problem, origin)) is None:
        scales = curvature_scales(_likelihood(problem), origin, bounded)
        spread = np.where(bounded, 1.0, scales * math.sqrt(problem.n_rows) / 2)
        points = spread * rng.standard_normal((n_starts, len(origin)))
        return starts + [(problem, point) for point in points]
    pooled = pool(problem.series)
    for _ in range(n_starts - 1):
        drawn = regimes.random_start(pooled.values, pooled.exog, rng)
        other = _from_values(problem, drawn)
        assert other is not None
        starts.append((other, origin))
    return starts


def _climb(problem: Problem, start: Array) -> _Peak:
    """Return the end of a coarse search from ``start``."""
    f = _likelihood(problem)
    bounded = problem.parameters.bounded
    if f(start) == -np.inf:
        return _Peak(problem, start, -np.inf)
    basis = np.diag(curvature_scales(f, start, bounded))
    top = quasi_newton(
        f, start, basis, step=_ROUGH_STEP, tolerance=_ROUGH_TOLERANCE, central=False
    )
    top = clip_to_bounds(top, bounded)
    return _Peak(problem, top, f(top))


def _refine(peak: _Peak) -> tuple[Problem, Maximum]:
    """Finish a search, and sort the regimes by their means where that is allowed."""

    def finish(problem: Problem, start: Array) -> Maximum:
        f = _likelihood(problem)
        surface = WITH_GRADIENT if f.has_gradient else Smooth()
        return maximise(f, problem.parameters.bounded, surface, start=start)

    problem, point = peak.problem, peak.point
    if len(point) and (ordered := _in_order(problem, point)):
        problem, point = ordered, ordered.start
    found = finish(problem, point)
    # Means that are close may cross during that search.
    if len(point) and (ordered := _in_order(problem, found.point)):
        return ordered, finish(ordered, ordered.start)
    return problem, found


def _in_order(problem: Problem, point: Array) -> Problem | None:
    """Relabel the regimes, unless that would move a fixed value or break a bound."""
    regimes = _regimes(problem, point)
    values = None if regimes is None else regimes.in_order()
    return None if values is None else _from_values(problem, values, whole=True)


def _highest_density(problem: Problem) -> float:
    """Return the highest log density of a row at the start."""
    tables = Tables(problem.process)
    by_series = [tables.log_densities(rows) for rows in problem.series]
    return max(table.max(initial=-np.inf, where=table != 0) for table in by_series)


def _has_collapsed(problem: Problem, point: Array, start_density: float) -> bool:
    """Tell whether the rows of some label have a spike of density.

    A log density up to ``start_density``, the highest at the start, is the user's choice.
    Probabilities of counts are bounded, and have no spikes.
    """
    process = problem.process_at(point)
    if all(support.integer for support in process.supports):
        return False
    tables, indicators = Tables(process), Labels.of(process).indicators
    n_rows, totals = np.zeros((2, len(indicators)))
    for rows in problem.series:
        found = filter_rows(tables, None, rows)
        weights = np.exp(found.smoothed()) * (found.terms != 0)[:, None]
        n_rows += weights.sum(axis=0)
        totals += (weights * np.where(weights > 0, found.log_densities, 0)).sum(axis=0)
    # The mean log density of the rows under each label, and of the rows under the others.
    with np.errstate(all="ignore"):
        inside = totals @ indicators / (n_rows @ indicators)
        outside = totals @ (1 - indicators) / (n_rows @ (1 - indicators))
    limit = np.where(
        n_rows @ indicators < _FEW_ROWS, _LOG_RATIO_ON_FEW_ROWS, _LOG_RATIO_ON_MANY_ROWS
    )
    return bool(((inside - outside > limit) & (inside > start_density)).any())

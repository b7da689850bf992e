"""The choice of a route, and the check of what it gives."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sksignal._core.process import Process
from sksignal._estimation.closed_form import given_as_free
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.verdict import Verdict, check_estimate
from sksignal._utils.errors import warn

#: The routes whose likelihood no filter improves on.
_EXACT = ("kalman", "forward")
#: The route for every model that has a density. Those after it have no use for one.
_GENERAL = "iterated"
#: A simulated log-likelihood that varies more over seeds has weights that degenerate.
_TRUSTED_NOISE = 1.0
_DROP_LEADING_GAP = "To keep the exact route, begin X at its first observed row."


class Route(NamedTuple):
    """A way to estimate, the test of whether it applies, and that test in words."""

    run: Callable[[Problem], Estimation]
    applies: Callable[[Process], bool]
    needs: str
    simulates: bool = True
    #: Whether it draws the missing cells that a model reads through ``step.past``.
    draws_past: bool = False
    #: Whether ``"auto"`` considers it, for a model that it applies to.
    suits: Callable[[Process], bool] = lambda process: True
    #: Whether it can go wrong on this model and not show it, so that it must be checked.
    needs_check: Callable[[Process], bool] = lambda process: False


class _Attempt(NamedTuple):
    estimation: Estimation
    verdict: Verdict

    @property
    def objection(self) -> str:
        return self.verdict.misplaced or self.verdict.inexact


def has_density(process: Process) -> bool:
    """Tell whether a particle filter can give the model's likelihood."""
    return process.has_laws and process.has_density("observation")


def run_route(problem: Problem, method: str, routes: dict[str, Route]) -> Estimation:
    """Estimate by ``method``, or under ``"auto"`` by the best of the ``routes``."""
    process, own = problem.process, problem.options.own_filter

    def can_run(name: str) -> bool:
        route = routes[name]
        return (route.draws_past or not problem.past_is_missing) and route.applies(
            process
        )

    if method == "auto":
        is_exact = own is not None and any(can_run(n) for n in routes if n in _EXACT)
        if own is not None and not is_exact and can_run(own.route):
            return _as_asked(problem, routes[own.route])
        problem.options = replace(problem.options, own_filter=None)
        _warn_of_leading_gap(problem, routes)
        return _best(problem, routes, can_run)
    if not routes[method].applies(process):
        raise ValueError(
            f"method={method!r} needs {routes[method].needs}, which {process.name} does "
            "not declare. Use method='auto'."
        )
    if not can_run(method):
        raise ValueError(
            f"method={method!r} cannot integrate out the missing cells that "
            f"{process.name} reads through step.past. Use method='auto', which draws them."
            + (f" {_DROP_LEADING_GAP}" if _has_only_leading_gaps(problem) else "")
        )
    return _as_asked(problem, routes[method])


def _has_only_leading_gaps(problem: Problem) -> bool:
    """Tell whether the laws read missing cells, but only before the first observed row."""
    rest = (rows.values[rows.observed.argmax() : -1] for rows in problem.series)
    return problem.past_is_missing and not any(np.isnan(part).any() for part in rest)


def _warn_of_leading_gap(problem: Problem, routes: dict[str, Route]) -> None:
    """Warn if empty first rows, as a difference leaves, alone rule out an exact route.

    They cannot be dropped unasked. The first observed row would then read the presample
    in the place of their unknown values, and that is another likelihood.
    """
    process = problem.process
    if _has_only_leading_gaps(problem) and any(
        route.applies(process) for name, route in routes.items() if name in _EXACT
    ):
        warn(
            f"X begins with empty rows, which {process.name} reads through step.past, so "
            "its likelihood must be simulated, which is far slower. "
            f"{_DROP_LEADING_GAP}"
        )


def _can_check(problem: Problem) -> bool:
    return len(problem.start) > 0 and has_density(problem.process)


def _as_asked(problem: Problem, route: Route) -> Estimation:
    """Run a route that the user chose, and say if its estimate is not the maximum."""
    estimation = route.run(problem)
    if not (route.needs_check(problem.process) and _can_check(problem)):
        return estimation
    verdict = check_estimate(
        problem, problem.maxima[-1], estimation.method, by_ensemble=False
    )
    if not verdict.misplaced:
        return estimation
    remedy = "Call estimate with method='auto', and use the model that it returns."
    return _rejected(estimation, verdict.misplaced, remedy)


def _best(
    problem: Problem, routes: dict[str, Route], can_run: Callable[[str], bool]
) -> Estimation:
    """Try the routes in order, each from the best estimate so far, until one holds."""
    process = problem.process
    attempts: list[_Attempt] = []
    for name, route in routes.items():
        if not (route.suits(process) and can_run(name)):
            continue
        if name == "closed_form" and given_as_free(problem.model):
            return routes["quasi"].run(problem)
        needs_check = route.needs_check(process)
        is_final = name in _EXACT or not (route.simulates or needs_check)
        if is_final or not _can_check(problem):
            return route.run(problem)
        try:
            estimation = route.run(problem)
        except MODEL_FAILURES:
            # An approximation may break down where the model itself is sound.
            if attempts and name == _GENERAL:
                break
            if (needs_check or attempts) and name != _GENERAL:
                continue
            raise
        found = problem.maxima[-1]
        is_sound = found.converged and found.monte_carlo_std <= _TRUSTED_NOISE
        if is_sound and not needs_check:
            return estimation

        verdict = check_estimate(problem, found, name, by_ensemble=name == "unscented")
        attempts.append(attempt := _Attempt(estimation, verdict))
        if not attempt.objection and found.converged:
            return estimation
        # Where a particle filter cannot follow the model, no later route does better.
        if name == _GENERAL or not (attempt.objection or verdict.is_precise):
            break
        if attempt is max(attempts, key=_merit):
            _restart(problem, found, verdict)

    best = max(attempts, key=_merit)
    if not best.objection:
        return best.estimation
    remedy = "No other route did better. Raise n_simulations in estimate."
    return _rejected(best.estimation, best.objection, remedy)


def _merit(attempt: _Attempt) -> tuple[bool, float]:
    return not attempt.objection, attempt.verdict.reference.value


def _restart(problem: Problem, found: Maximum, verdict: Verdict) -> None:
    """Let the next route begin at an estimate, unless that is under the start."""
    if not verdict.is_under_start:
        # A search that begins on a bound, where the likelihood is flat, stays there.
        problem.start = np.where(found.on_bound | found.unidentified, 0.0, found.point)


def _rejected(estimation: Estimation, evidence: str, remedy: str) -> Estimation:
    warn(
        f"The estimate by {estimation.method!r} is not to be trusted: {evidence}. "
        f"{remedy}",
        ConvergenceWarning,
    )
    return replace(estimation, converged=False)

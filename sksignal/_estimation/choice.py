"""The choice of a route, and the check of what it gives."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sksignal._core.process import Process
from sksignal._estimation.closed_form import given_as_free
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.missing_past import refuse_missing_past, warn_of_leading_gap
from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._estimation.problem import Problem
from sksignal._estimation.result import Estimation
from sksignal._estimation.verdict import Verdict, check_estimate
from sksignal._utils.errors import warn

#: The routes whose likelihood no filter improves on.
_EXACT = ("kalman", "forward")
#: The route that serves every model with an observation density. The routes after it do
#: not use that density, so they cannot do better.
_GENERAL = "iterated"
#: If a simulated log-likelihood has a larger standard deviation over seeds, its weights
#: have degenerated, and the estimate is checked.
_TRUSTED_NOISE = 1.0


class Route(NamedTuple):
    """A method of estimation, the test of whether it applies, and that test in words."""

    run: Callable[[Problem], Estimation]
    applies: Callable[[Process], bool]
    needs: str
    simulates: bool = True
    #: Whether it draws the missing cells that a model reads through ``step.past``.
    draws_past: bool = False
    #: Whether ``"auto"`` considers it, for a model that it applies to.
    suits: Callable[[Process], bool] = lambda process: True
    #: Whether it can fail on this model without any sign, so that it must be checked.
    needs_check: Callable[[Process], bool] = lambda process: False


class _Attempt(NamedTuple):
    estimation: Estimation
    verdict: Verdict

    @property
    def objection(self) -> str:
        """The evidence against the estimate, or an empty string."""
        return self.verdict.misplaced or self.verdict.inexact


def has_density(process: Process) -> bool:
    """Tell whether a particle filter can give the model's likelihood."""
    return process.has_laws and process.has_density("observation")


def run_route(problem: Problem, method: str, routes: dict[str, Route]) -> Estimation:
    """Estimate by ``method``, or under ``"auto"`` by the best of the ``routes``."""
    process = problem.process
    if method == "auto":
        exact = [route for name, route in routes.items() if name in _EXACT]
        own = problem.options.own_filter
        if (
            own is not None
            and not any(_can_run(problem, route) for route in exact)
            and _can_run(problem, routes[own.route])
        ):
            return _run_requested(problem, routes[own.route])
        problem.options = replace(problem.options, own_filter=None)
        if problem.past_is_missing and any(route.applies(process) for route in exact):
            warn_of_leading_gap(problem)
        return _run_best(problem, routes)
    route = routes[method]
    if not route.applies(process):
        raise ValueError(
            f"method={method!r} needs {route.needs}, which {process.name} does not "
            "declare. Use method='auto'."
        )
    if not route.draws_past:
        refuse_missing_past(problem, method)
    return _run_requested(problem, route)


def _can_run(problem: Problem, route: Route) -> bool:
    handles_gaps = route.draws_past or not problem.past_is_missing
    return handles_gaps and route.applies(problem.process)


def _can_check(problem: Problem) -> bool:
    return len(problem.start) > 0 and has_density(problem.process)


def _run_requested(problem: Problem, route: Route) -> Estimation:
    """Run a route that the user chose, and warn if its estimate or likelihood is off."""
    estimation = route.run(problem)
    if not (route.needs_check(problem.process) and _can_check(problem)):
        return estimation
    verdict = check_estimate(
        problem, problem.maxima[-1], estimation.method, by_ensemble=False
    )
    remedy = "Call estimate with method='auto', and use the model that it returns."
    if verdict.misplaced:
        return _warn_and_reject(estimation, verdict.misplaced, remedy)
    if verdict.inexact:
        warn(
            f"The log-likelihood of {estimation.method!r} is not the model's: "
            f"{verdict.inexact}. The standard errors and the information criteria rest "
            f"on it, and may be off. {remedy}"
        )
    return estimation


def _run_best(problem: Problem, routes: dict[str, Route]) -> Estimation:
    """Try the routes in order, each from the best estimate so far, until one passes."""
    process = problem.process
    attempts: list[_Attempt] = []
    for name, route in routes.items():
        if not (route.suits(process) and _can_run(problem, route)):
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
            # An approximation may break down although the model itself is valid.
            if attempts and name == _GENERAL:
                break
            if (needs_check or attempts) and name != _GENERAL:
                continue
            raise
        found = problem.maxima[-1]
        is_trusted = found.converged and found.monte_carlo_std <= _TRUSTED_NOISE
        if is_trusted and not needs_check:
            return estimation

        verdict = check_estimate(problem, found, name, by_ensemble=name == "unscented")
        attempt = _Attempt(estimation, verdict)
        attempts.append(attempt)
        if not attempt.objection and found.converged:
            return estimation
        # Where a particle filter cannot follow the model, no later route does better.
        if name == _GENERAL or not (attempt.objection or verdict.is_precise):
            break
        if attempt is max(attempts, key=_rank):
            _restart(problem, found, verdict)

    best = max(attempts, key=_rank)
    if not best.objection:
        return best.estimation
    remedy = "No other route did better. Raise n_simulations in estimate."
    return _warn_and_reject(best.estimation, best.objection, remedy)


def _rank(attempt: _Attempt) -> tuple[bool, float]:
    """Order attempts by whether they pass the check, then by the particle likelihood."""
    return not attempt.objection, attempt.verdict.reference.value


def _restart(problem: Problem, found: Maximum, verdict: Verdict) -> None:
    """Let the next route begin at an estimate, unless the starting values are better."""
    if not verdict.is_worse_than_start:
        # A search that begins on a bound, where the likelihood is flat, stays there.
        problem.start = np.where(found.on_bound | found.unidentified, 0.0, found.point)


def _warn_and_reject(estimation: Estimation, evidence: str, remedy: str) -> Estimation:
    warn(
        f"The estimate by {estimation.method!r} is not to be trusted: {evidence}. "
        f"{remedy}",
        ConvergenceWarning,
    )
    return replace(estimation, converged=False)

"""Choosing the likelihood, and running the chains."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.hmm.exact import is_finite
from sksignal._core.process import Process
from sksignal._core.system import nonlinear_part
from sksignal._estimation.choice import has_density
from sksignal._estimation.learned.region import Region
from sksignal._estimation.learned.route import can_be_learned
from sksignal._estimation.missing_past import refuse_missing_past, warn_of_leading_gap
from sksignal._estimation.posterior import targets
from sksignal._estimation.posterior.metropolis import Chain, run_chain
from sksignal._estimation.posterior.priors import Prior
from sksignal._estimation.problem import Problem
from sksignal._utils.errors import warn
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array

#: The warm-up has one iteration for this many draws, and at least this many for each
#: coordinate. It can be short, since the posterior's shape is roughly known by then.
_WARM_UP_ONE_IN = 5
_LEAST_WARM_UP = 50
#: A learned likelihood's region is too small if more than this share of the draws lie
#: beyond ``_EDGE``, as a share of the way from its centre to its edge.
_MOST_AT_EDGE = 0.05
_EDGE = 0.9


class Method(NamedTuple):
    """How a likelihood is prepared, and the test of whether a problem has it."""

    prepare: Callable[[Problem, Prior], targets.Prepared]
    applies: Callable[[Process], bool]
    #: Whether it draws the missing cells that a model reads through ``step.past``.
    draws_past: bool = False


#: The likelihoods that need no simulation and no approximation.
_EXACT = ("kalman", "forward")
#: In order of preference.
METHODS = {
    "kalman": Method(
        partial(targets.with_smooth, targets.by_kalman), lambda p: not nonlinear_part(p)
    ),
    "forward": Method(partial(targets.with_smooth, targets.by_forward), is_finite),
    "particle": Method(targets.with_particles, has_density, draws_past=True),
    "learned": Method(targets.with_learning, can_be_learned, draws_past=True),
    "unscented": Method(
        partial(targets.with_smooth, targets.by_unscented), lambda p: p.has_laws
    ),
}


class Chains(NamedTuple):
    """The chains, the likelihood that they used, and a line for the summary."""

    chains: list[Chain]
    method: str
    note: str


def draw_chains(problem: Problem, method: str, n_chains: int, n_draws: int) -> Chains:
    """Find the posterior, and run independent chains from around it."""
    prior = Prior(problem.parameters)
    method = _choose(problem, method)
    target, shape, note, region = METHODS[method].prepare(problem, prior)
    n_warm_up = max(n_draws // _WARM_UP_ONE_IN, _LEAST_WARM_UP * len(problem.start))
    seeds = [derive_seed(problem.options.seed, "chain", i) for i in range(n_chains)]
    tasks = [(target, shape, n_warm_up, n_draws, seed) for seed in seeds]
    chains = list(problem.options.workers.map(run_chain, tasks, n_chains, "Chains"))
    if region is not None:
        _warn_if_cut_off(region, np.vstack([chain.points for chain in chains]))
    return Chains(chains, method, note)


def _warn_if_cut_off(region: Region, points: Array) -> None:
    share = (np.abs(region.places(points)) > _EDGE).any(axis=1).mean()
    if share > _MOST_AT_EDGE:
        warn(
            f"{share:.0%} of the draws lie at the edge of the region in which the "
            "likelihood was learned, so the posterior is cut off there. That region lies "
            "around the maximum of the likelihood: use priors that do not pull far from it, "
            "and that bound what the data leave open."
        )


def _choose(problem: Problem, method: str) -> str:
    """Return ``method`` if it can run, or under ``"auto"`` the first that can."""
    applicable = [name for name, one in METHODS.items() if one.applies(problem.process)]
    allowed = [
        name
        for name in applicable
        if METHODS[name].draws_past or not problem.past_is_missing
    ]
    if method == "auto" and allowed:
        if any(name in applicable for name in _EXACT):
            warn_of_leading_gap(problem)
        return allowed[0]
    if method in allowed:
        return method
    if method in applicable and allowed:
        refuse_missing_past(problem, method)
    others = f"Use one of {allowed}." if allowed else "Use estimate(method='moments')."
    raise ValueError(
        f"method={method!r} has no likelihood for {problem.process.name} on these data. "
        f"{others}"
    )

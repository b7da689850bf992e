"""The static parameters of a score-driven filter, from data or from a model."""

from copy import deepcopy
from itertools import product

import numpy as np

from sksignal._algorithms.score.filtering import log_densities, run_from
from sksignal._algorithms.score.filters import Recursion, is_rugged
from sksignal._core.rows import Rows
from sksignal._estimation.optimise import Precision, curvature_scales, guarded, maximise
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.result import Estimation, tabulate
from sksignal._estimation.rugged import maximise_rugged
from sksignal._parameters.free import Free
from sksignal._parameters.protocol import free_names
from sksignal._utils.typing import Array
from sksignal.families._protocol import is_compiled


def _terms(recursion: Recursion, series: list[Rows]) -> Array:
    parts = []
    for rows in series:
        predicted, _, omitted = run_from(recursion, rows, None)
        parts.append(log_densities(recursion, rows, predicted, omitted))
    return np.concatenate(parts)


def _with_starts(recursion: Recursion, series: list[Rows], pooled: Rows) -> Recursion:
    """Free what is None, from the best of a coarse grid of rates and persistences."""
    family_map = ParameterMap(recursion.family, pooled.values)
    trial = deepcopy(recursion).set_params(
        family=family_map.build(np.zeros(len(family_map)))
    )
    mean, unit = trial.typical(pooled)
    rule, ones = recursion.rule, np.ones(np.shape(mean))
    bounds = [None if np.isinf(end) else end for end in (rule.low, rule.high)]
    if not rule.low < np.min(mean) <= np.max(mean) < rule.high:
        inset = min(rule.high - rule.low, 1.0) / 4
        mean = np.clip(mean, rule.low + inset, rule.high - inset)

    def candidate(rate: float, persistence: float) -> Recursion:
        starts = {
            "learning_rate": Free(rate * unit),
            "persistence": Free(
                persistence * ones, low=0 if rule.low > -np.inf else None
            ),
            "mean": Free(mean, *bounds),
        }
        unset = {
            name: free
            for name, free in starts.items()
            if getattr(recursion, name) is None
        }
        return deepcopy(recursion).set_params(**unset)

    def fit(candidate: Recursion) -> float:
        parameters = ParameterMap(candidate, pooled.values)
        f = guarded(lambda u: float(_terms(parameters.build(u), series).sum()))
        return f(np.zeros(len(parameters)))

    # The smallest rates are for an explicit filter to back away to, if it diverges.
    for rates in ((0.03, 0.2, 1.0), (1e-3, 1e-5, 1e-8)):
        best = max((candidate(*pair) for pair in product(rates, (0.7, 0.97))), key=fit)
        if fit(best) > -np.inf:
            break
    return best


def estimate_recursion(recursion: Recursion, series: list[Rows]) -> Estimation:
    """Maximise the likelihood of the one-step predictions over what is free."""
    exog = (
        None
        if series[0].exog is None
        else np.vstack([np.asarray(r.exog) for r in series])
    )
    pooled = Rows(np.vstack([rows.values for rows in series]), 0, None, exog)
    n_rows, n_free = int(pooled.observed.sum()), len(free_names(recursion))
    if n_rows < n_free:
        raise ValueError(
            f"Too few rows: {n_rows} sample(s) cannot determine {n_free} free "
            "parameters. Pass a longer series, or give parameters values."
        )
    parameters = ParameterMap(_with_starts(recursion, series, pooled), pooled.values)
    parameters.build(start := np.zeros(len(parameters))).check()

    def terms(u: Array) -> Array:
        return _terms(parameters.build(u), series)

    def total(u: Array) -> float:
        return float(terms(u).sum())

    found = maximise(total, parameters.bounded, precision=Precision(gradient=1e-3))
    if (rugged := is_rugged(recursion.family)) or not found.converged:
        scales = curvature_scales(
            guarded(total), start, total(start), parameters.bounded
        )
        compiled = is_compiled(getattr(recursion.family, "family", recursion.family))
        if rugged and compiled:
            other = maximise_rugged(terms, parameters.bounded, start, scales)
        elif not found.converged:
            other = maximise_rugged(
                terms, parameters.bounded, found.u, scales, n_starts=1
            )
        else:
            other = found
        if other.value > found.value + (1e-3 if found.converged else -1e-3):
            found = other
    model = deepcopy(parameters.build(found.u))
    return Estimation(
        model,
        found.value,
        found.converged,
        "score",
        n_rows,
        tabulate(parameters, found),
    )

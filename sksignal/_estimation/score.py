"""The static parameters of a score-driven filter, from data or from a model."""

from copy import deepcopy
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar

from sksignal._algorithms.score.engine import log_densities, run_from
from sksignal._algorithms.score.recursion import Recursion, is_rugged
from sksignal._algorithms.score.scalar import EXPLICIT
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows
from sksignal._core.system import (
    gaussian_start,
    is_constant,
    matrices,
    nonlinear_part,
)
from sksignal._estimation.optimise import Precision, curvature_scales, guarded, maximise
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.result import Estimation, tabulate
from sksignal._estimation.rugged import maximise_rugged
from sksignal._parameters.free import Free
from sksignal._parameters.protocol import free_names
from sksignal._utils.typing import Array
from sksignal.families import GaussianLocation, LinearObservation
from sksignal.families._compiled import Compiled
from sksignal.families._names import as_family

_SIMULATED_PATHS, _SIMULATED_STEPS = 50, 1000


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
        compiled = isinstance(
            getattr(recursion.family, "family", recursion.family), Compiled
        )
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


def read_model(process: Process) -> dict[str, Any]:
    """Return the family and the dynamics of a model that a score filter can track."""
    model, rows = process.model, Rows(np.empty((1, 0)))
    state_family = shortcut(model, "state_family")
    autoregression = shortcut(model, "autoregression")
    if state_family and autoregression:
        persistence, mean = autoregression()
        return {"family": state_family(), "persistence": persistence, "mean": mean}
    methods = ("transition", "observation")
    if (
        nonlinear_part(process)
        or model.time_unit is not None
        or not all(is_constant(process, m, rows) for m in methods)
    ):
        raise ValueError(
            "A score-driven filter takes its family and dynamics from a LatentAR model "
            "or a linear Gaussian one with constant matrices and no time_unit, which "
            f"{process.name} is not. Pass family= and a series, or use ParticleFilter."
        )
    (T, c, _), (Z, d, H) = ([a[0] for a in matrices(process, m, rows)] for m in methods)
    mean = np.linalg.lstsq(np.eye(len(T)) - T, c, rcond=None)[0]
    if not np.allclose(mean - T @ mean, c, rtol=1e-8, atol=1e-12 * np.abs(c).max()):
        raise ValueError(
            f"{process.name} drifts, which a score-driven prediction cannot. Make the "
            "drift a state."
        )
    if np.linalg.eigvalsh(H)[0] <= 0:
        raise ValueError(
            f"{process.name} has an observation without noise, and so no score. Use "
            "KalmanFilter."
        )
    start = gaussian_start(process)
    assert start is not None
    if Z.shape == (1, 1) and Z[0, 0] == 1 and d[0] == 0:
        first = "first" if start.diffuse[0] else start.mean[0]
        family = GaussianLocation(float(np.sqrt(H[0, 0])))
        return {
            "family": family,
            "persistence": T[0, 0],
            "mean": mean[0],
            "initial_state": first,
        }
    return {
        "family": LinearObservation(Z, H, d),
        "persistence": T,
        "mean": mean,
        "initial_state": start.mean,
    }


def rate_for_model(recursion: Recursion, process: Process, seed: int) -> Any:
    """Return Kalman's steady rate if that applies, else the best in simulation."""
    family, explicit = recursion.family, recursion.rule.kind == EXPLICIT
    if not nonlinear_part(process) and isinstance(
        family, GaussianLocation | LinearObservation
    ):
        rows = Rows(np.empty((1, 0)))
        (T, _, Q), (Z, _, H) = (
            [a[0] for a in matrices(process, m, rows)]
            for m in ("transition", "observation")
        )
        unit = H.diagonal().max()
        P = unit * solve_discrete_are(T.T, Z.T, Q / unit, H / unit)
        if explicit:
            P = P - P @ Z.T @ np.linalg.solve(Z @ P @ Z.T + H, Z @ P)
        if isinstance(family, GaussianLocation):
            return float(P[0, 0] / family.scale**2)
        if recursion.rule.power:
            raise ValueError(
                "With several states, Fisher scaling needs a given learning_rate."
            )
        return (P + P.T) / 2
    paths = process.model.simulate(_SIMULATED_STEPS, _SIMULATED_PATHS, seed)
    series = [Rows(y) for y in paths.observations]
    trial = deepcopy(recursion)
    unit = trial.typical(Rows(np.vstack(list(paths.observations))))[1]
    state_family = shortcut(process.model, "state_family")
    own = state_family is None or type(family) is type(as_family(state_family()))

    def loss(log_rate: float) -> float:
        trial.set_params(learning_rate=unit * np.exp(log_rate))
        if not own:  # Another family's state need not mean what the model's does.
            return -float(_terms(trial, series).sum())
        return float(
            np.mean(
                (np.array([run_from(trial, r, None)[1] for r in series]) - paths.states)
                ** 2
            )
        )

    def cost(log_rate: float) -> float:
        return min(-guarded(lambda x: -loss(x[0]))(np.array([log_rate])), 1e100)

    best = min(np.arange(-12.0, 5.0), key=cost)
    found = minimize_scalar(
        cost, bounds=(best - 1, best + 1), method="bounded", options={"xatol": 0.01}
    )
    return float(np.squeeze(unit) * np.exp(found.x if found.fun < cost(best) else best))

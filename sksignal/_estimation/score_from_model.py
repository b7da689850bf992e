"""What a score-driven filter takes from a state space model."""

from copy import deepcopy
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar

from sksignal._algorithms.score.filtering import likelihood_terms, run_from
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.one_state import EXPLICIT
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows
from sksignal._core.system import (
    gaussian_start,
    is_constant,
    matrices,
    nonlinear_part,
)
from sksignal._estimation.optimise import guarded
from sksignal.families import GaussianLocation, LinearObservation
from sksignal.families._names import as_family

_SIMULATED_PATHS, _SIMULATED_STEPS = 50, 1000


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
            return -float(sum(likelihood_terms(trial, rows).sum() for rows in series))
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

"""What a score-driven filter takes from a state space model."""

import inspect
from collections.abc import Collection
from copy import deepcopy
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize_scalar

from sksignal._algorithms.score.filtering import likelihood_terms, run_from
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import EXPLICIT
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start, is_constant, matrices, nonlinear_part
from sksignal._estimation.objective import guarded
from sksignal._utils.errors import warn
from sksignal._utils.origin import is_built_in
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.families import GaussianLocation, LinearObservation
from sksignal.families._names import as_family
from sksignal.families._protocol import is_compiled

#: A rate is chosen on paths long enough for their start not to matter, and on enough
#: rows that the error of a mean loss is about a percent.
_SIMULATED_PATHS = 50
_SIMULATED_STEPS = 1000
#: The logs of the rates tried first, relative to the typical one: from a filter that
#: barely moves to one that jumps to each row. The best is refined to a percent.
_LOG_RATES = np.arange(-12.0, 5.0)
_LOG_RATE_TOLERANCE = 0.01
#: The loss of a filter that diverges. It is finite, since the search interpolates.
_DIVERGED_LOSS = 1e100
#: Two computations of one number agree to this relative error, which is far above
#: rounding.
_AGREEMENT = 1e-8
#: A subclass's laws are compared with its parent's at this many drawn states.
_N_PROBES = 64

_ONE_ROW = Rows(np.empty((1, 0)))
_METHODS = ("transition", "observation")


def read_model(process: Process, given: Collection[str] = ()) -> dict[str, Any]:
    """Return the family and the dynamics of a model that a score filter can track.

    ``given`` names the filter's arguments that the user has set, and that therefore need
    not follow the model.
    """
    state_family = shortcut(process.model, "state_family")
    autoregression = shortcut(process.model, "autoregression")
    if state_family and autoregression:
        persistence, mean = autoregression()
        found = {"family": state_family(), "persistence": persistence, "mean": mean}
        return found | _own_start(process, mean)
    if not nonlinear_part(process) and all(_is_fixed(process, m) for m in _METHODS):
        return _read_linear(process)
    parent = _built_in_parent(process.model)
    if shortcut(parent, "state_family") and shortcut(parent, "autoregression"):
        return _read_subclass(process, Process(parent), given)
    raise ValueError(
        "A score-driven filter takes its family and dynamics from a LatentAR model "
        "or a linear Gaussian one with constant matrices and no time_unit, which "
        f"{process.name} is not. Pass family= and a series, or use ParticleFilter."
    )


def _is_fixed(process: Process, method: str) -> bool:
    """Tell whether ``method`` gives the same law at every row of any series."""
    return process.model.time_unit is None and is_constant(process, method, _ONE_ROW)


def _fixed_matrices(process: Process, method: str) -> list[Array]:
    return [stack[0] for stack in matrices(process, method, _ONE_ROW)]


def _read_linear(process: Process) -> dict[str, Any]:
    """Read ``x' = T x + c + noise`` and ``y = Z x + d + noise`` of covariance ``H``."""
    T, c, _ = _fixed_matrices(process, "transition")
    Z, d, H = _fixed_matrices(process, "observation")
    mean = np.linalg.lstsq(np.eye(len(T)) - T, c, rcond=None)[0]
    rounding = 1e-12 * np.abs(c).max()  # For the entries of c that are zero.
    if not np.allclose(mean - T @ mean, c, rtol=_AGREEMENT, atol=rounding):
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
        return {
            "family": GaussianLocation(float(np.sqrt(H[0, 0]))),
            "persistence": T[0, 0],
            "mean": mean[0],
            "initial_state": "first" if start.diffuse[0] else start.mean[0],
        }
    return {
        "family": LinearObservation(Z, H, d),
        "persistence": T,
        "mean": mean,
        "initial_state": start.mean,
    }


def _built_in_parent(model: Any) -> Any:
    """Return the built-in model that ``model`` extends, at the same values, or None."""
    kind = next(filter(is_built_in, type(model).__mro__))
    if kind is type(model):
        return model
    try:
        names = inspect.signature(kind).parameters
        return kind(**{name: getattr(model, name) for name in names})
    except (AttributeError, TypeError):  # It keeps other parameters, or is abstract.
        return None


def _own_start(process: Process, mean: float) -> dict[str, Any]:
    """Return the first prediction, where a subclass does not start at ``mean``."""
    if not process.has_laws:
        return {}
    law, diffuse = process.initial()
    try:
        first = float(law.mean[0, 0])
    except ValueError:  # The law has no known mean.
        return {}
    if diffuse.any() or not np.isfinite(first) or first == mean:
        return {}
    return {"initial_state": first}


def _read_subclass(
    process: Process, parent: Process, given: Collection[str]
) -> dict[str, Any]:
    """Read a subclass of a built-in autoregression, and warn of laws that are ignored."""
    found = read_model(parent)
    rng = make_rng(0, "probe")
    states = parent.initial()[0].sample(rng, _N_PROBES)
    if dynamics := _autoregression(process, parent, states, found):
        found |= dynamics
    elif not {"persistence", "mean"} <= set(given):
        warn(
            f"{process.name}.transition() has no fixed autoregressive mean that a "
            "score-driven filter can follow, so the filter predicts with the persistence "
            f"and the mean of {parent.name}. Give it persistence= and mean=, or use "
            "ParticleFilter."
        )
    if "family" not in given and not _observes_alike(process, parent, states, rng):
        warn(
            f"A score-driven filter cannot follow {process.name}.observation(), and uses "
            f"the family of {parent.name} instead. Give it the same law as family=, or "
            "use ParticleFilter."
        )
    return found | _own_start(process, found["mean"])


def _autoregression(
    process: Process, parent: Process, states: Array, inherited: dict[str, Any]
) -> dict[str, float] | None:
    """Return the persistence and mean of ``E[x' | x]``, if it is a fixed, stable line.

    The prediction uses only that expectation, so jumps or heavy tails do not matter.
    """
    if shortcut(process.model, "autoregression"):
        return {name: inherited[name] for name in ("persistence", "mean")}
    if not (process.has_laws and _is_fixed(process, "transition")):
        return None
    step = process.example_step()
    try:
        expected = process.transition(states, step).mean + np.zeros_like(states)
    except ValueError:  # The law has no known mean.
        return None
    tolerance = _AGREEMENT * np.abs(states).max()
    if np.abs(expected - parent.transition(states, step).mean).max() <= tolerance:
        return {name: inherited[name] for name in ("persistence", "mean")}
    if not (np.isfinite(expected).all() and np.ptp(states) > 0):
        return None
    line = np.polynomial.Polynomial.fit(states[:, 0], expected[:, 0], 1)
    slope = float(line.deriv()(0.0))
    if np.abs(expected - line(states)).max() > tolerance:
        return None
    if np.abs(expected - states).max() <= tolerance:  # A random walk.
        return {"persistence": 1.0, "mean": inherited["mean"]}
    if abs(slope) > 1 - _AGREEMENT:
        return None
    return {"persistence": slope, "mean": float(line(0.0)) / (1 - slope)}


def _observes_alike(
    process: Process, parent: Process, states: Array, rng: np.random.Generator
) -> bool:
    """Tell whether a subclass gives its observations the density that its parent does."""
    if shortcut(process.model, "state_family"):
        return True
    if not (process.has_laws and _is_fixed(process, "observation")):
        return False
    step = process.example_step()
    law = parent.observation(states, step)
    try:
        y = law.sample(rng, len(states))
        own = process.observation(states, step).logpdf(y)
    except ValueError:  # One of the laws has no sampler, or no density.
        return False
    return np.allclose(own, law.logpdf(y), rtol=_AGREEMENT, atol=_AGREEMENT)


def rate_for_model(recursion: Recursion, process: Process, seed: int) -> Any:
    """Return the learning rate: the steady Kalman filter's, or the best in simulation."""
    family = recursion.family
    is_gaussian = isinstance(family, LinearObservation) or (
        isinstance(family, GaussianLocation)
        and is_compiled(family, with_information=True)
    )
    if is_gaussian and not nonlinear_part(process):
        return _kalman_rate(recursion, process)
    return _simulated_rate(recursion, process, seed)


def _kalman_rate(recursion: Recursion, process: Process) -> Any:
    """Return the rate at which the update is that of the steady Kalman filter.

    That is the predicted covariance for the implicit update, and the filtered one for
    the explicit.
    """
    T, _, Q = _fixed_matrices(process, "transition")
    Z, _, H = _fixed_matrices(process, "observation")
    unit = H.diagonal().max()
    P = unit * solve_discrete_are(T.T, Z.T, Q / unit, H / unit)
    if recursion.rule.kind == EXPLICIT:
        P = P - P @ Z.T @ np.linalg.solve(Z @ P @ Z.T + H, Z @ P)
    if isinstance(recursion.family, GaussianLocation):
        return float(P[0, 0] / recursion.family.scale**2)
    if recursion.rule.power:
        raise ValueError(
            "With several states, Fisher scaling needs a given learning_rate."
        )
    return (P + P.T) / 2


def _simulated_rate(recursion: Recursion, process: Process, seed: int) -> float:
    """Return the rate that tracks simulated states with the least squared error.

    Where the model names another family, the two states need not mean the same. The rate
    then maximises the likelihood of the simulated observations.
    """
    paths = process.model.simulate(_SIMULATED_STEPS, _SIMULATED_PATHS, seed)
    series = [Rows(y) for y in paths.observations]
    # The model knows nothing of the inputs, so its paths are filtered without them.
    trial = deepcopy(recursion).set_params(exog_names=())
    _, unit = trial.typical(Rows(np.vstack(list(paths.observations))))
    named = getattr(_built_in_parent(process.model), "family", recursion.family)
    same_state = named is recursion.family
    same_state = same_state or type(as_family(named)) is type(trial.family)

    def fit(log_rate: Array) -> float:
        trial.set_params(learning_rate=unit * np.exp(log_rate[0]))
        if not same_state:
            return float(sum(likelihood_terms(trial, rows).sum() for rows in series))
        updated = np.array([run_from(trial, rows, None)[1] for rows in series])
        return -float(np.mean((updated - paths.states) ** 2))

    def loss(log_rate: float) -> float:
        return min(-guarded(fit)(np.array([log_rate])), _DIVERGED_LOSS)

    best = min(_LOG_RATES, key=loss)
    refined = minimize_scalar(
        loss,
        bounds=(best - 1, best + 1),
        method="bounded",
        options={"xatol": _LOG_RATE_TOLERANCE},
    )
    if refined.fun < loss(best):
        best = refined.x
    return float(np.squeeze(unit) * np.exp(best))

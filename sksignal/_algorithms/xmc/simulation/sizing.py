"""Building the training set, at a size that suits the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.settings import (
    DEFAULT_PATHS,
    DEFAULT_STEPS,
    MIN_PATHS,
    Settings,
)
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.scaling import Standardiser
from sksignal._algorithms.xmc.simulation.sources import (
    GivenPaths,
    SimulatedPaths,
    Simulator,
)
from sksignal._algorithms.xmc.simulation.targets import Target, apply_target, is_local
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import Traits, is_nonstationary
from sksignal._core.paths import Paths
from sksignal._core.process import Process
from sksignal._core.system import nonlinear_part
from sksignal._utils.angles import nearest
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

#: The values simulated when the size is left to the defaults: 1.3 GB in float32.
VALUE_BUDGET = 3.2e8
#: The longest paths of a time-invariant model, whatever the length of the series.
MAX_POOLED_STEPS = 1000
#: The budget may not cut the paths below these, which leave room for a short window
#: and enough rows to regress on.
_MIN_BUDGET_STEPS = 16
_MIN_BUDGET_PATHS = 5000
#: Pooled paths longer than this give so many rows each that a part of the budget does.
_LONG_STEPS = 200
_LONG_BUDGET_DIVISOR = 8
#: Beyond the window, paths have a third as many rows again and these few, to pool over.
_SPARE_STEPS = 4
#: A small first batch sets the scales. Its number is one that no other batch has.
_PILOT_PATHS = 500
_PILOT_BATCH = 2**31
#: Under inputs, its paths are shared among this many runs of them.
_PILOT_RUNS = 20


class Problem(NamedTuple):
    """What is to be learned, and from what.

    Attributes
    ----------
    paths : Simulator or Paths
        What draws the paths, or the paths themselves.
    process : Process or None
        The model, where it is known.
    dt : float
        The step between rows, in the model's ``time_unit``.
    """

    paths: Simulator | Paths
    target: Target
    process: Process | None
    dt: float


def simulate(problem: Problem, settings: Settings, workers: Workers) -> TrainingSet:
    """Return the training set. Simulated paths are drawn when first read."""
    if isinstance(problem.paths, Simulator):
        data = _from_simulator(problem.paths, problem, settings, workers)
    else:
        data = _from_paths(problem.paths, problem, settings)
    if settings.steady_state is not None and not data.time_invariant:
        raise ValueError(
            "steady_state reuses a regression at later rows, which is wrong for a "
            "model that changes with time. Leave it at 'auto'."
        )
    return data


def is_only_linear(data: TrainingSet, settings: Settings) -> bool:
    """Tell whether least squares are asked for, or known to be the best there is."""
    if settings.learner != "auto":
        return bool(settings.learner == "linear")
    if data.process is None or callable(data.standardiser.target):
        return False
    # The past may enter a linear law's matrices in any way.
    return not (data.process.n_lags or nonlinear_part(data.process))


def lengthened(data: TrainingSet, settings: Settings) -> TrainingSet:
    """Return paths twice as long: half as many, unless the user set their number."""
    n_steps = 2 * data.n_steps
    if settings.n_paths is None:
        return data.resized(n_steps, data.n_paths // 2)
    if n_steps * data.n_paths * data.standardiser.width <= VALUE_BUDGET:
        return data.resized(n_steps, data.n_paths)
    warn(
        f"The window needs paths of {n_steps} rows, so {data.n_paths // 2} are used in "
        f"place of n_paths={settings.n_paths}, to save memory. Set window to keep all."
    )
    return data.resized(n_steps, data.n_paths // 2)


def _inspect(
    paths: tuple[Array, Array], target: Target, may_pool: bool, process: Process | None
) -> tuple[Standardiser, Traits]:
    states, observations = paths
    targets = apply_target(target, states, observations)
    standardiser = Standardiser.of(target, PathArrays(*paths, targets), process)
    scale = standardiser.states
    traits = Traits(
        time_invariant=may_pool and is_local(target, states, observations),
        nonstationary=is_nonstationary(nearest(states, scale.centre, scale.circular)),
        lookahead=len(states) - len(targets),
    )
    return standardiser, traits


def _from_paths(paths: Paths, problem: Problem, settings: Settings) -> TrainingSet:
    n_missing = np.isnan(paths.observations).sum()
    if n_missing or len(paths) < MIN_PATHS:
        raise ValueError(
            f"XMC learns from at least {MIN_PATHS} paths with no missing cell; "
            f"thousands are better. Got {len(paths)}, with {n_missing} NaN."
        )
    states = paths.states.swapaxes(0, 1)
    observations = paths.observations.swapaxes(0, 1)
    may_pool = paths.time_invariant and settings.may_pool
    standardiser, traits = _inspect(
        (states, observations), problem.target, may_pool, problem.process
    )
    n_steps = len(states) - traits.lookahead
    source = GivenPaths(standardiser(states, observations, n_steps), standardiser)
    return TrainingSet(source, traits, n_steps, len(paths), problem.process, problem.dt)


def _from_simulator(
    simulator: Simulator, problem: Problem, settings: Settings, workers: Workers
) -> TrainingSet:
    may_pool = simulator.time_invariant and settings.may_pool
    length = min(settings.n_steps, DEFAULT_STEPS) if may_pool else settings.n_steps
    standardiser, traits = _pilot(simulator, length, problem.target, may_pool)
    source = SimulatedPaths(simulator, standardiser, workers)
    n_paths = settings.n_paths or DEFAULT_PATHS
    data = TrainingSet(
        source, traits, settings.n_steps, n_paths, problem.process, problem.dt
    )
    if data.time_invariant:
        data = data.resized(_pooled_length(data, settings), n_paths)
    if settings.n_paths is None:
        data = data.resized(data.n_steps, _affordable_paths(data))
    return data


def _pilot(
    simulator: Simulator, n_steps: int, target: Target, may_pool: bool
) -> tuple[Standardiser, Traits]:
    if simulator.inputs is None:
        paths = simulator(n_steps, _PILOT_BATCH, _PILOT_PATHS)
        return _inspect(paths, target, may_pool, simulator.process)
    size = _PILOT_PATHS // _PILOT_RUNS
    runs = [simulator(n_steps, _PILOT_BATCH + i, size) for i in range(_PILOT_RUNS)]
    states, observations = (np.hstack(parts) for parts in zip(*runs, strict=True))
    standardiser, _ = _inspect(
        (states, observations), target, may_pool, simulator.process
    )
    # Moving inputs would hide whether the states settle of their own accord.
    steady = replace(simulator, inputs=simulator.inputs.held_constant())
    paths = steady(n_steps, _PILOT_BATCH, _PILOT_PATHS)
    return standardiser, _inspect(paths, target, may_pool, simulator.process)[1]


def _pooled_length(data: TrainingSet, settings: Settings) -> int:
    """Return the length for a time-invariant model, which needs only short paths."""
    if data.traits.nonstationary and not is_only_linear(data, settings):
        # Only least squares extrapolate to where such a state gets later on.
        n_steps = min(data.n_steps, MAX_POOLED_STEPS)
    else:
        affordable = int(VALUE_BUDGET / (data.n_paths * data.standardiser.width))
        n_steps = min(data.n_steps, DEFAULT_STEPS, max(affordable, _MIN_BUDGET_STEPS))
    span = (settings.window or 1) + max(-settings.lead, 0)
    with_room = span + span // 3 + _SPARE_STEPS
    return max(n_steps, with_room, (settings.steady_state or 0) + span)


def _affordable_paths(data: TrainingSet) -> int:
    affordable = VALUE_BUDGET / (data.n_steps * data.standardiser.width)
    if data.time_invariant and data.n_steps > _LONG_STEPS:
        affordable /= _LONG_BUDGET_DIVISOR
    return int(min(data.n_paths, max(affordable, _MIN_BUDGET_PATHS)))

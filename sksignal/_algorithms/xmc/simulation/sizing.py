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
    PILOT_BATCH,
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

#: The most values that are simulated at the default size, which take 1.3 GB in float32.
VALUE_BUDGET = 3.2e8
#: The longest paths of a time-invariant model, whatever the length of the series.
MAX_POOLED_STEPS = 1000
#: The budget never cuts the length and the number of the paths below these, which leave
#: room for a short window and enough rows to regress on.
_MIN_BUDGET_STEPS = 16
_MIN_BUDGET_PATHS = 5000
#: Pooled paths longer than this give so many rows each that they get only a fraction of
#: the budget.
_LONG_STEPS = 200
_LONG_BUDGET_DIVISOR = 8
#: To leave times to pool over, paths are longer than the window by a third of its
#: length plus this many rows.
_SPARE_STEPS = 4
#: A small pilot sample sets the scales and the traits.
_PILOT_PATHS = 500
#: If the model has inputs, the pilot's paths are divided among this many runs of them.
_PILOT_RUNS = 20


class Problem(NamedTuple):
    """What is to be learned, and from what.

    Attributes
    ----------
    paths : Simulator or Paths
        What draws the paths, or the paths themselves.
    target : callable, list of int or None
        What is estimated in place of all the states.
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


def is_linear_gaussian(data: TrainingSet) -> bool:
    """Tell whether the targets and the observations are known to be jointly Gaussian."""
    if data.process is None or callable(data.standardiser.target):
        return False
    # Past observations may enter a linear law's matrices in any way.
    return not (data.process.n_lags or nonlinear_part(data.process))


def is_only_linear(data: TrainingSet, settings: Settings) -> bool:
    """Tell whether least squares are asked for, or are known to be optimal."""
    if settings.learner == "auto":
        return is_linear_gaussian(data)
    return bool(settings.learner == "linear")


def lengthened(data: TrainingSet, settings: Settings) -> TrainingSet:
    """Return a training set of paths twice as long.

    They are half as many, unless the user set their number and memory allows it.
    """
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
    """Return the scales and the traits of raw ``paths``, the states and observations."""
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
    """Return the training set of paths that the user gave."""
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
    """Return a training set of simulated paths, sized to the model and the budget."""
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
    """Simulate a few paths, and return their scales and traits."""
    if simulator.inputs is None:
        paths = simulator(n_steps, PILOT_BATCH, _PILOT_PATHS)
        return _inspect(paths, target, may_pool, simulator.process)
    size = _PILOT_PATHS // _PILOT_RUNS
    runs = [simulator(n_steps, PILOT_BATCH + i, size) for i in range(_PILOT_RUNS)]
    states, observations = (np.hstack(parts) for parts in zip(*runs, strict=True))
    standardiser, _ = _inspect(
        (states, observations), target, may_pool, simulator.process
    )
    # Varying inputs would hide whether the states are stationary.
    steady = replace(simulator, inputs=simulator.inputs.held_constant())
    paths = steady(n_steps, PILOT_BATCH, _PILOT_PATHS)
    _, traits = _inspect(paths, target, may_pool, simulator.process)
    return standardiser, traits


def _pooled_length(data: TrainingSet, settings: Settings) -> int:
    """Return the length of the paths of a time-invariant model, which can be short."""
    if data.traits.nonstationary and not is_only_linear(data, settings):
        # Nonlinear learners cannot extrapolate, so the paths must spread as far as the
        # series may.
        n_steps = min(data.n_steps, MAX_POOLED_STEPS)
    else:
        affordable = int(VALUE_BUDGET / (data.n_paths * data.standardiser.width))
        n_steps = min(data.n_steps, DEFAULT_STEPS, max(affordable, _MIN_BUDGET_STEPS))
    span = (settings.window or 1) + max(-settings.lead, 0)
    with_room = span + span // 3 + _SPARE_STEPS
    return max(n_steps, with_room, (settings.steady_state or 0) + span)


def _affordable_paths(data: TrainingSet) -> int:
    """Return the number of paths that the budget of values allows."""
    affordable = VALUE_BUDGET / (data.n_steps * data.standardiser.width)
    if data.time_invariant and data.n_steps > _LONG_STEPS:
        affordable /= _LONG_BUDGET_DIVISOR
    return int(min(data.n_paths, max(affordable, _MIN_BUDGET_PATHS)))

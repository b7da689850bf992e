"""Fitting XMC: sizing the sample, and racing the learners on the validation paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine
from sksignal._algorithms.xmc.chain import ChainEngine
from sksignal._algorithms.xmc.design import MOST_ROWS
from sksignal._algorithms.xmc.sample import Sample, Simulation, Target
from sksignal._algorithms.xmc.screening import MOST_COLUMNS
from sksignal._algorithms.xmc.selection import TRIAL_ROWS, Trials
from sksignal._algorithms.xmc.windowed import WindowedEngine
from sksignal._algorithms.xmc.windows import Window
from sksignal._core.system import nonlinear_part
from sksignal._utils.errors import warn
from sksignal._utils.workers import Workers
from sksignal.learners import Boosting, Learner, Network

_DEFAULT_STEPS, _DEFAULT_PATHS = 100, 100_000
_LONGEST_POOLED = 1000
#: The values simulated when the size is left to the defaults: 1.3 GB in float32.
_BUDGET = 3.2e8
_CHAIN_STATES, _CHAIN_COLUMNS = 4, 12


@dataclass(frozen=True)
class Settings:
    """An estimator's checked arguments. ``learner`` is a name or a ``Learner``."""

    learner: Any
    window: int | None
    lead: int
    steady_state: int | None
    tune: int
    n_paths: int | None
    n_steps: int
    seed: int
    pooled: bool


class Entry(NamedTuple):
    """A learner's best showing; ``learner`` is None for least squares and the chain."""

    name: str
    learner: Any
    window: int | None
    loss: float


class Trained(NamedTuple):
    """The engine, what was chosen, and every learner that was tried."""

    engine: Engine
    sample: Sample
    choice: Entry
    steady_state: int | None
    entries: list[Entry]


def simulated_sample(
    simulation: Simulation, target: Target, settings: Settings, workers: Workers
) -> Sample:
    """Size the sample: a model that is the same at all times needs only short paths."""
    invariant = simulation.process.time_invariant and settings.pooled
    n_steps = settings.n_steps
    pilot = simulation(
        min(n_steps, _DEFAULT_STEPS) if invariant else n_steps, 2**31, 500
    )
    sample = Sample.from_pilot(*pilot, simulation, target, invariant, workers)
    n_paths, invariant = settings.n_paths or _DEFAULT_PATHS, sample.invariant
    if invariant:
        # Only least squares extrapolates to where a wandering state gets later on.
        far = sample.wanders and not _only_linear(sample, settings)
        n_steps = min(n_steps, _LONGEST_POOLED if far else _DEFAULT_STEPS)
        if not far:
            n_steps = min(n_steps, max(int(_BUDGET / (n_paths * sample.width)), 16))
        needed = (settings.window or 1) + max(-settings.lead, 0)
        n_steps = max(
            n_steps, 4 * needed // 3 + 4, (settings.steady_state or 0) + needed
        )
    if settings.n_paths is None:
        budget = _BUDGET / (n_steps * sample.width)
        n_paths = int(
            min(n_paths, max(budget / (8 if n_steps > 200 and invariant else 1), 5000))
        )
    return sample.resized(n_steps, n_paths)


def _only_linear(sample: Sample, settings: Settings) -> bool:
    """Tell whether least squares is asked for, or is known to be the best there is."""
    if settings.learner != "auto":
        return bool(settings.learner == "linear")
    process = sample.simulation and sample.simulation.process
    return bool(process and not callable(sample.target) and not nonlinear_part(process))


def train(sample: Sample, settings: Settings, linear: bool) -> Trained:
    """Choose what ``settings`` leave open. ``linear`` says that the model is so.

    The engine fits its regressions when it is prepared, or else when first run.
    """
    trials = Trials(sample, settings.lead, settings.seed)
    chain, learner, size = None, settings.learner, settings.window
    if learner == "chain":
        chain = ChainEngine.fit(sample, settings.lead, settings.seed)
        entries = [Entry("chain", None, None, np.nan)]
    elif isinstance(learner, Learner):
        size = size or trials.learned_window(learner)
        entries = [Entry(type(learner).__name__.lower(), learner, size, np.nan)]
    else:
        only = learner == "linear" or (linear and not callable(sample.target))
        if size is None:
            size = trials.linear_window()
            while only and _can_lengthen(trials, size):
                longer = trials.sample.resized(
                    2 * trials.sample.n_steps, max(trials.sample.n_paths // 2, 20)
                )
                trials = Trials(longer, settings.lead, settings.seed)
                size = trials.linear_window()
        entries = [Entry("linear", None, size, trials.linear_loss(size))]
        if only and settings.window is None and _is_cut_short(trials, entries[0]):
            warn(
                f"The error still falls at the longest window that fits, {size} rows, so "
                "older rows are being ignored. Raise n_steps and n_paths, or use the "
                "Kalman methods."
            )
        if not only:
            chain, entries = _race(trials, settings, entries[0])

    sample = trials.sample
    # Least squares extrapolates and costs least, so it wins a tie.
    choice = min(entries, key=lambda e: e.loss * (0.997 if e.name == "linear" else 1))
    if chain is not None and choice.name == "chain":
        return Trained(chain, sample, choice, 0 if sample.invariant else None, entries)
    learner, size = choice.learner, choice.window or 1
    if settings.tune:
        learner, size = trials.tuned(learner, settings.window, settings.tune)
    window, start = Window(size, settings.lead), None
    if sample.invariant and settings.steady_state is None:
        start = trials.steady_state(learner, size)
    elif sample.invariant:
        start = max(settings.steady_state or 0, -int(window.usual[0]))
    engine = WindowedEngine(sample, learner, window, start, settings.seed)
    return Trained(
        engine, sample, choice._replace(learner=learner, window=size), start, entries
    )


def _can_lengthen(trials: Trials, size: int) -> bool:
    sample = trials.sample
    cramped = size > 0.8 * trials.largest and sample.n_steps < _LONGEST_POOLED // 2
    return bool(
        cramped and sample.invariant and sample.simulation and sample.n_paths >= 10_000
    )


def _is_cut_short(trials: Trials, best: Entry) -> bool:
    size = best.window or 1
    return bool(
        trials.sample.invariant
        and size >= max(0.8 * trials.largest, 12)
        and best.loss < 0.9 * trials.linear_loss(2 * size // 3)
    )


def _race(
    trials: Trials, settings: Settings, linear: Entry
) -> tuple[ChainEngine | None, list[Entry]]:
    """Try each learner cheaply, and give more rows only to those that could still win."""
    sample, entries, chain, settled = trials.sample, [linear], None, False
    small = (
        sample.dim("markov") <= _CHAIN_STATES
        and sample.n_observations <= _CHAIN_COLUMNS
    )
    if settings.window is None and small:
        chain = ChainEngine.fit(sample, settings.lead, settings.seed)
        loss, expected = trials.engine_loss(chain)
        entries.append(Entry("chain", None, None, loss))
        if (
            chain.cells.points.ndim > 1
            and chain.chain(0).targets.variance.any(axis=0).all()
        ):
            chain.calibration = np.sqrt(loss / expected)
        settled = loss < linear.loss and _is_resolved(chain, loss, expected)

    size = settings.window or trials.learned_window(Network())
    # Under screening each target has a network of its own, on few columns.
    network = (
        Network(hidden=(32, 32)) if sample.n_observations > MOST_COLUMNS else Network()
    )
    for learner in (network, Boosting()):
        n_rows = TRIAL_ROWS
        most = min(learner._rows_per_path * sample.n_paths, MOST_ROWS)
        loss, gain = trials.loss(learner, size, n_rows), np.inf
        while not settled and 2 * n_rows < most:
            best = min(entry.loss for entry in entries)
            # Each fivefold gain in rows is taken to gain less than the one before.
            hope = loss - min(gain, 0.3 * loss)
            pointless = min(loss, best) > 0.99 * linear.loss and n_rows > TRIAL_ROWS
            if hope > best or pointless or (loss < best and n_rows > TRIAL_ROWS):
                break
            n_rows = int(min(5 * n_rows, most))
            loss, before = trials.loss(learner, size, n_rows), loss
            gain = 0.7 * (before - loss)
        entries.append(Entry(type(learner).__name__.lower(), learner, size, loss))
        # Where the network has had its chance, trees seldom do better with more rows.
        settled = settled or isinstance(learner, Network)
    return chain, entries


def _is_resolved(chain: ChainEngine, loss: float, expected: float) -> bool:
    """Tell whether the chain is as good as exact: fine cells, and the error it expects."""
    sample, counted = chain.sample, chain.chain(0)
    process = sample.process
    if not (
        process
        and process.has_laws
        and sample.n_observations == 1
        and sample.target is None
    ):
        return False
    blur = counted.transitions.occupancy[-1] @ counted.targets.variance.mean(axis=1)
    return bool(blur < 0.01 * loss and 0.8 < loss / expected < 1.25)

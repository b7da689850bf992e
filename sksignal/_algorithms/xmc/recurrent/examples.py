"""The simulated rows that the network learns from, and the gaps that it is shown."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.covariates import Covariates, describe_times
from sksignal._algorithms.xmc.simulation.arrays import VALIDATION_SHARE, PathArrays
from sksignal._algorithms.xmc.simulation.scaling import Scale, Standardiser
from sksignal._algorithms.xmc.simulation.sources import Simulator
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import count_spacing
from sksignal._core.components import component_map
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

#: The paths of one task. Under inputs they share one run of them, so they are fewer.
_BATCH_PATHS = 2000
_BATCH_PATHS_UNDER_INPUTS = 80
_MIN_RUNS = 10
#: Batches are numbered from here, clear of those on which learners are compared.
_FIRST_BATCH = 2**30
#: A path loses cells at a rate drawn evenly from this range and cut at zero, so that a
#: third of the paths lose none.
_GAP_RATES = (-0.25, 0.5)
#: The chances that a path loses whole rows rather than single cells, that it loses a run
#: of rows, which teaches forecasts, and that a column loses a run of its own.
_WHOLE_ROWS_CHANCE = 0.2
_RUN_CHANCE = 0.25
_COLUMN_RUN_CHANCE = 0.08


class Block(NamedTuple):
    """Standardised paths, each array of shape (n_steps, n_paths, dim).

    Attributes
    ----------
    values : ndarray
        The responses: the targets, a fresh draw of the observations, any components.
    signals : ndarray
        The same, with E[y_t | x_t] in place of that draw.
    """

    states: Array
    observations: Array
    covariates: Array
    values: Array
    signals: Array

    @property
    def n_paths(self) -> int:
        """The number of paths."""
        return self.states.shape[1]

    def take(self, paths: Array) -> "Block":
        """Return some of the paths."""
        return Block(*(array.take(paths, axis=1) for array in self))


@dataclass(frozen=True)
class Responses:
    """Where each subject lies among the responses, and their units.

    Attributes
    ----------
    spacing : ndarray of shape (n_responses,)
        The standardised spacing of each column of whole numbers; 0 for the others.
    bounds : ndarray of shape (2, n_responses)
        Their standardised limits, which are infinite where none is known.
    redrawn : bool
        Whether the observations could be drawn afresh. If not, the network learns them
        only where it does not see them.
    """

    n_targets: int
    n_observations: int
    scale: Scale
    spacing: Array
    bounds: Array
    redrawn: bool

    @cached_property
    def is_bounded(self) -> bool:
        """Whether any column has a limit."""
        return bool(np.isfinite(self.bounds).any())

    def columns(self, of: str) -> slice:
        """Return the columns of "states", "observations" or "components"."""
        if of == "states":
            return slice(0, self.n_targets)
        stop = self.n_targets + self.n_observations
        if of == "observations":
            return slice(self.n_targets, stop)
        return slice(stop, len(self.spacing))

    def snapped(self, z: Array, of: str) -> Array:
        """Move standardised values (..., k) to the nearest that can occur."""
        columns = self.columns(of)
        scale = self.scale.take(columns)
        whole = scale.apply(scale.undo(z).round())
        return np.where(self.spacing[columns] > 0, whole, z).clip(
            *self.bounds[:, columns]
        )


class Examples(NamedTuple):
    """Paths to train on, and paths to validate on."""

    training: Block
    validation: Block
    covariates: Covariates
    responses: Responses


def draw_examples(data: TrainingSet, n_rows: int, workers: Workers) -> Examples:
    """Simulate paths with at most about ``n_rows`` rows in all, or take the given ones."""
    simulator, standardiser = data.simulator, data.standardiser
    covariates = Covariates.of(data.inputs)
    if simulator is None:
        rows = Rows(np.empty((data.n_steps, 0)), 0, np.full(data.n_steps, data.dt))
        rng = np.random.default_rng(0)
        block = _block(data.paths(), rows, data.process, standardiser, covariates, rng)
    else:
        block = _simulated(data, simulator, covariates, n_rows, workers)
    block, responses = _with_responses(block, data)
    if not data.time_invariant:
        times = describe_times(block.states, block.observations)
        covariates = replace(covariates, times=times)
        shape = len(times), block.n_paths, times.shape[1]
        parts = [block.covariates, np.broadcast_to(times[:, None], shape)]
        block = block._replace(covariates=np.concatenate(parts, 2, dtype=np.float32))
    cut = block.n_paths - int(np.ceil(VALIDATION_SHARE * block.n_paths))
    training, validation = (
        Block(*(array[:, part] for array in block))
        for part in (slice(cut), slice(cut, None))
    )
    # Taking paths is fast only from contiguous arrays.
    training = Block(*map(np.ascontiguousarray, training))
    validation = Block(*map(np.ascontiguousarray, validation))
    return Examples(training, validation, covariates, responses)


def _simulated(
    data: TrainingSet,
    simulator: Simulator,
    covariates: Covariates,
    n_rows: int,
    workers: Workers,
) -> Block:
    # A model that changes with time gets some rows beyond the series, for forecasts.
    n_steps = data.n_steps if data.time_invariant else data.length_for(data.n_steps + 1)
    n_paths = min(data.n_paths, max(n_rows // n_steps, _BATCH_PATHS))
    n_values = 8.0 * n_steps * n_paths * data.standardiser.width
    n_bytes = n_values * data.standardiser.dtype.itemsize
    check_memory(n_bytes, "The simulated paths", "Lower n_paths or n_steps.")
    size = _BATCH_PATHS
    if simulator.inputs is not None:
        size = min(_BATCH_PATHS_UNDER_INPUTS, n_paths // _MIN_RUNS)
    tasks = [
        (_FIRST_BATCH + i, min(size, n_paths - start))
        for i, start in enumerate(range(0, n_paths, size))
    ]
    draw = partial(
        _draw_block,
        simulator,
        data.standardiser,
        covariates,
        (n_steps, data.traits.lookahead),
    )
    blocks = list(workers.map(draw, tasks, len(tasks), "Simulating"))
    block = Block(
        *(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True))
    )
    simulator.warn_of_dropped(n_paths - block.n_paths, n_paths, n_steps)
    return block


def _draw_block(
    simulator: Simulator,
    standardiser: Standardiser,
    covariates: Covariates,
    lengths: tuple[int, int],
    batch: int,
    n_paths: int,
) -> Block:
    n_steps, lookahead = lengths
    paths = standardiser(*simulator(n_steps + lookahead, batch, n_paths), n_steps)
    rows = simulator.rows(n_steps + lookahead, batch)[:n_steps]
    rng = make_rng(simulator.seed, "redrawn", batch)
    return _block(paths, rows, simulator.process, standardiser, covariates, rng)


def _can_redraw(process: Process | None) -> bool:
    return process is not None and process.has_laws


def _block(
    paths: PathArrays,
    rows: Rows,
    process: Process | None,
    standardiser: Standardiser,
    covariates: Covariates,
    rng: np.random.Generator,
) -> Block:
    """Add covariates and responses to paths. Components are left in their own units."""
    x = standardiser.states.undo(paths.states)
    draws = means = paths.observations
    components = np.empty((*x.shape[:2], 0))
    if process is not None and _can_redraw(process):
        y = standardiser.observations.undo(paths.observations)
        draws, means = map(
            standardiser.observations.apply, _redrawn(process, x, y, rows, rng)
        )
        if shortcut(process.model, "components") is not None:
            matrix, offset, _ = component_map(process, rows)
            components = x @ matrix.swapaxes(1, 2) + offset[:, None]
    dtype = float if components.size else standardiser.dtype
    values, signals = (
        np.concatenate([paths.targets, observed, components], axis=2, dtype=dtype)
        for observed in (draws, means)
    )
    shared = covariates.at(rows).astype(standardiser.dtype)[:, None]
    return Block(
        paths.states, paths.observations, shared.repeat(x.shape[1], 1), values, signals
    )


def _redrawn(
    process: Process, x: Array, y: Array, rows: Rows, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a fresh draw of each y_t, and its mean where the law has one."""
    shape = y.shape
    if process.is_same_at_every_row("observation"):
        x = x.reshape(1, -1, x.shape[2])
    draws = np.empty((*x.shape[:2], shape[2]))
    means = np.empty_like(draws)
    with np.errstate(all="ignore"):
        for t, states in enumerate(x):
            step = rows.step(t)
            if process.n_lags:
                step = step.after(y[:t])
            law = process.observation(states, step)
            draws[t] = law.sample(rng, len(states))
            try:
                means[t] = law.mean
            except ValueError:
                means[t] = np.nan
    draws = np.where(np.isfinite(draws.reshape(shape)), draws.reshape(shape), y)
    return draws, np.where(
        np.isfinite(means.reshape(shape)), means.reshape(shape), draws
    )


def _with_responses(block: Block, data: TrainingSet) -> tuple[Block, Responses]:
    """Standardise the components, and find the columns that are whole or bounded."""
    scales = [data.standardiser.targets, data.standardiser.observations]
    n_targets, n_observations = (len(scale.unit) for scale in scales)
    components = np.s_[..., n_targets + n_observations :]
    if block.values[components].size:
        scales.append(Scale.of(block.values[components]))
        block.values[components] = scales[-1].apply(block.values[components])
        block.signals[components] = block.values[components]
    scale = Scale(*(np.concatenate(parts) for parts in zip(*scales, strict=True)))
    # All the times count, since a state may have died out by the last.
    pooled = (
        block.values[:, :_BATCH_PATHS].swapaxes(0, 1).reshape(1, -1, len(scale.unit))
    )
    pooled = pooled[:, :: pooled.shape[1] // _BATCH_PATHS + 1]
    spacing = count_spacing(PathArrays(pooled, pooled, pooled), scale)

    bounds = np.repeat([[-np.inf], [np.inf]], len(spacing), axis=1)
    for j in np.flatnonzero(spacing).tolist():
        extremes = np.array([block.values[..., j].min(), block.values[..., j].max()])
        lowest, highest = (scale.centre[j] + scale.unit[j] * extremes).round()
        # Whole numbers that never fell below 0 are counts, and never rose past 1 flags.
        bounds[:, j] = 0 if lowest >= 0 else -np.inf, 1 if highest == 1 else np.inf
    for j, support in enumerate(data.process.supports if data.process else ()):
        bounds[:, n_targets + j] = support.low, support.high
    bounds = (bounds - scale.centre) / scale.unit
    redrawn = _can_redraw(data.process)
    return block, Responses(n_targets, n_observations, scale, spacing, bounds, redrawn)


def with_gaps(observations: Array, rng: np.random.Generator) -> Array:
    """Return a copy of paths (n_steps, n_paths, p) with NaN in random cells and runs."""
    n_steps, n_paths, p = observations.shape

    def runs(width: int, chance: float) -> Array:
        """Flag runs whose lengths are even on a log scale, up to the whole path."""
        shape = n_paths, width
        length = (2 * n_steps) ** rng.random(shape) * (rng.random(shape) < chance)
        middle = rng.uniform(0, n_steps, shape)
        return np.abs(np.arange(n_steps)[:, None, None] - middle) < length / 2

    chances = rng.random(observations.shape, np.float32)
    whole_rows = rng.random(n_paths) < _WHOLE_ROWS_CHANCE
    chances[:, whole_rows] = chances[:, whole_rows, :1]
    missing = chances < rng.uniform(*_GAP_RATES, (n_paths, 1))
    missing |= runs(1, _RUN_CHANCE)
    if p > 1:
        missing |= runs(p, _COLUMN_RUN_CHANCE)
    return np.where(missing, np.nan, observations)

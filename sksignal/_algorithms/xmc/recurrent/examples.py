"""The simulated paths that the recurrent learner is trained on, and their random gaps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.recurrent.covariates import Covariates, describe_times
from sksignal._algorithms.xmc.simulation.arrays import VALIDATION_SHARE, PathArrays
from sksignal._algorithms.xmc.simulation.scaling import Scale, Standardiser
from sksignal._algorithms.xmc.simulation.sources import RECURRENT_BATCH, Simulator
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import is_whole
from sksignal._core.components import component_map
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

#: The number of paths in one task. The paths of a task share one run of inputs, so a
#: model with inputs gets smaller tasks, and at least ``_MIN_RUNS`` of them.
_BATCH_PATHS = 2000
_BATCH_PATHS_UNDER_INPUTS = 80
_MIN_RUNS = 10
#: With their responses, covariates and copies, paths take about this many times the
#: memory of their states and observations.
_WORKING_MEMORY = 8.0
#: About this many rows are searched for a fraction, to tell counts from real values.
_COUNT_ROWS = 2000
#: A path's rate of missing cells is uniform over this range and then clipped at zero,
#: so that a third of the paths have none.
_GAP_RATES = (-0.25, 0.5)
#: The chances that a path misses whole rows rather than single cells, that it misses a
#: run of rows (from which forecasts are learned), and that one column misses a run.
_WHOLE_ROWS_CHANCE = 0.2
_RUN_CHANCE = 0.25
_COLUMN_RUN_CHANCE = 0.08


class Block(NamedTuple):
    """Standardised paths, each array of shape (n_steps, n_paths, dim).

    Attributes
    ----------
    states, observations, covariates : ndarray
    values : ndarray
        The responses: the targets, a fresh draw of the observations, and any components.
    signals : ndarray
        The same with E[y_t | x_t] in place of that draw, from which the means are
        learned with less noise.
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
    """The layout, scales and bounds of the responses that the network predicts.

    Attributes
    ----------
    spacing : ndarray of shape (n_responses,)
        The standardised spacing of each column of whole numbers; 0 for the others.
    bounds : ndarray of shape (2, n_responses)
        The standardised lower and upper limits, which are infinite if unknown.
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
        """Round the counts among standardised values (..., k), and clip to the bounds."""
        columns = self.columns(of)
        scale = self.scale.take(columns)
        whole = scale.apply(scale.undo(z).round())
        low, high = self.bounds[:, columns]
        return np.where(self.spacing[columns] > 0, whole, z).clip(low, high)


class Examples(NamedTuple):
    """Paths to train on, and paths to validate on."""

    training: Block
    validation: Block
    covariates: Covariates
    responses: Responses


def draw_examples(data: TrainingSet, n_rows: int, workers: Workers) -> Examples:
    """Simulate paths with at most about ``n_rows`` rows in all, or take the given ones."""
    simulator = data.simulator
    standardiser = data.standardiser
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
    # Taking paths is fast only from contiguous arrays.
    training = Block(*(np.ascontiguousarray(array[:, :cut]) for array in block))
    validation = Block(*(np.ascontiguousarray(array[:, cut:]) for array in block))
    return Examples(training, validation, covariates, responses)


def _simulated(
    data: TrainingSet,
    simulator: Simulator,
    covariates: Covariates,
    n_rows: int,
    workers: Workers,
) -> Block:
    """Simulate paths of about ``n_rows`` rows in all, in batches on the workers."""
    # A model that changes with time gets some rows beyond the series, for forecasts.
    n_steps = data.n_steps if data.time_invariant else data.length_for(data.n_steps + 1)
    n_paths = min(data.n_paths, max(n_rows // n_steps, _BATCH_PATHS))
    n_values = _WORKING_MEMORY * n_steps * n_paths * data.standardiser.width
    n_bytes = n_values * data.standardiser.dtype.itemsize
    check_memory(n_bytes, "The simulated paths", "Lower n_paths or n_steps.")
    size = _BATCH_PATHS
    if simulator.inputs is not None:
        size = min(_BATCH_PATHS_UNDER_INPUTS, n_paths // _MIN_RUNS)
    tasks = [
        (RECURRENT_BATCH + i, min(size, n_paths - start))
        for i, start in enumerate(range(0, n_paths, size))
    ]
    draw = partial(
        _draw_block,
        simulator=simulator,
        standardiser=data.standardiser,
        covariates=covariates,
        n_steps=n_steps,
        lookahead=data.traits.lookahead,
    )
    blocks = list(workers.map(draw, tasks, len(tasks), "Simulating"))
    block = Block(
        *(np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True))
    )
    simulator.warn_of_dropped(n_paths - block.n_paths, n_paths, n_steps)
    return block


def _draw_block(
    batch: int,
    n_paths: int,
    *,
    simulator: Simulator,
    standardiser: Standardiser,
    covariates: Covariates,
    n_steps: int,
    lookahead: int,
) -> Block:
    """Simulate one batch, with ``lookahead`` further rows for the targets to read."""
    states, observations = simulator(n_steps + lookahead, batch, n_paths)
    paths = standardiser(states, observations, n_steps)
    rows = simulator.rows(n_steps + lookahead, batch)[:n_steps]
    rng = make_rng(simulator.seed, "redrawn", batch)
    return _block(paths, rows, simulator.process, standardiser, covariates, rng)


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
    if process is not None and process.has_laws:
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
    """Return a fresh draw of each y_t given x_t, and its mean; both shaped like ``y``.

    A draw that is not finite is replaced by ``y``, and a mean that is unknown or not
    finite by the draw.
    """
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
    draws, means = draws.reshape(shape), means.reshape(shape)
    draws = np.where(np.isfinite(draws), draws, y)
    return draws, np.where(np.isfinite(means), means, draws)


def _with_responses(block: Block, data: TrainingSet) -> tuple[Block, Responses]:
    """Standardise the components in place, and describe all the responses."""
    scales = [data.standardiser.targets, data.standardiser.observations]
    n_targets, n_observations = (len(scale.unit) for scale in scales)
    components = np.s_[..., n_targets + n_observations :]
    if block.values[components].size:
        scales.append(Scale.of(block.values[components]))
        block.values[components] = scales[-1].apply(block.values[components])
        block.signals[components] = block.values[components]
    scale = Scale(*(np.concatenate(parts) for parts in zip(*scales, strict=True)))
    spacing = is_whole(scale.undo(_rows_of_all_times(block.values))) / scale.unit

    bounds = np.repeat([[-np.inf], [np.inf]], len(spacing), axis=1)
    for j in np.flatnonzero(spacing).tolist():
        extremes = np.array([block.values[..., j].min(), block.values[..., j].max()])
        lowest, highest = (scale.centre[j] + scale.unit[j] * extremes).round()
        if lowest >= 0:  # A count.
            bounds[0, j] = 0
        if highest == 1:  # An indicator.
            bounds[1, j] = 1
    for j, support in enumerate(data.process.supports if data.process else ()):
        bounds[:, n_targets + j] = support.low, support.high
    bounds = (bounds - scale.centre) / scale.unit
    redrawn = data.process is not None and data.process.has_laws
    return block, Responses(n_targets, n_observations, scale, spacing, bounds, redrawn)


def _rows_of_all_times(values: Array) -> Array:
    """Return a sample of rows (n, k) from paths (n_steps, n_paths, k), over all times.

    One time would not do, since a state may start at a whole number, or die out.
    """
    rows = values[:, :_COUNT_ROWS].swapaxes(0, 1).reshape(-1, values.shape[2])
    stride = len(rows) // _COUNT_ROWS + 1
    # A stride that shares a factor with the paths' length would skip some times.
    while math.gcd(stride, len(values)) > 1:
        stride += 1
    return rows[::stride]


def with_gaps(observations: Array, rng: np.random.Generator) -> Array:
    """Return a copy of paths (n_steps, n_paths, p) with NaN in random cells and runs."""
    n_steps, n_paths, p = observations.shape

    def runs(width: int, chance: float) -> Array:
        """Flag runs whose lengths are uniform on a log scale, up to the whole path."""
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

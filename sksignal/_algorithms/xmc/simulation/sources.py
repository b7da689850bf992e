"""Where paths come from: a model's simulator, or the user."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._algorithms.xmc.simulation.scaling import Scale, Standardiser
from sksignal._core.diffuse import StandIn
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.simulation import draw_paths
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

#: A batch is one task of about this many values: 16 MB in float64. It has enough
#: paths to vectorise over, and few enough for the workers to share the load.
_BATCH_VALUES = 2_000_000
_MIN_BATCH, _MAX_BATCH = 500, 10_000
#: A batch is drawn in float64, and copied once when it is standardised.
_BYTES_PER_RAW_VALUE = 16.0
#: The memory that simulating needs, over that of its result: batches are in flight.
_WORKING_MEMORY = 1.5
#: Paths that take more memory are freed after each use, and drawn again from the seed.
_MAX_KEPT_BYTES = 3e8
#: If some paths of a batch overflowed, a path that ends this many robust standard
#: deviations out is dropped too. It is exploding, and would dominate a regression.
_EXPLODING = 1e3

# A batch's number sets its seed. The main paths are numbered from 0, and the batches
# for other purposes start at these numbers, so that their paths are independent.
#: The long paths that confirm the recurrent learner's steady state.
LONG_BATCH = 2**30 - 1
#: The paths that the recurrent learner is trained on.
RECURRENT_BATCH = 2**30
#: The pilot sample, which sets the scales.
PILOT_BATCH = 2**31
#: The paths on which the other learners are checked.
CHECK_BATCH = 2**31 + 7
#: Added to a batch's number, this gives the spare paths that replace exploded ones.
_SPARE_BATCH = 2**32


@dataclass(frozen=True)
class Simulator:
    """Draws batches of paths. A batch depends only on the seed and its own number.

    Attributes
    ----------
    diffuse : StandIn
        The wide law from which diffuse states start.
    inputs : Inputs or None
        Where there are inputs or uneven steps, each batch draws one run from these.
    """

    process: Process
    diffuse: StandIn
    dt: float
    seed: int
    inputs: Inputs | None = None
    _warned: set[str] = field(default_factory=set, init=False, compare=False)

    @property
    def time_invariant(self) -> bool:
        """Whether the laws are the same at all rows with the same inputs and step."""
        process = self.process
        if self.inputs is None or process.model.time_invariant is not None:
            return process.time_invariant
        return not any("t" in reads for reads in process.reads.values())

    def rows(self, n_steps: int, batch: int) -> Rows:
        """Return the time steps and the inputs that the paths of a batch share."""
        if self.inputs is None:
            return Rows(np.empty((n_steps, 0)), 0, np.full(n_steps, self.dt))
        return self.inputs.draw(n_steps, self.dt, make_rng(self.seed, "inputs", batch))

    def __call__(self, n_steps: int, batch: int, n_paths: int) -> tuple[Array, Array]:
        """Return states and observations of shape (n_steps, n, dim).

        ``n`` is ``n_paths``, less the rare paths that exploded.
        """
        width = self.process.n_states + self.process.n_observations
        n_bytes = _BYTES_PER_RAW_VALUE * n_steps * n_paths * width
        check_memory(n_bytes, "A batch of paths", "Lower n_steps.")
        rows = self.rows(n_steps, batch)
        if self.process.simulates_itself:
            seed = derive_seed(self.seed, "paths", batch)
            given = {} if rows.exog is None else {"exog": rows.exog}
            paths = self.process.model.simulate(n_steps, n_paths, seed, **given)
            return paths.states.swapaxes(0, 1), paths.observations.swapaxes(0, 1)
        rng = make_rng(self.seed, "paths", batch)
        drawn = draw_paths(
            self.process, rows, self.diffuse, rng, n_paths, drop_exploded=True
        )
        if self.process.time_invariant and not drawn.time_invariant:
            raise ValueError(
                f"{self.process.name} reads step.t at some states only, so it changes "
                "with time. Set time_invariant = False on the model."
            )
        if drawn.states.shape[1] == n_paths:
            return drawn.states, drawn.observations
        last = Scale.of(drawn.states[-1:]).apply(drawn.states[-1])
        sound = (np.abs(last) < _EXPLODING).all(axis=1)
        return drawn.states[:, sound], drawn.observations[:, sound]

    def warn_of_dropped(self, n_dropped: int, n_paths: int, n_steps: int) -> None:
        """Warn of the share of the paths that exploded, the first time that any do."""
        if n_dropped and "dropped" not in self._warned:
            self._warned.add("dropped")
            warn(
                f"{100 * n_dropped / n_paths:.2g}% of the paths of {self.process.name} "
                f"({n_dropped} of {n_paths}) exploded within {n_steps} rows and were "
                "dropped, so the estimates assume that the series does not. To keep "
                "them, bound the state in the transition, or take shorter steps."
            )


@dataclass(frozen=True)
class SimulatedPaths:
    """Paths of any size, which are drawn from the seed whenever they are not cached."""

    simulator: Simulator
    standardiser: Standardiser
    workers: Workers
    _drawn: Cache[tuple[int, int], PathArrays] = field(
        default_factory=partial(Cache, transient=True), init=False
    )

    def get(self, n_steps: int, n_paths: int, lookahead: int) -> PathArrays:
        """Return paths, whose targets may read ``lookahead`` rows past the last."""
        return self._drawn.get(
            (n_steps, n_paths), lambda: self._simulate(n_steps, n_paths, lookahead)
        )

    def retargeted(self, standardiser: Standardiser) -> "SimulatedPaths":
        """Return the same paths with another target."""
        return SimulatedPaths(self.simulator, standardiser, self.workers)

    def release(self) -> None:
        """Free the paths if they are large."""
        drawn = self._drawn.snapshot().values()
        held = sum(paths.states.nbytes + paths.observations.nbytes for paths in drawn)
        if held > _MAX_KEPT_BYTES:
            self._drawn.clear()

    def _simulate(self, n_steps: int, n_paths: int, lookahead: int) -> PathArrays:
        """Draw the paths in batches on the workers, and gather them."""
        dtype = self.standardiser.dtype
        per_path = n_steps * self.standardiser.width
        check_memory(
            _WORKING_MEMORY * per_path * n_paths * dtype.itemsize,
            "The simulated paths",
            "Lower n_paths or n_steps.",
        )
        size = int(np.clip(_BATCH_VALUES // per_path, _MIN_BATCH, _MAX_BATCH))
        starts = range(0, n_paths, size)
        tasks = (
            (n_steps, lookahead, batch, min(size, n_paths - start))
            for batch, start in enumerate(starts)
        )
        batches = self.workers.map(self._draw_batch, tasks, len(starts), "Simulating")

        def allocate(unit: Array) -> Array:
            return np.empty((n_steps, n_paths, len(unit)), dtype)

        states = allocate(self.standardiser.states.unit)
        observations = allocate(self.standardiser.observations.unit)
        targets = states
        if self.standardiser.target is not None:
            targets = allocate(self.standardiser.targets.unit)
        n_dropped = 0
        for start, (batch, n_exploded) in zip(starts, batches, strict=True):
            n_dropped += n_exploded
            states[:, start : start + size] = batch.states
            observations[:, start : start + size] = batch.observations
            if targets is not states:
                targets[:, start : start + size] = batch.targets
        self.simulator.warn_of_dropped(n_dropped, n_paths, n_steps)
        return PathArrays(states, observations, targets)

    def _draw_batch(
        self, n_steps: int, lookahead: int, batch: int, n_paths: int
    ) -> tuple[PathArrays, int]:
        """Return ``n_paths`` standardised paths, and how many had to be replaced."""
        length = n_steps + lookahead
        states, observations = self.simulator(length, batch, n_paths)
        n_exploded = n_paths - states.shape[1]
        while (n_short := n_paths - states.shape[1]) > 0:
            batch += _SPARE_BATCH
            x, y = self.simulator(length, batch, _MIN_BATCH)
            states = np.concatenate([states, x[:, :n_short]], axis=1)
            observations = np.concatenate([observations, y[:, :n_short]], axis=1)
        return self.standardiser(states, observations, n_steps), n_exploded


@dataclass(frozen=True)
class GivenPaths:
    """Paths that the user gave, which cannot be drawn again and so are kept.

    Attributes
    ----------
    new_target : bool
        Whether the ``standardiser`` has a target other than the one in ``arrays``.
    """

    arrays: PathArrays
    standardiser: Standardiser
    new_target: bool = False
    _retargeted: Cache[int, PathArrays] = field(
        default_factory=partial(Cache, transient=True), init=False
    )

    def get(self, n_steps: int, n_paths: int, lookahead: int) -> PathArrays:
        """Return the paths at their given size, whatever size is asked for."""
        if not self.new_target:
            return self.arrays
        return self._retargeted.get(n_steps, self._apply_new_target)

    def retargeted(self, standardiser: Standardiser) -> "GivenPaths":
        """Return the same paths with another target."""
        return GivenPaths(self.arrays, standardiser, new_target=True)

    def release(self) -> None:
        """Do nothing, since these paths could not be drawn again."""

    def _apply_new_target(self) -> PathArrays:
        states = self.standardiser.states.undo(self.arrays.states)
        observations = self.standardiser.observations.undo(self.arrays.observations)
        return self.standardiser(states, observations, self.arrays.n_steps)

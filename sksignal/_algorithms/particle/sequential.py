"""The pass over the rows that all filters with particles share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.particle.diffuse import GAUSSIAN_WIDTH, WIDTH, start_at
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.summaries import Summaries
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_constant, is_linear, matrices
from sksignal._utils.errors import RowError
from sksignal._utils.random import RowGenerators
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._gaussian import times
from sksignal.distributions._protocol import Affine, unchecked_normal


class Update(NamedTuple):
    """A row's swarm, log predictive density, and values for the diagnostics."""

    swarm: Particles
    log_density: float
    diagnostics: tuple[float, ...]


@dataclass
class SequentialFilter(Engine):
    """Holds one swarm, which is the carry. A subclass says how a row updates it.

    Each row has a generator of its own, so that a stream, a continued series and a
    rerun at other parameters all see the same random numbers.
    """

    process: Process
    n_particles: int
    seed: int

    #: The names of the diagnostics, and their values at a row with no update.
    diagnostics: ClassVar[dict[str, float]] = {}
    remedy: ClassVar[str] = "Raise n_particles."
    gaussian_update: ClassVar[bool] = False

    @abstractmethod
    def update(
        self, swarm: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Enter and observe a row; ``swarm`` is None at the first."""

    def settle(self, swarm: Particles, rng: np.random.Generator) -> Particles:
        """Return a weighted swarm in the form that ``update`` takes."""
        return swarm

    @cached_property
    def _constant_transition(self) -> Affine | None:
        rows = Rows(np.empty((1, 0)))
        if is_constant(self.process, "transition", rows) and is_linear(
            self.process, "transition"
        ):
            return Affine(*(a[0] for a in matrices(self.process, "transition", rows)))
        return None

    @property
    def _width(self) -> float:
        wide = self.gaussian_update and is_linear(self.process, "transition")
        return GAUSSIAN_WIDTH if wide else WIDTH

    def prior(self, x: Array | None, step: Step) -> Law:
        """Return the law of this row's states, given the particles ``x`` before."""
        if x is None:
            return self.process.initial()[0]
        if (linear := self._constant_transition) and step.dt == 1.0:
            mean = times(x, linear.matrix)
            mean += linear.offset
            return unchecked_normal(mean, linear.cov)
        return self.process.transition(x, step)

    def draw(
        self, swarm: Particles | None, step: Step, rng: np.random.Generator
    ) -> Particles:
        """Move the particles into a row, without observing it."""
        x = self.prior(swarm and swarm.x, step).sample(rng, self.n_particles)
        if swarm is None:
            return Particles.even(x)._replace(diffuse=bool(self.process.diffuse.any()))
        return swarm.moved(x)

    def updates(self, swarm: Particles | None, rows: Rows) -> Iterator[Update]:
        """Yield each row's update."""
        generators, observed = (
            RowGenerators(self.seed, "filter"),
            rows.observed.tolist(),
        )
        idle = tuple(self.diagnostics.values())
        for i, y in enumerate(rows.values):
            step, rng = rows.step(i), generators.at(rows.start + i)
            if not observed[i]:
                swarm = self.draw(swarm, step, rng)
                update = Update(swarm, 0.0, (swarm.effective_size, *idle))
            elif swarm.diffuse if swarm else self.process.diffuse.any():
                x = self.draw(swarm, step, rng).x
                swarm, log_density = start_at(
                    self.process, x, rows[i : i + 1], rng, self._width
                )
                update = Update(
                    self.settle(swarm, rng), log_density, (swarm.effective_size, *idle)
                )
            else:
                update = self.update(swarm, y, step, rng)
            swarm = update.swarm
            yield update

    def run(self, carry: Particles | None, rows: Rows, request: Request) -> Result:
        summaries, log = self.summaries(rows, request), Log(self, rows)
        generators, horizon = RowGenerators(self.seed, "report"), request.horizon

        def report(i: int, swarm: Particles | None, first: int) -> None:
            if first <= i:
                rng = generators.at(rows.start + i)
                for j in range(first, i + 1):
                    swarm = self.draw(swarm, rows.step(j), rng)
            assert swarm is not None
            self.summarise(summaries, rows, i, swarm, request)

        with np.errstate(all="ignore"):
            for i in range(min(horizon, len(rows))):
                report(i, carry, 0)
            for i, update in enumerate(self.updates(carry, rows)):
                log.add(i, update)
                if i + horizon < len(rows):
                    report(i + horizon, update.swarm, i + 1)
        return log.complete(summaries.result())

    def summaries(self, rows: Rows, request: Request) -> Summaries:
        """Return the empty summaries of a pass."""
        process = self.process
        dim = process.n_states if request.of == "states" else process.n_observations
        return Summaries(len(rows), dim, rows.start, request)

    def summarise(
        self,
        summaries: Summaries,
        rows: Rows,
        i: int,
        swarm: Particles,
        request: Request,
    ) -> None:
        """Add what is requested of the ``i``-th row's swarm."""
        if request.of == "states":
            summaries.add(i, swarm.x, swarm.weights)
            if swarm.diffuse:
                summaries.unknown(i, self.process.diffuse)
            return
        law = self.process.observation(swarm.x, rows.step(i))
        rng = RowGenerators(self.seed, "observe").at(rows.start + i)
        summaries.add_law(i, law, swarm.weights, rng)
        if swarm.diffuse:
            summaries.unknown(i, np.ones(self.process.n_observations, dtype=bool))

    def log_densities(self, rows: Rows) -> Array:
        """Return those of a whole series' rows, and nothing else."""
        with np.errstate(all="ignore"):
            return np.array([update.log_density for update in self.updates(None, rows)])


class Log:
    """Collects the likelihood and the diagnostics of a pass, and its last swarm."""

    def __init__(self, engine: SequentialFilter, rows: Rows) -> None:
        self.engine, self.start = engine, rows.start
        self.log_density = np.empty(len(rows))
        self.table = np.empty((len(rows), 1 + len(engine.diagnostics)))

    def add(self, i: int, update: Update) -> None:
        """Note the ``i``-th row's update."""
        self.last, self.log_density[i], self.table[i] = update

    def complete(self, result: Result) -> Result:
        """Return ``result`` with all that was noted, and a doubt if weights collapsed."""
        engine, sizes = self.engine, self.table[:, 0]
        result.log_density, result.carry = self.log_density, self.last
        names = ("effective_sample_size", *engine.diagnostics)
        result.diagnostics = dict(zip(names, self.table.T, strict=True))
        if (collapsed := sizes < min(3.0, engine.n_particles / 10)).any():
            i = int(collapsed.argmax())
            result.warning = RowError(
                self.start + i,
                f"the weights collapsed to an effective sample size of {sizes[i]:.1f} "
                f"out of {engine.n_particles}, so the estimates from there on are "
                f"unreliable. {engine.remedy}",
            )
        return result

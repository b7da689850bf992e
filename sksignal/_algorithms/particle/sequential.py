"""The pass over the rows that all filters with particles share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np

from sksignal._algorithms.base import UNIT_STEP, Engine, Request, Result, simulate_ahead
from sksignal._algorithms.particle.diffuse import (
    GAUSSIAN_WIDTH,
    WIDTH,
    arbitrary_start,
    start_at,
)
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.past import extend_past, own_step, reads_a_gap
from sksignal._algorithms.particle.record import PassRecord, Update
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.summaries import Summaries
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_constant, is_linear, matrices
from sksignal._utils.origin import is_built_in
from sksignal._utils.random import LaneGenerator, RowGenerators
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._gaussian import times
from sksignal.distributions._protocol import Affine, unchecked_normal

#: Particles with pasts of their own are resampled when their effective size is under
#: this share of their number. It is low because resampling them makes a continuous
#: likelihood jump.
_RESAMPLED_IN_GAP = 0.2


class WeightedDraws(Protocol):
    """What a summary needs of filtered or smoothed particles."""

    @property
    def x(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    @property
    def past(self) -> Array | None: ...


@dataclass
class SequentialFilter(Engine):
    """Carries one set of particles. A subclass says how a row updates it.

    Each row has a generator of its own, so that a stream, a continued series and a
    rerun at other parameters all see the same random numbers.

    ``lanes`` selects the vectorised normal draws of ``LaneGenerator``. It is False in a
    filter loaded from a file that was written with NumPy's own draws, so that what its
    results compute later agrees with what they already hold.
    """

    process: Process
    n_particles: int
    seed: int
    lanes: bool = field(default=True, kw_only=True)

    #: The names of the filter's own diagnostics, and their values with no update.
    diagnostics: ClassVar[dict[str, float]] = {}
    #: What to tell the user when the weights collapse.
    remedy: ClassVar[str] = "Raise n_particles."
    #: What to tell the user when the filter has lost the state.
    remedy_if_lost: ClassVar[str] = (
        "On many states with nearly Gaussian noise, use EnsembleKalmanFilter or "
        "UnscentedKalmanFilter. Otherwise raise n_particles, or the model's noise."
    )
    #: Whether the update moves particles to the data, so that none need start there.
    gaussian_update: ClassVar[bool] = False
    draws_past: ClassVar[bool] = True

    @abstractmethod
    def update(
        self, previous: Particles | None, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Predict a row and observe ``y``; ``previous`` is None at the first row."""

    def as_carry(self, particles: Particles, rng: np.random.Generator) -> Particles:
        """Return weighted particles in the form that ``update`` takes."""
        return particles.weightless_replaced()

    def prior(self, x: Array | None, step: Step) -> Law:
        """Return the law of this row's states, given the particles ``x`` before."""
        if x is None:
            return self.process.initial()[0]
        linear = self._constant_transition
        if linear is not None and step.dt == 1.0:
            mean = times(x, linear.matrix)
            mean += linear.offset
            return unchecked_normal(mean, linear.cov)
        return self.process.transition(x, step)

    @cached_property
    def _constant_transition(self) -> Affine | None:
        """The matrices of a transition that need not be called at each row."""
        # A user's transition is always called: no probe can show that it stays the
        # same at states and rows that the probe did not visit.
        if not is_built_in(self.process.model.transition):
            return None
        process = self.process
        if not is_constant(process, "transition", UNIT_STEP):
            return None
        if not is_linear(process, "transition"):
            return None
        stacks = matrices(process, "transition", UNIT_STEP)
        return Affine(*(stack[0] for stack in stacks))

    def predict(
        self, previous: Particles | None, step: Step, rng: np.random.Generator
    ) -> Particles:
        """Move the particles into a row, without observing it."""
        if previous is None:
            x = self.prior(None, step).sample(rng, self.n_particles)
            return replace(Particles.even(x), diffuse=bool(self.process.diffuse.any()))
        x = self.prior(previous.x, step).sample(rng, self.n_particles)
        return previous.moved(x)

    def _generators(self, purpose: str) -> LaneGenerator | RowGenerators:
        return (LaneGenerator if self.lanes else RowGenerators)(self.seed, purpose)

    def updates(self, particles: Particles | None, rows: Rows) -> Iterator[Update]:
        """Yield each row's update."""
        generators = self._generators("filter")
        observed = rows.observed.tolist()
        n_lags = self.process.n_lags
        starts_diffuse = self.process.diffuse.any()
        for i, y in enumerate(rows.values):
            step = rows.step(i)
            rng = generators.at(rows.start + i)
            if particles is not None and particles.past is not None:
                if reads_a_gap(self.process, step):
                    update = self._update_in_gap(particles, y, step, rng)
                    particles = update.particles
                    yield update
                    continue
                particles = self.as_carry(particles, rng)
            is_diffuse = starts_diffuse if particles is None else particles.diffuse
            if not observed[i]:
                predicted = self.predict(particles, step, rng)
                update = Update(predicted, 0.0, self._plain_diagnostics(predicted))
            elif is_diffuse:
                update = self._diffuse_update(particles, rows[i : i + 1], rng)
            else:
                update = self.update(particles, y, step, rng)
            if n_lags and np.isnan(y).any():
                update.particles = extend_past(
                    self.process, update.particles, y, step, rng
                )
            particles = update.particles
            yield update

    def ancestors_in_gap(
        self, particles: Particles, rng: np.random.Generator
    ) -> Array | None:
        """Return ancestors for particles that hold drawn cells, or None to keep them."""
        n = self.n_particles
        if particles.effective_size >= _RESAMPLED_IN_GAP * n:
            return None
        return resample("systematic", particles.weights, rng, n)

    def _update_in_gap(
        self, previous: Particles, y: Array, step: Step, rng: np.random.Generator
    ) -> Update:
        """Take a bootstrap step, in which each particle's laws read its own past.

        The filter's own update would separate the states from the cells drawn with them.
        """
        assert previous.past is not None
        n = self.n_particles
        log_density = 0.0
        step = step.after(previous.past[1:])
        is_observed = not np.isnan(y).all()
        ancestors = self.ancestors_in_gap(previous, rng) if is_observed else None
        if ancestors is not None:
            previous = Particles.even(previous.x[ancestors])
            step = step.of_paths(ancestors)
        elif previous.has_zeros:
            heaviest = previous.weights.argmax()
            step = step.of_paths(np.where(previous.weights > 0, np.arange(n), heaviest))
        particles = previous.moved(self.prior(previous.x, step).sample(rng, n))
        if is_observed:
            law = self.process.observation(particles.x, step)
            particles, log_density = Particles.weighted(
                particles.x, particles.log_weights + law.logpdf(y), step.t, ancestors
            )
            particles = particles.weightless_replaced()
        particles = extend_past(self.process, particles, y, step, rng)
        return Update(particles, log_density, self._plain_diagnostics(particles))

    def _predict_unseen(
        self, previous: Particles | None, step: Step, rng: np.random.Generator
    ) -> Particles:
        """Move the particles into a row that a horizon hides from later laws too."""
        if not self.process.n_lags:
            return self.predict(previous, step, rng)
        blank = np.full(self.process.n_observations, np.nan)
        if previous is not None and previous.past is not None:
            return self._update_in_gap(previous, blank, step, rng).particles
        particles = self.predict(previous, step, rng)
        if particles.diffuse:
            return particles
        return extend_past(self.process, particles, blank, step, rng)

    def _diffuse_update(
        self, previous: Particles | None, row: Rows, rng: np.random.Generator
    ) -> Update:
        """Start the diffuse states from the first observed ``row``."""
        x = self.predict(previous, row.step(0), rng).x
        can_start_wide = self.gaussian_update and is_linear(self.process, "transition")
        width = GAUSSIAN_WIDTH if can_start_wide else WIDTH
        particles, log_density = start_at(self.process, x, row, rng, width)
        diagnostics = self._plain_diagnostics(particles)
        warning = arbitrary_start(self.process, x, row)
        return Update(self.as_carry(particles, rng), log_density, diagnostics, warning)

    def _plain_diagnostics(self, particles: Particles) -> tuple[float, ...]:
        """Return the diagnostics of a row that the filter's own update did not take."""
        return (particles.effective_size, *self.diagnostics.values())

    def run(self, carry: Particles | None, rows: Rows, request: Request) -> Result:
        summaries = Summaries.of(self.process, rows, request)
        record = PassRecord(self, carry, rows)
        horizon = request.horizon
        n_rows = len(rows)
        is_filtered_state = request.of == "states" and not horizon
        generators = self._generators("report") if horizon else None

        def report(i: int, particles: Particles | None, first_unseen: int) -> None:
            """Summarise row ``i``, predicting through the rows from ``first_unseen``."""
            if first_unseen <= i:
                assert generators is not None
                rng = generators.at(rows.start + i)
                for j in range(first_unseen, i + 1):
                    particles = self._predict_unseen(particles, rows.step(j), rng)
            assert particles is not None
            self.summarise(
                summaries, rows, i, particles, request, diffuse=particles.diffuse
            )

        with np.errstate(all="ignore"):
            for i in range(min(horizon, len(rows))):
                report(i, carry, first_unseen=0)
            for i, update in enumerate(self.updates(carry, rows)):
                record.add(i, update)
                if is_filtered_state and not update.particles.diffuse:
                    summaries.add(i, update.particles.x, update.particles.weights)
                elif i + horizon < n_rows:
                    report(i + horizon, update.particles, first_unseen=i + 1)
        return record.complete(summaries.result())

    def draw_ahead(
        self,
        carry: Particles | None,
        rows: Rows,
        rng: np.random.Generator,
        n_draws: int,
    ) -> Array:
        if carry is None:
            x = self.process.initial()[0].sample(rng, n_draws)
            return simulate_ahead(self.process, x, rows, rng)
        chosen = rng.choice(len(carry.x), n_draws, p=carry.weights)
        past = None if carry.past is None else carry.past[1:, chosen]
        return simulate_ahead(self.process, carry.x[chosen], rows, rng, past)

    def summarise(
        self,
        summaries: Summaries,
        rows: Rows,
        i: int,
        particles: WeightedDraws,
        request: Request,
        *,
        diffuse: bool,
    ) -> None:
        """Add what is requested of the ``i``-th row's particles."""
        if request.of != "observations":
            flags = self.process.diffuse if diffuse else None
            summaries.add_states(i, particles.x, particles.weights, flags)
            return
        step = own_step(rows.step(i), particles.past)
        law = self.process.observation(particles.x, step)
        rng = RowGenerators(self.seed, "observe").at(rows.start + i)
        summaries.add_law(i, law, particles.weights, rng)
        if diffuse:
            summaries.unknown(i, np.ones(self.process.n_observations, dtype=bool))

    def log_densities(self, rows: Rows) -> Array:
        """Return the log predictive density of each row of a whole series."""
        with np.errstate(all="ignore"):
            return np.array([update.log_density for update in self.updates(None, rows)])

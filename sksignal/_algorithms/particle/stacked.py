"""The bootstrap filter on many series, whose particles the model sees as one array.

Every series has the same random numbers at a row, alone or not. So the noise is drawn
once and repeated, and each result is exactly that of a pass of its own.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from joblib.parallel import get_active_backend

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.particle.particles import Parents, Particles
from sksignal._algorithms.particle.record import PassRecord, Recorded, Update
from sksignal._algorithms.summaries import Summaries
from sksignal._core.rows import Rows, Step
from sksignal._utils.origin import is_built_in
from sksignal._utils.random import LaneGenerator
from sksignal._utils.typing import Array
from sksignal.distributions import Law, MultivariateNormal, Normal
from sksignal.distributions._base import Elementwise
from sksignal.distributions._protocol import is_plain

#: A stack holds at most this many particles, so that its arrays stay in a core's cache.
_STACK_SIZE = 16_000
#: With fewer series than this in a stack, too few calls are saved to pay for the copies.
_LEAST_SERIES = 4

Series = tuple[Particles | None, Rows]


class Bootstrap(Recorded, Protocol):
    """The steps of the bootstrap filter."""

    def select(self, particles: Particles, rng: np.random.Generator) -> Parents: ...

    def prior(self, x: Array | None, step: Step) -> Law: ...

    def updates(self, particles: Particles | None, rows: Rows) -> Iterator[Update]: ...


def run_stacked(
    engine: Bootstrap, series: Sequence[Series], request: Request
) -> list[Result] | None:
    """Return each series' result, or None if they had better be run one by one."""
    process = engine.process
    # A product of matrices may round differently in a taller array.
    is_scalar = process.n_states == process.n_observations == 1
    if not is_scalar or process.n_lags or request.horizon or request.of != "states":
        return None
    if not getattr(get_active_backend(prefer="threads")[0], "uses_threads", False):
        return None  # The user has set up processes or a cluster for the series.
    stacks = _stacks(series, max(_STACK_SIZE // engine.n_particles, 1))
    if len(series) < _LEAST_SERIES * len(stacks):
        return None
    results: dict[int, Result] = {}
    try:
        with np.errstate(all="ignore"):
            for stack in stacks:
                found = _run(engine, [series[k] for k in stack], request)
                results.update(zip(stack, found, strict=True))
    except ValueError:
        # A law cannot be stacked, or a series is at fault and its own pass will name it.
        return None
    return [results[k] for k in range(len(series))]


def _stacks(series: Sequence[Series], size: int) -> list[list[int]]:
    """Return the positions of the series, in groups whose rows have the same steps."""
    groups: dict[Any, list[int]] = defaultdict(list)
    for k, (_, rows) in enumerate(series):
        steps = (None if a is None else a.tobytes() for a in (rows.dt, rows.exog))
        groups[rows.start, *steps].append(k)
    return [
        group[first : first + size]
        for group in groups.values()
        for first in range(0, len(group), size)
    ]


def _run(engine: Bootstrap, series: list[Series], request: Request) -> list[Result]:
    """Pass over one stack. A first, diffuse or missing row is updated on its own."""
    records = [PassRecord(engine, carry, rows) for carry, rows in series]
    summaries = [Summaries.of(engine.process, rows, request) for _, rows in series]
    longest = max((rows for _, rows in series), key=len)
    rng = LaneGenerator(engine.seed, "filter")
    for i in range(len(longest)):
        updates: dict[int, Update] = {}
        together: dict[int, Particles] = {}
        for k, record in enumerate(records):
            if i >= len(record.observed):
                continue
            last = record.last
            if last is not None and not last.diffuse and record.observed[i]:
                together[k] = last
            else:
                updates[k] = next(engine.updates(last, record.rows[i : i + 1]))
        if together:
            y = np.array([records[k].rows.values[i] for k in together])
            found = _update(engine, list(together.values()), y, longest.step(i), rng)
            updates.update(zip(together, found, strict=True))
        for k, update in updates.items():
            records[k].add(i, update)
            particles = update.particles
            flags = engine.process.diffuse if particles.diffuse else None
            summaries[k].add_states(i, particles.x, particles.weights, flags)
    return [r.complete(s.result()) for r, s in zip(records, summaries, strict=True)]


def _update(
    engine: Bootstrap,
    previous: list[Particles],
    y: Array,
    step: Step,
    rng: LaneGenerator,
) -> Iterator[Update]:
    """Take a bootstrap step in each series, given their rows ``y`` (n_series, 1)."""
    n = engine.n_particles
    t = step.t
    parents = []
    rng.at(t)
    for particles in previous:
        parents.append(engine.select(particles, rng))
        if parents[-1].ancestors is not None:
            rng.at(t)  # Restart, so that the next series gets the same numbers.

    transition = engine.prior(np.concatenate([p.x for p in parents]), step)
    if not (is_plain(transition, Normal) or is_plain(transition, MultivariateNormal)):
        raise ValueError("Only Gaussian noise can be shared.")
    x = transition.sample(rng.at(t, copies=len(y)), len(y) * n)
    children = x.reshape(len(y), n, 1)
    for k, own in enumerate(parents):
        if own.has_zeros:
            children[k] = own.weightless_replaced(children[k])

    observation = engine.process.observation(x, step)
    is_known = isinstance(observation, Elementwise | MultivariateNormal)
    if not (is_known and is_built_in(type(observation))):
        raise ValueError("A user's law may not take a value for each particle.")
    log_densities = observation.logpdf(y.repeat(n, axis=0)).reshape(len(y), n)
    for k, own in enumerate(parents):
        log_weights = own.log_weights + log_densities[k]
        # A copy, or the last particles of each series would keep the whole stack.
        particles, log_density = Particles.weighted(
            children[k].copy(), log_weights, t, own.ancestors
        )
        particles = particles.weightless_replaced()
        yield Update(particles, log_density, (particles.effective_size,))

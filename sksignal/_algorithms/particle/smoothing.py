"""The particle smoother: a forward pass that keeps its particles, then a backward one."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.particle.backward import (
    Filtered,
    Smoothed,
    reweight_backward,
    sample_backward,
    trace_ancestors,
)
from sksignal._algorithms.particle.degeneracy import check_degeneracy
from sksignal._algorithms.particle.diffuse import start_before_gap
from sksignal._algorithms.particle.importance import BootstrapFilter
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.past import reads_a_gap
from sksignal._algorithms.particle.record import PassRecord, Update
from sksignal._algorithms.summaries import Summaries
from sksignal._core.rows import Rows
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions import Law

METHODS = ("mcmc", "exact", "marginal", "ancestors")


@dataclass
class BackwardSmoother(Engine):
    """Runs ``filter`` forward, then backward by ``method`` or over a fixed ``lag``.

    ``is_pooled`` says that the result will be mixed with those of many other runs, so
    that a row may rest on few particles in each.
    """

    filter: BootstrapFilter
    method: str
    lag: int | None
    is_pooled: bool = False

    def advance(self, carry: Particles | None, rows: Rows) -> Particles:
        return self.filter.advance(carry, rows)

    def forecast(self, carry: Particles | None, rows: Rows, request: Request) -> Result:
        return self.filter.run(carry, rows, request)

    def draw_ahead(
        self,
        carry: Particles | None,
        rows: Rows,
        rng: np.random.Generator,
        n_draws: int,
    ) -> Array:
        return self.filter.draw_ahead(carry, rows, rng, n_draws)

    def run(self, carry: Particles | None, rows: Rows, request: Request) -> Result:
        summaries = Summaries.of(self.filter.process, rows, request)
        record = PassRecord(self.filter, carry, rows)
        stays_diffuse = bool(
            carry is None
            and self.filter.process.diffuse.any()
            and not rows.observed.any()
        )
        with np.errstate(all="ignore"):
            smoothed = self._smooth(carry, rows, record)
            if not self.is_pooled:
                smoothed = check_degeneracy(smoothed, record)
            for row in smoothed:
                self.filter.summarise(
                    summaries, rows, row.i, row, request, diffuse=stays_diffuse
                )
        return record.complete(summaries.result())

    def sample(
        self,
        carry: Particles | None,
        rows: Rows,
        rng: np.random.Generator,
        n_draws: int,
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        if self.lag is not None:
            raise ValueError(
                "A fixed lag gives no whole paths: leave lag=None to sample."
            )
        paths = np.empty((n_draws, len(rows), self.filter.process.n_states))
        record = PassRecord(self.filter, carry, rows)
        transition = partial(self._transition, rows)
        method = self._path_method
        with np.errstate(all="ignore"):
            history = self._history(carry, rows, record)
            backward = sample_backward(history, transition, method, n_draws, rng)
            for row in check_degeneracy(backward, record):
                paths[:, row.i] = row.x
        if warning := record.warning():
            warn(str(warning))
        return paths

    def smoothed_sum(
        self,
        carry: Particles | None,
        rows: Rows,
        function: Callable[..., Any],
        skip: int,
    ) -> Array:
        """Return the smoothed sum of ``function(x[t], x[t + 1])`` from row ``skip`` on."""
        smoother = replace(self, method=self._path_method)
        record = PassRecord(self.filter, carry, rows)
        total = np.zeros(())
        # The passes expect zero weights, but the user's function may warn as usual.
        function = np.errstate(**np.geterr())(function)
        with np.errstate(all="ignore"):
            for row in check_degeneracy(smoother._smooth(carry, rows, record), record):
                if row.later is not None and row.i >= skip:
                    total = total + _expectation(function, row)
        if warning := record.warning():
            warn(str(warning))
        return total

    @property
    def _path_method(self) -> str:
        """The method that draws paths. Exact sampling replaces reweighting, which has none."""
        return "exact" if self.method == "marginal" else self.method

    def _transition(self, rows: Rows, x: Array, i: int) -> Law:
        """Return the law of the next row's state, given particles at the ``i``-th."""
        return self.filter.prior(x, rows.step(i + 1))

    def _smooth(
        self, carry: Particles | None, rows: Rows, record: PassRecord
    ) -> Iterator[Smoothed]:
        """Yield each row's smoothed particles, in no fixed order."""
        if self.lag is not None:
            return self._fixed_lag(carry, rows, record, self.lag)
        history = self._history(carry, rows, record)
        if self.method == "ancestors":
            return trace_ancestors(history, len(rows) - 1)
        transition = partial(self._transition, rows)
        if self.method == "marginal":
            return reweight_backward(history, transition)
        rng = make_rng(self.filter.seed, "backward")
        n_paths = self.filter.n_particles
        return sample_backward(history, transition, self.method, n_paths, rng)

    def _fixed_lag(
        self, carry: Particles | None, rows: Rows, record: PassRecord, lag: int
    ) -> Iterator[Smoothed]:
        """Estimate row t by the ancestors of the particles at row t + lag, or the last."""
        self._check_memory(min(lag, len(rows)), "Lower lag or n_particles.")
        recent: deque[Filtered] = deque(maxlen=lag + 1)
        for i, filtered in enumerate(self._forward(carry, rows, record)):
            recent.append(filtered)
            for row in trace_ancestors(recent, i):
                if row.i == i - lag or i == len(rows) - 1:
                    yield row

    def _history(
        self, carry: Particles | None, rows: Rows, record: PassRecord
    ) -> list[Filtered]:
        """Return the filtered particles of all the rows, if they fit in memory."""
        self._check_memory(
            len(rows), "Set lag= to keep only that many rows, or lower n_particles."
        )
        return list(self._forward(carry, rows, record))

    def _check_memory(self, n_rows: int, remedy: str) -> None:
        # A particle holds its states, a weight and an ancestor, of 8 bytes each.
        particle_bytes = 8.0 * (self.filter.process.n_states + 2)
        size = n_rows * self.filter.n_particles * particle_bytes
        check_memory(size, "The history of the particles", remedy)

    def _forward(
        self, carry: Particles | None, rows: Rows, record: PassRecord
    ) -> Iterator[Filtered]:
        """Yield each row's filtered particles, and add its update to ``record``."""
        process = self.filter.process
        for i, update in enumerate(self._updates(carry, rows)):
            record.add(i, update)
            particles = update.particles
            tied = i + 1 < len(rows) and reads_a_gap(process, rows.step(i + 1))
            yield Filtered(
                particles.x,
                particles.weights,
                particles.ancestors,
                past=particles.past,
                tied=tied,
            )

    def _updates(self, carry: Particles | None, rows: Rows) -> Iterator[Update]:
        """Yield the filter's updates, but with particles in a diffuse leading gap.

        The filter waits for the first observation. Here the gap's rows are wanted too,
        so the particles start at once.
        """
        process = self.filter.process
        gap = int(rows.observed.argmax())
        if carry is not None or gap == 0 or process.n_lags or not process.diffuse.any():
            yield from self.filter.updates(carry, rows)
            return
        rng = make_rng(self.filter.seed, "gap")
        x = self.filter.predict(None, rows.step(0), rng).x
        particles, log_volume = start_before_gap(process, x, rows, gap, rng)
        yield Update(particles, 0.0, (particles.effective_size,))
        for i, update in enumerate(self.filter.updates(particles, rows[1:]), start=1):
            if i == gap:
                update.log_density += log_volume
            yield update


def _expectation(function: Callable[..., Any], row: Smoothed) -> Array:
    """Return the weighted mean of ``function(x[t], x[t + 1])`` over a row's paths."""
    values = np.asarray(function(row.x, row.later), dtype=float)
    if values.shape[:1] != row.weights.shape:
        raise ValueError(
            f"function must return one value or array for each of the {len(row.x)} "
            f"rows of its arguments; got shape {values.shape}."
        )
    kept = row.weights > 0
    return np.tensordot(row.weights[kept], values[kept], 1)

"""Smoothing from the swarms of a forward pass."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.particle.importance import BootstrapFilter
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.particle.resampling import resample
from sksignal._algorithms.particle.sequential import Log, Update
from sksignal._core.diffuse import resolution
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_linear, matrices
from sksignal._utils.errors import warn
from sksignal._utils.linalg import covariance_root
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import as_gaussian

METHODS = ("mcmc", "exact", "marginal", "ancestors")
_PAIRS = 250_000


class Kept(NamedTuple):
    """What the backward pass needs of a swarm."""

    x: Array
    weights: Array
    ancestors: Array | None


class Smoothed(NamedTuple):
    """The ``i``-th row's smoothed particles; ``later`` continue the same paths."""

    i: int
    x: Array
    weights: Array
    later: Array | None


@dataclass
class BackwardSmoother(Engine):
    """Runs ``filter`` forward, then looks back by ``method`` or over a fixed ``lag``."""

    filter: BootstrapFilter
    method: str
    lag: int | None

    def advance(self, carry: Particles | None, rows: Rows) -> Particles:
        return self.filter.advance(carry, rows)

    def forecast(self, carry: Particles | None, rows: Rows, request: Request) -> Result:
        return self.filter.run(carry, rows, request)

    def run(self, carry: Particles | None, rows: Rows, request: Request) -> Result:
        summaries, log = self.filter.summaries(rows, request), Log(self.filter, rows)
        waiting = (
            self.filter.process.diffuse.any() and not rows.observed.any() and not carry
        )
        with np.errstate(all="ignore"):
            for row in self._smoothed(carry, rows, log):
                swarm = Particles(
                    row.x, row.weights, row.weights, 0.0, None, bool(waiting)
                )
                self.filter.summarise(summaries, rows, row.i, swarm, request)
        return log.complete(summaries.result())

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
        paths, log = (
            np.empty((n_draws, len(rows), self.filter.process.n_states)),
            Log(self.filter, rows),
        )
        with np.errstate(all="ignore"):
            for row in self._paths(self._history(carry, rows, log), rows, rng, n_draws):
                paths[:, row.i] = row.x
        if doubt := log.complete(Result(paths)).warning:
            warn(str(doubt))
        return paths

    def total(
        self,
        carry: Particles | None,
        rows: Rows,
        function: Callable[..., Any],
        skip: int,
    ) -> Array:
        """Return the smoothed sum of ``function(x[t], x[t + 1])`` from row ``skip`` on."""
        # Pairs have the same law under exact backward sampling as under reweighting.
        engine = replace(self, method="exact") if self.method == "marginal" else self
        total, log = np.zeros(()), Log(self.filter, rows)
        for row in engine._smoothed(carry, rows, log):
            if row.later is not None and row.i >= skip:
                values = np.asarray(function(row.x, row.later), dtype=float)
                if values.shape[:1] != row.weights.shape:
                    raise ValueError(
                        f"function must return one value or array for each of the "
                        f"{len(row.x)} rows of its arguments; got shape {values.shape}."
                    )
                total = total + np.tensordot(row.weights, values, 1)
        if doubt := log.complete(Result(total)).warning:
            warn(str(doubt))
        return total

    def _smoothed(
        self, carry: Particles | None, rows: Rows, log: Log
    ) -> Iterator[Smoothed]:
        if self.lag is not None:
            return self._lagged(carry, rows, log, self.lag)
        history = self._history(carry, rows, log)
        if self.method == "marginal":
            return self._reweighted(history, rows)
        if self.method == "ancestors":
            return _traced(history, len(rows) - 1)
        rng = make_rng(self.filter.seed, "backward")
        return self._paths(history, rows, rng, self.filter.n_particles)

    def _forward(self, carry: Particles | None, rows: Rows, log: Log) -> Iterator[Kept]:
        for i, update in enumerate(self._updates(carry, rows)):
            log.add(i, update)
            yield Kept(update.swarm.x, update.swarm.weights, update.swarm.ancestors)

    def _updates(self, carry: Particles | None, rows: Rows) -> Iterator[Update]:
        """Yield the filter's updates, but with particles in a diffuse leading gap.

        The filter waits for the first observation. Here the gap's rows are wanted too,
        so the swarm starts at once, wide around where that observation will be.
        """
        process, gap = self.filter.process, int(rows.observed.argmax())
        if carry is not None or not gap or not process.diffuse.any():
            yield from self.filter.updates(carry, rows)
            return
        centre, noise = resolution(process, rows)
        std = 10 * noise * np.sqrt(gap + 1) * process.diffuse
        rng = make_rng(self.filter.seed, "gap")
        x = self.filter.draw(None, rows.step(0), rng).x
        if is_linear(process, "transition"):
            T, c, _ = matrices(process, "transition", rows[: gap + 1])
            reach, drift, flags = np.eye(len(std)), x.mean(axis=0), process.diffuse
            for t in range(1, gap + 1):
                now = T[min(t, len(T) - 1)]
                reach, drift = now @ reach, now @ drift + c[min(t, len(c) - 1)]
            back = np.linalg.pinv(reach[np.ix_(flags, flags)])
            centre[flags] = back @ (centre - drift)[flags]
            std[flags] *= np.where(back.diagonal() != 0, np.abs(back.diagonal()), 1.0)
        swarm = Particles.even(x + centre + std * rng.standard_normal(x.shape))
        yield Update(swarm, 0.0, (swarm.effective_size,))
        for i, update in enumerate(self.filter.updates(swarm, rows[1:]), start=1):
            volume = np.log(std[process.diffuse]).sum() if i == gap else 0.0
            yield update._replace(log_density=update.log_density + volume)

    def _history(self, carry: Particles | None, rows: Rows, log: Log) -> list[Kept]:
        self._check_memory(
            len(rows), "Set lag= to keep only that many rows, or lower n_particles."
        )
        return list(self._forward(carry, rows, log))

    def _check_memory(self, n_rows: int, remedy: str) -> None:
        size = (
            8.0 * n_rows * self.filter.n_particles * (self.filter.process.n_states + 2)
        )
        check_memory(size, "The history of the particles", remedy)

    def _lagged(
        self, carry: Particles | None, rows: Rows, log: Log, lag: int
    ) -> Iterator[Smoothed]:
        self._check_memory(min(lag, len(rows)), "Lower lag or n_particles.")
        recent: deque[Kept] = deque(maxlen=lag + 1)
        for i, kept in enumerate(self._forward(carry, rows, log)):
            recent.append(kept)
            for row in _traced(list(recent), i):
                if row.i == i - lag or i == len(rows) - 1:
                    yield row

    def _paths(
        self, history: list[Kept], rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Iterator[Smoothed]:
        even, later = np.full(n_draws, 1 / n_draws), None
        order = rng.permutation(n_draws)
        picks = resample("systematic", history[-1].weights, rng, n_draws)[order]
        for i in range(len(history) - 1, -1, -1):
            if later is not None:
                ancestors = history[i + 1].ancestors
                picks = picks if ancestors is None else ancestors[picks]
                if self.method == "mcmc":
                    picks = self._metropolis(
                        history[i], picks, order, later, rows.step(i + 1), rng
                    )
                elif self.method != "ancestors":
                    kernels = self._kernels(history[i], later, rows.step(i + 1))
                    picks = np.concatenate(
                        [
                            (k.cumsum(axis=1)[:, :-1] < rng.random((len(k), 1))).sum(
                                axis=1
                            )
                            for _, k in kernels
                        ]
                    )
            x = history[i].x.take(picks, axis=0)
            yield Smoothed(i, x, even, later)
            later = x

    def _metropolis(
        self,
        kept: Kept,
        picks: Array,
        order: Array,
        later: Array,
        step: Step,
        rng: np.random.Generator,
    ) -> Array:
        """Offer each path another ancestor (Bunch and Godsill, 2013)."""
        # Turning one shuffled order at random is as fair as shuffling anew, and cheaper.
        offers = resample("systematic", kept.weights, rng, len(picks))
        offers = offers.take(np.roll(order, rng.integers(len(picks))))
        offered, held = (
            self.filter.prior(kept.x.take(which, axis=0), step).logpdf(later)
            for which in (offers, picks)
        )
        return np.where(
            rng.standard_exponential(len(picks)) > held - offered, offers, picks
        )

    def _kernels(
        self, kept: Kept, later: Array, step: Step
    ) -> Iterator[tuple[slice, Array]]:
        """Yield, for some of ``later`` at a time, the chance of each ancestor."""
        n, law = len(kept.x), self.filter.prior(kept.x, step)
        log_weights, gaussian = np.log(kept.weights), as_gaussian(law)
        if gaussian is not None and gaussian.scale is None:
            whiten = np.linalg.inv(covariance_root(gaussian.cov)).T
            centre = later.mean(axis=0)
            means = np.broadcast_to((gaussian.mean - centre) @ whiten, kept.x.shape)
            log_weights = log_weights - (means**2).sum(axis=1) / 2
        for start in range(0, len(later), size := _PAIRS // n + 1):
            part = later[start : start + size]
            if gaussian is not None and gaussian.scale is None:
                kernel = (part - centre) @ whiten @ means.T + log_weights
            else:
                kernel = np.array([log_weights + law.logpdf(state) for state in part])
            kernel -= kernel.max(axis=1, keepdims=True)
            np.exp(np.maximum(kernel, -300, out=kernel), out=kernel)
            yield slice(start, start + size), kernel / kernel.sum(axis=1, keepdims=True)

    def _reweighted(self, history: list[Kept], rows: Rows) -> Iterator[Smoothed]:
        weights = history[-1].weights
        for i in range(len(history) - 1, -1, -1):
            if i + 1 < len(history):
                later, shares = history[i + 1].x[weights > 0], weights[weights > 0]
                kernels = self._kernels(history[i], later, rows.step(i + 1))
                weights = np.sum(
                    [shares[part] @ kernel for part, kernel in kernels], axis=0
                )
            yield Smoothed(i, history[i].x, weights, None)


def _traced(history: list[Kept], last: int) -> Iterator[Smoothed]:
    """Follow the lines of descent back from row ``last``, the end of ``history``."""
    weights, picks, later = history[-1].weights, np.arange(len(history[-1].x)), None
    for back, kept in enumerate(reversed(history)):
        x = kept.x.take(picks, axis=0)
        yield Smoothed(last - back, x, weights, later)
        picks, later = picks if kept.ancestors is None else kept.ancestors[picks], x

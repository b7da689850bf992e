"""Smoothing by drawn paths, which the model's own densities can reweight."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.summaries import Summaries
from sksignal._algorithms.xmc.prediction import XMCEngine
from sksignal._algorithms.xmc.simulation.training_set import NO_OBSERVATION_LAW
from sksignal._algorithms.xmc.smoothing.importance import (
    collapse_warning,
    effective_size,
    importance_weights,
)
from sksignal._algorithms.xmc.smoothing.limits import StateLimits
from sksignal._algorithms.xmc.smoothing.recurrent import RecurrentSampler
from sksignal._algorithms.xmc.smoothing.samplers import ChainSampler, Sampler
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError, warn
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: Each drawn value is a float64, and is copied once.
_BYTES_PER_VALUE = 16.0
#: Drawing and summarising one row is allowed a dozen float64 arrays of its size.
_WORKING_BYTES_PER_VALUE = 96.0


@dataclass
class PathEngine(Engine):
    """Summarises drawn paths. Forecasts and the likelihood are those of ``filter``.

    Attributes
    ----------
    importance : bool
        Whether the paths are weighted by the model's densities.
    limits : StateLimits or None
        The limits that unweighted draws are confined to. Weighted draws need none,
        since an impossible path gets no weight.
    """

    filter: XMCEngine
    sampler: Sampler
    n_draws: int
    importance: bool
    seed: int
    limits: StateLimits | None = None

    def advance(self, carry: Any, rows: Rows) -> Any:
        return self.filter.advance(carry, rows)

    def forecast(self, carry: Any, rows: Rows, request: Request) -> Result:
        return self.filter.forecast(carry, rows, request)

    def draw_ahead(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        return self.filter.draw_ahead(carry, rows, rng, n_draws)

    def run(self, carry: Any, rows: Rows, request: Request) -> Result:
        if isinstance(self.sampler, ChainSampler) and not self.importance:
            return self.filter.run(carry, rows, request)  # Its marginal laws are exact.
        rng = make_rng(self.seed, "summary")
        n = self.n_draws
        n_bytes = _WORKING_BYTES_PER_VALUE * n * self.filter.data.n_states
        check_memory(n_bytes, "The draws of one row", "Lower n_draws.")
        if self.importance:
            paths, weights = self._weighted(carry, rows, rng, n)
            draws = enumerate(paths.swapaxes(0, 1))
            result = self._summarise(draws, weights, rows, request)
            result.warning = collapse_warning(weights, rows)
            sizes = np.full(len(rows), effective_size(weights))
            result.diagnostics = {"effective_sample_size": sizes}
        else:
            rows_drawn = ((i, x) for i, x, _ in self._backward(carry, rows, rng, n))
            result = self._summarise(rows_drawn, np.full(n, 1 / n), rows, request)
        if request.likelihood:
            result.log_density = self.filter.log_density(carry, rows)
        return result

    def sample(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        if not self.importance:
            return self._paths(carry, rows, rng, n_draws)[0]
        paths, weights = self._weighted(carry, rows, rng, max(n_draws, self.n_draws))
        if (warning := collapse_warning(weights, rows)) is not None:
            warn(str(warning))
        return paths[rng.choice(len(paths), n_draws, p=weights)]

    def _summarise(
        self,
        draws: Iterator[tuple[int, Array]],
        weights: Array,
        rows: Rows,
        request: Request,
    ) -> Result:
        """Summarise ``draws``, which yields each row's index and its drawn states."""
        data = self.filter.data
        if data.process is None:
            dim = data.n_responses(request.of)
            summaries = Summaries(len(rows), dim, rows.start, request)
        else:
            summaries = Summaries.of(data.process, rows, request)
        if request.of == "observations":
            _refuse_missing_past(data.process, rows)
        for i, x in draws:
            if request.of != "observations":
                summaries.add_states(i, x, weights)
            elif data.process is None or not data.process.has_laws:
                raise ValueError(NO_OBSERVATION_LAW)
            else:
                law = data.process.observation(x, rows.step(i))
                summaries.add_law(i, law, weights, make_rng(self.seed, "observe"))
        return summaries.result()

    def _backward(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int
    ) -> Iterator[tuple[int, Array, Any]]:
        """Yield each row's index, its ``n`` draws and their log densities, last row first.

        The draws are in the data's units. The densities are 0 without importance
        weights.
        """
        data = self.filter.data
        draws_gaps = (
            isinstance(self.sampler, RecurrentSampler) and self.sampler.draws_gaps
        )
        if self.importance or not draws_gaps:
            _refuse_missing_past(data.process, rows)
        standardised = self.filter.standardised(rows)
        if rows.before is not None:
            standardised.before = data.standardiser.observations.apply(rows.before)
        draws = self.sampler.backward(carry, standardised, rng, n, self.importance)
        scale = data.standardiser.targets
        self.filter.warn_of_cut(scale)
        later = distorted = None
        for i, (x, log_density) in zip(reversed(range(len(rows))), draws, strict=True):
            if not np.isfinite(x).all():
                raise RowError(
                    rows.start + i, "the learner drew states that are not finite."
                )
            states = scale.undo(x)
            if self.limits is not None and not self.importance:
                drawn, states = states, self.limits.confine(states, later)
                if (moved := states != drawn).any():
                    if self.limits.distorts(drawn, states, scale.unit):
                        distorted = rows.start + i
                    # In place, since the sampler draws the row before given this array.
                    np.copyto(x, scale.apply(states), where=moved)
                later = states
            yield i, states, log_density
        if distorted is not None:
            warn(
                f"At position {distorted}, XMCSmoother drew states that the model cannot "
                "take, and moving them to the nearest that it can has distorted their "
                "law. Raise n_paths, or use ParticleSmoother(method='ancestors')."
            )
        data.source.release()

    def _paths(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int
    ) -> tuple[Array, Array]:
        """Return paths (n, n_rows, n_states), and their log densities up to a constant."""
        shape = len(rows), n, self.filter.data.n_states
        n_bytes = _BYTES_PER_VALUE * np.prod(shape, dtype=float)
        check_memory(n_bytes, "The draws", "Lower n_draws.")
        paths = np.empty(shape)
        total = np.zeros(n)
        for i, x, log_density in self._backward(carry, rows, rng, n):
            paths[i] = x
            total += log_density
        return paths.swapaxes(0, 1), total

    def _weighted(
        self, carry: Any, rows: Rows, rng: np.random.Generator, n: int
    ) -> tuple[Array, Array]:
        """Return whole paths, and their importance weights."""
        process = self.filter.data.process
        assert process is not None
        if carry is not None:
            raise ValueError(
                "Importance weights need the law of the first state, which a continued "
                "series lacks. Pass the whole series, or set carry_state=False."
            )
        paths, log_proposal = self._paths(carry, rows, rng, n)
        return paths, importance_weights(process, paths, log_proposal, rows)


def _refuse_missing_past(process: Process | None, rows: Rows) -> None:
    """Refuse rows whose laws read a missing cell through ``step.past``.

    Through such a cell a state affects later rows, and not only the next state, so
    backward sampling of the states alone would be wrong.
    """
    if process is None or not process.n_lags:
        return
    for i in range(len(rows)):
        if np.isnan(process.past_of(rows.step(i))).any():
            raise RowError(
                rows.start + i,
                f"{process.name} reads a missing cell through step.past. XMCSmoother "
                "draws such a cell only with learner='recurrent' and importance=False, "
                "and only to give the states. Use those, or ParticleSmoother or "
                "XMCRegressionSmoother.",
            )

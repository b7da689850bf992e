"""Score-driven filters behind the engine interface."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.summaries import Summaries
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.random import RowGenerators, make_rng
from sksignal._utils.typing import Array

_FORECAST_PATHS = 10_000


def run_from(
    recursion: Recursion, rows: Rows, start: Array | None
) -> tuple[Array, Array, int]:
    """Return the predictions and updates, and the row left out of the likelihood.

    ``start`` is the first prediction; None where the filter has yet to begin. The row
    is -1 unless its own value stood for its prediction.
    """
    if start is not None or not isinstance(recursion.initial_state, str):
        return *recursion.run(
            rows, recursion.first_prediction() if start is None else start
        ), -1
    first = int(rows.observed.argmax()) if rows.observed.any() else len(rows)
    lead = np.tile(recursion.first_prediction(), (first, 1))
    if first == len(rows):
        return lead, lead, -1
    predicted, updated = recursion.run(rows[first:], rows.values[first])
    return np.vstack([lead, predicted]), np.vstack([lead, updated]), first


def log_densities(
    recursion: Recursion, rows: Rows, predicted: Array, omitted: int
) -> Array:
    """Return the terms of the log-likelihood, which take each row at its prediction."""
    terms = recursion.log_density(rows, predicted)
    if omitted >= 0:
        terms[omitted] = 0.0
    return terms


def likelihood_terms(recursion: Recursion, rows: Rows) -> Array:
    """Filter a series from its start, and return the terms of its log-likelihood."""
    predicted, _, omitted = run_from(recursion, rows, None)
    return log_densities(recursion, rows, predicted, omitted)


@dataclass
class ScoreEngine(Engine):
    """One recursion, or one for each column. The carry lists their next predictions."""

    recursions: list[Recursion]
    seed: int

    def __post_init__(self) -> None:
        self._dynamics = [recursion.matrices()[1:] for recursion in self.recursions]

    def _predict(self, j: int, x: Array) -> Array:
        (persistence, mean), rule = self._dynamics[j], self.recursions[j].rule
        return (mean + (x - mean) @ persistence.T).clip(rule.low, rule.high)

    def _own(self, j: int, rows: Rows) -> Rows:
        if len(self.recursions) == 1:
            return rows
        return Rows(
            np.ascontiguousarray(rows.values[:, [j]]), rows.start, None, rows.exog
        )

    def advance(self, carry: list[Array | None] | None, rows: Rows) -> object:
        try:
            return super().advance(carry, rows)
        except RowError as error:  # Only a call that continues from here need fail.
            return error

    def run(
        self, carry: list[Array | None] | RowError | None, rows: Rows, request: Request
    ) -> Result:
        if isinstance(carry, RowError):
            raise carry
        if request.of == "states" and (request.spread or request.levels):
            raise ValueError(
                "A score-driven filter gives point estimates of the states, with no "
                "spread. Use forecast() for intervals, mse_bound() for a bound on the "
                "error, or ParticleFilter on a LatentAR model for a full posterior."
            )
        parts, ends, total = [], [], np.zeros(len(rows) * request.likelihood)
        for j, recursion in enumerate(self.recursions):
            own, start = self._own(j, rows), carry[j] if carry else None
            predicted, updated, omitted = run_from(recursion, own, start)
            waiting = (
                start is None
                and isinstance(recursion.initial_state, str)
                and omitted < 0
            )
            ends.append(None if waiting else self._predict(j, updated[-1]))
            if request.likelihood:
                total += log_densities(recursion, own, predicted, omitted)
            if (
                request.horizon and omitted >= 0
            ):  # That row's own value was not yet known.
                predicted[omitted] = recursion.first_prediction()
            x = predicted if request.horizon else updated
            for _ in range(1, request.horizon):
                x = np.vstack([x[:1], self._predict(j, x[:-1])])
            parts.append(
                Result(x)
                if request.of == "states"
                else self._observations(j, own, x, request)
            )
        result = parts[0] if len(parts) == 1 else Result.joined(parts, axis=1)
        result.log_density, result.carry = total if request.likelihood else None, ends
        return result

    def _observations(self, j: int, rows: Rows, x: Array, request: Request) -> Result:
        """Summarise each row's law of the observations, at its estimated state."""
        recursion, n = self.recursions[j], _FORECAST_PATHS // 5
        if not (request.spread or request.levels):
            with suppress(ValueError):
                mean = recursion.law(x, rows.exog).mean
                return Result(np.repeat(mean, len(x) // len(mean), axis=0))
        summaries = Summaries(len(rows), rows.values.shape[1], rows.start, request)
        generators, even = RowGenerators(self.seed, "observe"), np.full(n, 1 / n)
        for i in range(len(rows)):
            law = recursion.law(x[[i]], None if rows.exog is None else rows.exog[[i]])
            summaries.add_law(i, law, even, generators.at(0))
        return summaries.result()

    def forecast(
        self, carry: list[Array | None] | RowError | None, rows: Rows, request: Request
    ) -> Result:
        """Feed the filter its own draws: the states are its future predictions."""
        if isinstance(carry, RowError):
            raise carry
        columns, n = [], _FORECAST_PATHS
        for j, recursion in enumerate(self.recursions):
            start = carry[j] if carry else None
            x = np.tile(
                recursion.first_prediction() if start is None else start, (n, 1)
            )
            rng, even = make_rng(self.seed, "forecast", j), np.full(n, 1 / n)
            dim = x.shape[1] if request.of == "states" else len(recursion.supports)
            summaries = Summaries(len(rows), dim, rows.start, request)
            for i in range(len(rows)):
                exog = (
                    None if rows.exog is None else np.repeat(rows.exog[[i]], n, axis=0)
                )
                law = recursion.law(x, exog)
                if request.of == "states":
                    summaries.add(i, x, even)
                else:
                    summaries.add_law(
                        i, law, even, make_rng(self.seed, "observe", j, i)
                    )
                if i + 1 < len(rows):
                    drawn = Rows(law.sample(rng, n), rows.start + i, None, exog)
                    x = self._predict(j, recursion.run(drawn, x)[1])
            columns.append(summaries.result())
        return Result.joined(columns, axis=1)

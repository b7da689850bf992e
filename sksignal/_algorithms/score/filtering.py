"""Score-driven filters behind the engine interface."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.forecasting import (
    DRAWS_PER_ROW,
    empty_summaries,
    future_paths,
    rows_ahead,
    summarise_future,
)
from sksignal._algorithms.score.one_state import NO_ROW
from sksignal._algorithms.score.prediction import Predictor
from sksignal._algorithms.score.predictive import exact_summaries
from sksignal._core.rows import Rows
from sksignal._utils.errors import NoSpread, RowError
from sksignal._utils.random import RowGenerators
from sksignal._utils.typing import Array

#: For each recursion, its next prediction before that row's inputs are added, or None
#: while it waits for a first observation. After a pass that diverged the carry is the
#: error, which the next call raises.
Carry: TypeAlias = list[Array | None] | RowError | None


def run_from(
    recursion: Recursion, rows: Rows, start: Array | None
) -> tuple[Array, Array, int]:
    """Return the predictions, the updates, and the row left out of the likelihood.

    The first two have shape (n, n_states). ``start`` is what was passed on to the first
    row, or None if the filter has yet to begin. A row is left out only if the filter
    starts at that row's own value. Otherwise the third result is ``NO_ROW``.
    """
    if start is None and not recursion.starts_at_observation:
        start = recursion.first_prediction()
    if start is not None:
        predicted, updated = recursion.run(rows, start)
        return predicted, updated, NO_ROW
    # The filter starts at the first observation, and rests at its mean until then.
    first = int(rows.observed.argmax()) if rows.observed.any() else len(rows)
    before = recursion.with_inputs(recursion.first_prediction(), rows[:first])
    if first == len(rows):
        return before, before, NO_ROW
    start = rows.values[first] - recursion.input_effects(rows[first : first + 1])[0]
    predicted, updated = recursion.run(rows[first:], start)
    return np.vstack([before, predicted]), np.vstack([before, updated]), first


def log_densities(
    recursion: Recursion, rows: Rows, predicted: Array, omitted: int
) -> Array:
    """Return the terms of the log-likelihood, which take each row at its prediction."""
    terms = recursion.log_density(rows, predicted)
    if omitted != NO_ROW:
        terms[omitted] = 0.0
    return terms


def likelihood_terms(recursion: Recursion, rows: Rows) -> Array:
    """Filter a series from its start, and return the terms of its log-likelihood."""
    predicted, _, omitted = run_from(recursion, rows, None)
    return log_densities(recursion, rows, predicted, omitted)


class _ColumnPass(NamedTuple):
    """One recursion's result, its terms of the log-likelihood, and its part of the carry."""

    result: Result
    log_density: Any
    passed_on: Array | None


@dataclass
class ScoreEngine(Engine):
    """A score-driven filter: one recursion for all the columns, or one for each."""

    recursions: list[Recursion]
    seed: int

    def __post_init__(self) -> None:
        self._predictors = [Predictor(recursion) for recursion in self.recursions]

    @property
    def exact_transforms(self) -> bool:
        return self.recursions[0].has_distribution

    @property
    def predicts_from_inputs(self) -> bool:
        return bool(self.recursions[0].exog_names)

    def _rows_of(self, j: int, rows: Rows) -> Rows:
        """Return the columns that recursion ``j`` observes."""
        if len(self.recursions) == 1:
            return rows
        column = np.ascontiguousarray(rows.values[:, [j]])
        return Rows(column, rows.start, exog=rows.exog)

    def advance(self, carry: list[Array | None] | None, rows: Rows) -> object:
        try:
            return super().advance(carry, rows)
        except RowError as error:  # It is raised only if a call continues from here.
            return error

    def run(self, carry: Carry, rows: Rows, request: Request) -> Result:
        if isinstance(carry, RowError):
            raise carry
        if request.of == "states" and (request.spread or request.levels):
            raise NoSpread(
                "A score-driven filter gives point estimates of the states, with no "
                "spread. Use infer(X, of='observations') or forecast() for intervals, "
                "mse_bound() for a bound on the error, or ParticleFilter on a LatentAR "
                "model for a full posterior."
            )
        parts = [
            self._run_one(j, carry[j] if carry else None, rows, request)
            for j in range(len(self.recursions))
        ]
        result = _side_by_side([part.result for part in parts])
        result.carry = [part.passed_on for part in parts]
        terms = [part.log_density for part in parts]
        result.log_density = reduce(np.add, terms) if request.likelihood else None
        return result

    def _run_one(
        self, j: int, start: Array | None, rows: Rows, request: Request
    ) -> _ColumnPass:
        """Run recursion ``j`` over its own columns of ``rows``."""
        recursion = self.recursions[j]
        rows = self._rows_of(j, rows)
        predicted, updated, omitted = run_from(recursion, rows, start)

        passed_on = None
        was_waiting = start is None and recursion.starts_at_observation
        if not was_waiting or omitted != NO_ROW:
            last_row = rows.values[-1:], predicted[-1:], updated[-1:]
            passed_on = self._predictors[j].after_seen(*last_row)[0]
        terms = None
        if request.likelihood:
            terms = log_densities(recursion, rows, predicted, omitted)
        if request.horizon and omitted != NO_ROW:
            # A prediction of that row cannot use the row's own value.
            predicted[omitted] = self._next_prediction(j, None, rows[omitted:])
        x = predicted if request.horizon else updated
        return _ColumnPass(self._summarise(j, rows, x, request), terms, passed_on)

    def _summarise(self, j: int, rows: Rows, x: Array, request: Request) -> Result:
        """Answer the request from the updates or, under a horizon, the predictions."""
        predictor = self._predictors[j]
        needs_spread = request.spread or request.levels
        if request.of != "states" and request.horizon > 1 and needs_spread:
            return rows_ahead(predictor, rows, x, request, self.seed)
        # Each further step of the horizon carries the states over one unseen row.
        for _ in range(1, request.horizon):
            passed_on = predictor.after_unseen(x[:-1])
            x = np.vstack([x[:1], predictor.recursion.with_inputs(passed_on, rows[1:])])
        if request.of == "states":
            return Result(x)
        return self._observations(j, rows, x, request)

    def _observations(self, j: int, rows: Rows, x: Array, request: Request) -> Result:
        """Summarise each row's law of the observations, at its estimated state."""
        recursion = self.recursions[j]
        if not (request.spread or request.levels or request.likelihood):
            with suppress(ValueError):  # A law with no known mean is handled below.
                mean = recursion.law(x, rows.exog).mean
                return Result(np.repeat(mean, len(x) // len(mean), axis=0))
        if (exact := exact_summaries(recursion, rows, x, request)) is not None:
            return exact
        summaries = empty_summaries(recursion, rows, request)
        generators = RowGenerators(self.seed, "observe")
        weights = np.full(DRAWS_PER_ROW, 1 / DRAWS_PER_ROW)
        for i in range(len(rows)):
            law = recursion.law(x[[i]], None if rows.exog is None else rows.exog[[i]])
            summaries.add_law(i, law, weights, generators.at(0))
        return summaries.result()

    def _next_prediction(self, j: int, carry: Carry, rows: Rows) -> Array:
        """Return recursion ``j``'s whole prediction of the first of ``rows``."""
        if isinstance(carry, RowError):
            raise carry
        recursion = self.recursions[j]
        passed_on = carry[j] if carry else None
        if passed_on is None:
            passed_on = recursion.first_prediction()
        return recursion.with_inputs(passed_on, rows[:1])[0]

    def forecast(self, carry: Carry, rows: Rows, request: Request) -> Result:
        """Simulate future rows, by feeding the filter its own draws."""
        columns = []
        for j, predictor in enumerate(self._predictors):
            first = self._next_prediction(j, carry, rows)
            own = self._rows_of(j, rows)
            columns.append(
                summarise_future(
                    predictor, first, own, request, seed=self.seed, column=j
                )
            )
        return _side_by_side(columns)

    def draw_ahead(
        self, carry: Carry, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        columns = []
        for j, predictor in enumerate(self._predictors):
            first = self._next_prediction(j, carry, rows)
            future = future_paths(predictor, first, rows, rng, n_draws)
            columns.append(np.stack([drawn for _, _, drawn in future], axis=1))
        return np.concatenate(columns, axis=2)


def _side_by_side(parts: list[Result]) -> Result:
    """Join the results of the recursions, which are independent."""
    if len(parts) == 1:
        return parts[0]
    result = Result.joined([replace(part, covariance=None) for part in parts], axis=1)
    result.diagnostics = {
        name: np.hstack([part.diagnostics[name] for part in parts])
        for name in parts[0].diagnostics
    }
    if parts[0].covariance is not None:
        n, dim = result.mean.shape
        result.covariance = np.zeros((n, dim, dim))
        first = 0
        for part in parts:
            own = slice(first, first + part.mean.shape[1])
            result.covariance[:, own, own] = part.covariance
            first = own.stop
    return result

"""Score-driven filters behind the engine interface."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.one_state import NO_ROW
from sksignal._algorithms.score.predictive import exact_summaries
from sksignal._algorithms.summaries import Summaries
from sksignal._core.rows import Rows
from sksignal._utils.errors import NoSpread, RowError
from sksignal._utils.random import RowGenerators, make_rng
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import circular_columns
from sksignal.families._protocol import distribution_at

#: With this many paths, a forecast's mean is off by about a hundredth of its spread.
_FORECAST_PATHS = 10_000
#: Fewer for the law of each row of a series, since a series has many rows.
_DRAWS_PER_ROW = 2_000

#: Each recursion's next prediction, or None while it waits for a first observation. An
#: error stands for a pass that diverged, and is raised by the call that continues it.
Carry: TypeAlias = list[Array | None] | RowError | None


def run_from(
    recursion: Recursion, rows: Rows, start: Array | None
) -> tuple[Array, Array, int]:
    """Return the predictions and updates, and the row left out of the likelihood.

    ``start`` is the first prediction; None where the filter has yet to begin. The row
    is ``NO_ROW`` unless its own value stood for its prediction.
    """
    if start is None and not isinstance(recursion.initial_state, str):
        start = recursion.first_prediction()
    if start is not None:
        predicted, updated = recursion.run(rows, start)
        return predicted, updated, NO_ROW
    # The filter starts at the first observation, and rests at its mean until then.
    first = int(rows.observed.argmax()) if rows.observed.any() else len(rows)
    before = np.tile(recursion.first_prediction(), (first, 1))
    if first == len(rows):
        return before, before, NO_ROW
    predicted, updated = recursion.run(rows[first:], rows.values[first])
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


@dataclass
class ScoreEngine(Engine):
    """One recursion, or one for each column. The carry lists their next predictions."""

    recursions: list[Recursion]
    seed: int

    def __post_init__(self) -> None:
        self._dynamics = [recursion.matrices()[1:] for recursion in self.recursions]

    @property
    def exact_transforms(self) -> bool:
        recursion = self.recursions[0]
        family = getattr(recursion.family, "family", recursion.family)
        return (
            distribution_at(family, np.ones((1, len(recursion.state_names))))
            is not None
        )

    def _summaries(self, j: int, rows: Rows, request: Request) -> Summaries:
        """Return the empty summaries of recursion ``j``'s states or observations."""
        recursion = self.recursions[j]
        if request.of == "states":
            return Summaries(len(rows), len(recursion.state_names), rows.start, request)
        supports = recursion.supports
        circular = circular_columns(supports)
        return Summaries(len(rows), len(supports), rows.start, request, circular)

    def _predict(self, j: int, x: Array) -> Array:
        """Return recursion ``j``'s next prediction from each state in ``x``."""
        persistence, mean = self._dynamics[j]
        rule = self.recursions[j].rule
        return (mean + (x - mean) @ persistence.T).clip(rule.low, rule.high)

    def _rows_of(self, j: int, rows: Rows) -> Rows:
        """Return the columns that recursion ``j`` observes."""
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
        parts = []
        next_predictions: list[Array | None] = []
        total = np.zeros(len(rows)) if request.likelihood else None
        for j, recursion in enumerate(self.recursions):
            own = self._rows_of(j, rows)
            start = carry[j] if carry else None
            predicted, updated, omitted = run_from(recursion, own, start)
            was_waiting = start is None and isinstance(recursion.initial_state, str)
            if was_waiting and omitted == NO_ROW:
                next_predictions.append(None)
            else:
                next_predictions.append(self._predict(j, updated[-1]))
            if total is not None:
                total += log_densities(recursion, own, predicted, omitted)
            if request.horizon and omitted != NO_ROW:
                # That row's own value was not yet known.
                predicted[omitted] = recursion.first_prediction()
            x = predicted if request.horizon else updated
            for _ in range(1, request.horizon):
                x = np.vstack([x[:1], self._predict(j, x[:-1])])
            if request.of == "states":
                parts.append(Result(x))
            elif request.horizon > 1 and (request.spread or request.levels):
                parts.append(self._rows_ahead(j, own, predicted, request))
            else:
                parts.append(self._observations(j, own, x, request))
        result = _side_by_side(parts)
        result.log_density = total
        result.carry = next_predictions
        return result

    def _observations(self, j: int, rows: Rows, x: Array, request: Request) -> Result:
        """Summarise each row's law of the observations, at its estimated state."""
        recursion = self.recursions[j]
        if not (request.spread or request.levels or request.likelihood):
            with suppress(ValueError):  # A law with no known mean is served below.
                mean = recursion.law(x, rows.exog).mean
                return Result(np.repeat(mean, len(x) // len(mean), axis=0))
        if (exact := exact_summaries(recursion, rows, x, request)) is not None:
            return exact
        summaries = self._summaries(j, rows, request)
        generators = RowGenerators(self.seed, "observe")
        weights = np.full(_DRAWS_PER_ROW, 1 / _DRAWS_PER_ROW)
        for i in range(len(rows)):
            law = recursion.law(x[[i]], None if rows.exog is None else rows.exog[[i]])
            summaries.add_law(i, law, weights, generators.at(0))
        return summaries.result()

    def _rows_ahead(
        self, j: int, rows: Rows, predicted: Array, request: Request
    ) -> Result:
        """Summarise each row's observations, with the unseen rows before it simulated."""
        summaries = self._summaries(j, rows, request)
        generators = RowGenerators(self.seed, "observe")
        weights = np.full(_DRAWS_PER_ROW, 1 / _DRAWS_PER_ROW)
        for i in range(len(rows)):
            first, rng = max(i + 1 - request.horizon, 0), generators.at(0)
            unseen = rows[first : i + 1]
            future = self._future(j, predicted[first], unseen, rng, _DRAWS_PER_ROW)
            _, law, _ = deque(future, maxlen=1).pop()
            summaries.add_law(i, law, weights, rng)
        return summaries.result()

    def forecast(self, carry: Carry, rows: Rows, request: Request) -> Result:
        """Feed the filter its own draws: the states are its future predictions."""
        if isinstance(carry, RowError):
            raise carry
        columns = [
            self._simulate(j, carry[j] if carry else None, rows, request)
            for j in range(len(self.recursions))
        ]
        return _side_by_side(columns)

    def draw_ahead(
        self, carry: Carry, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        if isinstance(carry, RowError):
            raise carry
        columns = []
        for j in range(len(self.recursions)):
            future = self._future(j, carry[j] if carry else None, rows, rng, n_draws)
            columns.append(np.stack([drawn for _, _, drawn in future], axis=1))
        return np.concatenate(columns, axis=2)

    def _simulate(
        self, j: int, start: Array | None, rows: Rows, request: Request
    ) -> Result:
        """Summarise the future paths of recursion ``j``, from its next prediction."""
        recursion = self.recursions[j]
        weights = np.full(_FORECAST_PATHS, 1 / _FORECAST_PATHS)
        rng = make_rng(self.seed, "forecast", j)
        summaries = self._summaries(j, rows, request)
        future = self._future(j, start, rows, rng, _FORECAST_PATHS)
        first_step = None
        for i, (x, law, _) in enumerate(future):
            if request.of == "states":
                summaries.add(i, x, weights)
                continue
            summaries.add_law(i, law, weights, make_rng(self.seed, "observe", j, i))
            if i == 0:  # Every path still has the same state, so this law is known.
                own = self._rows_of(j, rows[:1])
                first_step = exact_summaries(recursion, own, x[:1], request)
        result = summaries.result()
        if first_step is None:
            return result
        return _keeping_infinite_spread(Result.joined([first_step, result[1:]]))

    def _future(
        self, j: int, start: Array | None, rows: Rows, rng: np.random.Generator, n: int
    ) -> Iterator[tuple[Array, Law, Array]]:
        """Yield each row's states, their law and its draws, along ``n`` paths."""
        recursion = self.recursions[j]
        x = np.tile(recursion.first_prediction() if start is None else start, (n, 1))
        for i in range(len(rows)):
            exog = None if rows.exog is None else np.repeat(rows.exog[[i]], n, axis=0)
            law = recursion.law(x, exog)
            drawn = law.sample(rng, n)
            yield x, law, drawn
            if i + 1 < len(rows):
                _, updated = recursion.run(Rows(drawn, rows.start + i, None, exog), x)
                x = self._predict(j, updated)


def _keeping_infinite_spread(result: Result) -> Result:
    """Give every row the first one's infinite variance, which no draws can show."""
    assert result.std is not None
    is_infinite = np.isinf(result.std[0])
    result.std[:, is_infinite] = np.inf
    if result.covariance is not None:
        result.covariance[:, is_infinite, is_infinite] = np.inf
    return result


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
        result.covariance, at = np.zeros((n, dim, dim)), 0
        for part in parts:
            own = slice(at, at + part.mean.shape[1])
            result.covariance[:, own, own], at = part.covariance, own.stop
    return result

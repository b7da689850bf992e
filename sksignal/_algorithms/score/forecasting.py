"""Rows that a score-driven filter has not seen, simulated by feeding it its own draws."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.prediction import Predictor
from sksignal._algorithms.score.predictive import exact_summaries
from sksignal._algorithms.summaries import Summaries
from sksignal._core.rows import Rows
from sksignal._utils.random import RowGenerators, make_rng
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import circular_columns

#: With this many paths, a forecast's mean is off by about a hundredth of its spread.
_FORECAST_PATHS = 10_000
#: The law of each row of a series is simulated with fewer, since rows are many.
DRAWS_PER_ROW = 2_000


def empty_summaries(recursion: Recursion, rows: Rows, request: Request) -> Summaries:
    """Return the summaries of a recursion's states or observations, to be filled."""
    if request.of == "states":
        return Summaries(len(rows), len(recursion.state_names), rows.start, request)
    supports = recursion.supports
    circular = circular_columns(supports)
    return Summaries(len(rows), len(supports), rows.start, request, circular)


def future_paths(
    predictor: Predictor, first: Array, rows: Rows, rng: np.random.Generator, n: int
) -> Iterator[tuple[Array, Law, Array]]:
    """Simulate ``n`` paths, and yield each row's states, observation law and draws.

    ``first`` is the first row's prediction, with the effect of its inputs.
    """
    recursion = predictor.recursion
    x = np.tile(first, (n, 1))
    for i in range(len(rows)):
        exog = None if rows.exog is None else np.repeat(rows.exog[[i]], n, axis=0)
        law = recursion.law(x, exog)
        drawn = law.sample(rng, n)
        yield x, law, drawn
        if i + 1 < len(rows):
            _, updated = recursion.run(Rows(drawn, rows.start + i, None, exog), x)
            passed_on = predictor.after_seen(drawn, x, updated)
            x = recursion.with_inputs(passed_on, rows[i + 1 : i + 2])


def rows_ahead(
    predictor: Predictor, rows: Rows, predicted: Array, request: Request, seed: int
) -> Result:
    """Summarise each row's observations, as predicted ``request.horizon`` rows before.

    The rows in between are unseen, and so are simulated.
    """
    summaries = empty_summaries(predictor.recursion, rows, request)
    generators = RowGenerators(seed, "observe")
    weights = np.full(DRAWS_PER_ROW, 1 / DRAWS_PER_ROW)
    for i in range(len(rows)):
        first = max(i + 1 - request.horizon, 0)
        rng = generators.at(0)
        unseen = rows[first : i + 1]
        future = future_paths(predictor, predicted[first], unseen, rng, DRAWS_PER_ROW)
        _, law, _ = deque(future, maxlen=1).pop()  # Only the last row is wanted.
        summaries.add_law(i, law, weights, rng)
    return summaries.result()


def summarise_future(
    predictor: Predictor,
    first: Array,
    rows: Rows,
    request: Request,
    *,
    seed: int,
    column: int,
) -> Result:
    """Summarise the future paths of one column's recursion, from its next prediction."""
    recursion = predictor.recursion
    weights = np.full(_FORECAST_PATHS, 1 / _FORECAST_PATHS)
    rng = make_rng(seed, "forecast", column)
    summaries = empty_summaries(recursion, rows, request)
    future = future_paths(predictor, first, rows, rng, _FORECAST_PATHS)
    first_step = None
    for i, (x, law, _) in enumerate(future):
        if request.of == "states":
            summaries.add(i, x, weights)
            continue
        summaries.add_law(i, law, weights, make_rng(seed, "observe", column, i))
        if i == 0:  # Every path still has the same state, so this law is known.
            first_step = exact_summaries(recursion, rows[:1], x[:1], request)
    result = summaries.result()
    if first_step is None:
        return result
    return _keeping_infinite_spread(Result.joined([first_step, result[1:]]))


def _keeping_infinite_spread(result: Result) -> Result:
    """Where the first row's variance is infinite, make every row's so.

    The later rows are simulated, and the variance of a sample is always finite.
    """
    assert result.std is not None
    is_infinite = np.isinf(result.std[0])
    result.std[:, is_infinite] = np.inf
    if result.covariance is not None:
        result.covariance[:, is_infinite, is_infinite] = np.inf
    return result

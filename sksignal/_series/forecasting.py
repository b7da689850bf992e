"""Forecasts: a pass over future rows that hold no observations."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksignal._algorithms.base import Request
from sksignal._calendar.calendar import Calendar
from sksignal._calendar.clock import Clock
from sksignal._calendar.times import DATED, describe_kind, in_zone_of, shown
from sksignal._core.inputs import as_pandas, read_exog, times_of
from sksignal._series.index import sort_times
from sksignal._series.passes import Pass, Position, Skips
from sksignal._series.posterior import Forecast, Posterior
from sksignal._series.queries import Query
from sksignal._series.runner import Runner
from sksignal._series.tables import Panel, Series
from sksignal._utils.checks import check_int
from sksignal._utils.errors import warn
from sksignal._utils.memory import check_memory

#: What a forecast holds for each state and column of each row: several summaries.
_BYTES_PER_CELL = 48.0
#: The rows that a plot shows before a forecast: enough to judge it by, and few enough to
#: leave it a quarter of the width unless it is very short.
_HISTORY_PER_STEP = 3
_LEAST_HISTORY = 50
#: The name of the future's index where its times are unknown.
_STEPS_AHEAD = "steps_ahead"


class _Future(NamedTuple):
    """The rows to forecast.

    Attributes
    ----------
    labels : pandas Index
        The index of the results.
    times : pandas Index or None
        None where they are unknown, and the labels count steps.
    skips : str
        Which of the times that they skip are counted.
    """

    labels: pd.Index
    times: pd.Index | None = None
    skips: Skips = "none"


def forecast(
    runner: Runner,
    past: Panel,
    ends: list[Position],
    steps: int,
    *,
    exog: Any,
    index: Any,
) -> Forecast:
    """Forecast each series of ``past`` from its end. The rest are the caller's arguments."""
    steps = check_int("steps", steps)
    width = len(runner.state_names) + len(past.observed)
    size = _BYTES_PER_CELL * steps * width * len(past.series)
    check_memory(size, "The forecast", "Lower steps.")
    exog = as_pandas(exog)
    passes, labels = [], []
    for series, end in zip(past.series, ends, strict=True):
        inputs = _inputs_of(series, exog)
        future = _future(runner.schema.clock, end, steps, index, times_of(inputs))
        if index is None and series.times is not None:
            future = future._replace(labels=in_zone_of(future.labels, series.times))
        blank = Series(
            np.full((steps, len(past.observed)), np.nan),
            read_exog(inputs, runner.schema.inputs, steps, future.times),
            key=series.key,
        )
        passes.append(_plan(runner, blank, end, future))
        labels.append(future.labels)
    whole = _joined_index(past, labels)
    blanks = [one.series for one in passes]
    panel = Panel(blanks, observed=past.observed, given_index=whole)
    query = Query(runner, passes, is_forecast=True)
    names = runner.names_of("observations", past)
    history = _history(past.series[0], whole, names)
    return Forecast(
        Posterior(query, Request("states"), panel, runner.state_names, history),
        Posterior(query, Request("observations"), panel, names, history),
    )


def _joined_index(past: Panel, labels: list[pd.Index]) -> pd.Index:
    """Return the index of the forecast, given each series' future ``labels``."""
    if past.series[0].key is None:
        return labels[0]
    keys = [series.key for series in past.series]
    names = [past.index.names[0], labels[0].name or past.index.names[1]]
    parts = [pd.Series(0, at) for at in labels]
    return pd.concat(parts, keys=keys, names=names).index


def _history(series: Series, future: pd.Index, names: list[Any]) -> pd.DataFrame | None:
    """Return the last rows of a lone series, if they can share an axis with the future."""
    n_rows = max(_HISTORY_PER_STEP * len(future), _LEAST_HISTORY)
    values = series.values[-n_rows:].copy()
    times = series.times
    if future.nlevels > 1 or not len(values):
        return None
    if times is None or future.name == _STEPS_AHEAD:
        if not isinstance(future, pd.RangeIndex):
            return None
        times = pd.RangeIndex(future.start - len(values), future.start)
    elif times.dtype.kind != future.dtype.kind:
        return None
    return pd.DataFrame(values, times[-n_rows:], names)


def _inputs_of(series: Series, exog: Any) -> Any:
    """Return one series' part of inputs that may be indexed by (series, time)."""
    index = getattr(exog, "index", None)
    if not isinstance(index, pd.MultiIndex):
        return exog
    if series.key not in index.get_level_values(0):
        raise ValueError(
            f"exog lacks the series {series.key!r}. Index it by (series, time) as X is, "
            "or by time alone if all series share it."
        )
    return exog.xs(series.key, level=0)


def _future(
    clock: Clock, end: Position, steps: int, index: Any, dated: pd.Index | None
) -> _Future:
    """Return the future rows. ``dated`` are the times that label their inputs."""
    calendar = end.calendar
    if index is not None:
        return _given_future(clock, calendar, steps, pd.Index(index))
    if calendar is None:
        return _Future(pd.RangeIndex(end.t, end.t + steps))
    times = calendar.following(steps)
    if dated is not None and calendar.can_compare(dated):
        later = in_zone_of(dated, calendar.times).sort_values()
        later = later[later > calendar.times[-1]][:steps].rename(calendar.times.name)
        if len(later) == steps and later.is_unique:
            if times is None:
                return _given_future(clock, calendar, steps, later)
            # Where the past skips holidays, only the inputs know those to come.
            if not calendar.is_regular and clock.spacing(calendar).steps is None:
                return _Future(later, later)
    if times is not None:
        return _Future(times, times)
    if clock.time_unit is not None:
        warn(
            "The times of X do not say which come next, so each step of the forecast is "
            f"one time_unit={clock.time_unit!r}. Pass the future times as index=."
        )
    return _Future(pd.RangeIndex(1, steps + 1, name=_STEPS_AHEAD))


def _given_future(
    clock: Clock, calendar: Calendar | None, steps: int, labels: pd.Index
) -> _Future:
    """Return the future rows that the caller has labelled, once they are checked."""
    times, order = sort_times(labels)
    is_early = False
    if times is not None and calendar is not None:
        if not calendar.can_compare(times):
            raise ValueError(
                f"index holds {describe_kind(times)}, and X "
                f"{describe_kind(calendar.times)}. Convert one to the other."
            )
        is_early = not calendar.precedes(times)
    if len(labels) != steps or order is not None or is_early:
        raise ValueError(
            f"index must hold {steps} increasing times after the end of X; got {labels}."
        )
    # A model that reads step.dt counts the skipped time by itself.
    return _Future(labels, times, "between" if clock.has_uneven_steps else "all")


def _plan(runner: Runner, blank: Series, end: Position, future: _Future) -> Pass:
    """Lay out the future rows on the grid of the past, which they may not change."""
    clock = runner.schema.clock
    past = end.calendar
    times = future.times
    if times is None:
        return runner.plan(blank, end)
    dated = replace(blank, calendar=clock.calendar(times))
    if past is None or past.grid is None or not past.grids.can_extend:
        return runner.plan(dated, end, future.skips)
    joined = past.times[-1:].append(in_zone_of(times, past.times))
    holding = [grid for grid in past.grids.plausible if grid.steps(joined) is not None]
    if not holding and clock.time_unit is None:
        if future.skips == "all" and (clock.periods or isinstance(times, DATED)):
            warn(
                f"The times {shown(times, 3)} are not on the grid of X, so each is taken "
                "as one step. Pass times of that grid, or give the model a time_unit."
            )
        return runner.plan(blank, end)
    if holding:
        end = replace(end, calendar=replace(past, settled=tuple(holding)))
    one = runner.plan(dated, end, future.skips)
    if len(one.rows) > len(times) and clock.counts_trading_days(past):
        warn(
            "index skips business days, which are counted as steps, though the season "
            "counts trading days. If they are holidays, leave index out and label the "
            "forecast afterwards."
        )
    return one

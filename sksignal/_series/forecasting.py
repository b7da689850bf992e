"""Forecasts: a pass over future rows that hold no observations."""

from typing import Any

import numpy as np
import pandas as pd

from sksignal._algorithms.base import Request
from sksignal._core.clock import read_exog
from sksignal._series.calendar import sort_times
from sksignal._series.posterior import Forecast, Posterior, Query
from sksignal._series.runner import Position, Runner
from sksignal._series.tables import Panel, Series
from sksignal._utils.checks import check_int
from sksignal._utils.memory import check_memory


def forecast(
    runner: Runner,
    past: Panel,
    ends: list[Position],
    steps: int,
    exog: Any,
    index: Any,
) -> Forecast:
    """Forecast each series of ``past`` from its end."""
    steps = check_int("steps", steps)
    width = len(runner.state_names) + len(past.observed)
    check_memory(48.0 * steps * len(ends) * width, "The forecast", "Lower steps.")
    by_series = isinstance(getattr(exog, "index", None), pd.MultiIndex)
    passes, labels = [], []
    for series, end in zip(past.series, ends, strict=True):
        own = exog.loc[series.key] if by_series else exog
        times, label = _future(end, steps, index)
        if isinstance(getattr(own, "index", None), pd.DatetimeIndex | pd.PeriodIndex):
            covers = times is not None and times.isin(own.index).all()
            own = own.loc[times] if covers else own.sort_index()
        inputs = read_exog(own, runner.schema.inputs, steps)
        blank = np.full((steps, len(past.observed)), np.nan)
        passes.append(runner.plan(Series(blank, inputs, times, series.key), end))
        labels.append(label)
    whole = labels[0]
    if past.series[0].key is not None:
        keys = [series.key for series in past.series]
        names = [past.index.names[0], whole.name or past.index.names[1]]
        whole = pd.concat(
            [pd.Series(0, at) for at in labels], keys=keys, names=names
        ).index
    panel = Panel([one.series for one in passes], None, past.observed, whole)
    compute = Query(runner, passes, is_forecast=True)
    columns = runner.observation_names(past)
    return Forecast(
        Posterior(compute, Request("states"), panel, runner.state_names),
        Posterior(compute, Request("observations"), panel, columns),
    )


def _future(end: Position, steps: int, index: Any) -> tuple[pd.Index | None, pd.Index]:
    """Return the future times if they are known, and the labels of the rows."""
    if index is not None:
        times, order = sort_times(label := pd.Index(index))
        early = (
            times is not None and end.calendar and not end.calendar.precedes(times[0])
        )
        if len(label) != steps or order is not None or early:
            raise ValueError(
                f"index must hold {steps} increasing times after the end of X; got "
                f"{label}."
            )
        return times, label
    if end.calendar is None:
        return None, pd.RangeIndex(end.t, end.t + steps)
    if (times := end.calendar.continued(steps)) is None:
        return None, pd.RangeIndex(1, steps + 1, name="steps_ahead")
    return times, times

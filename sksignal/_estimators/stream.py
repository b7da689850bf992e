"""Filtering one row at a time."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import cached_property
from math import isinf
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sksignal._algorithms.base import Request
from sksignal._core.rows import Rows
from sksignal._series.calendar import TIMES_KEPT, Calendar
from sksignal._series.forecasting import forecast
from sksignal._series.posterior import Forecast
from sksignal._series.runner import Position, Runner
from sksignal._series.tables import Panel, Series
from sksignal._utils.errors import RowError, warn
from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array
from sksignal.distributions._base import REAL, Support


class Stream(Stored):
    """A running filter, as returned by a fitted filter's ``stream()``.

    Each update takes constant time and memory. A stream can be pickled, and is not
    affected by refitting the estimator. Under ``carry_state``, it continues the
    fitted series if its first ``time`` comes after that series' end.

    Examples
    --------
    >>> from sksignal import KalmanFilter
    >>> from sksignal.models import LocalLevel
    >>> stream = KalmanFilter().fit(LocalLevel(1.0, 1.0, 0.0, 1.0)).stream()
    >>> [float(stream.update(y)[0].round(2)) for y in (1, 2, 4)]
    [0.5, 1.4, 3.0]
    """

    _stored_as: ClassVar[str] = "stream"

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._position: Position | None = None
        self._times: deque[Any] = deque(maxlen=TIMES_KEPT)

    @cached_property
    def _request(self) -> Request:
        return Request(horizon=self._runner.horizon, point=True)

    @cached_property
    def _restricted(self) -> list[tuple[int, Support]]:
        return [(j, s) for j, s in enumerate(self._runner.supports) if s != REAL]

    def update(self, row: Any, time: Any = None) -> Array:
        """Take in the next row.

        Parameters
        ----------
        row : float, array-like of shape (n_columns,), dict or Series
            The row's cells; NaN or None where missing.
        time : Timestamp, Period, str or number, optional
            The row's time, later than the last. It is required with a ``time_unit``.

        Returns
        -------
        ndarray of shape (n_states,)
            What ``transform`` gives for this row. After an error, the stream is as
            it was.
        """
        runner, position = self._runner, self._position
        if time is not None or self._times or isinstance(row, pd.Series):
            time = self._check_time(row, time)
        values = None if position is None else self._plain(row)
        if position is None or values is None:
            return self._update_slowly(row, time)
        rows, label = Rows(values, position.t), position.t if time is None else time
        try:
            result = runner.engine.run(position.carry, rows, self._request)
        except RowError as error:
            raise ValueError(f"At row {label}, {error.reason}") from None
        if result.warning is not None:
            warn(f"At row {label}, {result.warning.reason}")
        self._position = Position(result.carry, None, rows.stop, position.calendar)
        if time is not None:
            self._times.append(time)
        return result.mean[0]

    def forecast(self, steps: int, *, exog: Any = None, index: Any = None) -> Forecast:
        """Forecast from the last row taken in, as the estimator's ``forecast`` does.

        Before the first update, it forecasts from the end of the fitted series.
        """
        runner = self._runner
        end = self._position or runner.origins.get(None) or Position()
        if self._times:
            fitted = end.calendar
            times = pd.Index(self._times, name=fitted and fitted.end.name)
            end = replace(end, calendar=Calendar.of(times, fitted))
        if end.pending is not None:
            end = Position(
                runner.engine.advance(end.carry, end.pending), None, end.t, end.calendar
            )
        past = Panel([Series(np.empty(0))], None, range(runner.schema.n_observed or 1))
        return forecast(runner, past, [end], steps, exog, index)

    def _check_time(self, row: Any, time: Any) -> Any:
        if time is None and isinstance(getattr(row, "name", None), date | pd.Period):
            time = row.name
        if isinstance(time, str | date | np.datetime64):
            time = pd.Timestamp(time)
        if self._position is not None and (time is None) == bool(self._times):
            raise ValueError("Pass a time with every update of a stream, or with none.")
        if self._times and not time > self._times[-1]:
            raise ValueError(
                f"The time {time} is not after the stream's last, {self._times[-1]}. "
                "Rows must arrive in order, without duplicates."
            )
        return time

    def _plain(self, row: Any) -> Array | None:
        """Return a row of valid numbers that needs none of the general handling."""
        schema = self._runner.schema
        if self._runner.horizon or self._runner.outputs != ("states",):
            return None
        if schema.inputs or schema.time_unit is not None:
            return None
        if type(row) not in (float, np.float64, int, np.ndarray, list, tuple):
            return None
        values = np.array(row, ndmin=2)
        if values.dtype.kind not in "fi" or values.shape != (1, schema.n_observed):
            return None
        if schema.declared and schema.fitted not in (None, schema.declared):
            return None
        values = values.astype(float, copy=False)
        if any(map(isinf, values[0].tolist())):
            return None
        if any(support.excludes(values[0, j]) for j, support in self._restricted):
            return None
        return values

    def _update_slowly(self, row: Any, time: Any) -> Array:
        runner, position = self._runner, self._position
        if isinstance(row, Mapping | pd.Series):
            frame = pd.DataFrame([dict(row)])
        elif isinstance(row, pd.DataFrame):
            frame = row.reset_index(drop=True)
        else:
            frame = pd.DataFrame(np.ma.atleast_2d(np.ma.array(row, dtype=object)))
        if len(frame) != 1:
            raise ValueError(f"update takes one row; got {len(frame)}.")
        if time is None and runner.schema.time_unit is not None:
            raise ValueError("The model has a time_unit, so update needs a time.")
        frame.index = pd.Index(
            [(position.t if position else 0) if time is None else time]
        )
        series = runner.read(frame).series[0]
        series.times = None if time is None else series.times
        if position is None:
            origin = position = runner.origin(series)
        else:
            last = Calendar(pd.Index([self._times[-1]]), None) if self._times else None
            origin = replace(position, calendar=last)
        one = runner.plan(series, origin)
        (output,) = runner.transform([one], runner.outputs)
        # Only the fitted series' calendar is kept: forecast() infers from the times.
        self._position = replace(runner.finish(one), calendar=position.calendar)
        if time is not None:
            self._times.append(time)
        return output[0]

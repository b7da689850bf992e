"""Filtering one row at a time."""

from collections import deque
from collections.abc import Hashable, Mapping
from dataclasses import replace
from datetime import date
from functools import cached_property
from math import isfinite, isinf
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sksignal._algorithms.base import Request
from sksignal._calendar.calendar import TIMES_KEPT
from sksignal._calendar.frequencies import parse_time_unit
from sksignal._calendar.times import as_times
from sksignal._core.rows import Rows
from sksignal._series.forecasting import forecast
from sksignal._series.passes import Position
from sksignal._series.posterior import Forecast
from sksignal._series.runner import Runner
from sksignal._series.tables import Panel, Series
from sksignal._utils.errors import RowError, warn
from sksignal._utils.storage import Stored
from sksignal._utils.typing import Array
from sksignal.distributions._base import REAL, Support

#: How many times of the grid are worked out at once, to spare each update that cost.
_TIMES_AHEAD = 256
#: The types of row whose cells are matched to the columns by position.
_UNLABELLED = (float, np.float64, int, np.ndarray, list, tuple)


class Stream(Stored):
    """A running filter, as returned by a fitted filter's ``stream()``.

    Each update takes constant time and memory. A stream can be pickled, and is not
    affected by refitting the estimator. Under ``carry_state="auto"``, it continues the
    fitted series if its first ``time`` comes after that series' end, and otherwise starts
    from the model's initial law.

    See Also
    --------
    KalmanFilter.stream : Starts a stream. Every filter has this method.
    KalmanFilter.partial_fit : Moves the estimator's own state past new rows.

    References
    ----------
    Särkkä (2013), "Bayesian Filtering and Smoothing".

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
        # The times since the position's calendar was last brought up to date.
        self._times: deque[Any] = deque(maxlen=TIMES_KEPT)

    @cached_property
    def _upcoming(self) -> deque[Any]:
        """The next times of the grid, for a model that counts absent times as missing."""
        return deque()

    @cached_property
    def _request(self) -> Request:
        return Request(horizon=self._runner.horizon, point=True)

    @cached_property
    def _restricted(self) -> list[tuple[int, Support]]:
        """The position and the support of each column that cannot take every value."""
        return [(j, s) for j, s in enumerate(self._runner.supports) if s != REAL]

    @cached_property
    def _labels(self) -> tuple[Hashable, ...]:
        """The observed columns and then the inputs, if all of them have labels."""
        schema = self._runner.schema
        return schema.observed + schema.inputs if schema.observed else ()

    @cached_property
    def _unit(self) -> float | pd.Timedelta | None:
        """The ``time_unit``, if ``step.dt`` is a plain difference in it."""
        if not self._runner.reads_dt:
            return None
        unit = parse_time_unit(self._runner.schema.clock.time_unit)
        return unit if isinstance(unit, float | pd.Timedelta) else None

    def update(self, row: Any, time: Any = None) -> Array:
        """Take in the next row.

        Parameters
        ----------
        row : float, array-like of shape (n_columns,), dict or Series
            The observations and any inputs, with NaN or None for a missing observation.
            A dict or a Series is matched to the columns by label.
        time : Timestamp, Period, str or number, optional
            The row's time, later than the last. It is required if the model has a
            ``time_unit``. By default a Series that is named by a date supplies it.

        Returns
        -------
        ndarray of shape (n_outputs,)
            What ``transform`` gives for this row: by default, the filtered states. If the
            update fails, the stream stays as it was.
        """
        runner, position = self._runner, self._position
        if time is not None or self._has_times or isinstance(row, pd.Series):
            time = self._check_time(row, time)
        # Reading a table costs far more than an update, so ordinary rows bypass it.
        rows = None if position is None else self._ordinary_row(row, time, position)
        counts_absent = time is not None and runner.schema.clock.counts_absent_times
        if (
            position is None
            or rows is None
            or (counts_absent and not self._is_next(time))
        ):
            return self._update_slowly(row, time)
        label = position.t if time is None else time
        try:
            result = runner.engine.run(position.carry, rows, self._request)
        except RowError as error:
            raise ValueError(f"At row {label}, {error.reason}") from None
        if result.warning is not None:
            warn(f"At row {label}, {result.warning.reason}")
        self._position = Position(result.carry, None, rows.stop, position.calendar)
        if position.recent is not None:
            self._position.recent = rows.last(runner.n_lags)
        if time is not None:
            self._times.append(time)
        if counts_absent:
            self._upcoming.popleft()
        return result.mean[0]

    def forecast(self, steps: int, *, exog: Any = None, index: Any = None) -> Forecast:
        """Forecast the states and observations after the last row taken in.

        Before the first update, it forecasts from the end of the fitted series. The
        stream is left unchanged.

        Parameters
        ----------
        steps : int
            The number of rows to forecast.
        exog : array-like of shape (steps, n_inputs), optional
            The future inputs, as in :meth:`KalmanFilter.forecast`.
        index : pandas Index of length steps, optional
            The times to forecast. By default those of the updates are continued.

        Returns
        -------
        Forecast
            Its ``states`` and ``observations`` are each a :class:`Posterior`.
        """
        runner = self._runner
        end = self._end() or runner.origins.get(None) or Position()
        if end.pending is not None:
            carry = runner.engine.advance(end.carry, end.pending)
            end = replace(end, carry=carry, pending=None)
        # A stream keeps no rows, so its past says only how many columns there are.
        observed = range(runner.schema.n_observed or 1)
        past = Panel([Series(np.empty(0))], observed=observed)
        return forecast(runner, past, [end], steps, exog=exog, index=index)

    @property
    def _has_times(self) -> bool:
        position = self._position
        return bool(self._times) or (
            position is not None and position.calendar is not None
        )

    def _end(self) -> Position | None:
        """Return the position, with all the times so far in its calendar."""
        position = self._position
        if position is None or not self._times:
            return position
        times = as_times(pd.Index(self._times))
        if position.calendar is None:
            return replace(position, calendar=self._runner.schema.clock.calendar(times))
        return replace(position, calendar=position.calendar.extended(times))

    def _check_time(self, row: Any, time: Any) -> Any:
        """Return the row's time, or None, once it is known to follow the last."""
        if time is None and isinstance(getattr(row, "name", None), date | pd.Period):
            time = row.name
        if isinstance(time, str | date | np.datetime64):
            time = pd.Timestamp(time)
        position = self._position
        if position is None:
            return time
        if (time is None) == self._has_times:
            raise ValueError("Pass a time with every update of a stream, or with none.")
        if time is None:
            return None
        last = self._last_time(position)
        try:
            is_later = time > last
        except (TypeError, ValueError):
            raise ValueError(
                f"The time {time!r} cannot be compared with the stream's last, {last!r}. "
                "Give all times alike: with a time zone or without, as dates or periods."
            ) from None
        if not is_later:
            raise ValueError(
                f"The time {time} is not after the stream's last, {last}. Rows must "
                "arrive in order, without duplicates."
            )
        return time

    def _last_time(self, position: Position) -> Any:
        calendar: Any = position.calendar
        return self._times[-1] if self._times else calendar.times[-1]

    def _is_next(self, time: Any) -> bool:
        """Tell whether ``time`` is known to lie one step after the last."""
        end = None if self._upcoming else self._end()
        if end is not None and end.calendar is not None and end.given is None:
            self._upcoming.extend(
                self._runner.schema.clock.next_steps(end.calendar, _TIMES_AHEAD)
            )
        return bool(self._upcoming) and time == self._upcoming[0]

    def _ordinary_row(self, row: Any, time: Any, position: Position) -> Rows | None:
        """Return the row as the engine takes it, or None if it needs the slow update."""
        runner = self._runner
        if runner.horizon or runner.outputs != ("states",):
            return None
        if (values := self._valid_numbers(row)) is None:
            return None
        rows = Rows(values, position.t, before=position.recent)
        if runner.schema.inputs:
            n_observed = runner.schema.n_observed
            rows.values, rows.exog = values[:, :n_observed], values[:, n_observed:]
        if runner.schema.clock.has_uneven_steps:
            if self._unit is None or not isinstance(time, int | float | pd.Timestamp):
                return None
            dt = (time - self._last_time(position)) / self._unit
            if not isfinite(dt):
                return None
            rows.dt = np.array([dt])
        return rows

    def _valid_numbers(self, row: Any) -> Array | None:
        """Return the observations and then the inputs, of shape (1, n_columns).

        None means that quick checks could not show them valid, and not that they are wrong.
        """
        schema = self._runner.schema
        if type(row) is dict and row.keys() == set(self._labels):
            row = [row[label] for label in self._labels]
        elif type(row) not in _UNLABELLED or schema.fitted not in (None, self._labels):
            return None
        values = np.array(row, ndmin=2)
        n_observed = schema.n_observed or 0
        width = n_observed + len(schema.inputs)
        if values.dtype.kind not in "fi" or values.shape != (1, width):
            return None
        (cells,) = values.tolist()
        if any(map(isinf, cells)) or not all(map(isfinite, cells[n_observed:])):
            return None
        for j, support in self._restricted:
            if support.excludes(cells[j]):
                return None
        return values.astype(float, copy=False)

    def _as_frame(self, row: Any) -> pd.DataFrame:
        """Return a new frame of one row, with the column labels that are known."""
        fitted = self._runner.schema.fitted
        if isinstance(row, Mapping | pd.Series):
            frame = pd.DataFrame([dict(row)])
        elif isinstance(row, pd.DataFrame):
            frame = row.reset_index(drop=True)
        else:
            frame = pd.DataFrame(np.ma.atleast_2d(np.ma.array(row, dtype=object)))
            if frame.shape[1] == len(fitted or ()):
                frame.columns = pd.Index(fitted, tupleize_cols=False)
        if len(frame) != 1:
            raise ValueError(f"update takes one row; got {len(frame)}.")
        return frame

    def _update_slowly(self, row: Any, time: Any) -> Array:
        """Take in a row as a series of its own, with all the checks of ``transform``."""
        runner = self._runner
        end = self._end()
        frame = self._as_frame(row)
        if time is None and runner.schema.clock.time_unit is not None:
            raise ValueError("The model has a time_unit, so update needs a time.")
        n_before = end.t if end else 0
        frame.index = pd.Index([n_before if time is None else time])
        series = runner.read(frame).series[0]
        if time is None:
            series.calendar = None
        if end is None:
            origin = runner.origin(series, has_index=time is not None)
            one = runner.plan(series, origin, "between")
        else:
            one = runner.plan(series, end)
            if one.origin is not end:
                warn(
                    f"The time {time} shows that the earlier ones lie on another grid than "
                    "was thought. The stream has read them again, but what it returned for "
                    "them may be off. Give the model a time_unit."
                )
        (output,) = runner.transform([one], runner.outputs)
        self._position = runner.finish(one)
        self._times.clear()
        self._upcoming.clear()
        return output[0]

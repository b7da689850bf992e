"""Declared frequencies: that of an index, and a model's ``time_unit``."""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets
from pandas.tseries.frequencies import to_offset

from sksignal._calendar.grids import (
    DAY,
    FIRST_WEEKDAY,
    LAST_WEEKDAY,
    WEEKDAYS,
    ElapsedGrid,
    Grid,
    MonthGrid,
    NumberGrid,
    OffsetGrid,
    PeriodGrid,
    WallClockGrid,
)
from sksignal._calendar.times import elapsed, wall_clock
from sksignal._utils.checks import check_real
from sksignal._utils.typing import Array

#: NumPy counts days from 1 January 1970, a Thursday, which is this many days after Monday.
_EPOCH_WEEKDAY = 3
#: The offsets that count months: how many each counts, and the day that it lands on.
_MONTHLY: dict[type, tuple[int, Any]] = {
    kind: (months, day)
    for months, name in [(1, "Month"), (3, "Quarter"), (12, "Year")]
    for kind, day in [
        (getattr(offsets, f"{name}Begin"), 1),
        (getattr(offsets, f"{name}End"), 31),
        (getattr(offsets, f"B{name}Begin"), FIRST_WEEKDAY),
        (getattr(offsets, f"B{name}End"), LAST_WEEKDAY),
    ]
}
#: The aliases that name calendar frequencies, though some also spell durations.
_CALENDAR_ALIAS = re.compile(r"(\d*)(B?[MQY])([SE]?)(-\w+)?|\d*W(-\w+)?")


def parse_time_unit(time_unit: Any) -> Any:
    """Return a ``time_unit`` as a number, a Timedelta or a pandas offset."""
    if isinstance(time_unit, np.timedelta64):
        name = np.datetime_data(time_unit.dtype)[0]
        if name in ("M", "Y"):
            time_unit = offsets.MonthBegin(int(time_unit.astype("m8[M]").astype(int)))
    elif isinstance(time_unit, Real):
        return check_real("time_unit", time_unit, 0, closed=False)
    try:
        unit = _duration_or_offset(time_unit)
    except (TypeError, ValueError):
        unit = None
    origin = pd.Timestamp(0)
    if unit is None or not origin + unit > origin:
        raise ValueError(
            "time_unit must be a positive duration such as '1D' or '15min', a calendar "
            f"frequency such as 'MS' or 'B', or a number; got {time_unit!r}. Leave it "
            "unset to count each row as one step."
        )
    return unit


def _duration_or_offset(time_unit: Any) -> Any:
    """Return a Timedelta for a fixed duration, and an offset for a calendar frequency."""
    if isinstance(time_unit, offsets.BaseOffset):
        is_fixed = isinstance(time_unit, offsets.Tick | offsets.Day)
        return pd.Timedelta(time_unit.nanos) if is_fixed else time_unit
    if not isinstance(time_unit, str):
        return pd.Timedelta(time_unit)
    if alias := _CALENDAR_ALIAS.fullmatch(time_unit):
        multiple, period, edge, anchor = alias.groups()[:4]
        if period and not edge:  # Periods spell "ME" as "M".
            time_unit = f"{multiple}{period}E{anchor or ''}"
        return to_offset(time_unit)
    try:
        return pd.Timedelta(f"1{time_unit}" if time_unit.isalpha() else time_unit)
    except ValueError:
        return to_offset(time_unit)


def _months_in(unit: Any) -> int:
    """Return how many months an offset counts, or 0 if it counts something else."""
    if type(unit) in _MONTHLY:
        return unit.n * _MONTHLY[type(unit)][0]
    if type(unit) is pd.DateOffset and set(unit.kwds) <= {"months", "years"}:
        return unit.n * (unit.kwds.get("months", 0) + 12 * unit.kwds.get("years", 0))
    return 0


def day_rules(times: pd.Index) -> list[Any]:
    """Return the values of ``MonthGrid.day`` that might give ``times``."""
    local = wall_clock(times)
    days = (local.astype("M8[D]") - local.astype("M8[M]")) // DAY + 1
    weekday = (int(local[0].astype("M8[D]").astype(int)) + _EPOCH_WEEKDAY) % 7
    week = int(days[0] - 1) // 7
    # A day past the end of a short month stands for that month's last.
    numbers = range(days.max(), 32) if days.max() >= 28 else [int(days.max())]
    return [*numbers, FIRST_WEEKDAY, LAST_WEEKDAY, (week, weekday)]


def grid_of_index(times: pd.Index, periods: tuple[float, ...]) -> Grid | None:
    """Return the grid that an index declares by its ``freq`` or its range."""
    if isinstance(times, pd.RangeIndex):
        return NumberGrid(times.step).through(times) if times.step > 0 else None
    frequency = getattr(times, "freq", None)
    if isinstance(times, pd.PeriodIndex) or frequency is None or frequency.n <= 0:
        return None
    if type(frequency) is offsets.CustomBusinessDay and frequency.n == 1:
        # Its holidays are absent times to a season that follows the days of the week.
        is_open = tuple(np.roll(frequency.calendar.weekmask, -_EPOCH_WEEKDAY).tolist())
        if sum(is_open) in periods:
            return WallClockGrid(DAY, is_open=is_open).through(times)
    grids = grids_of_frequency(frequency, times)
    return grids[0] if grids else None


def grids_of_frequency(frequency: Any, times: pd.Index) -> list[Grid]:
    """Return the grid of a parsed frequency that holds ``times``, as a list of one.

    The list is empty if there is none.
    """
    grids: list[Grid]
    if isinstance(frequency, float):
        is_whole = frequency.is_integer() and times.dtype.kind in "iu"
        grids = [NumberGrid(int(frequency) if is_whole else frequency)]
    elif isinstance(times, pd.PeriodIndex):
        grids = _period_grids(frequency, times)
    elif isinstance(frequency, pd.Timedelta | offsets.Tick | offsets.Day):
        grids = _duration_grids(frequency, times)
    elif months := _months_in(frequency):
        own = [_MONTHLY[type(frequency)][1]] if type(frequency) in _MONTHLY else []
        grids = [MonthGrid(months, day=day) for day in own + day_rules(times)]
    elif type(frequency) is offsets.Week:
        grids = [WallClockGrid(7 * frequency.n * DAY)]
    elif frequency == offsets.BusinessDay():
        grids = [WallClockGrid(DAY, is_open=WEEKDAYS)]
    else:
        grids = [OffsetGrid(frequency)]
    moved = (grid.through(times) for grid in grids)
    return [grid for grid in moved if grid.steps(times) is not None][:1]


def _duration_grids(frequency: Any, times: pd.Index) -> list[Grid]:
    """Return the grids of a fixed duration, in elapsed and in local time, likelier first."""
    is_hours = (
        isinstance(frequency, offsets.Tick) and type(frequency) is not offsets.Day
    )
    if not isinstance(frequency, pd.Timedelta):
        frequency = pd.Timedelta(frequency.nanos)
    spacing = frequency.to_timedelta64()
    if not spacing % np.timedelta64(1, "s"):
        spacing = spacing.astype("m8[s]")  # In nanoseconds, far dates would overflow.
    if isinstance(times, pd.TimedeltaIndex):
        return [ElapsedGrid(spacing)]
    grids: list[Grid] = [ElapsedGrid(spacing), WallClockGrid(spacing)]
    is_local = times.tz is None or not (is_hours or spacing % DAY)
    return grids[::-1] if is_local else grids


def _period_grids(frequency: Any, times: pd.Index) -> list[Grid]:
    """Return the grid of periods whose starts lie one ``frequency`` apart."""
    starts = grids_of_frequency(frequency, times.to_timestamp())
    if not starts:
        return []
    if starts[0].is_business_days:
        return [replace(PeriodGrid.like(times, 1), is_open=WEEKDAYS)]
    following = starts[0].after(times[:1].to_timestamp(), 1).to_period(times.freq)
    spacing = int(following.asi8[0] - times.asi8[0])
    return [PeriodGrid.like(times, spacing)] if spacing else []


def count_units(times: pd.Index, time_unit: Any) -> Array:
    """Return the time from each of ``times`` to the next, in ``time_unit``."""
    unit = parse_time_unit(time_unit)
    check_unit_fits(time_unit, unit, times)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(unit, float):
        steps = np.diff(times.to_numpy()) / unit
    elif isinstance(unit, pd.Timedelta):
        steps = np.diff(elapsed(times)) / unit.to_timedelta64()
    elif months := _months_in(unit):
        steps = _count_months(times) / months
    elif type(unit) is offsets.Week:
        steps = np.diff(wall_clock(times)) / (7 * unit.n * DAY)
    else:
        steps = _count_offsets(times, unit)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError("The times must increase.")
    return steps


def check_unit_fits(time_unit: Any, unit: Any, times: pd.Index) -> None:
    """Refuse a parsed ``unit`` that cannot measure the distances between ``times``."""
    if isinstance(unit, float):
        fits = times.dtype.kind in "iuf"
    elif isinstance(times, pd.TimedeltaIndex):
        fits = isinstance(unit, pd.Timedelta) or type(unit) is offsets.Week
    else:
        fits = isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)
    if not fits:
        raise ValueError(
            f"time_unit={time_unit!r} does not fit an index of type {times.dtype}. Use "
            "a duration such as '1D' with dates, and a number with a numeric index."
        )


def _count_months(times: pd.Index) -> Array:
    """Return the number of months from each time to the next.

    It is whole between dates on the same day of their months: the same number, the last day,
    or the first or last weekday. Between other dates it includes a share of a month.
    """
    local = wall_clock(times)
    months, dates = local.astype("M8[M]"), local.astype("M8[D]")
    first, following = months.astype("M8[D]"), (months + 1).astype("M8[D]")
    days, is_last = dates - first, dates + 1 == following
    alike = days[1:] == days[:-1]
    alike |= is_last[1:] & (days[:-1] > days[1:])
    alike |= is_last[:-1] & (days[1:] > days[:-1])
    for landmark in (
        np.busday_offset(first, 0, roll="forward"),
        np.busday_offset(following - 1, 0, roll="backward"),
    ):
        alike |= (dates == landmark)[1:] & (dates == landmark)[:-1]
    whole = np.diff(months).astype(float)
    shares = np.diff((local - first) / (following - first))
    return np.where(alike & (whole > 0), whole, whole + shares)


def _count_offsets(times: pd.Index, unit: Any) -> Array:
    """Return the number of offsets from each time to the next, with linear shares of one."""
    local = pd.DatetimeIndex(wall_clock(times))
    single = unit.base
    marks = pd.date_range(local[0] - single, local[-1] + single, freq=single)
    places = np.interp(
        (local - marks[0]) / DAY, (marks - marks[0]) / DAY, np.arange(len(marks))
    )
    return np.diff(places) / unit.n

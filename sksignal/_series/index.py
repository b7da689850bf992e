"""The index of a table: the order of its times, and what is wrong with it."""

import re
from enum import IntEnum

import numpy as np
import pandas as pd

from sksignal._calendar.clock import Clock
from sksignal._calendar.times import (
    DATED,
    FIRST_YEAR,
    LAST_YEAR,
    as_times,
    elapsed,
    is_default,
)
from sksignal._series.cells import looks_like_date
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array

#: Text labels are inspected this far from each end, where titles and totals stand.
_LABELS_INSPECTED = 20
#: The shortest month.
_MONTH = np.timedelta64(28, "D")
#: The names of an index level that say it holds times.
_NAMES_A_TIME = re.compile(
    r"t|ds|(.*[\W_])?(date|datetime|day|month|period|quarter|time|timestamp|week|year)s?",
    re.IGNORECASE,
)


class _Evidence(IntEnum):
    """How strongly an index level's labels suggest that it holds the times."""

    WORDS = 0
    NUMBERS = 1
    NUMBERS_NAMED_AS_TIMES = 2
    DATES = 3


def sort_times(index: pd.Index) -> tuple[pd.Index | None, Array | None]:
    """Return the times in order, and the rows that sort them if any must move.

    The times are None for labels, such as names, that say nothing of time.
    """
    times = as_times(index)
    if times is None:
        _refuse_text(index)
        return None, None
    if times.hasnans:
        raise ValueError(
            f"The index has no time at position {times.isna().argmax()}. Drop blank "
            "rows with X[X.index.notna()]."
        )
    if isinstance(times, pd.DatetimeIndex) and times.freq is None:
        _check_years(times)
    if not times.is_unique:
        raise ValueError(
            f"The index holds the duplicate time {times[times.duplicated()][0]}. Keep "
            "one row for each time, as with X.groupby(level=0).mean(); for many "
            "series, index the frame by (series, time)."
        )
    if times.is_monotonic_increasing:
        return times, None
    if not isinstance(times, DATED):
        first = times[1:][np.asarray(times[1:] < times[:-1])][0]
        raise ValueError(
            f"The numeric index is out of order at {first}, which is ambiguous. If it "
            "holds the times, pass X.sort_index(); if the rows are in time order "
            "already, X.reset_index(drop=True)."
        )
    order = times.argsort()
    return times[order], order


def _check_years(times: pd.DatetimeIndex) -> None:
    """Catch months such as ``Jan-21``, which pandas reads as 21 January of the year 1."""
    if times.unit == "ns":
        return
    in_year_one = elapsed(times) < np.datetime64("0002-01-01") - np.datetime64(0, "D")
    if not in_year_one.any():
        return
    first = times[in_year_one][0]
    message = (
        f"The index holds {first.date().isoformat()}, a date in the year 1, as pandas "
        f"reads a month written '{first.month_name()[:3]}-{first.day:02}'. Read the "
        "file with date_format='%b-%y'."
    )
    if not times.is_monotonic_increasing:
        raise ValueError(message)
    # Days that follow one another are a calendar that does begin in the year 1.
    if np.diff(elapsed(times)[in_year_one]).min(initial=_MONTH) >= _MONTH:
        warn(message)


def _is_time(label: object) -> bool:
    """Tell whether a label spells a date or a whole number."""
    text = str(label).strip()
    return looks_like_date(text) or bool(re.fullmatch(r"\d+(\.0)?", text))


def _refuse_text(index: pd.Index) -> None:
    """Refuse labels that are times held as text, or times with a stray word."""
    if len(index) > 2 * _LABELS_INSPECTED:
        index = index[:_LABELS_INSPECTED].append(index[-_LABELS_INSPECTED:])
    # NaN is the one label that differs from itself.
    labels = [label for label in index if label is not None and label == label]
    times = [label for label in labels if _is_time(label)]
    strays = [label for label in labels if not _is_time(label)]
    if strays and len(times) >= len(strays):
        raise ValueError(
            f"The index holds {strays[-1]!r} among times such as {times[0]!r}. If that "
            f"row is a total or a note, drop it with X.drop({strays[-1]!r}) and convert "
            "the index, or read the file with skipfooter=."
        )
    if times:
        raise ValueError(
            f"The index holds times as text, such as {str(times[0])!r}, so their order "
            "is unknown. Convert it with X.index = pd.to_datetime(X.index, format=...)."
        )


def check_panel_levels(index: pd.MultiIndex) -> None:
    """Refuse the index of a panel unless its levels can be (series, time)."""
    rule = (
        "A frame of many series is indexed by (series, time); got the levels "
        f"{list(index.names)}"
    )
    remedy = "Use X.swaplevel() or X.droplevel()."
    if index.nlevels > 2:
        raise ValueError(f"{rule}. {remedy}")
    first, second = (_evidence_of_time(level) for level in index.levels)
    is_dated = isinstance(index.levels[0], pd.DatetimeIndex | pd.PeriodIndex)
    if is_dated or first > second:
        raise ValueError(f"{rule}, of which the first holds the times. {remedy}")
    first_is_years, second_is_years = map(_are_years, index.levels)
    if first == second and first_is_years and not second_is_years:
        warn(
            f"{rule}, of which the first looks like years. Use X.swaplevel() if so, or "
            "name the second level 'time'."
        )


def _evidence_of_time(level: pd.Index) -> _Evidence:
    times = as_times(level)
    if times is None:
        labels = [str(label) for label in level[:_LABELS_INSPECTED]]
        if all(map(looks_like_date, labels)):
            return _Evidence.DATES
        return _Evidence.NUMBERS if all(map(_is_time, labels)) else _Evidence.WORDS
    if isinstance(times, DATED):
        return _Evidence.DATES
    if _NAMES_A_TIME.fullmatch(str(level.name)):
        return _Evidence.NUMBERS_NAMED_AS_TIMES
    return _Evidence.NUMBERS


def _are_years(level: pd.Index) -> bool:
    is_whole = level.dtype.kind in "iu"
    return is_whole and FIRST_YEAR <= level.min() < level.max() <= LAST_YEAR


def check_date_column(frame: pd.DataFrame, clock: Clock) -> None:
    """Warn where a frame's dates are in a column, and ignoring them changes the result."""
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if len(dated) != 1 or not is_default(frame.index):
        return
    dates = pd.Index(frame[dated[0]])
    if not (dates.is_monotonic_increasing and dates.is_unique):
        fault = "are not in order"
    else:
        steps = clock.spacing(clock.calendar(dates)).steps
        if steps is None or (steps == 1).all():
            return
        fault = "skip times that the season should count"
    warn(
        f"The dates in column {dated[0]!r} {fault}, but only an index is read as time, so "
        f"the rows are taken as they stand. Pass X.set_index({dated[0]!r}), after "
        "X.to_pandas() if X is a Polars frame."
    )

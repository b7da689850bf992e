"""Indexes of times, brought to the four kinds that the calendar knows.

Those are numbers, dates, periods and durations, each backed by NumPy.
"""

from typing import Any

import numpy as np
import pandas as pd

DATED = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)
#: Integers are taken for years only between these.
FIRST_YEAR, LAST_YEAR = 1800, 2200


def as_times(index: pd.Index) -> pd.Index | None:
    """Return the times in ``index``, or None if its labels say nothing of time."""
    if isinstance(index, DATED):
        return index
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return index
    if index.dtype.kind in "iuf":
        dtype = float if index.hasnans else index.dtype.numpy_dtype
        return pd.Index(index.to_numpy(dtype, na_value=np.nan), name=index.name)
    labels = pd.Index(list(index), name=index.name, tupleize_cols=False)
    if labels.inferred_type in ("date", "datetime"):
        # Only times with differing offsets from UTC are still objects here.
        is_aware = any(getattr(label, "tzinfo", None) for label in labels[:1])
        return pd.to_datetime(labels, utc=is_aware)
    return labels if isinstance(labels, DATED) or labels.dtype.kind in "iuf" else None


def is_default(index: pd.Index) -> bool:
    """Tell whether ``index`` merely numbers the rows from zero."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def describe_kind(times: pd.Index | None) -> str:
    """Name the kind of some times. Times can be compared if their kinds are equal."""
    if times is None:
        return "labels that are not times"
    if isinstance(times, pd.DatetimeIndex):
        return f"dates {'without' if times.tz is None else 'with'} a time zone"
    if isinstance(times, pd.PeriodIndex):
        return f"periods of {times.freqstr}"
    return "durations" if isinstance(times, pd.TimedeltaIndex) else "numbers"


def in_zone_of(times: pd.Index, other: pd.Index) -> pd.Index:
    """Return ``times`` in the time zone of ``other``, if both have one."""
    zone, own = getattr(other, "tz", None), getattr(times, "tz", None)
    return times if None in (zone, own) or zone == own else times.tz_convert(zone)


def wall_clock(times: pd.Index) -> Any:
    """Return what a local clock shows at some dates, as a NumPy array."""
    return (times if times.tz is None else times.tz_localize(None)).to_numpy()


def from_wall_clock(values: Any, zone: Any) -> pd.DatetimeIndex:
    """Return the dates at which a clock in ``zone`` first reaches ``values``."""
    times = pd.DatetimeIndex(values)
    if zone is None:
        return times
    first = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def elapsed(times: pd.Index) -> Any:
    """Return dates in UTC, or durations, as NumPy durations from a fixed origin."""
    return times.asi8.view(f"m8[{times.unit}]")


def shown(labels: Any, most: int = 5) -> str:
    """List the first few labels for a message."""
    listed = ", ".join(pd.Index(labels[:most]).astype(str))
    return listed if len(labels) <= most else f"{listed} and {len(labels) - most} more"


def dates_in_digits(times: pd.Index) -> pd.DatetimeIndex | None:
    """Return the dates that integers such as 202401 or 20240131 spell, if they all do."""
    if times.dtype.kind not in "iu":
        return None
    for pattern, one_year in [("%Y%m", 100), ("%Y%m%d", 10_000)]:
        if FIRST_YEAR * one_year <= times[0] and times[-1] < LAST_YEAR * one_year:
            dates = pd.to_datetime(times.astype(str), format=pattern, errors="coerce")
            return None if dates.hasnans else dates
    return None

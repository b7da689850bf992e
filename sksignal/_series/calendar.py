"""Time indexes: their order, their frequency, and how they continue."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sksignal._series.cells import looks_like_date
from sksignal._utils.typing import Array

_DATED = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)
_LONGEST_GAP = 1_000_000
#: Enough of a stream's times to tell business days from days.
TIMES_KEPT = 16


def sort_times(index: pd.Index) -> tuple[pd.Index | None, Array | None]:
    """Return the times in order, and the rows that sort them if any must move.

    The times are None for labels, such as names, that say nothing of time.
    """
    if index.dtype == object or isinstance(index, pd.CategoricalIndex):
        index = pd.Index(list(index), name=index.name, tupleize_cols=False)
        if index.inferred_type in ("date", "datetime"):
            index = pd.to_datetime(index, utc=index.inferred_type == "datetime")
    dated = isinstance(index, _DATED)
    if not dated and not pd.api.types.is_numeric_dtype(index):
        _refuse_text(index)
        return None, None
    if index.hasnans:
        raise ValueError(
            f"The index has no time at position {index.isna().argmax()}. Drop blank "
            "rows with X[X.index.notna()]."
        )
    if not index.is_unique:
        raise ValueError(
            f"The index holds the duplicate time {index[index.duplicated()][0]}. Keep "
            "one row for each time, as with X.groupby(level=0).mean(); for many "
            "series, index the frame by (series, time)."
        )
    if index.is_monotonic_increasing:
        return index, None
    if not dated:
        first = index[1:][np.asarray(index[1:] < index[:-1])][0]
        raise ValueError(
            f"The numeric index is out of order at {first}, which is ambiguous. If it "
            "holds the times, pass X.sort_index(); if the rows are in time order "
            "already, X.reset_index(drop=True)."
        )
    order = index.argsort()
    return index[order], order


def _refuse_text(index: pd.Index) -> None:
    for label in map(str, index[:20]):
        if looks_like_date(label) or label.strip().isdigit():
            raise ValueError(
                f"The index holds times as text, such as {label!r}, so their order is "
                "unknown. Convert it with X.index = pd.to_datetime(X.index, format=...)."
            )


def frequency(times: pd.Index) -> Any:
    """Return what is added to each time to reach the next, or None if that varies."""
    if isinstance(times, pd.DatetimeIndex):
        if times.freq is not None and times.freq.n > 0:
            return times.freq
        if len(times) > 2:
            return pd.DatetimeIndex(times, freq="infer").freq or _months(times)
        if months := _months(times):
            return months
    if isinstance(times, pd.PeriodIndex):
        if len(times) == 1:
            return 1
        step = frequency(pd.Index(times.asi8))
        return None if step is None or step % times.freq.n else step // times.freq.n
    if isinstance(times, pd.RangeIndex):
        return times.step
    if len(times) < 2:
        return None
    steps = times[1:] - times[:-1]
    return steps[0] if np.allclose(steps / steps[0], 1, rtol=1e-9, atol=0) else None


def _months(times: pd.DatetimeIndex) -> Any:
    """Return the step of dates on the same day of evenly spaced months, if they are."""
    steps = np.unique(np.diff(12 * times.year + times.month))
    if len(steps) != 1 or steps[0] < 1 or times.day.max() > 28:
        return None
    step = pd.DateOffset(months=int(steps[0]))
    return step if (times[:-1] + step == times[1:]).all() else None


@dataclass(frozen=True)
class Calendar:
    """Where a series ends: its last time, as an index, and its frequency if any."""

    end: pd.Index
    step: Any

    @classmethod
    def of(cls, times: pd.Index, before: "Calendar | None" = None) -> "Calendar":
        """Return the calendar of ``times``, which may continue an earlier one."""
        if before is not None and before.step is not None:
            # A few rows say little: Monday to Friday would pass for daily.
            own = cls(times[:1], before.step).continued(len(times) - 1)
            if own is not None and own.equals(times[1:]):
                return cls(times[-1:], before.step)
        return cls(times[-1:], frequency(times))

    def precedes(self, time: Any) -> bool:
        """Tell whether ``time`` is of this kind and comes after the end."""
        try:
            return bool(time > self.end[0])
        except (TypeError, ValueError):
            return False

    def continued(self, n: int) -> pd.Index | None:
        """Return the next ``n`` times, or None without a frequency."""
        last, name = self.end[0], self.end.name
        if self.step is None:
            return None
        if isinstance(self.end, pd.DatetimeIndex):
            return pd.date_range(
                last, periods=n + 1, freq=self.step, name=name, unit=self.end.unit
            )[1:]
        times = last + self.step * np.arange(1, n + 1)
        return pd.Index(times, name=name, dtype=None if n else self.end.dtype)

    def skipped(self, time: Any) -> pd.Index:
        """Return the times of the frequency that lie between the end and ``time``."""
        n = 16
        while (ahead := self.continued(n)) is not None and ahead[-1] < time:
            if (n := 4 * n) > 4 * _LONGEST_GAP:
                raise ValueError(
                    f"X begins at {time}, over {_LONGEST_GAP:,} steps after the fitted "
                    "series ends. Set carry_state=False to filter it afresh."
                )
        if ahead is not None and ahead.dtype.kind == "f":
            nearest = ahead[np.abs(ahead - time).argmin()]
            time = nearest if abs(nearest - time) < 1e-6 * self.step else time
        if ahead is None or time not in ahead:
            return self.end[:0]
        return ahead[ahead < time]

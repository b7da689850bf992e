"""Grids: the times at which a series can have a row.

A grid numbers evenly spaced *slots*. Some may be closed in every cycle, as weekends are
in a week of days. A *step* leads from one open slot to the next.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from sksignal._calendar.times import elapsed, from_wall_clock, in_zone_of, wall_clock
from sksignal._utils.typing import Array

DAY = np.timedelta64(1, "D")
#: Monday to Friday, among days counted from Thursday, 1 January 1970.
WEEKDAYS = (True, True, False, False, True, True, True)
#: Two of the values that ``MonthGrid.day`` can take.
FIRST_WEEKDAY, LAST_WEEKDAY = "first weekday", "last weekday"
#: A float lies on a grid within this share of a step, which allows for rounding.
_FLOAT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Grid(ABC):
    """Evenly spaced slots.

    Attributes
    ----------
    spacing : object
        The distance between slots, on the subclass's ``scale``.
    origin : object
        Where slot 0 lies on that scale.
    is_open : tuple of bool
        Which slots of a cycle can hold a row.
    """

    spacing: Any
    origin: Any = 0
    is_open: tuple[bool, ...] = (True,)

    @abstractmethod
    def scale(self, times: pd.Index) -> Array:
        """Return the place of each time, on the scale that ``spacing`` is in."""

    @abstractmethod
    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        """Return the times at places of that scale, of the same kind as ``like``."""

    @property
    def slots_per_day(self) -> int:
        """The number of slots in a day, or 0 if that is not whole."""
        return 0

    @property
    def slots_per_year(self) -> int:
        """The number of slots in a year, or 0 if that is not whole."""
        return 0

    @property
    def is_business_days(self) -> bool:
        """Whether there is one row for each day from Monday to Friday."""
        return self.slots_per_day == 1 and self.is_open == WEEKDAYS

    def through(self, times: pd.Index) -> Self:
        """Return this grid, moved so that the first of ``times`` is on a slot."""
        return replace(self, origin=self.scale(times[:1])[0] % self.spacing)

    def slots(self, times: pd.Index) -> Array | None:
        """Return the slot of each time, open or not; None if one lies between slots."""
        slots, rests = np.divmod(self.scale(times) - self.origin, self.spacing)
        return None if rests.any() else slots

    def steps(self, times: pd.Index) -> Array | None:
        """Return the steps from each time to the next; None if one is off the grid."""
        slots = self.slots(times)
        if slots is None:
            return None
        if len(self.is_open) > 1:
            if not np.array(self.is_open)[slots % len(self.is_open)].all():
                return None
            slots = self._count_open(slots)
        steps = np.diff(slots)
        return steps if (steps > 0).all() else None

    def after(self, last: pd.Index, n: int) -> pd.Index:
        """Return the ``n`` times that follow the one in ``last``."""
        slot = self.slots(last)
        assert slot is not None
        places = np.flatnonzero(self.is_open)
        counts = self._count_open(slot) + np.arange(1, n + 1)
        cycles, ranks = np.divmod(counts, len(places))
        slots = cycles * len(self.is_open) + places[ranks]
        return self.times_at(self.origin + slots * self.spacing, last)

    def _count_open(self, slots: Array) -> Array:
        """Return how many open slots lie between slot 0 and each of ``slots``."""
        cycles, places = np.divmod(slots, len(self.is_open))
        before = np.cumsum(self.is_open) - self.is_open
        return cycles * sum(self.is_open) + before[places]


@dataclass(frozen=True)
class NumberGrid(Grid):
    """Evenly spaced integers or floats."""

    def scale(self, times: pd.Index) -> Array:
        return times.to_numpy(float if times.dtype.kind == "f" else np.int64)

    def through(self, times: pd.Index) -> Self:
        # A float spacing is not exact, so the origin must stay near the times.
        return replace(self, origin=self.scale(times[:1])[0])

    def slots(self, times: pd.Index) -> Array | None:
        distances = self.scale(times) - self.origin
        if distances.dtype.kind == "i" and isinstance(self.spacing, int | np.integer):
            return super().slots(times)
        slots = np.round(distances / self.spacing)
        off = np.abs(distances / self.spacing - slots) > _FLOAT_TOLERANCE
        return None if off.any() else slots.astype(np.int64)

    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        return pd.Index(places)


@dataclass(frozen=True)
class PeriodGrid(Grid):
    """Periods whose ordinals are ``spacing`` apart.

    Attributes
    ----------
    in_day, in_year : int
        The number of ordinals in a day and in a year, or 0 if that is not whole.
    """

    in_day: int = 0
    in_year: int = 0

    @classmethod
    def like(cls, times: pd.Index, spacing: int) -> Self:
        """Return the grid of periods of the frequency of ``times``."""
        base = times.freq.base
        in_day = 0
        if isinstance(base, pd.offsets.Tick | pd.offsets.Day):
            in_day = int(np.diff(pd.date_range(0, periods=2).to_period(base).asi8)[0])
        in_year = {pd.offsets.MonthEnd: 12, pd.offsets.QuarterEnd: 4}.get(type(base), 0)
        return cls(spacing, in_day=in_day, in_year=in_year).through(times)

    @property
    def slots_per_day(self) -> int:
        return 0 if self.in_day % self.spacing else self.in_day // self.spacing

    @property
    def slots_per_year(self) -> int:
        return 0 if self.in_year % self.spacing else self.in_year // self.spacing

    def scale(self, times: pd.Index) -> Array:
        return times.asi8

    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        return pd.PeriodIndex.from_ordinals(places, freq=like.freq)


@dataclass(frozen=True)
class ElapsedGrid(Grid):
    """Dates or durations, a fixed duration apart whatever the clocks do."""

    @property
    def slots_per_day(self) -> int:
        return 0 if DAY % self.spacing else int(DAY // self.spacing)

    def scale(self, times: pd.Index) -> Array:
        return elapsed(times)

    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        if isinstance(like, pd.TimedeltaIndex):
            return pd.TimedeltaIndex(places)
        times = pd.DatetimeIndex(np.datetime64(0, "s") + places)
        return times if like.tz is None else in_zone_of(times.tz_localize("UTC"), like)


@dataclass(frozen=True)
class WallClockGrid(ElapsedGrid):
    """Dates a fixed duration apart on the local clock, across its changes."""

    def scale(self, times: pd.Index) -> Array:
        return wall_clock(times) - np.datetime64(0, "s")

    def slots(self, times: pd.Index) -> Array | None:
        slots, rests = np.divmod(self.scale(times) - self.origin, self.spacing)
        if (late := rests != np.timedelta64(0)).any():
            # Where the clock skipped a slot, its row comes when the clock resumes.
            due = self.times_at(self.origin + slots[late] * self.spacing, times)
            if not (due == times[late]).all():
                return None
        return slots

    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        return from_wall_clock(np.datetime64(0, "s") + places, like.tz)


@dataclass(frozen=True)
class MonthGrid(Grid):
    """One date in every ``spacing`` months.

    Attributes
    ----------
    day : int, str or (int, int)
        A number is that day of the month, or the last day of a shorter month. A string is
        ``FIRST_WEEKDAY`` or ``LAST_WEEKDAY``. A pair is a week of the month and a day of the
        week, both from 0, so that (2, 4) is the third Friday.
    time_of_day : timedelta64
        The time on the local clock.
    """

    day: Any = 1
    time_of_day: Any = field(default_factory=lambda: np.timedelta64(0, "s"))

    @property
    def slots_per_year(self) -> int:
        return 0 if 12 % self.spacing else 12 // self.spacing

    def scale(self, times: pd.Index) -> Array:
        return wall_clock(times).astype("M8[M]").astype(np.int64)

    def through(self, times: pd.Index) -> Self:
        first = wall_clock(times[:1])[0]
        moved = super().through(times)
        return replace(moved, time_of_day=first - first.astype("M8[D]"))

    def slots(self, times: pd.Index) -> Array | None:
        months = self.scale(times)
        off = self._dates(months) != wall_clock(times)
        if off.any() and (
            times.tz is None or (self.times_at(months[off], times) != times[off]).any()
        ):
            return None
        return super().slots(times)

    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        return from_wall_clock(self._dates(places), like.tz)

    def _dates(self, months: Array) -> Array:
        """Return the grid's local time in each of ``months``, counted from January 1970."""
        first = months.astype("M8[M]").astype("M8[D]")
        last = (months + 1).astype("M8[M]").astype("M8[D]") - 1
        if self.day == FIRST_WEEKDAY:
            days = np.busday_offset(first, 0, roll="forward")
        elif self.day == LAST_WEEKDAY:
            days = np.busday_offset(last, 0, roll="backward")
        elif isinstance(self.day, tuple):
            week, weekday = self.day
            only = [int(day == weekday) for day in range(7)]
            days = np.busday_offset(first, week, roll="forward", weekmask=only)
        else:
            days = np.minimum(first + (self.day - 1), last)
        return days + self.time_of_day


@dataclass(frozen=True)
class OffsetGrid(Grid):
    """The dates of any other pandas offset, which is the ``spacing``."""

    def through(self, times: pd.Index) -> Self:
        return self

    def scale(self, times: pd.Index) -> Array:
        """Return each time's place among the offset's dates from the first, or -1."""
        local = pd.DatetimeIndex(wall_clock(times))
        return pd.date_range(local[0], local[-1], freq=self.spacing).get_indexer(local)

    def slots(self, times: pd.Index) -> Array | None:
        places = self.scale(times)
        return places if (places >= 0).all() else None

    def times_at(self, places: Array, like: pd.Index) -> pd.Index:
        start = wall_clock(like)[0]
        dates = pd.date_range(start, periods=places.max() + 1, freq=self.spacing)
        return from_wall_clock(dates[places], like.tz)

    def after(self, last: pd.Index, n: int) -> pd.Index:
        return self.times_at(np.arange(1, n + 1), last)

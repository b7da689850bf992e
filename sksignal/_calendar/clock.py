"""How a model counts time: which absent times are missing rows, and each ``step.dt``."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sksignal._calendar.calendar import Calendar
from sksignal._calendar.frequencies import (
    check_unit_fits,
    count_units,
    grids_of_frequency,
    parse_time_unit,
)
from sksignal._calendar.grids import Grid
from sksignal._calendar.inference import is_dense
from sksignal._calendar.times import DATED, dates_in_digits, wall_clock
from sksignal._utils.typing import Array

#: Times are taken to be a whole number of units apart if they are within this share of a
#: unit of it.
_NEAR_A_STEP = 0.2
#: This many evenly spaced rows outweigh any grid on which some of their times are absent.
_ROWS_TO_STAND_ALONE = 8
#: A season of this period on business days follows the days of the week, so that a holiday
#: is a missing row. Under any other period, a holiday is not counted.
_BUSINESS_WEEK = 5

_NO_GRID = (
    "The model has a season, but the dates of X lie on no regular grid, so each row is "
    "taken as one step and the season may slip. Give the model a time_unit, such as 'D' "
    "or 'MS'. To count rows, pass X.reset_index(drop=True)."
)
_CLOSED_SLOTS = (
    "The dates of X use {} of every {} times, and no season of the model is as long as "
    "either cycle, so each row is taken as one step. If its periods count all the times, "
    "give the model a time_unit. To count rows, pass X.reset_index(drop=True)."
)


class Spacing(NamedTuple):
    """How many of a model's steps lie between consecutive times.

    Attributes
    ----------
    steps : ndarray of shape (n_times - 1,) or None
        Above 1 where missing rows stand for absent times. None where all are 1.
    warning : str or None
        Why the rows, taken as steps, may be misread.
    """

    steps: Array | None = None
    warning: str | None = None


@dataclass(frozen=True)
class Clock:
    """What a model says of time.

    Attributes
    ----------
    time_unit : object
        The model's own argument, or None.
    periods : tuple of float
        The lengths of its seasons, in rows.
    whole_steps : bool
        Whether its laws know only steps of one ``time_unit``, and not ``step.dt``.
    """

    time_unit: Any = None
    periods: tuple[float, ...] = ()
    whole_steps: bool = False

    @property
    def declares_grid(self) -> bool:
        """Whether the rows are the times of the ``time_unit``, present or not."""
        return self.whole_steps and self.time_unit is not None

    @property
    def infers_grid(self) -> bool:
        """Whether a season needs a grid, which only the series' times can show."""
        return bool(self.periods) and not self.declares_grid

    @property
    def has_uneven_steps(self) -> bool:
        """Whether the laws are told the time between rows, as ``step.dt``."""
        return self.time_unit is not None and not self.whole_steps

    @property
    def counts_absent_times(self) -> bool:
        """Whether a time that is absent within a series can be a missing row."""
        return bool(self.periods) or self.declares_grid

    def calendar(self, times: pd.Index, peers: tuple[pd.Index, ...] = ()) -> Calendar:
        """Return the calendar of a series that begins with ``times``."""
        settled: list[Grid] = []
        if self.time_unit is not None:
            unit = parse_time_unit(self.time_unit)
            check_unit_fits(self.time_unit, unit, times)
            if self.whole_steps:
                settled = grids_of_frequency(unit, times)
            elif not isinstance(unit, float | pd.Timedelta):
                # A few dates may leave their grid open. Rows one unit apart then settle it.
                grids = grids_of_frequency(unit, times)
                settled = [grid for grid in grids if _shows_step(grid.steps(times))]
        frequency = getattr(times, "freq", None)
        return Calendar(times, peers, self.periods, tuple(settled), frequency)

    def time_steps(self, times: pd.Index | None) -> Array | None:
        """Return ``step.dt`` for a row at each time; that of the first is 1."""
        if not self.has_uneven_steps or times is None:
            return None
        return np.append(1.0, count_units(times, self.time_unit))

    def spacing(self, calendar: Calendar) -> Spacing:
        """Return the steps between the calendar's times.

        Absent times are missing rows under a season, or under a ``time_unit`` that
        the laws count in whole steps. Elsewhere each row is one step.
        """
        if self.declares_grid:
            return self._spacing_in_units(calendar)
        times = calendar.times
        if not self.periods or len(times) == 1 or _is_plainly_regular(calendar):
            return Spacing()
        if (dates := dates_in_digits(times)) is not None:
            return self.spacing(self.calendar(dates))
        grid, steps = calendar.grid, calendar.steps
        if grid is None or steps is None:
            return Spacing(warning=_NO_GRID if isinstance(times, DATED) else None)
        n_open, n_slots = sum(grid.is_open), len(grid.is_open)
        if n_open == n_slots:
            return Spacing(steps)
        if grid.is_business_days:
            return Spacing(steps if _BUSINESS_WEEK in self.periods else None)
        # A period may count only the open slots: those of a cycle, a week or a day.
        open_cycles = {n_open, n_open * grid.slots_per_day * 7 // n_slots}
        if n_slots == 7 * grid.slots_per_day:
            days = np.reshape(grid.is_open, (7, -1))
            open_cycles.add(int(days.sum(axis=1).max()))
        if open_cycles & set(self.periods):
            return Spacing(steps)
        # Or it may count all the slots, and the closed ones are then missing rows.
        whole_cycles = {n_slots, grid.slots_per_day, 7 * grid.slots_per_day}
        if whole_cycles & set(self.periods):
            return Spacing(np.diff(np.asarray(grid.slots(times))))
        return Spacing(warning=_CLOSED_SLOTS.format(n_open, n_slots))

    def next_steps(self, calendar: Calendar, n: int) -> list[Any]:
        """Return up to ``n`` times that are sure to follow, each one step after the last."""
        if (times := calendar.following(n)) is None:
            return []
        steps, warning = self.spacing(calendar.extended(times))
        if steps is not None and (skipping := steps[-n:] != 1).any():
            times = times[: skipping.argmax()]
        return [] if warning else list(times)

    def counts_trading_days(self, calendar: Calendar) -> bool:
        """Tell whether the model's seasons count the business days that have a row."""
        if not self.infers_grid or _BUSINESS_WEEK in self.periods:
            return False
        return calendar.grid is not None and calendar.grid.is_business_days

    def _spacing_in_units(self, calendar: Calendar) -> Spacing:
        """Return the whole number of ``time_unit`` between each time and the next."""
        times = calendar.times
        unit = parse_time_unit(self.time_unit)
        if grids := grids_of_frequency(unit, times):
            return Spacing(grids[0].steps(times))
        units = count_units(times, self.time_unit)
        steps = np.maximum(units.round(), 1)
        # A month may be dated by one of its days, and not by the same day each time.
        if np.abs(units - steps).max() <= _NEAR_A_STEP:
            return Spacing(steps.astype(np.int64))
        i = int(np.argmax(np.abs(units - steps) > _NEAR_A_STEP))
        return Spacing(
            steps.astype(np.int64),
            f"The model moves in whole steps of time_unit={self.time_unit!r}, but "
            f"{times[i + 1]} is {units[i]:.3g} of them after {times[i]}, and is taken as "
            f"{steps[i]:.0f}. Resample X to that frequency, or set a shorter time_unit.",
        )


def _shows_step(steps: Array | None) -> bool:
    """Tell whether times are on a grid, fill enough of it, and are somewhere one step apart."""
    if steps is None or not is_dense(steps):
        return False
    return not len(steps) or bool(steps.min() == 1)


def _is_plainly_regular(calendar: Calendar) -> bool:
    """Tell whether quick checks show that no time is absent, as holds for most series."""
    times = calendar.times
    if calendar.settled or (calendar.peers and len(times) < _ROWS_TO_STAND_ALONE):
        return False
    if isinstance(times, pd.RangeIndex):
        return True
    frequency = (
        None if isinstance(times, pd.PeriodIndex) else getattr(times, "freq", None)
    )
    if frequency is not None:
        return not isinstance(frequency, pd.offsets.CustomBusinessDay)
    distances = np.diff(times.asi8 if isinstance(times, DATED) else times.to_numpy())
    if (distances == distances[0]).all():
        return True
    if not isinstance(times, pd.DatetimeIndex) or len(times) < _ROWS_TO_STAND_ALONE:
        return False
    # One row in every month, or quarter, is regular on whatever days they fall.
    months = np.diff(wall_clock(times).astype("M8[M]").astype(np.int64))
    return bool(months[0] and (months == months[0]).all())

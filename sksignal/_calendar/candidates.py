"""The grids that some times may be on, each with its prior weight."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sksignal._calendar.frequencies import day_rules
from sksignal._calendar.grids import (
    DAY,
    FIRST_WEEKDAY,
    LAST_WEEKDAY,
    WEEKDAYS,
    ElapsedGrid,
    Grid,
    MonthGrid,
    NumberGrid,
    PeriodGrid,
    WallClockGrid,
)
from sksignal._calendar.times import elapsed, wall_clock
from sksignal._utils.typing import Array

#: The prior weight of a grid that is seldom meant, as against 1 for a usual one.
_RARE = 0.03
#: The prior weight of the last weekday of each month, which finance often means.
_LAST_WEEKDAY_WEIGHT = 0.25
#: A season as long as a cycle multiplies the prior weight of that cycle by this much.
_SEASON_WEIGHT = 100.0
#: Beyond a week of minutes, the flags of a cycle's open slots would outweigh the data.
_LONGEST_CYCLE = 7 * 24 * 60
#: Integers may be dates if they begin with a year, and so lie between these.
_CODED_DATES = (19_000, 22_000_000)
#: The largest ending of such a date, by the number of digits after the year: a quarter, a
#: month or week, a day of the year, or a day of the month.
_LARGEST_CODE = {1: 4, 2: 53, 3: 366, 4: 31}
#: The units of the clock, of which a spacing may be a multiple.
_CLOCK_UNITS = [
    np.timedelta64(1, name) for name in ("D", "h", "m", "s", "ms", "us", "ns")
]


class Candidate(NamedTuple):
    """A grid that the times may be on.

    Attributes
    ----------
    grid : Grid
    weight : float
        Its prior weight.
    is_finest : bool
        Whether its spacing is a single unit, so that no finer grid can be meant.
    """

    grid: Grid
    weight: float = 1.0
    is_finest: bool = True


def candidate_grids(
    members: list[pd.Index], periods: tuple[float, ...]
) -> list[Candidate]:
    """Return the grids worth weighing: the even ones, and those with closed slots."""
    times = members[0]
    if isinstance(times, pd.PeriodIndex):
        even = _even_periods(members)
    elif all(len(member) == 1 for member in members):
        return []
    elif isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        even = [*_even_months(members), *_even_durations(members)]
    else:
        return _even_numbers(members)
    closed = [c for one in even for c in _with_closed_slots(one, members, periods)]
    return even + closed


def _common_divisor(scales: list[Array]) -> int:
    """Return the greatest common divisor of the distances within each series."""
    return int(np.gcd.reduce(np.concatenate([np.diff(scale) for scale in scales])))


def _widest_first(*spacings: int) -> list[int]:
    return sorted(set(spacings), reverse=True)


def _even_numbers(members: list[pd.Index]) -> list[Candidate]:
    """Return the widest grid that holds some numbers and, for integers, that of step 1."""
    times = members[0]
    if all(member.dtype.kind in "iu" for member in members):
        if any(map(_are_coded_dates, members)):
            return []
        spacing = _common_divisor([member.to_numpy(np.int64) for member in members])
        grids = [NumberGrid(size).through(times) for size in _widest_first(spacing, 1)]
        return [Candidate(grid, is_finest=grid.spacing == 1) for grid in grids]
    distances = np.concatenate([np.diff(m.to_numpy(float)) for m in members])
    # The whole span gives the spacing more digits than any one distance has.
    size = float(distances.sum() / np.round(distances / distances.min()).sum())
    return [Candidate(NumberGrid(size).through(times), is_finest=size == 1)]


def _are_coded_dates(times: pd.Index) -> bool:
    """Tell whether integers spell dates, as 202412 and 202501 do, and so jump at a new year."""
    numbers = times.to_numpy(np.int64)
    low, high = _CODED_DATES
    if not low <= numbers[0] <= numbers[-1] < high:
        return False
    n_digits = len(str(numbers[0])) - 4
    years, within = np.divmod(numbers, 10**n_digits)
    if n_digits == 4:
        years, within = np.divmod(numbers, 100)  # The month changes, not the year.
    most = _LARGEST_CODE[n_digits]
    return bool(years[-1] > years[0] and within.min() >= 1 and within.max() <= most)


def _even_periods(members: list[pd.Index]) -> list[Candidate]:
    """Return the widest grid that holds some periods, and that of their own frequency."""
    times = members[0]
    own = times.freq.n
    spacing = _common_divisor([member.asi8 for member in members]) or own
    return [
        Candidate(PeriodGrid.like(times, size), is_finest=size == own)
        for size in _widest_first(spacing, own)
    ]


def _even_months(members: list[pd.Index]) -> Iterator[Candidate]:
    """Yield the grids of one date in every few months, under each rule for its day."""
    times = members[0]
    if isinstance(times, pd.TimedeltaIndex):
        return
    months = [MonthGrid(1).scale(member) for member in members]
    if not all(np.diff(own).all() for own in months):
        return
    weights = {FIRST_WEEKDAY: _RARE, LAST_WEEKDAY: _LAST_WEEKDAY_WEIGHT, 31: 1.0}
    rules = day_rules(times)
    # The last day of a short month seldom stands for anything but a month's end.
    if not times.is_month_end.all():
        weights[rules[0]] = 1.0
    for size in _widest_first(_common_divisor(months), 1):
        for day in rules:
            grid = MonthGrid(size, day=day).through(times)
            yield Candidate(grid, weights.get(day, _RARE), is_finest=size == 1)


def _even_durations(members: list[pd.Index]) -> Iterator[Candidate]:
    """Yield the grids of a fixed duration, in elapsed time or on the local clock."""
    times = members[0]
    if isinstance(times, pd.TimedeltaIndex):
        yield from _multiples_of_a_unit(ElapsedGrid, members)
    elif times.tz is None:
        yield from _multiples_of_a_unit(WallClockGrid, members)
    else:
        # Without other evidence, days follow the local clock and hours do not, unless
        # the days begin at midnight in UTC.
        at_utc_midnight = not (elapsed(times) % DAY).any()
        for one in _multiples_of_a_unit(ElapsedGrid, members):
            is_usual = one.grid.spacing % DAY or at_utc_midnight
            yield one._replace(weight=one.weight * (1.0 if is_usual else _RARE))
        steady = list(map(_without_clock_changes, members))
        for one in _multiples_of_a_unit(WallClockGrid, steady):
            is_usual = not one.grid.spacing % DAY
            yield one._replace(weight=one.weight * (1.0 if is_usual else _RARE))


def _without_clock_changes(times: pd.Index) -> pd.Index:
    """Drop the times at which the clock has just jumped, which may be off their slot."""
    second = np.timedelta64(1, "s")
    steady = wall_clock(times) - wall_clock(times - second) <= second
    return times[steady] if steady.any() else times


def _multiples_of_a_unit(
    kind: type[ElapsedGrid], members: list[pd.Index]
) -> Iterator[Candidate]:
    """Yield the widest even grid, and that of the unit which it is a multiple of."""
    distances = np.concatenate([np.diff(kind(DAY).scale(m)) for m in members])
    divisor = np.gcd.reduce(distances.view(np.int64)) if len(distances) else 0
    spacing = np.int64(divisor).astype(distances.dtype) if divisor else DAY
    unit = next(unit for unit in _CLOCK_UNITS if not spacing % unit)
    multiple = int(spacing // unit)
    if multiple > 1:
        # Four weeks or more are far likelier to be months that happen to be equal.
        weight = _RARE if spacing >= 28 * DAY else 1.0
        widest = kind(multiple * unit).through(members[0])
        yield Candidate(widest, weight, is_finest=False)
    yield Candidate(kind(unit).through(members[0]))


def _with_closed_slots(
    even: Candidate, members: list[pd.Index], periods: tuple[float, ...]
) -> Iterator[Candidate]:
    """Yield an even grid with the weekends closed, or the slots that were never used."""
    grid = even.grid
    per_day = grid.slots_per_day
    weight = even.weight
    if type(grid) is WallClockGrid and per_day > 1:
        weight = 1.0  # Opening hours follow the local clock.
    if per_day == 1:
        # A season of seven rows suggests that the weekends are absent, and not closed.
        is_week = 7 in periods and 5 not in periods
        weekdays = replace(grid, is_open=WEEKDAYS)
        yield even._replace(
            grid=weekdays, weight=weight / (_SEASON_WEIGHT if is_week else 1)
        )
    found = [grid.through(m).slots(m) for m in members[1:]] + [grid.slots(members[0])]
    slots = [own for own in found if own is not None]
    if len(slots) < len(found):
        return
    # One night shows a day's opening hours. Other cycles must have come round twice.
    for cycle, n_seen in [(per_day, 1), (7 * per_day, 2), (grid.slots_per_year, 2)]:
        is_open = _used_slots(slots, cycle, n_seen)
        if is_open is None or tuple(is_open) == WEEKDAYS:
            continue
        # Each opening or closing time is one choice among the slots of the cycle.
        n_choices = int((is_open != np.roll(is_open, 1)).sum())
        own = weight * _RARE * max(float(cycle) ** -n_choices, np.finfo(float).tiny)
        if is_open.sum() in periods:
            own *= _SEASON_WEIGHT
        patterns = [is_open]
        if cycle == per_day:
            patterns.insert(0, np.outer(WEEKDAYS, is_open).ravel())
        for pattern in patterns:
            closed = replace(grid, is_open=tuple(pattern.tolist()))
            yield even._replace(grid=closed, weight=own)


def _used_slots(slots: list[Array], cycle: int, n_seen: int) -> Array | None:
    """Flag the slots of a cycle that hold rows.

    Returns None unless some slots hold none, and each of those was passed ``n_seen`` times.
    """
    if not 1 < cycle <= _LONGEST_CYCLE:
        return None
    is_open = np.zeros(cycle, dtype=bool)
    n_passed = np.zeros(cycle, dtype=np.int64)
    for own in slots:
        is_open[own % cycle] = True
        places = np.arange(cycle)
        n_passed += (own[-1] - places) // cycle - (own[0] - 1 - places) // cycle
    if is_open.all() or n_passed[~is_open].min() < n_seen:
        return None
    return is_open

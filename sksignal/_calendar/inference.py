"""Finding the grid of some times, though some of its times are absent.

Each candidate grid is weighed by Bayes' rule. If a grid has ``N`` times from the first
row to the last, of which ``n`` are present, and every share of absent ones is equally
likely, then the chance of this very pattern is

    1 / ((N - 1) * binomial(N - 2, n - 2)).

The best candidate says which times are absent. Those not far behind it stay in the
running, and a future date is named only if all of them agree on it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import lgamma, log
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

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
    OffsetGrid,
    PeriodGrid,
    WallClockGrid,
)
from sksignal._calendar.times import (
    DATED,
    describe_kind,
    elapsed,
    in_zone_of,
    wall_clock,
)
from sksignal._utils.typing import Array

#: The odds that rule a grid out. Five weekdays around a weekend reach them against days.
_DECISIVE_ODDS = 12.0
#: The odds at which a series leaves the grid of the others in its panel.
_ODDS_AGAINST_PANEL = 1000.0
#: A series with more times than this needs no evidence from the others.
_TIMES_TO_STAND_ALONE = 32
#: Series share evidence if their closest rows differ in distance by less than this
#: factor, which a weekend does and a week does not.
_ALIKE_WITHIN = 5.0
#: Where times are absent, this many rows must follow one step after another before a
#: future time is named.
_STEPS_TO_SEE = 3
#: The prior weight of a grid that is seldom meant, as against 1 for a usual one.
_RARE = 0.03
#: The prior weight of the last weekday of each month, which finance often means.
_LAST_WEEKDAY_WEIGHT = 0.25
#: A season as long as a cycle multiplies the prior weight of that cycle by this much.
_SEASON_WEIGHT = 100.0
#: Any dates lie on a fine enough grid. It is theirs only if this share of its times is
#: present, or this share of the rows is one step after another.
_LEAST_SHARE = 0.25
#: The units of the clock, of which a spacing may be a multiple.
_CLOCK_UNITS = [
    np.timedelta64(1, name) for name in ("D", "h", "m", "s", "ms", "us", "ns")
]


class Candidate(NamedTuple):
    """A grid that the times may be on.

    Attributes
    ----------
    weight : float
        Its prior weight.
    is_finest : bool
        Whether its spacing is a single unit, so that no finer grid can be meant.
    """

    grid: Grid
    weight: float = 1.0
    is_finest: bool = True


class Grids(NamedTuple):
    """What some times say of their grid.

    Attributes
    ----------
    plausible : tuple of Grid
        The best first. Empty if the times have no grid.
    is_enough : bool
        False if there are too few times to name any future one.
    """

    plausible: tuple[Grid, ...] = ()
    is_enough: bool = True


def find_grids(
    times: pd.Index, peers: Sequence[pd.Index] = (), periods: tuple[float, ...] = ()
) -> Grids:
    """Return the grids of ``times``, which its ``peers`` in a panel probably share.

    ``periods`` are the lengths of the model's seasons, which are evidence too.
    """
    alone = _weigh([times], periods)
    if len(times) > _TIMES_TO_STAND_ALONE:
        return alone
    others = _alike(times, peers)
    if not others or not (shared := _weigh([times, *others], periods)).plausible:
        return alone
    if alone.plausible:
        own, common = (
            _log_chance(g.plausible[0].steps(times)) for g in (alone, shared)
        )
        if own - common > log(_ODDS_AGAINST_PANEL):
            return alone
    return shared


def _alike(times: pd.Index, peers: Sequence[pd.Index]) -> list[pd.Index]:
    """Return the peers that could share a grid with ``times``, by their closest rows."""
    others = [
        in_zone_of(peer, times)
        for peer in peers
        if describe_kind(peer) == describe_kind(times) and not peer.equals(times)
    ]
    others = [peer for peer in others if len(peer) > 1]
    gaps = [_least_distance(peer) for peer in others]
    if len(times) == 1:
        # Nothing says which of several unlike grids a lone time is on.
        return others if gaps and max(gaps) < _ALIKE_WITHIN * min(gaps) else []
    own = _least_distance(times)
    return [
        peer
        for peer, gap in zip(others, gaps, strict=True)
        if max(gap, own) < _ALIKE_WITHIN * min(gap, own)
    ]


def _least_distance(times: pd.Index) -> float:
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return float(np.diff(elapsed(times)).min() / DAY)
    return float(np.diff(times.asi8 if isinstance(times, DATED) else times).min())


def is_dense(steps: Array) -> bool:
    """Tell whether rows that lie these steps apart show the step of their grid."""
    return not len(steps) or bool(
        np.mean(steps == 1) >= _LEAST_SHARE
        or (len(steps) + 1) / (steps.sum() + 1) > _LEAST_SHARE
    )


def _log_chance(steps: Array | None) -> float:
    """Return the log of the chance in the module's docstring."""
    assert steps is not None
    n_steps, span = len(steps), int(steps.sum())
    if not n_steps:
        return 0.0
    return lgamma(n_steps) + lgamma(span - n_steps + 1) - lgamma(span + 1)


def _weigh(members: list[pd.Index], periods: tuple[float, ...]) -> Grids:
    """Weigh each candidate on all the series, and return those of the first."""
    weighed: list[tuple[float, Candidate, Array]] = []
    for candidate in _candidates(members, periods):
        grids = [candidate.grid, *(candidate.grid.through(m) for m in members[1:])]
        steps = [grid.steps(m) for grid, m in zip(grids, members, strict=True)]
        found = [one for one in steps if one is not None]
        if len(found) == len(steps) and is_dense(np.concatenate(found)):
            score = log(candidate.weight) + sum(map(_log_chance, found))
            weighed.append((score, candidate, np.concatenate(found)))
    if not weighed:
        return _by_pandas(members[0])
    weighed.sort(key=lambda entry: -entry[0])
    top, best, best_steps = weighed[0]
    # A slot that was closed in every cycle so far may well be closed in the next.
    kept = [
        candidate
        for score, candidate, _ in weighed
        if score > top - log(_DECISIVE_ODDS) or _is_closed_more(candidate, best)
    ]
    is_enough = np.sum(best_steps == 1) >= min(len(best_steps), _STEPS_TO_SEE)
    if len(best_steps) == 1:  # A single distance may be any multiple of the true step.
        is_enough &= all(candidate.is_finest for candidate in kept)
    return Grids(tuple(c.grid for c in kept), bool(is_enough))


def _is_closed_more(candidate: Candidate, best: Candidate) -> bool:
    grid = candidate.grid
    return (
        type(grid) is type(best.grid)
        and grid.spacing == best.grid.spacing
        and np.mean(grid.is_open) < np.mean(best.grid.is_open)
    )


def _by_pandas(times: pd.Index) -> Grids:
    """Return any other frequency that pandas knows, if no time of it is absent."""
    if isinstance(times, pd.DatetimeIndex) and len(times) > 2:
        frequency = pd.infer_freq(times)
        grid = frequency and OffsetGrid(to_offset(frequency))
        if grid and grid.steps(times) is not None:
            return Grids((grid,))
    return Grids()


def _candidates(members: list[pd.Index], periods: tuple[float, ...]) -> list[Candidate]:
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


def _even_numbers(members: list[pd.Index]) -> list[Candidate]:
    times = members[0]
    if all(member.dtype.kind in "iu" for member in members):
        if any(map(_are_coded_dates, members)):
            return []
        spacing = _common_divisor([member.to_numpy(np.int64) for member in members])
        grids = [NumberGrid(size).through(times) for size in sorted({spacing, 1})[::-1]]
        return [Candidate(grid, is_finest=grid.spacing == 1) for grid in grids]
    distances = np.concatenate([np.diff(m.to_numpy(float)) for m in members])
    # The whole span gives the spacing more digits than any one distance has.
    size = float(distances.sum() / np.round(distances / distances.min()).sum())
    return [Candidate(NumberGrid(size).through(times), is_finest=size == 1)]


def _are_coded_dates(times: pd.Index) -> bool:
    """Tell whether integers spell dates, as 202412 and 202501 do, and count nothing."""
    numbers = times.to_numpy(np.int64)
    if not 19_000 <= numbers[0] <= numbers[-1] < 22_000_000:
        return False
    n_digits = len(str(numbers[0])) - 4
    years, within = np.divmod(numbers, 10**n_digits)
    if n_digits == 4:
        years, within = np.divmod(numbers, 100)  # The month changes, not the year.
    most = {1: 4, 2: 53, 3: 366, 4: 31}[n_digits]
    return bool(years[-1] > years[0] and within.min() >= 1 and within.max() <= most)


def _even_periods(members: list[pd.Index]) -> list[Candidate]:
    times = members[0]
    own = times.freq.n
    spacing = _common_divisor([member.asi8 for member in members]) or own
    return [
        Candidate(PeriodGrid.like(times, size), is_finest=size == own)
        for size in sorted({spacing, own})[::-1]
    ]


def _even_months(members: list[pd.Index]) -> Iterator[Candidate]:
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
    for size in sorted({_common_divisor(months), 1})[::-1]:
        for day in rules:
            grid = MonthGrid(size, day=day).through(times)
            yield Candidate(grid, weights.get(day, _RARE), is_finest=size == 1)


def _even_durations(members: list[pd.Index]) -> Iterator[Candidate]:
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
        for one in _multiples_of_a_unit(WallClockGrid, list(map(_unshifted, members))):
            is_usual = not one.grid.spacing % DAY
            yield one._replace(weight=one.weight * (1.0 if is_usual else _RARE))


def _unshifted(times: pd.Index) -> pd.Index:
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
        yield Candidate(kind(multiple * unit).through(members[0]), weight, False)
    yield Candidate(kind(unit).through(members[0]))


def _with_closed_slots(
    even: Candidate, members: list[pd.Index], periods: tuple[float, ...]
) -> Iterator[Candidate]:
    """Yield an even grid with the weekends closed, or the slots that were never used."""
    grid = even.grid
    per_day, weight = grid.slots_per_day, even.weight
    if type(grid) is WallClockGrid and per_day > 1:
        weight = 1.0  # Opening hours follow the local clock.
    if per_day == 1:
        is_week = 7 in periods and 5 not in periods
        weekdays = replace(grid, is_open=WEEKDAYS)
        yield even._replace(
            grid=weekdays, weight=weight / (_SEASON_WEIGHT if is_week else 1)
        )
    found = [grid.through(m).slots(m) for m in members[1:]] + [grid.slots(members[0])]
    slots = [own for own in found if own is not None]
    if len(slots) < len(found):
        return
    # A day's hours show in one night; other cycles must have come round twice.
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
    """Flag the slots of a cycle that hold rows, if the others were often seen empty."""
    # Beyond a week of minutes, the flags would outweigh the data.
    if not 1 < cycle <= 7 * 24 * 60:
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

"""Laying a series out as the rows of one pass, from where the last pass ended."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from sksignal._calendar.calendar import Calendar
from sksignal._calendar.clock import Clock
from sksignal._core.rows import Rows
from sksignal._series.tables import Series
from sksignal._utils.errors import RowError, warn
from sksignal._utils.typing import Array

#: A seasonal series keeps its rows while it has at most this many. Later dates may yet show
#: that it lies on another grid, and the rows are then filtered again.
_ROWS_KEPT = 64
#: A longer run of absent times is far likelier a wrong date than a gap.
_LONGEST_GAP = 1_000_000

#: Which absent times become missing rows, under a model that otherwise takes each row as
#: one step: none, those between a regular series and its regular continuation, or all.
Skips = Literal["none", "between", "all"]


@dataclass(slots=True)
class Position:
    """The end of what has been filtered.

    Attributes
    ----------
    carry : object
        What the engine needs in order to continue. None at the start of a series.
    pending : Rows or None
        Under a horizon the ``carry`` stays that many rows behind, and these are the rows
        since. The next pass repeats them, so no engine needs a memory of its own.
    t : int
        The number of rows so far, missing ones included.
    calendar : Calendar or None
        None for rows that have no times.
    given : Rows or None
        All the rows that were given so far, while they may have to be laid out again.
    recent : ndarray or None
        The last observations, for a model that reads ``step.past``.
    """

    carry: Any = None
    pending: Rows | None = None
    t: int = 0
    calendar: Calendar | None = None
    given: Rows | None = None
    recent: Array | None = None


@dataclass(slots=True)
class Pass:
    """The rows to run for one series.

    Attributes
    ----------
    series : Series
    origin : Position
        Where the pass begins.
    rows : Rows
        All the rows that the engine is given.
    own : slice or ndarray
        Which rows are the series' own. The others are pending, or stand for absent times.
    calendar, given
        As in the ``Position`` after the pass.
    """

    series: Series
    origin: Position
    rows: Rows
    own: slice | Array
    calendar: Calendar | None = None
    given: Rows | None = None

    @property
    def n_before(self) -> int:
        """The number of rows that lead up to the series."""
        return self.own.start if isinstance(self.own, slice) else int(self.own[0])

    def select(self, by_row: Any) -> Any:
        """Return the series' own part of an array or a result with one entry a row."""
        return by_row if len(self.rows) == len(self.series.values) else by_row[self.own]

    def describe(self, error: RowError) -> str:
        """Return the message of an engine's error, with the caller's label for its row."""
        own = np.arange(self.rows.start, self.rows.stop)[self.own]
        if not own[0] <= error.t <= own[-1]:
            return str(error)
        i = int(np.searchsorted(own, error.t))
        place = "At" if own[i] == error.t else "Just before"
        return f"{place} {self.series.label(i)}, {error.reason}"


def rows_of(series: Series, clock: Clock) -> Rows:
    """Return the rows of a series from its start, with any that stand for absent times."""
    return lay_out(series, Position(), clock).rows


def lay_out(
    series: Series, origin: Position, clock: Clock, skips: Skips = "none"
) -> Pass:
    """Return the pass that takes ``series`` in after ``origin``."""
    new = Rows(series.values, origin.t, exog=series.exog, before=origin.recent)
    calendar = series.calendar
    steps = given = None
    if calendar is not None:
        before = origin.calendar
        if before is not None:
            calendar = before.extended(calendar.times, calendar.peers)
        given = _rows_to_keep(origin, new, calendar, clock)
        steps, warning = clock.spacing(calendar)
        if warning is not None:
            warn(warning)
        if before is not None and not _has_same_steps(clock, before, steps):
            if origin.given is not None:
                return _from_the_start(series, origin.given, calendar, clock, given)
            warn(
                f"The times from {series.label(0)} on show that the earlier ones lie on "
                "another grid than was thought, so the season may have slipped. Give the "
                "model a time_unit, or fit on all the rows."
            )
        steps = _steps_into_rows(calendar, len(new), steps, skips)
        is_skipping = skips == "between" and steps is not None and steps[0] > 1
        if is_skipping and clock.counts_trading_days(calendar):
            warn(
                f"The business days skipped before {series.label(0)} are counted as "
                "steps, though the season counts trading days. If they are holidays, "
                "pass the earlier rows too, or use partial_fit."
            )
    rows, own = _with_missing_rows(new, steps, series)
    if calendar is not None:
        rows.dt = _time_steps(clock, calendar, len(new), len(rows))
    if origin.pending is not None:
        rows, own = origin.pending.followed_by(rows), _shifted(own, len(origin.pending))
    return Pass(series, origin, rows, own, calendar, given)


def _rows_to_keep(
    origin: Position, new: Rows, calendar: Calendar, clock: Clock
) -> Rows | None:
    """Return all the rows given so far, while a later time may change their grid."""
    if not clock.infers_grid or len(calendar.times) > _ROWS_KEPT:
        return None
    if not origin.t:
        return new
    return origin.given.followed_by(new) if origin.given else None


def _has_same_steps(clock: Clock, before: Calendar, steps: Array | None) -> bool:
    """Tell whether the new ``steps`` keep the earlier times as far apart as they were."""
    if not clock.infers_grid:
        return True
    then = clock.spacing(before).steps
    now = None if steps is None else steps[: len(before.times) - 1]
    return bool(np.all((1 if then is None else then) == (1 if now is None else now)))


def _from_the_start(
    series: Series, earlier: Rows, calendar: Calendar, clock: Clock, given: Rows | None
) -> Pass:
    """Lay out the ``earlier`` rows again, with those of ``series`` after them."""
    rows = earlier.followed_by(Rows(series.values, exog=series.exog))
    whole = Series(rows.values, rows.exog, calendar, series.key)
    again = lay_out(whole, Position(), clock)
    own = np.arange(len(again.rows))[again.own][len(earlier) :]
    return replace(again, series=series, own=own, given=given)


def _steps_into_rows(
    calendar: Calendar, n_new: int, steps: Array | None, skips: Skips
) -> Array | None:
    """Return how many steps lead into each of the last ``n_new`` rows; None if all are 1.

    ``steps`` are those that the clock counts between all the calendar's times.
    """
    n_old = len(calendar.times) - n_new
    if not n_old:
        return None if steps is None else np.append(1, steps)
    if steps is None and skips != "none" and calendar.steps is not None:
        within = np.delete(calendar.steps, n_old - 1)
        if skips == "all" or (calendar.was_regular and (within == 1).all()):
            steps = calendar.steps
    return None if steps is None else steps[n_old - 1 :]


def _with_missing_rows(
    new: Rows, steps: Array | None, series: Series
) -> tuple[Rows, slice | Array]:
    """Return the rows with a missing one at each absent time, and where the given ones are."""
    if steps is None or (steps == 1).all():
        return replace(new), slice(0, None)
    if steps.max() > _LONGEST_GAP:
        raise ValueError(
            f"Over {_LONGEST_GAP:,} steps are absent before "
            f"{series.label(int(steps.argmax()))}. Check that time, or set "
            "carry_state=False to filter a later series afresh."
        )
    return new.spread(steps)


def _time_steps(
    clock: Clock, calendar: Calendar, n_new: int, n_rows: int
) -> Array | None:
    """Return ``step.dt`` for the ``n_rows`` rows that hold the last ``n_new`` times."""
    if not clock.has_uneven_steps:
        return None
    times = calendar.times[-n_new - 1 :]
    if n_rows > n_new and calendar.grid is not None:
        times = times[:1].append(calendar.grid.after(times[:1], n_rows))
    steps = clock.time_steps(times)
    return None if steps is None else steps[-n_rows:]


def _shifted(own: slice | Array, n: int) -> slice | Array:
    """Return the places ``own`` once ``n`` rows are put before them."""
    return slice(own.start + n, None) if isinstance(own, slice) else own + n

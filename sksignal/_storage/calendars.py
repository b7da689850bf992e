"""The record of a calendar."""

from dataclasses import asdict
from typing import Any

from sksignal._calendar.calendar import Calendar
from sksignal._calendar.grids import (
    ElapsedGrid,
    Grid,
    MonthGrid,
    NumberGrid,
    OffsetGrid,
    PeriodGrid,
    WallClockGrid,
)
from sksignal._utils.storage import Record

_GRIDS: dict[str, Any] = {
    "numbers": NumberGrid,
    "periods": PeriodGrid,
    "elapsed": ElapsedGrid,
    "wall clock": WallClockGrid,
    "months": MonthGrid,
    "offset": OffsetGrid,
}
_KINDS = {grid: kind for kind, grid in _GRIDS.items()}


def write_calendar(calendar: Calendar) -> Record:
    """Return the last times of a series, and what is settled of its grid."""
    return {
        # A copy leaves behind what pandas has cached on the index since.
        "times": calendar.times.copy(deep=True),
        "peers": calendar.peers,
        "periods": calendar.periods,
        "grids": [{"kind": _KINDS[type(g)], **asdict(g)} for g in calendar.settled],
        "frequency": calendar.frequency,
        "was_regular": calendar.was_regular,
    }


def read_calendar(record: Record) -> Calendar:
    """Return the calendar of a record."""
    fields = dict(record)
    return Calendar(settled=tuple(map(_read_grid, fields.pop("grids"))), **fields)


def _read_grid(record: Record) -> Grid:
    fields = dict(record)
    return _GRIDS[fields.pop("kind")](**fields)

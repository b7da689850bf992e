"""The records of a fitted method, of where a series ends, and of rows to be run."""

from typing import Any

from sksignal._calendar.clock import Clock
from sksignal._core.process import Process
from sksignal._core.protocol import clock_of
from sksignal._core.rows import Rows
from sksignal._series.columns import Schema
from sksignal._series.passes import Position
from sksignal._series.runner import Runner
from sksignal._storage.calendars import read_calendar, write_calendar
from sksignal._storage.engines import describe_carry, rebuild_carry, rebuild_engine
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers
from sksignal.distributions._base import Support

_ROWS = ("values", "start", "dt", "exog", "before")
_COLUMNS = ("owner", "declared", "inputs", "fitted", "n_observed", "numbered")
_SUPPORT = ("low", "high", "integer", "open", "circular")
_CALLS = ("state_names", "causal", "horizon", "carry_state", "outputs")


def fields_of(item: Any, names: tuple[str, ...]) -> Record:
    """Return the named attributes of ``item`` as a record."""
    return {name: getattr(item, name) for name in names}


def write_rows(rows: Rows | None) -> Record | None:
    """Return the record of some rows."""
    return None if rows is None else fields_of(rows, _ROWS)


def read_rows(record: Record | None) -> Any:
    """Return the rows of a record."""
    return None if record is None else Rows(**record)


def write_position(position: Position, method: Record) -> Record:
    """Return the record of where a series ends, under the engine of ``method``."""
    calendar = position.calendar
    return {
        "carry": describe_carry(method, position.carry),
        "pending": write_rows(position.pending),
        "n_rows": position.t,
        "calendar": calendar and write_calendar(calendar),
        "given": write_rows(position.given),
        "recent": position.recent,
    }


def read_position(record: Record, method: Record) -> Position:
    """Return the position of a record."""
    calendar = record["calendar"]
    return Position(
        carry=rebuild_carry(method, record["carry"]),
        pending=read_rows(record["pending"]),
        t=record["n_rows"],
        calendar=calendar and read_calendar(calendar),
        given=read_rows(record["given"]),
        recent=record.get("recent"),
    )


def write_fit(runner: Runner) -> Record:
    """Return the record of all that ``fit`` settled."""
    return {
        "engine": runner.record,
        "model": runner.process and runner.process.model,
        "columns": fields_of(runner.schema, _COLUMNS),
        "supports": [fields_of(support, _SUPPORT) for support in runner.supports],
        "workers": fields_of(runner.workers, ("n_jobs", "verbose")),
        "ends": {
            key: write_position(position, runner.record)
            for key, position in runner.origins.items()
        },
        **fields_of(runner, _CALLS),
    }


def read_fit(record: Record) -> Runner:
    """Return the runner of a record, with its engine rebuilt."""
    method, model = record["engine"], record["model"]
    process = None if model is None else Process(model)
    workers = Workers(**record["workers"])
    return Runner(
        engine=rebuild_engine(method, process, workers),
        record=method,
        process=process,
        schema=Schema(
            clock=Clock() if model is None else clock_of(model), **record["columns"]
        ),
        supports=[Support(**support) for support in record["supports"]],
        workers=workers,
        origins={
            key: read_position(end, method) for key, end in record["ends"].items()
        },
        **{name: record[name] for name in _CALLS},
    )

"""The records of estimators and streams."""

from collections import deque

from sksignal._calendar.calendar import TIMES_KEPT
from sksignal._storage.series import (
    read_fit,
    read_position,
    write_fit,
    write_position,
)
from sksignal._utils.storage import Record

#: An estimator's private attributes, by their names in its record.
_PRIVATE_ATTRIBUTES = {
    "quantile_levels": "_levels",
    "sampling_seed": "_sampling_seed",
    "output_container": "_container",
}


def write_estimator(attributes: Record) -> Record:
    """Return the parameters, the public fitted attributes, and what ``fit`` settled."""
    runner = attributes.pop("_runner", None)
    private = {
        field: attributes.pop(name)
        for field, name in _PRIVATE_ATTRIBUTES.items()
        if name in attributes
    }
    return {"attributes": attributes, "fit": runner and write_fit(runner), **private}


def read_estimator(record: Record) -> Record:
    """Return the attributes of an estimator."""
    attributes = dict(record["attributes"])
    for field, name in _PRIVATE_ATTRIBUTES.items():
        if field in record:
            attributes[name] = record[field]
    if record["fit"] is not None:
        attributes["_runner"] = read_fit(record["fit"])
    return attributes


def write_stream(attributes: Record) -> Record:
    """Return what ``fit`` settled, and how far the stream has come."""
    runner, position = attributes["_runner"], attributes["_position"]
    return {
        "fit": write_fit(runner),
        "end": position and write_position(position, runner.record),
        "last_times": list(attributes["_times"]),
    }


def read_stream(record: Record) -> Record:
    """Return the attributes of a stream."""
    runner, end = read_fit(record["fit"]), record["end"]
    return {
        "_runner": runner,
        "_position": end and read_position(end, runner.record),
        "_times": deque(record["last_times"], maxlen=TIMES_KEPT),
    }

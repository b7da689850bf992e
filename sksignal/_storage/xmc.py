"""The records of the XMC estimators."""

from typing import Any


def describe(engine: Any) -> Any:
    """Return the engine itself, until it has a record."""
    return {"method": "xmc", "engine": engine}


def rebuild(record: Any, process: Any, workers: Any) -> Any:
    """Return the engine of a record."""
    return record["engine"]


def describe_carry(carry: Any) -> Any:
    """Return the carry itself, until it has a record."""
    return carry


def rebuild_carry(record: Any) -> Any:
    """Return the carry of a record."""
    return record

"""The records of the XMC estimators."""

from typing import Any


def engine_record(old: Any) -> Any:
    """Return the engine itself, until it has a record."""
    return {"method": "xmc", "engine": old}


def carry_record(old: Any) -> Any:
    """Return the carry itself, until it has a record."""
    return old

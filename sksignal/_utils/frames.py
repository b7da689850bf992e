"""Polars frames, read without importing Polars or needing Arrow."""

from typing import Any

import pandas as pd


def is_polars(table: Any) -> bool:
    """Tell whether ``table`` is a Polars frame or series."""
    return type(table).__module__.startswith("polars")


def from_polars(table: Any, name: str) -> pd.DataFrame:
    """Return a Polars frame or series as a pandas frame; ``name`` is for messages."""
    if hasattr(table, "collect"):
        raise ValueError(
            f"{name} is a Polars LazyFrame, which holds no data yet. Pass "
            f"{name}.collect()."
        )
    columns = table.get_columns() if hasattr(table, "get_columns") else [table]
    return pd.DataFrame({column.name or 0: _values(column) for column in columns})


def _values(column: Any) -> Any:
    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        return column.to_numpy()
    return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)

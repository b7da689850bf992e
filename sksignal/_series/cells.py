"""Turning whatever holds a series into floats, or saying why it cannot be done."""

import re
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from sksignal._utils.frames import from_polars, is_polars
from sksignal._utils.typing import Array

#: Dates such as 2024-01-31, 2024Q1, 2024-01 and "Jan 2024", and times such as 9:30.
_DATE_TEXT = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/ ]?[QMW]\d|\d{4}[-/]\d\d$|\d:\d\d"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)
_MOVE_DATES = (
    "Move the dates to the index, as in X.set_index(pd.to_datetime(X.pop(column), "
    "format=...))."
)


def looks_like_date(text: str) -> bool:
    """Tell whether ``text`` is one of the usual spellings of a date or time."""
    return bool(_DATE_TEXT.search(text))


def as_table(X: Any) -> tuple[pd.DataFrame | Array, bool]:
    """Return a frame or an array, and whether its index came from the caller."""
    if isinstance(X, pd.Series):
        return X.to_frame(), True
    if isinstance(X, pd.DataFrame):
        return X, True
    if is_polars(X):
        return from_polars(X, "X"), False
    if issparse(X):
        raise TypeError("Sparse input is not supported: pass X.toarray().")
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
    try:
        array = np.asarray(X)
    except ValueError:
        raise ValueError(
            "The rows of X differ in length. Mark a missing cell with NaN; for series "
            "of unequal length, pass a frame indexed by (series, time)."
        ) from None
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.array(X, dtype=object)  # One word would turn every cell to text.
    if array.ndim not in (1, 2, 3):
        raise ValueError(
            "X must be a series of shape (n_steps,) or (n_steps, n_columns), or many "
            f"as (n_series, n_steps, n_columns); got {type(X).__name__} with shape "
            f"{array.shape}."
        )
    return (array[:, None] if array.ndim == 1 else array), False


def as_floats(table: pd.DataFrame | Array) -> Array:
    """Return a new C-ordered array of the cells, with NaN for the missing ones."""
    if isinstance(table, pd.DataFrame):
        if all(dtype.kind in "biuf" for dtype in table.dtypes):
            return np.array(table.to_numpy(float, na_value=np.nan), order="C")
        columns = [_column(name, column) for name, column in table.items()]
        return np.ascontiguousarray(np.column_stack(columns))
    if table.dtype.kind in "biuf":
        return np.array(table, dtype=float, order="C")
    flat = pd.DataFrame(table.reshape(-1, table.shape[-1]))
    return as_floats(flat).reshape(table.shape)


def _column(name: Any, column: pd.Series) -> Array:
    """Return one column as floats, or refuse it with the cell that is not a number."""
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, as in column {name!r}.")
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    cells = column.to_numpy(dtype=object)
    present = np.flatnonzero(~pd.isna(cells))
    non_numbers = (str, bytes, date, pd.Period, pd.Timedelta, complex)
    if suspects := [i for i in present if isinstance(cells[i], non_numbers)]:
        # One stray word makes text of a whole column: point at that word.
        i = next((i for i in suspects if not _is_number(cells[i])), suspects[0])
        raise ValueError(
            f"Column {name!r} holds {cells[i]!r} at row {column.index[i]}, which is "
            f"not a number but {_diagnose(cells[i])}"
        )
    values = np.full(len(cells), np.nan)
    values[present] = cells[present].astype(float)
    return values


def _is_number(cell: Any) -> bool:
    try:
        return isinstance(float(cell), Real)
    except (TypeError, ValueError):
        return False


def _diagnose(cell: Any) -> str:
    """Say what a cell is and how to mend it, to end the phrase 'not a number but'."""
    if isinstance(cell, date | pd.Period | pd.Timedelta):
        return f"a time. {_MOVE_DATES}"
    if not isinstance(cell, str):
        return f"of type {type(cell).__name__}. Convert the column to floats."
    if _is_number(cell):
        return "text. Convert the column with pd.to_numeric."
    if re.search(r"[;\t|]", cell):
        return "text that holds a separator. Read the file with the right sep=."
    if looks_like_date(cell):
        return f"a date held as text. {_MOVE_DATES}"
    if re.fullmatch(r"\s*[-+]?[\d.,'\s]*\d\s*", cell):
        return "text. Read the file with the right decimal= and thousands=."
    return (
        "text. If it marks a missing cell, read the file with na_values=; if it is a "
        "title or header, with skiprows=; if a total, with skipfooter=; else convert or "
        "drop the column."
    )

"""Inputs that are given apart from a series, matched to its columns and its times."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sksignal._calendar.times import (
    DATED,
    as_times,
    describe_kind,
    in_zone_of,
    is_default,
    shown,
)
from sksignal._utils.checks import check_array
from sksignal._utils.errors import warn
from sksignal._utils.frames import from_polars, is_polars
from sksignal._utils.typing import Array

#: Two times that are floats are the same if they differ by this share of the largest.
_ROUNDING = 1e-12


def as_pandas(exog: Any) -> Any:
    """Return labelled inputs as pandas objects, and others as they are."""
    if is_polars(exog):
        frame = from_polars(exog, "exog")
        exog = frame if hasattr(exog, "columns") else frame.iloc[:, 0]
    if isinstance(exog, pd.DataFrame) and is_default(exog.index):
        # In a frame with no index of its own, a single column of dates becomes the index.
        dated = [name for name, dtype in exog.dtypes.items() if dtype.kind == "M"]
        return exog.set_index(dated[0]) if len(dated) == 1 else exog
    if isinstance(exog, Mapping) and exog:
        has_indexes = all(isinstance(column, pd.Series) for column in exog.values())
        return pd.DataFrame(exog) if has_indexes else exog
    return exog


def times_of(exog: Any) -> pd.Index | None:
    """Return the times that label some inputs; None if their rows go by position."""
    index = exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None
    return None if index is None or is_default(index) else as_times(index)


def read_exog(
    exog: Any, names: tuple[str, ...], n_rows: int, times: pd.Index | None = None
) -> Array | None:
    """Return the inputs of ``n_rows`` rows at ``times``, of shape (n_rows, n_inputs)."""
    if exog is None and not names:
        return None
    if exog is None:
        raise ValueError(
            f"The model has the inputs {list(names)}: pass their values for these "
            f"{n_rows} rows as exog=."
        )
    if not names:
        raise ValueError("exog was given, but the model has no exog_names.")
    exog = as_pandas(exog)
    if isinstance(exog, pd.Series | pd.DataFrame):
        exog = _rows_at(exog, times)
    if isinstance(exog, pd.DataFrame | Mapping):
        if absent := [name for name in names if name not in exog]:
            raise ValueError(f"exog lacks the model's inputs {absent}.")
        exog = np.column_stack([exog[name] for name in names])
    values = check_array("exog", exog)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (n_rows, len(names)):
        raise ValueError(
            f"exog must have shape ({n_rows}, {len(names)}), for {list(names)}; got "
            f"{values.shape}."
        )
    return values


def _rows_at(exog: Any, times: pd.Index | None) -> Any:
    """Return the rows of ``exog`` that are labelled with ``times``."""
    labels = times_of(exog)
    if labels is None:
        if times is not None and not is_default(exog.index):
            _warn_of_position(exog.index, times)
        return exog
    if times is None:
        return exog.iloc[labels.argsort()] if isinstance(labels, DATED) else exog
    if describe_kind(labels) != describe_kind(times):
        if not isinstance(labels, DATED):
            _warn_of_position(labels, times)
            return exog
        raise ValueError(
            f"exog is indexed by {describe_kind(labels)}, and the rows by "
            f"{describe_kind(times)}, so it lacks {shown(times)}. Convert its index, or "
            "pass exog.to_numpy() to match by position."
        )
    if not labels.is_unique:
        raise ValueError(
            f"exog holds the time {labels[labels.duplicated()][0]} twice. Keep one row "
            "for each time."
        )
    positions = _find(in_zone_of(labels, times), times)
    if (positions < 0).any():
        raise ValueError(
            f"exog lacks the times {shown(times[positions < 0])}; it runs from "
            f"{labels.min()} to {labels.max()}. Add them, pass the times that you mean "
            "as index=, or pass exog.to_numpy() to match by position."
        )
    return exog.iloc[positions]


def _find(labels: pd.Index, times: pd.Index) -> Array:
    """Return where each time is among the labels, or -1; floats may differ by rounding."""
    if times.dtype.kind != "f":
        return labels.get_indexer(times)
    order = labels.argsort()
    rounding = _ROUNDING * np.abs(times).max()
    ordered = labels[order].astype(float)
    positions = ordered.get_indexer(times, "nearest", tolerance=rounding)
    return np.where(positions < 0, -1, order[positions])


def _warn_of_position(labels: pd.Index, times: pd.Index) -> None:
    warn(
        f"The index of exog ({shown(labels, 2)}) cannot be compared with the times "
        f"{shown(times, 2)}, so its rows are taken in order. Index it by those times, or "
        "pass exog.to_numpy()."
    )

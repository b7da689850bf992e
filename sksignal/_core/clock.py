"""A model's time steps and inputs, read from pandas objects."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sksignal._utils.checks import check_array, check_real
from sksignal._utils.typing import Array


def time_steps(index: pd.Index | None, time_unit: Any) -> Array | None:
    """Return ``step.dt`` for each row of a sorted index; the first row's is 1."""
    if time_unit is None or index is None:
        return None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    dated = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    numeric = pd.api.types.is_numeric_dtype(index)
    if not (numeric if isinstance(time_unit, Real) else dated):
        raise ValueError(
            f"time_unit={time_unit!r} does not fit an index of type {index.dtype}. Use "
            "a duration such as '1D' with dates, and a number with a numeric index."
        )
    unit = _duration(time_unit) if dated else check_real("time_unit", time_unit, 0)
    steps = np.asarray((index[1:] - index[:-1]) / unit, dtype=float)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError("The times must increase, and time_unit must be positive.")
    return np.concatenate([[1.0], steps])


def _duration(time_unit: Any) -> pd.Timedelta:
    bare = isinstance(time_unit, str) and time_unit.isalpha()
    try:
        return pd.Timedelta(f"1{time_unit}" if bare else time_unit)
    except ValueError:
        raise ValueError(
            "time_unit must be a fixed duration such as '1D' or '15min'; got "
            f"{time_unit!r}. Leave it unset to count each row as one step."
        ) from None


def read_exog(exog: Any, names: tuple[str, ...], n_rows: int) -> Array | None:
    """Return the inputs given apart from a series, with shape (n_rows, n_inputs)."""
    if exog is None and not names:
        return None
    if exog is None:
        raise ValueError(
            f"The model has the inputs {list(names)}: pass their values for these "
            f"{n_rows} rows as exog=."
        )
    if not names:
        raise ValueError("exog was given, but the model has no exog_names.")
    if isinstance(exog, pd.DataFrame | dict):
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

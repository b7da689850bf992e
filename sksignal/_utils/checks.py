"""Checks of arguments, whose errors name the parameter, the rule and the value."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from sksignal._utils.typing import Array


def check_int(name: str, value: Any, low: int = 1) -> int:
    """Return ``value`` if it is an integer of at least ``low``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}; got {value!r}.")
    return int(value)


def check_real(
    name: str,
    value: Any,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    closed: bool = True,
) -> float:
    """Return ``value`` if it is a finite number between ``low`` and ``high``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        inside = low <= number <= high if closed else low < number < high
        if inside and np.isfinite(number):
            return number
    interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ValueError(f"{name} must be a finite number in {interval}; got {value!r}.")


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return joblib's number of workers: None, or any integer but zero."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None or a non-zero integer; got {n_jobs!r}.")
    return int(n_jobs)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a ``value`` that is not among ``choices``."""
    if not any(value is c or (np.isscalar(value) and value == c) for c in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_array(name: str, value: Any) -> Array:
    """Return ``value`` as a new array of finite floats."""
    try:
        array = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric; got {value!r}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; got {value!r}.")
    return array


def check_levels(name: str, value: Any) -> tuple[float, ...]:
    """Return one or several probabilities, each strictly between 0 and 1."""
    levels = np.atleast_1d(value).tolist()
    return tuple(check_real(name, level, 0, 1, closed=False) for level in levels)


def check_diffuse(initial_mean: Any) -> None:
    """Refuse a mean that a diffuse start would ignore."""
    if initial_mean is not None:
        raise ValueError(
            "initial_mean has no effect on a diffuse start. Set initial_std too, or "
            "neither."
        )

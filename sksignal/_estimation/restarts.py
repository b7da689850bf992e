"""The same free parameters from other starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from sksignal._parameters.free import Free, Matrix, first_values, holds_free
from sksignal._parameters.protocol import domain_of, free_names, with_values
from sksignal._utils.typing import Array
from sksignal.models import StateSpaceModel

#: No free probability starts below this, since a search stalls beside a bound.
_LEAST_PROBABILITY = 1e-4


def restarted(
    model: StateSpaceModel, starts: dict[str, Array], whole: bool = False
) -> StateSpaceModel | None:
    """Return ``model`` with its free entries started at ``starts``.

    An entry keeps its old value if it is fixed, or if its new start breaks its bounds.
    Under ``whole``, the result is None if some entry then differs from ``starts``.
    """
    given, free = model.get_params(), free_names(model)
    values = {}
    for name, start in starts.items():
        value = given[name]
        is_stochastic = domain_of(model, name) is Matrix.STOCHASTIC
        if value is not None:
            is_movable = _movable(value, start)
            if is_stochastic:
                is_movable &= first_values(value) > 0
            kept = np.where(is_movable, start, first_values(value))
            if whole and not np.array_equal(kept, start):
                return None
            start = kept
        else:
            is_movable = np.ones(start.shape, dtype=bool)
        if name not in free:
            continue
        if is_stochastic:
            start = _as_rows_of_probabilities(start, is_movable)
        values[name] = Free(start) if value is None else _marked(value, start)
    return with_values(model, **values)


def _movable(value: Any, start: Array) -> Array:
    """Flag the entries that are free, and whose new start is within their bounds."""
    if isinstance(value, Free):
        low = -np.inf if value.low is None else value.low
        high = np.inf if value.high is None else value.high
        return np.asarray((low < start) & (start < high))
    if not holds_free(value):
        return np.zeros(start.shape, dtype=bool)
    return np.array(list(map(_movable, value, start)))


def _marked(value: Any, start: Array) -> Any:
    """Return ``value`` with each of its ``Free`` entries started at ``start``."""
    if isinstance(value, Free):
        return replace(value, start=start.tolist())
    return list(map(_marked, value, start)) if holds_free(value) else value


def _as_rows_of_probabilities(matrix: Array, is_movable: Array) -> Array:
    """Scale the movable entries of each row to share what the others leave."""
    shares = np.where(is_movable, np.maximum(matrix, _LEAST_PROBABILITY), 0.0)
    left = 1 - matrix.sum(axis=1, where=~is_movable, keepdims=True)
    totals = shares.sum(axis=1, keepdims=True)
    return np.where(is_movable, shares * left / np.where(totals > 0, totals, 1), matrix)

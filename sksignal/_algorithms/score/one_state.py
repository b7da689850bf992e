"""The score-driven filter of one state: predict, update, and go to the next row."""

from typing import Any

from sksignal._algorithms.score.updates import Rule, update
from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array
from sksignal.families._kernels import Shape

#: Returned in place of the row at which a filter diverged, if it did not.
NO_ROW = -1
#: A state beyond this is about to overflow.
_DIVERGED = 1e300


@inline
def predict(updated: float, persistence: float, mean: float) -> float:
    """Return the next row's prediction: ``p = (1 - persistence) mean + persistence x``."""
    return (1 - persistence) * mean + persistence * updated


@inline
def filter_rows(
    update: Any,
    family: Any,
    y: Array,
    rule: Rule,
    parameters: tuple[float, float, float],
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Fill in the states from ``predicted[0]``; return the row that diverges, if any.

    Unless ``chained``, each row is updated from its own given prediction. ``update`` is
    an argument so that this loop also runs, uncompiled, on a user's family.
    """
    rate, persistence, mean = parameters
    prediction = predicted[0]
    for t in range(len(y)):
        if not chained:
            prediction = predicted[t]
        prediction = min(max(prediction, rule.low), rule.high)
        x = update(family, (y[t, 0], y[t, 1]), prediction, rate, rule)
        if not abs(x) < _DIVERGED:
            return t
        predicted[t] = prediction
        updated[t] = x
        prediction = predict(x, persistence, mean)
    return NO_ROW


@jit
def run_compiled(
    family: Shape,
    y: Array,
    rule: Rule,
    parameters: tuple[float, float, float],
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Run ``filter_rows`` for a built-in family."""
    return filter_rows(update, family, y, rule, parameters, chained, predicted, updated)

"""The score-driven filter of one state: predict, update, and go to the next row."""

import math
from typing import Any, TypeAlias

from sksignal._algorithms.score.updates import EXPLICIT, Rule, update
from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array
from sksignal.families._kernels import PackedFamily, derivatives

#: Returned in place of the row at which a filter diverged, if it did not.
NO_ROW = -1
#: A state beyond this is about to overflow.
_DIVERGED = 1e300

#: The learning rate, the persistence, the mean and the leverage.
Parameters: TypeAlias = tuple[float, float, float, float]


@inline
def predict(updated: float, persistence: float, mean: float) -> float:
    """Return the next row's prediction: ``p = (1 - persistence) mean + persistence x``."""
    return (1 - persistence) * mean + persistence * updated


@inline
def leverage_term(y: float, score: float) -> float:
    """Return ``sign(-y) (score + 1/2)``, which is zero for a missing row."""
    if y < 0:
        return score + 0.5
    return -(score + 0.5) if y > 0 else 0.0


@inline
def filter_rows(
    update: Any,
    derivatives: Any,
    family: Any,
    y: Array,
    rule: Rule,
    parameters: Parameters,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Fill in the states, and return the row that diverges, if any.

    On entry ``predicted`` holds the part of each prediction that is known beforehand. If
    ``chained``, what the row before passes on is added to it. ``update`` and
    ``derivatives`` are arguments so that this loop also runs, uncompiled, on a user's
    family.
    """
    rate, persistence, mean, leverage = parameters
    passed_on = 0.0
    for t in range(len(y)):
        cells = y[t, 0], y[t, 1]
        prediction = min(max(predicted[t] + passed_on, rule.low), rule.high)
        x = update(family, cells, prediction, rate, rule)
        if not abs(x) < _DIVERGED:
            return t
        predicted[t] = prediction
        updated[t] = x
        if not chained:
            continue
        passed_on = predict(x, persistence, mean)
        if leverage and not math.isnan(cells[0]):
            scored_at = prediction if rule.kind == EXPLICIT else x
            score, _ = derivatives(family, cells, scored_at)
            passed_on += leverage * leverage_term(cells[0], score)
    return NO_ROW


@jit
def run_compiled(
    family: PackedFamily,
    y: Array,
    rule: Rule,
    parameters: Parameters,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Run ``filter_rows`` for a compiled family."""
    return filter_rows(
        update, derivatives, family, y, rule, parameters, chained, predicted, updated
    )

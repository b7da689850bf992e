"""The filter's loop where the family sees one number: a state, or a linear predictor."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.score.solver import climb, implicit_update
from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array
from sksignal.families import Family
from sksignal.families._kernels import (
    POISSON_QUADRATIC,
    Cells,
    Shape,
    derivatives,
    information,
    log_density,
)

IMPLICIT, NEWTON, EXPLICIT = range(3)
_SCAN = np.concatenate(
    [[0.0], np.geomspace(1e-3, 1e3, 40), -np.geomspace(1e-3, 1e3, 40)]
)


class Rule(NamedTuple):
    """How a row updates the state: the kind, the Fisher power, and the bounds."""

    kind: int
    power: float = 0.0
    low: float = -math.inf
    high: float = math.inf


@jit
def update(k: Shape, y: Cells, p: float, rate: float, rule: Rule) -> float:
    """Return the updated state; NaN if the prediction has left the range of exp()."""
    if math.isnan(y[0] + y[1]) or rate == 0.0:
        return p
    if rule.kind == IMPLICIT:
        return implicit_update(k, y, p, rate, rule.low, rule.high)
    if k[0] < POISSON_QUADRATIC and abs(p) > 700:
        return math.nan
    score, curvature = derivatives(k, y, p)
    if rule.kind == NEWTON:
        return min(
            max(p + rate * score / (1 + rate * max(curvature, 0.0)), rule.low),
            rule.high,
        )
    if rule.power:
        fisher = information(k, p)
        score /= fisher if rule.power == 1 else math.sqrt(fisher)
    return p + rate * score


def update_by_density(
    family: Family, y: Cells, p: float, rate: float, rule: Rule
) -> float:
    """Do as ``update`` for a user's family, of which nothing is known."""
    if math.isnan(y[0]) or rate == 0.0:
        return p
    if rule.kind == EXPLICIT:
        fisher = family.information(p) ** rule.power if rule.power else 1.0
        return float(p + rate * family.score(y[0], p) / fisher)
    if rule.kind == NEWTON:
        x = p + rate * family.score(y[0], p) / (
            1 + rate * max(family.curvature(y[0], p), 0)
        )
    else:
        points = np.append(p + math.sqrt(rate) * _SCAN, y[0]).clip(rule.low, rule.high)
        fits = family.log_density(y[0], points) - (points - p) ** 2 / (2 * rate)
        start = points[np.argmax(np.where(np.isnan(fits), -np.inf, fits))]
        x = climb.py_func(_terms, family, y, p, rate, start, math.sqrt(rate))
    return float(min(max(x, rule.low), rule.high))


def _terms(family: Family, y: Cells, x: float) -> tuple[float, float]:
    if type(family).score is not Family.score:
        return family.score(y[0], x), family.curvature(y[0], x)
    h = 1e-4 * (1 + 1e-3 * abs(x))
    while True:
        below, at, above = family.log_density(
            y[0], np.array([x - h, x, x + h])
        ).tolist()
        # The step must be small in the state's own units.
        change = abs(above - at) + abs(below - at)
        if not (change > 3e-3 * (1 + abs(at)) and h > 1e-9 * abs(x) + 1e-30):
            break
        h /= 10
    return (above - below) / (2 * h), (2 * at - above - below) / h**2


@inline
def _loop(
    step: Any, k: Any, y: Array, rate: float, persistence: float, mean: float, rule: Rule,
    chained: bool, predicted: Array, updated: Array,
) -> int:  # fmt: skip
    p = predicted[0]
    for t in range(len(y)):
        p = min(max(p if chained else predicted[t], rule.low), rule.high)
        x = step(k, (y[t, 0], y[t, 1]), p, rate, rule)
        if not abs(x) < 1e300:
            return t
        predicted[t], updated[t] = p, x
        p = (1 - persistence) * mean + persistence * x
    return -1


@jit
def run_compiled(
    k: Shape, y: Array, rate: float, persistence: float, mean: float, rule: Rule,
    chained: bool, predicted: Array, updated: Array,
) -> int:  # fmt: skip
    """Fill in the states from ``predicted[0]``; return the row that diverges, or -1.

    Unless ``chained``, each row is updated from its own given prediction.
    """
    return _loop(
        update, k, y, rate, persistence, mean, rule, chained, predicted, updated
    )


def run_by_density(family: Family, *arguments: Any) -> int:
    """Do as ``run_compiled`` for a user's family."""
    with np.errstate(all="ignore"):
        return _loop.py_func(update_by_density, family, *arguments)


@jit
def log_densities(k: Shape, y: Array, x: Array) -> Array:
    """Return the log density of each row at its state; 0 where it is missing."""
    result = np.zeros(len(y))
    for t in range(len(y)):
        if not (math.isnan(y[t, 0]) and math.isnan(y[t, 1])):
            result[t] = log_density(k, (y[t, 0], y[t, 1]), x[t])
    return result

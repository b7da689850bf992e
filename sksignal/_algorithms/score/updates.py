"""How a row updates one state, for a compiled family.

It follows Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
guarantees for misspecified multivariate score-driven filters". In the equations ``l`` is
the row's log density, ``p`` the prediction and ``x`` the update.
"""

import math
from typing import NamedTuple

import numpy as np

import sksignal.families._kernels as kernels
from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array
from sksignal.families._kernels import Cells, PackedFamily
from sksignal.families._solver import implicit_update

IMPLICIT, NEWTON, EXPLICIT = range(3)


class Rule(NamedTuple):
    """How a row updates the state.

    Attributes
    ----------
    kind : int
        ``IMPLICIT``, ``NEWTON`` or ``EXPLICIT``.
    power : float
        The power of the Fisher information by which an explicit score is divided.
    low, high : float
        The range to which the state is confined.
    """

    kind: int
    power: float = 0.0
    low: float = -math.inf
    high: float = math.inf


@inline
def explicit_update(
    family: PackedFamily, y: Cells, prediction: float, rate: float, power: float
) -> float:
    """Step along the score at the prediction (Creal, Koopman and Lucas, 2013).

    With ``I`` the Fisher information::

        x = p + rate * l'(p) / I(p)**power
    """
    score, _ = kernels.derivatives(family, y, prediction)
    if power == 1:
        score /= kernels.information(family, prediction)
    elif power == 0.5:
        score /= math.sqrt(kernels.information(family, prediction))
    return prediction + rate * score


@inline
def newton_update(
    score: float, curvature: float, prediction: float, rate: float
) -> float:
    """Take one Newton step from the prediction toward the implicit update.

    A negative curvature counts as zero, so that the step follows the score::

        x = p + rate * l'(p) / (1 + rate * max(-l''(p), 0))
    """
    return prediction + rate * score / (1 + rate * max(curvature, 0.0))


# This is inlined, so that the only call in a row is to the family's formula.
@jit(forceinline=True)
def update(
    family: PackedFamily, y: Cells, prediction: float, rate: float, rule: Rule
) -> float:
    """Return the updated state; NaN if the prediction has left the range of ``exp``."""
    if math.isnan(y[0] + y[1]) or rate == 0.0:
        return prediction
    if rule.kind == IMPLICIT:
        return implicit_update(family, y, prediction, rate, rule.low, rule.high)
    if abs(prediction) > family.largest_state:
        return math.nan
    if rule.kind == EXPLICIT:
        return explicit_update(family, y, prediction, rate, rule.power)
    score, curvature = kernels.derivatives(family, y, prediction)
    x = newton_update(score, curvature, prediction, rate)
    return min(max(x, rule.low), rule.high)


@jit
def log_densities(family: PackedFamily, y: Array, x: Array) -> Array:
    """Return the log density of each row at its state; 0 where it is missing."""
    result = np.zeros(len(y))
    for t in range(len(y)):
        if not (math.isnan(y[t, 0]) and math.isnan(y[t, 1])):
            result[t] = kernels.log_density(family, (y[t, 0], y[t, 1]), x[t])
    return result

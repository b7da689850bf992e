"""The filter of the centre and the log squared scale of Student's t law.

A row is measured in units of the predicted scale: ``error`` is the observation less the
predicted centre, ``u`` the move of the centre, and ``v`` that of the log squared scale.
Up to a constant the log density is then::

    l(u, v) = -(v + (df + 1) log(1 + (error - u)**2 exp(-v) / df)) / 2
"""

import math

import numpy as np

from sksignal._algorithms.score.one_state import NO_ROW
from sksignal._algorithms.score.updates import EXPLICIT, NEWTON
from sksignal._algorithms.score.vector import has_diverged, predict, uncounted_jit
from sksignal._utils.jit import inline
from sksignal._utils.typing import Array
from sksignal.families._kernels import MAX_HALF_EXPONENT

#: A Newton step that promises a gain this small is near the objective's rounding error.
_LAST_GAIN = 1e-13
#: A guard against endless loops: near a peak, Newton's method needs a handful of steps.
_MAX_STEPS = 100
#: After this many halvings, a step has shrunk to the rounding error of its first size.
_MAX_HALVINGS = 50


@uncounted_jit
def _derivatives(df: float, error: float, u: float, v: float) -> tuple[float, ...]:
    """Return ``l``, its gradient (u, v), and minus its Hessian (uu, uv, vv)."""
    residual = error - u
    precision = math.exp(min(-v, MAX_HALF_EXPONENT))
    q = residual * residual * precision / df
    b = q / (1 + q)
    weight = (df + 1) / df * precision / (1 + q)
    return (
        -(v + (df + 1) * math.log1p(q)) / 2,
        weight * residual,
        ((df + 1) * b - 1) / 2,
        weight * (1 - 2 * b),
        weight * residual * (1 - b),
        (df + 1) * b * (1 - b) / 2,
    )


@uncounted_jit
def _find_peak(
    df: float, error: float, P: Array, u: float, v: float, n_steps: int
) -> tuple[float, float, float]:
    """Maximise ``l(u, v) - (u, v) P (u, v)' / 2``; return the peak and its height.

    Each Newton step is halved until the objective rises.
    """

    def objective(u: float, v: float) -> float:
        return (
            _derivatives(df, error, u, v)[0]
            - (P[0, 0] * u * u + P[1, 1] * v * v) / 2
            - P[0, 1] * u * v
        )

    height = objective(u, v)
    for _ in range(n_steps):
        _, score_u, score_v, huu, huv, hvv = _derivatives(df, error, u, v)
        gradient_u = score_u - P[0, 0] * u - P[0, 1] * v
        gradient_v = score_v - P[0, 1] * u - P[1, 1] * v
        # Minus the objective's Hessian is [[a, b], [b, c]], made positive definite.
        a = P[0, 0] + huu
        b = P[0, 1] + huv
        c = P[1, 1] + hvv
        if a <= 0 or a * c <= b * b:
            a = P[0, 0] + abs(huu)
            b = P[0, 1]
        determinant = a * c - b * b
        du = (c * gradient_u - b * gradient_v) / determinant
        dv = (a * gradient_v - b * gradient_u) / determinant
        if du * gradient_u + dv * gradient_v < _LAST_GAIN:
            return u + du, v + dv, height
        for _ in range(_MAX_HALVINGS):
            if objective(u + du, v + dv) >= height:
                break
            du, dv = du / 2, dv / 2
        u, v = u + du, v + dv
        height = objective(u, v)
    return u, v, height


@inline
def _update(
    df: float, error: float, kind: int, rate: Array, penalty: Array
) -> tuple[float, float]:
    """Return the moves ``u`` and ``v``; ``penalty`` is the inverse of ``rate``."""
    if kind == EXPLICIT:
        _, score_u, score_v, _, _, _ = _derivatives(df, error, 0.0, 0.0)
        u = rate[0, 0] * score_u + rate[0, 1] * score_v
        v = rate[1, 0] * score_u + rate[1, 1] * score_v
        return u, v
    n_steps = 1 if kind == NEWTON else _MAX_STEPS
    u, v, height = _find_peak(df, error, penalty, 0.0, 0.0, n_steps)
    if kind != NEWTON and abs(error) > 1:  # A second peak may lie at the observation.
        cheapest_v = -penalty[0, 1] * error / penalty[1, 1]
        far_u, far_v, far_height = _find_peak(
            df, error, penalty, error, cheapest_v, n_steps
        )
        if far_height > height:
            return far_u, far_v
    return u, v


@uncounted_jit
def run_location_scale(
    y: Array,
    df: float,
    kind: int,
    rate: Array,
    penalty: Array,
    persistence: Array,
    mean: Array,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Fill in the states, and return the row that diverges, if any.

    ``chained``, ``predicted`` and ``updated`` are as in the loops of ``vector``.
    """
    for t in range(len(y)):
        scale = np.exp(predicted[t, 1] / 2)
        u = v = 0.0
        if not math.isnan(y[t]):
            u, v = _update(df, (y[t] - predicted[t, 0]) / scale, kind, rate, penalty)
        updated[t, 0] = predicted[t, 0] + scale * u
        updated[t, 1] = predicted[t, 1] + v
        if has_diverged(updated, t):
            return t
        if chained and t + 1 < len(y):
            predict(persistence, mean, predicted, updated, t)
    return NO_ROW

"""The filter's loops for several states.

Each fills ``updated`` and, if ``chained``, the rows of ``predicted`` after the first,
and returns the row that diverges, or -1.
"""

import math

import numpy as np

from sksignal._algorithms.score.one_state import EXPLICIT, NEWTON, Rule, update
from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.families._kernels import Shape


@jit
def _advance(
    t: int,
    persistence: Array,
    mean: Array,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> bool:
    """Predict the row after ``t``, and tell whether the state is still finite."""
    for i in range(len(mean)):
        if not abs(updated[t, i]) < 1e150:
            return False
        if chained and t + 1 < len(predicted):
            total = mean[i]
            for j in range(len(mean)):
                total += persistence[i, j] * (updated[t, j] - mean[j])
            predicted[t + 1, i] = total
    return True


@jit
def run_linear(
    Z: Array, gains: Array, pattern: Array, y: Array,
    persistence: Array, mean: Array, chained: bool, predicted: Array, updated: Array,
) -> int:  # fmt: skip
    """Update by the gain for each row's ``pattern`` of missing cells."""
    for t in range(len(y)):
        for i in range(len(mean)):
            updated[t, i] = predicted[t, i]
        for j in range(len(Z)):
            error = y[t, j]
            for i in range(len(mean)):
                error -= Z[j, i] * predicted[t, i]
            for i in range(0 if math.isnan(y[t, j]) else len(mean)):
                updated[t, i] += gains[pattern[t], j, i] * error
        if not _advance(t, persistence, mean, chained, predicted, updated):
            return t
    return -1


@jit
def run_regression(
    k: Shape, design: Array, directions: Array, y: Array, rule: Rule,
    persistence: Array, mean: Array, chained: bool, predicted: Array, updated: Array,
) -> int:  # fmt: skip
    """Update along ``directions``, the learning rate times each row's inputs.

    The state moves along that one line, so the update is that of the linear predictor.
    """
    for t in range(len(y)):
        signal = rate = 0.0
        for i in range(len(mean)):
            signal += design[t, i] * predicted[t, i]
            rate += design[t, i] * directions[t, i]
        move = (
            (update(k, (y[t, 0], y[t, 1]), signal, rate, rule) - signal) / rate
            if rate
            else 0.0
        )
        for i in range(len(mean)):
            updated[t, i] = predicted[t, i] + move * directions[t, i]
        if not _advance(t, persistence, mean, chained, predicted, updated):
            return t
    return -1


@jit
def _t_terms(df: float, e: float, u: float, v: float) -> tuple[float, ...]:
    """Return the fit, score and curvature after moves u (centre) and v (log variance)."""
    r, w = e - u, math.exp(min(-v, 300.0))
    q = r * r * w / df
    b, slope = q / (1 + q), (df + 1) / df * w / (1 + q)
    fit = -(v + (df + 1) * math.log1p(q)) / 2
    curvatures = slope * (1 - 2 * b), slope * r * (1 - b), (df + 1) * b * (1 - b) / 2
    return (fit, slope * r, ((df + 1) * b - 1) / 2, *curvatures)


@jit
def _t_climb(
    df: float, e: float, P: Array, u: float, v: float, n_steps: int
) -> tuple[float, float, float]:
    """Take Newton steps on the penalised fit, halved until it rises; return it last."""

    def objective(u: float, v: float) -> float:
        return (
            _t_terms(df, e, u, v)[0]
            - (P[0, 0] * u * u + P[1, 1] * v * v) / 2
            - P[0, 1] * u * v
        )

    value = objective(u, v)
    for _ in range(n_steps):
        _, gu, gv, huu, huv, hvv = _t_terms(df, e, u, v)
        gu, gv = gu - P[0, 0] * u - P[0, 1] * v, gv - P[0, 1] * u - P[1, 1] * v
        a, b, c = P[0, 0] + huu, P[0, 1] + huv, P[1, 1] + hvv
        if a <= 0 or a * c <= b * b:
            a, b = P[0, 0] + abs(huu), P[0, 1]
        du, dv = (
            (c * gu - b * gv) / (a * c - b * b),
            (a * gv - b * gu) / (a * c - b * b),
        )
        if du * gu + dv * gv < 1e-13:
            return u + du, v + dv, value
        for _ in range(50):
            if objective(u + du, v + dv) >= value:
                break
            du, dv = du / 2, dv / 2
        u, v = u + du, v + dv
        value = objective(u, v)
    return u, v, value


@jit
def run_location_scale(
    df: float, rate: Array, penalty: Array, y: Array, kind: int,
    persistence: Array, mean: Array, chained: bool, predicted: Array, updated: Array,
) -> int:  # fmt: skip
    """Update Student's centre and log variance, in units of the predicted scale."""
    for t in range(len(y)):
        scale = np.exp(predicted[t, 1] / 2)
        e, u, v = (y[t] - predicted[t, 0]) / scale, 0.0, 0.0
        if math.isnan(y[t]):
            pass
        elif kind == EXPLICIT:
            _, gu, gv, _, _, _ = _t_terms(df, e, u, v)
            u, v = rate[0, 0] * gu + rate[0, 1] * gv, rate[1, 0] * gu + rate[1, 1] * gv
        else:
            u, v, fit = _t_climb(df, e, penalty, u, v, 1 if kind == NEWTON else 100)
            if (
                kind != NEWTON and abs(e) > 1
            ):  # A second peak may lie at the observation.
                other = _t_climb(
                    df, e, penalty, e, -penalty[0, 1] * e / penalty[1, 1], 100
                )
                u, v = other[:2] if other[2] > fit else (u, v)
        updated[t, 0], updated[t, 1] = predicted[t, 0] + scale * u, predicted[t, 1] + v
        if not _advance(t, persistence, mean, chained, predicted, updated):
            return t
    return -1

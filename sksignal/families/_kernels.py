"""The built-in families' formulas, compiled once and picked by a code.

``family`` holds a code and then the ``Constants`` of ``_compiled.py``; ``a`` is the
shape or the degrees of freedom. ``y`` holds a row's two cells. A family of one column
repeats its value, but for Weibull's, whose second cell is the logarithm. Location scores
are scaled so as to be free of units.
"""

import math
from typing import TypeAlias

import numpy as np

from sksignal._utils.jit import jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array

(
    POISSON, NEGATIVE_BINOMIAL, EXPONENTIAL, GAMMA, WEIBULL, GAUSSIAN_VOLATILITY,
    T_VOLATILITY, GAUSSIAN_CORRELATION, T_CORRELATION, LOGISTIC, POISSON_QUADRATIC,
    GAUSSIAN_LOCATION, T_LOCATION, EGB2_LOCATION,
) = range(14)  # fmt: skip

LOG_DENSITY, SCORE, CURVATURE, INFORMATION = range(4)

#: ``exp`` overflows a little above this, and a square of it above the second.
MAX_EXPONENT = 700.0
MAX_HALF_EXPONENT = 300.0

Shape: TypeAlias = tuple[int, float, float, float, float]
Cells: TypeAlias = tuple[float, float]


@jit
def _exp(x: float) -> float:
    return math.exp(min(x, MAX_EXPONENT))


@jit
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@jit
def _correlated(y: Cells, x: float) -> tuple[float, float, float, float]:
    """Return the correlation r, 1 - r**2, and the two halves of the quadratic form.

    Sums and differences of the cells keep their digits as r nears one.
    """
    e = math.exp(min(max(x, -MAX_HALF_EXPONENT), MAX_HALF_EXPONENT))
    plus = (y[0] + y[1]) ** 2 * (1 + 1 / e) / 4
    minus = (y[0] - y[1]) ** 2 * (1 + e) / 4
    inverse = 1 / (1 + e)
    return (e - 1) * inverse, 4 * e * inverse * inverse, plus, minus


@jit
def log_density(family: Shape, y: Cells, x: float) -> float:
    """Return the unscaled log density."""
    code, a, scale, constant, _ = family
    v = y[0]
    if code == POISSON:
        return v * x - _exp(x) - math.lgamma(v + 1)
    if code == NEGATIVE_BINOMIAL:
        odds = x - math.log(a)
        ways = math.lgamma(a + v) - math.lgamma(v + 1) + constant
        return ways + v * odds - (a + v) * _softplus(odds)
    if code == EXPONENTIAL:
        return x - v * _exp(x)
    if code == GAMMA:
        return (a - 1) * math.log(v) - v * _exp(-x) - a * x + constant
    if code == WEIBULL:
        log_u = a * (math.log(v) - x)
        return math.log(a / v) + log_u - _exp(log_u)
    if code == GAUSSIAN_VOLATILITY:
        return -(LOG_2PI + x + v * v * _exp(-x)) / 2
    if code == T_VOLATILITY:
        return constant - (x + (a + 1) * math.log(1 + v * v * _exp(-x) / (a - 2))) / 2
    if code in (GAUSSIAN_CORRELATION, T_CORRELATION):
        if math.isnan(y[0] + y[1]):  # One cell alone says nothing of the correlation.
            v = y[1] if math.isnan(v) else v
            if code == GAUSSIAN_CORRELATION:
                return -(LOG_2PI + v * v) / 2
            return constant - (a + 1) / 2 * math.log1p(v * v / (a - 2))
        _, D, plus, minus = _correlated(y, x)
        if code == GAUSSIAN_CORRELATION:
            return -LOG_2PI - (math.log(D) + plus + minus) / 2
        tail = (a + 2) * math.log1p((plus + minus) / (a - 2))
        return math.log(a / (a - 2)) - LOG_2PI - (math.log(D) + tail) / 2
    if code == LOGISTIC:
        return v * x - _softplus(x)
    if code == POISSON_QUADRATIC:
        return (v * math.log(x * x) if v else 0.0) - x * x - math.lgamma(v + 1)
    e = (v - x) / scale
    if code == GAUSSIAN_LOCATION:
        return constant - e * e / 2
    if code == T_LOCATION:
        return constant - (a + 1) / 2 * math.log1p(e * e / a)
    return constant - a * (abs(e) + 2 * math.log1p(math.exp(-abs(e))))


@jit(inline="always")
def derivatives(family: Shape, y: Cells, x: float) -> tuple[float, float]:
    """Return the score and minus the second derivative."""
    code, a, scale, _, variance = family
    v = y[0]
    if code == POISSON:
        m = _exp(x)
        return v - m, m
    if code == NEGATIVE_BINOMIAL:
        rest = a / (a + _exp(x))
        return (a + v) * rest - a, (a + v) * rest * (1 - rest)
    if code == EXPONENTIAL:
        u = v * _exp(x)
        return 1 - u, u
    if code == GAMMA:
        u = v * _exp(-x)
        return u - a, u
    if code == WEIBULL:
        u = _exp(a * (y[1] - x))  # The second cell holds log(y).
        return a * (u - 1), a * a * u
    if code == GAUSSIAN_VOLATILITY:
        u = v * v * _exp(-x)
        return (u - 1) / 2, u / 2
    if code == T_VOLATILITY:
        b = v * v / (v * v + (a - 2) * _exp(max(x, -MAX_EXPONENT)))
        return ((a + 1) * b - 1) / 2, (a + 1) * b * (1 - b) / 2
    if code in (GAUSSIAN_CORRELATION, T_CORRELATION):
        r, D, plus, minus = _correlated(y, x)
        U = (plus * (1 - r) - minus * (1 + r)) / 2
        V = plus * (1 - r) + minus * (1 + r)
        if code == GAUSSIAN_CORRELATION:
            return (r + U) / 2, (V - D) / 4
        w = (a + 2) / (a - 2 + plus + minus)
        return (r + w * U) / 2, (w * V - D) / 4 - (w * U) ** 2 / (2 * (a + 2))
    if code == LOGISTIC:
        chance = 1 / (1 + _exp(-x))
        return v - chance, chance * (1 - chance)
    if code == POISSON_QUADRATIC:
        return (2 * v / x - 2 * x, 2 + 2 * v / (x * x)) if v else (-2 * x, 2.0)
    e = v - x
    if code == GAUSSIAN_LOCATION:
        return e, 1.0
    if code == T_LOCATION:
        u = (e / scale) ** 2 / a
        return e / (1 + u), (1 - u) / (1 + u) ** 2
    bend = math.tanh(e / scale / 2)
    return variance * a * scale * bend, variance * a * (1 - bend * bend) / 2


@jit
def information(family: Shape, x: float) -> float:
    """Return the expected curvature: the Fisher information, scaled as the score is."""
    code, a, _, _, variance = family
    if code == POISSON:
        return _exp(x)
    if code == NEGATIVE_BINOMIAL:
        return a / (1 + a * _exp(-x))
    if code in (GAUSSIAN_CORRELATION, T_CORRELATION):
        r = math.tanh(x / 2)
        if code == GAUSSIAN_CORRELATION:
            return (1 + r * r) / 4
        return (2 + a * (1 + r * r)) / (4 * (a + 4))
    if code == LOGISTIC:
        return 1 / (2 + _exp(x) + _exp(-x))
    if code in (GAMMA, WEIBULL):
        return a if code == GAMMA else a * a
    if code in (GAUSSIAN_VOLATILITY, T_VOLATILITY):
        return 0.5 if code == GAUSSIAN_VOLATILITY else a / (2 * a + 6)
    if code in (T_LOCATION, EGB2_LOCATION):
        return a / (a + 3) if code == T_LOCATION else variance * a * a / (2 * a + 1)
    return 4.0 if code == POISSON_QUADRATIC else 1.0


@jit
def tabulate(family: Shape, y: Array, x: Array, quantity: int) -> Array:
    """Return the log density, score, curvature or information at each row."""
    result = np.empty(len(x))
    for i in range(len(x)):
        cells = y[i, 0], y[i, 1]
        if quantity == LOG_DENSITY:
            result[i] = log_density(family, cells, x[i])
        elif quantity == INFORMATION:
            result[i] = information(family, x[i])
        else:
            score, curvature = derivatives(family, cells, x[i])
            result[i] = score if quantity == SCORE else curvature
    return result

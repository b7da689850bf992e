"""The difference of two Poisson counts of equal mean.

With the variance ``v = exp(x)``, and the modified Bessel function ``I`` of order
``n = |y|``::

    p(y) = exp(-v) I_n(v)
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import stats
from scipy.special import ndtri

import sksignal.distributions as laws
from sksignal._utils.jit import jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._kernels import as_packed
from sksignal.families._positive import positive_mean
from sksignal.families._solver import highest_peak_at_zero, only_peak
from sksignal.families._special import capped_exp

#: From this ``hypot(n, v)`` on, ``_DEBYE_ORDERS`` orders of Debye's expansion have an
#: error under 1e-12.
_DEBYE_FROM = 30.0
_DEBYE_ORDERS = 9
#: The power series stops at a term that is this share of its sum.
_LAST_TERM = 1e-18
#: The law has negligible mass beyond this many standard deviations plus this many units.
_DEVIATIONS = 9.0
_STEPS_BEYOND = 10
#: The least curvature, rounded down. Only at ``y = 0`` can the curvature be negative.
_LEAST_CURVATURE = -0.0969


def _debye_table() -> Array:
    """Return the coefficient of ``t**(k + 2 j)`` in Debye's polynomial ``u_k``, at [k, j].

    They follow ``u_next = t**2 (1 - t**2) u' / 2 + integral of (1 - 5 t**2) u / 8``.
    """
    table = np.zeros((_DEBYE_ORDERS, _DEBYE_ORDERS))
    t, u = Polynomial([0, 1]), Polynomial([1])
    for k in range(_DEBYE_ORDERS):
        table[k, : k + 1] = u.coef[k::2]
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
    return table


_DEBYE = _debye_table()


@jit
def _by_series(n: float, x: float, v: float) -> tuple[float, float, float]:
    """Return what ``_evaluate`` does, by the power series of the Bessel function.

    The sum is over the smaller count ``k``, so the two counts add up to ``N = n + 2 k``::

        I_n(v) = sum_k (v / 2)**N / (k! (n + k)!)

    The score is ``E[N | y] - v``, and the curvature ``v - Var[N | y]``.
    """
    term = total = 1.0
    first = second = k = 0.0
    while term > _LAST_TERM * total:
        k += 1
        term *= v * v / (4 * k * (n + k))
        total += term
        first += k * term
        second += k * k * term
    mean = first / total
    log_density = n * (x - math.log(2)) - math.lgamma(n + 1) + math.log(total) - v
    return log_density, n + 2 * mean - v, v - 4 * (second / total - mean * mean)


@jit
def _by_debye(n: float, x: float, v: float) -> tuple[float, float, float]:
    """Return what ``_evaluate`` does, by Debye's expansion of the Bessel function.

    With ``R = hypot(n, v)`` and ``q = (n / R)**2``::

        I_n(v) = exp(R) (v / (n + R))**n S / sqrt(2 pi R),    S = sum c[k, j] q**j / R**k

    A term of ``S`` is a multiple of ``R**-(k + 2 j)``, and ``d log(R) / dx = 1 - q``.
    """
    R = math.hypot(n, v)
    q, rest = (n / R) ** 2, (v / R) ** 2
    total = first = second = 0.0
    leading = 1.0
    for k in range(_DEBYE_ORDERS):
        power = leading
        for j in range(k + 1):
            term = _DEBYE[k, j] * power
            total += term
            first += (k + 2 * j) * term
            second += (k + 2 * j) ** 2 * term
            power *= q
        leading /= R
    mean = first / total
    excess = n * (n / (R + v))  # This is R - v, free of cancellation.
    log_ratio = -math.asinh(n / v) if v > 1 else x - math.log(n + R)
    log_density = excess + n * log_ratio - (LOG_2PI + math.log(R)) / 2 + math.log(total)
    score = excess - rest * (0.5 + mean)
    bend = q * (1 + 2 * mean) - rest * (second / total - mean * mean)
    return log_density, score, excess * (v / R) + rest * bend


@jit
def _evaluate(y: float, x: float) -> tuple[float, float, float]:
    """Return the log density, the score and the curvature."""
    v = capped_exp(x)
    if y * y + v * v < _DEBYE_FROM**2:
        return _by_series(abs(y), x, v)
    return _by_debye(abs(y), x, v)


class _Skellam(NamedTuple):
    """The law at these variances. SciPy's own finds quantiles in a slow Python loop."""

    variance: Array

    def cdf(self, y: Any) -> Array:
        return stats.skellam.cdf(y, self.variance / 2, self.variance / 2)

    def ppf(self, level: Any) -> Array:
        # The Gaussian quantile is at most a few steps away. Adding 0 turns -0 into 0.
        y = np.round(self.std() * ndtri(level)) + 0.0
        finite = np.isfinite(y)
        while (too_low := finite & (self.cdf(y) < level)).any():
            y = y + too_low
        while (too_high := finite & (self.cdf(y - 1) >= level)).any():
            y = y - too_high
        return y

    def mean(self) -> Array:
        return np.zeros(np.shape(self.variance))

    def std(self) -> Array:
        return np.sqrt(self.variance)


class Skellam(BuiltIn, name="skellam", support="integers", is_volatility=True):
    """Whole numbers of either sign, with mean zero and variance ``exp(x)`` (``"skellam"``).

    It suits the changes of a price, counted in ticks. Each is the difference of two Poisson
    counts with mean ``v / 2``, where ``v = exp(x)``. With the modified Bessel function::

        p(y) = exp(-v) I(abs(y), v)

    See Also
    --------
    GaussianVolatility : Its limit as the variance grows.

    References
    ----------
    Koopman, Lit and Lucas (2017), "Intraday stochastic volatility in discrete price
    changes: the dynamic Skellam model".

    Examples
    --------
    >>> from sksignal.families import Skellam
    >>> Skellam().score([-2, 0, 2], 0.0).round(2)
    array([ 1.16, -0.55,  1.16])
    """

    def log_density(self, y: float, x: float) -> float:
        return _evaluate(y, x)[0]

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        _, score, curvature = _evaluate(y, x)
        return score, curvature

    def information(self, x: float) -> float:
        # The sum of p(y) score**2. Its terms are so smooth that two of them per
        # standard deviation give the sum to rounding error.
        deviation = math.sqrt(capped_exp(x))
        stride = max(np.floor(deviation / 2), 1.0)
        total = y = 0.0
        while y < _DEVIATIONS * deviation + _STEPS_BEYOND:
            log_density, score, _ = _evaluate(y, x)
            total += (2 if y else 1) * stride * math.exp(log_density) * score**2
            y += stride
        return total

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        if y == 0 and rate * _LEAST_CURVATURE <= -1:
            return highest_peak_at_zero(as_packed(self), prediction, rate, (low, high))
        return only_peak(as_packed(self), (y, y), prediction, rate)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return _LEAST_CURVATURE, np.inf

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        counts = laws.Poisson(np.exp(x)[:, None] * [0.5, 0.5]).sample(rng, len(x))
        return counts[:, 0] - counts[:, 1]

    def _built_in_law(self, x: Array) -> Law:
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        return float(np.log(positive_mean(values**2)))

    def scipy_distribution(self, x: Array) -> Any:
        return _Skellam(np.exp(x))

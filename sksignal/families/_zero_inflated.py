"""Counts that are zero with the probability ``inflation``, or else follow a parent law.

With the parent's probabilities ``q``, which have the mean ``exp(x)``::

    p(0) = inflation + (1 - inflation) q(0),    p(y) = (1 - inflation) q(y)

A zero came from the parent with the probability ``w = (1 - inflation) q(0) / p(0)``. If
the parent's score there is ``g``, its curvature ``h`` and its information ``I``, then::

    score = w g,    curvature = w h - w (1 - w) g**2
    information = (1 - inflation) (I - (1 - w) q(0) g**2)

That curvature dips below zero, so the implicit update may have two peaks to choose from.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit, gammaln, logit

import sksignal.distributions as laws
from sksignal._parameters.free import Domain
from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._kernels import as_packed
from sksignal.families._positive import COUNT_SHAPE, START_COUNT_SHAPE, positive_mean
from sksignal.families._solver import highest_peak_at_zero, only_peak
from sksignal.families._special import capped_exp, softplus

_INFLATION = Support(0, 1, open=True)
#: A search starts with half of the zeros put down to inflation, and with at least this.
_LEAST_START = 0.01
#: A grid of ``-log q(0)`` that holds the least curvature, for any inflation.
_SURPRISALS = np.geomspace(1e-12, 1e3, 1000)
#: The best point of that grid is refined to this relative error.
_SURPRISAL_TOLERANCE = 1e-9


@jit
def _log_probability_of_zero(inflation: float, log_q: float) -> float:
    """Return ``log p(0)``, given ``log_q = log q(0)``."""
    return math.log(inflation + (1 - inflation) * math.exp(log_q))


@jit
def _share_of_parent(inflation: float, log_q: float) -> float:
    """Return ``w``, the probability that a zero came from the parent."""
    from_parent = (1 - inflation) * math.exp(log_q)
    return from_parent / (inflation + from_parent)


@jit
def _derivatives_at_zero(
    inflation: float, log_q: float, g: float, h: float
) -> tuple[float, float]:
    w = _share_of_parent(inflation, log_q)
    return w * g, w * h - w * g * (1 - w) * g


@jit
def _information(inflation: float, log_q: float, g: float, of_parent: float) -> float:
    w = _share_of_parent(inflation, log_q)
    return (1 - inflation) * (of_parent - (1 - w) * math.exp(log_q) * g * g)


def _least_curvature(inflation: float, parent: Callable[[Any], Any]) -> float:
    """Return the least curvature. ``parent`` maps ``-log q(0)`` to ``g`` and ``h``."""

    def curvature(surprisal: Any) -> Any:
        g, h = parent(surprisal)
        w = expit(-surprisal - logit(inflation))
        return w * h - w * (1 - w) * g**2

    i = curvature(_SURPRISALS).argmin()
    around = _SURPRISALS[max(i - 1, 0) : i + 2][[0, -1]]
    options = {"xatol": _SURPRISAL_TOLERANCE * around[0]}
    return float(minimize_scalar(curvature, bounds=around, options=options).fun)


def _start_of_inflation(values: Array) -> float:
    return max(float(np.mean(values[~np.isnan(values)] == 0)) / 2, _LEAST_START)


class _Inflated(NamedTuple):
    """The inflated law, from a SciPy parent with its arguments and its moments."""

    inflation: float
    parent: Any
    arguments: tuple[Any, ...]
    parent_mean: Array
    parent_variance: Array

    def cdf(self, y: Any) -> Array:
        of_parent = self.parent.cdf(y, *self.arguments)
        return (
            self.inflation * np.greater_equal(y, 0) + (1 - self.inflation) * of_parent
        )

    def ppf(self, level: Any) -> Array:
        in_parent = np.maximum(level - self.inflation, 0) / (1 - self.inflation)
        return np.maximum(self.parent.ppf(in_parent, *self.arguments), 0)

    def mean(self) -> Array:
        return (1 - self.inflation) * self.parent_mean

    def std(self) -> Array:
        spread = self.parent_variance + self.inflation * self.parent_mean**2
        return np.sqrt((1 - self.inflation) * spread)


class _ZeroInflated(BuiltIn, support="counts"):
    """What the zero-inflated families share."""

    inflation: Any

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        if y == 0:
            return highest_peak_at_zero(as_packed(self), prediction, rate, (low, high))
        return only_peak(as_packed(self), (y, y), prediction, rate)

    def _parent_law(self, mean: Array) -> Law:
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        counts = self._parent_law(np.exp(x)[:, None]).sample(rng, len(x))[:, 0]
        return np.where(rng.random(len(x)) < self.inflation, 0.0, counts)

    def _built_in_law(self, x: Array) -> Law:
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        inflation = self._value_or_start("inflation", _start_of_inflation(values))
        return float(np.log(positive_mean(values) / (1 - inflation)))


class ZeroInflatedPoisson(_ZeroInflated, name="zero_inflated_poisson"):
    """Extra zeros among Poisson counts with mean ``exp(x)`` (``"zero_inflated_poisson"``).

    With the probabilities ``q`` of :class:`Poisson`::

        p(0) = inflation + (1 - inflation) q(0)
        p(y) = (1 - inflation) q(y),   y > 0

    The mean of all the counts is ``(1 - inflation) * exp(x)``.

    Parameters
    ----------
    inflation : float, optional
        The probability of an extra zero, strictly between 0 and 1. Estimated if None.

    See Also
    --------
    ZeroInflatedNegativeBinomial : For counts that are overdispersed too.

    References
    ----------
    Lambert (1992), "Zero-inflated Poisson regression, with an application to defects in
    manufacturing".

    Examples
    --------
    >>> from sksignal.families import ZeroInflatedPoisson
    >>> ZeroInflatedPoisson(0.3).score([0, 1], 2.0).round(2)
    array([-0.01, -6.39])
    """

    _domains: ClassVar[dict[str, Domain]] = {"inflation": _INFLATION}

    def __init__(self, inflation: Any = None) -> None:
        self.inflation = inflation

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"inflation": _start_of_inflation(values)}

    def log_density(self, y: float, x: float) -> float:
        # q(y) = m**y exp(-m) / y!,  m = exp(x)
        mean = capped_exp(x)
        if y == 0:
            return _log_probability_of_zero(self.inflation, -mean)
        return math.log1p(-self.inflation) + y * x - mean - math.lgamma(y + 1)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        mean = capped_exp(x)
        if y == 0:
            return _derivatives_at_zero(self.inflation, -mean, -mean, mean)
        return y - mean, mean

    def information(self, x: float) -> float:
        mean = capped_exp(x)
        return _information(self.inflation, -mean, -mean, mean)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return _least_curvature(self.inflation, lambda mean: (-mean, mean)), np.inf

    def _parent_law(self, mean: Array) -> Law:
        return laws.Poisson(mean)

    def scipy_distribution(self, x: Array) -> Any:
        mean = np.exp(x)
        return _Inflated(self.inflation, stats.poisson, (mean,), mean, mean)


class ZeroInflatedNegativeBinomial(
    _ZeroInflated, name="zero_inflated_negative_binomial"
):
    """Extra zeros among overdispersed counts (``"zero_inflated_negative_binomial"``).

    With the probabilities ``q`` of :class:`NegativeBinomial`, whose mean is ``exp(x)``::

        p(0) = inflation + (1 - inflation) q(0)
        p(y) = (1 - inflation) q(y),   y > 0

    The mean of all the counts is ``(1 - inflation) * exp(x)``.

    Parameters
    ----------
    shape : float, optional
        As in :class:`NegativeBinomial`. Estimated if None.
    inflation : float, optional
        The probability of an extra zero, strictly between 0 and 1. Estimated if None.

    See Also
    --------
    ZeroInflatedPoisson : Its limit as ``shape`` grows.

    References
    ----------
    Blasques, Holy and Tomanova (2024), "Zero-inflated autoregressive conditional duration
    model for discrete trade durations with excessive zeros".

    Examples
    --------
    >>> from sksignal.families import ZeroInflatedNegativeBinomial
    >>> ZeroInflatedNegativeBinomial(1.0, 0.2).scipy_distribution(0.0).cdf(0).round(2)
    np.float64(0.6)
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "shape": COUNT_SHAPE,
        "inflation": _INFLATION,
    }

    def __init__(self, shape: Any = None, inflation: Any = None) -> None:
        self.shape = shape
        self.inflation = inflation

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": START_COUNT_SHAPE, "inflation": _start_of_inflation(values)}

    @property
    def _log_constant(self) -> float:
        return np.log1p(-self.inflation) - gammaln(self.shape)

    def log_density(self, y: float, x: float) -> float:
        # q(y) = C(k + y - 1, y) b**y (1 - b)**k,  b / (1 - b) = exp(x) / k,  k = shape
        k = self.shape
        log_odds = x - math.log(k)
        if y == 0:
            return _log_probability_of_zero(self.inflation, -k * softplus(log_odds))
        log_choose = math.lgamma(k + y) - math.lgamma(y + 1) + self._log_constant
        return log_choose + y * log_odds - (k + y) * softplus(log_odds)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        k, mean = self.shape, capped_exp(x)
        b, rest = mean / (k + mean), k / (k + mean)
        score, curvature = y * rest - k * b, (k + y) * b * rest
        if y == 0:
            log_q = -k * softplus(x - math.log(k))
            return _derivatives_at_zero(self.inflation, log_q, score, curvature)
        return score, curvature

    def information(self, x: float) -> float:
        k = self.shape
        of_parent = k / (1 + k * capped_exp(-x))
        log_q = -k * softplus(x - math.log(k))
        return _information(self.inflation, log_q, -of_parent, of_parent)

    @property
    def curvature_range(self) -> tuple[float, float]:
        def parent(surprisal: Any) -> Any:
            b = -np.expm1(-surprisal / self.shape)
            return -self.shape * b, self.shape * b * (1 - b)

        return _least_curvature(self.inflation, parent), np.inf

    def _parent_law(self, mean: Array) -> Law:
        return laws.NegativeBinomial(mean, self.shape)

    def scipy_distribution(self, x: Array) -> Any:
        mean = np.exp(x)
        arguments = self.shape, expit(np.log(self.shape) - x)
        variance = mean + mean**2 / self.shape
        return _Inflated(self.inflation, stats.nbinom, arguments, mean, variance)

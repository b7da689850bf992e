"""Families of counts and of positive values."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, logit

import sksignal.distributions as laws
from sksignal._parameters.free import Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import NON_NEGATIVE, POSITIVE, Support
from sksignal.families._built_in import BuiltIn
from sksignal.families._kernels import Cells
from sksignal.families._special import capped_exp, softplus

#: At the upper end a negative binomial law is all but Poisson's, and a search may stop.
COUNT_SHAPE = Support(0, 1e6, open=True)
#: A search starts from counts that are moderately overdispersed.
START_COUNT_SHAPE = 4.0
#: A search starts from durations that are exponential, or nearly so.
_START_GAMMA_SHAPE = 1.5
_START_WEIBULL_SHAPE = 1.0
#: A share of zero or one would be an infinite state, so a start stays in this range.
_START_SHARES = (0.01, 0.99)
#: The mean log of a Weibull variable falls short of its log scale by Euler's constant
#: over the shape, which is about this at the starting shape.
_WEIBULL_LOG_GAP = 0.5


def positive_mean(values: Array) -> float:
    """Return the mean. If every value is zero, take their total to be one half."""
    return float(np.nanmean(values)) or 0.5 / len(values)


class Poisson(BuiltIn, name="poisson", support="counts"):
    """Poisson counts with mean ``exp(x)`` (``"poisson"``).

    With ``m = exp(x)``::

        p(y) = m**y exp(-m) / y!
        score = y - m

    See Also
    --------
    NegativeBinomial : For counts whose variance exceeds their mean.

    References
    ----------
    Koopman, Lucas and Scharth (2016), "Predicting time-varying parameters with
    parameter-driven and observation-driven models".

    Examples
    --------
    >>> from sksignal.families import Poisson
    >>> float(Poisson().score(3, 0.0))
    2.0
    """

    def log_density(self, y: float, x: float) -> float:
        return y * x - capped_exp(x) - math.lgamma(y + 1)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        mean = capped_exp(x)
        return y - mean, mean

    def information(self, x: float) -> float:
        return capped_exp(x)

    def _built_in_law(self, x: Array) -> Law:
        return laws.Poisson(np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(np.log(positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.poisson(np.exp(x))


class NegativeBinomial(BuiltIn, name="negative_binomial", support="counts"):
    """Overdispersed counts with mean ``exp(x)`` (``"negative_binomial"``).

    With ``m = exp(x)`` and ``b = m / (m + shape)``::

        p(y) = choose(shape + y - 1, y) b**y (1 - b)**shape
        score = (1 - b) (y - m)

    Parameters
    ----------
    shape : float, optional
        The inverse of the overdispersion: the variance is ``m + m**2 / shape``. Estimated
        if None.

    See Also
    --------
    Poisson : Its limit as ``shape`` grows.

    References
    ----------
    Koopman, Lucas and Scharth (2016), "Predicting time-varying parameters with
    parameter-driven and observation-driven models".

    Examples
    --------
    >>> from sksignal.families import NegativeBinomial
    >>> float(NegativeBinomial(1.0).score(3, 0.0))
    1.0
    """

    _domains: ClassVar[dict[str, Domain]] = {"shape": COUNT_SHAPE}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": START_COUNT_SHAPE}

    def log_density(self, y: float, x: float) -> float:
        k = self.shape
        log_odds = x - math.log(k)
        log_choose = math.lgamma(k + y) - math.lgamma(y + 1) + self._log_constant
        return log_choose + y * log_odds - (k + y) * softplus(log_odds)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        k = self.shape
        rest = k / (k + capped_exp(x))
        return (k + y) * rest - k, (k + y) * rest * (1 - rest)

    def information(self, x: float) -> float:
        return self.shape / (1 + self.shape * capped_exp(-x))

    @property
    def _log_constant(self) -> float:
        return -gammaln(self.shape)

    def _built_in_law(self, x: Array) -> Law:
        return laws.NegativeBinomial(np.exp(x), self.shape)

    def _typical_state(self, values: Array) -> float:
        return float(np.log(positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.nbinom(self.shape, expit(np.log(self.shape) - x))


class PoissonQuadratic(BuiltIn, name="poisson_quadratic", support="counts"):
    """Poisson counts with mean ``x**2``, for ``x >= 0`` (``"poisson_quadratic"``).

    With ``m = x**2``::

        p(y) = m**y exp(-m) / y!
        score = 2 (y - m) / x

    The curvature is at least 2, so the density is strongly log-concave in the state.

    See Also
    --------
    Poisson : With the usual exponential link.

    References
    ----------
    Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
    guarantees for misspecified multivariate score-driven filters".

    Examples
    --------
    >>> from sksignal.families import PoissonQuadratic
    >>> float(PoissonQuadratic().score(3, 1.0))
    4.0
    """

    _state_support = NON_NEGATIVE
    _largest_state = math.inf

    def log_density(self, y: float, x: float) -> float:
        return (y * math.log(x * x) if y else 0.0) - x * x - math.lgamma(y + 1)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        if y == 0:
            return -2 * x, 2.0
        return 2 * y / x - 2 * x, 2 + 2 * y / (x * x)

    def information(self, x: float) -> float:
        return 4.0

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        # The positive root of (1 + 2 rate) x**2 - p x - 2 rate y = 0.
        discriminant = prediction * prediction + 8 * rate * (1 + 2 * rate) * y
        return (prediction + math.sqrt(discriminant)) / (2 + 4 * rate)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 2.0, np.inf

    def _built_in_law(self, x: Array) -> Law:
        return laws.Poisson(x**2)

    def _typical_state(self, values: Array) -> float:
        return float(np.sqrt(positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.poisson(x**2)


class Logistic(BuiltIn, name="logistic", support="binary"):
    """Zeros and ones with log odds ``x`` (``"logistic"``).

    With the probability ``m = 1 / (1 + exp(-x))`` of a one::

        p(y) = m**y (1 - m)**(1 - y)
        score = y - m

    See Also
    --------
    Regression : For log odds that depend on inputs.

    References
    ----------
    McCullagh and Nelder (1989), "Generalized Linear Models".

    Examples
    --------
    >>> from sksignal.families import Logistic
    >>> float(Logistic().score(1, 0.0))
    0.5
    """

    def log_density(self, y: float, x: float) -> float:
        return y * x - softplus(x)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        chance = 1 / (1 + capped_exp(-x))
        return y - chance, chance * (1 - chance)

    def information(self, x: float) -> float:
        return 1 / (2 + capped_exp(x) + capped_exp(-x))

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, 0.25

    def _built_in_law(self, x: Array) -> Law:
        return laws.Bernoulli(expit(x))

    def _typical_state(self, values: Array) -> float:
        return float(logit(np.clip(positive_mean(values), *_START_SHARES)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.bernoulli(expit(x))


class Exponential(BuiltIn, name="exponential", support="non_negative"):
    """Exponential waiting times with rate ``exp(x)`` (``"exponential"``).

    The state is the log of the rate, so the mean is ``exp(-x)``. With ``u = y exp(x)``::

        p(y) = exp(x - u)
        score = 1 - u

    See Also
    --------
    Gamma, Weibull : Durations with a shape.

    References
    ----------
    Koopman, Lucas and Scharth (2016), "Predicting time-varying parameters with
    parameter-driven and observation-driven models".

    Examples
    --------
    >>> from sksignal.families import Exponential
    >>> float(Exponential().score(3.0, 0.0))
    -2.0
    """

    def log_density(self, y: float, x: float) -> float:
        return x - y * capped_exp(x)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        u = y * capped_exp(x)
        return 1 - u, u

    def information(self, x: float) -> float:
        return 1.0

    def _built_in_law(self, x: Array) -> Law:
        return laws.Exponential(np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(-np.log(positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.expon(scale=np.exp(-x))


class Gamma(BuiltIn, name="gamma", support="positive"):
    """Gamma durations with scale ``exp(x)`` (``"gamma"``).

    With ``u = y exp(-x)``::

        p(y) = u**shape exp(-u) / (y gamma(shape))
        score = u - shape

    Parameters
    ----------
    shape : float, optional
        The shape, which makes the mean ``shape * exp(x)``. Estimated if None.

    See Also
    --------
    Exponential, Weibull : Other laws of durations.

    References
    ----------
    Koopman, Lucas and Scharth (2016), "Predicting time-varying parameters with
    parameter-driven and observation-driven models".

    Examples
    --------
    >>> from sksignal.families import Gamma
    >>> float(Gamma(2.0).score(3.0, 0.0))
    1.0
    """

    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": _START_GAMMA_SHAPE}

    def log_density(self, y: float, x: float) -> float:
        k = self.shape
        return (k - 1) * math.log(y) - y * capped_exp(-x) - k * x + self._log_constant

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        u = y * capped_exp(-x)
        return u - self.shape, u

    def information(self, x: float) -> float:
        return self.shape

    @property
    def _log_constant(self) -> float:
        return -gammaln(self.shape)

    def _built_in_law(self, x: Array) -> Law:
        return laws.Gamma(self.shape, np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(np.nanmean(np.log(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.gamma(self.shape, scale=np.exp(x))


class Weibull(BuiltIn, name="weibull", support="positive"):
    """Weibull durations with scale ``exp(x)`` (``"weibull"``).

    With ``u = (y exp(-x))**shape``::

        p(y) = shape u exp(-u) / y
        score = shape (u - 1)

    Parameters
    ----------
    shape : float, optional
        The hazard falls with time below 1, is constant at 1, and rises above 1. Estimated
        if None.

    See Also
    --------
    Exponential, Gamma : Other laws of durations.

    References
    ----------
    Koopman, Lucas and Scharth (2016), "Predicting time-varying parameters with
    parameter-driven and observation-driven models".

    Examples
    --------
    >>> from sksignal.families import Weibull
    >>> float(Weibull(2.0).score(1.0, 0.0))
    0.0
    """

    _second_cell = np.log
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": _START_WEIBULL_SHAPE}

    def log_density(self, y: Cells, x: float) -> float:
        value, log_y = y
        log_u = self.shape * (log_y - x)
        return math.log(self.shape / value) + log_u - capped_exp(log_u)

    def derivatives(self, y: Cells, x: float) -> tuple[float, float]:
        _, log_y = y
        k = self.shape
        u = capped_exp(k * (log_y - x))
        return k * (u - 1), k * k * u

    def information(self, x: float) -> float:
        return self.shape**2

    def _built_in_law(self, x: Array) -> Law:
        return laws.Weibull(self.shape, np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(np.nanmean(np.log(values)) + _WEIBULL_LOG_GAP)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.weibull_min(self.shape, scale=np.exp(x))

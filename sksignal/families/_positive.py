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


def positive_mean(values: Array) -> float:
    """Return the mean, or that of half a count in all if every value is zero."""
    return float(np.nanmean(values)) or 0.5 / len(values)


class Poisson(BuiltIn, name="poisson", support="counts"):
    """Counts with mean ``exp(x)``; ``"poisson"``.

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
        # p(y) = m**y exp(-m) / y!,  m = exp(x)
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
    """Overdispersed counts with mean ``exp(x)``; ``"negative_binomial"``.

    Parameters
    ----------
    shape : float, optional
        The variance is ``mean + mean**2 / shape``. Estimated if None.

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

    _domains: ClassVar[dict[str, Domain]] = {"shape": Support(0, 1e6, open=True)}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": 4.0}

    def log_density(self, y: float, x: float) -> float:
        # p(y) = C(k + y - 1, y) b**y (1 - b)**k,  b / (1 - b) = exp(x) / k,  k = shape
        k = self.shape
        log_odds = x - math.log(k)
        ways = math.lgamma(k + y) - math.lgamma(y + 1) + self._log_constant
        return ways + y * log_odds - (k + y) * softplus(log_odds)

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
    """Counts with mean ``x**2``, for ``x >= 0``; ``"poisson_quadratic"``.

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

    _states = NON_NEGATIVE
    _largest_state = math.inf

    def log_density(self, y: float, x: float) -> float:
        # p(y) = m**y exp(-m) / y!,  m = x**2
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
    """Zeros and ones with log odds ``x``; ``"logistic"``.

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
        # p(y) = exp(y x) / (1 + exp(x))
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
        # A share of zero or one would be an infinite state.
        return float(logit(np.clip(positive_mean(values), 0.01, 0.99)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.bernoulli(expit(x))


class Exponential(BuiltIn, name="exponential", support="non_negative"):
    """Waiting times with rate ``exp(x)``; ``"exponential"``.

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
        # p(y) = exp(x - u),  u = y exp(x)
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
    """Gamma durations with scale ``exp(x)``; ``"gamma"``.

    Parameters
    ----------
    shape : float, optional
        The mean is ``shape * exp(x)``. Estimated if None.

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
        return {"shape": 1.5}

    def log_density(self, y: float, x: float) -> float:
        # p(y) = u**k exp(-u) / (y Gamma(k)),  u = y exp(-x),  k = shape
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
    """Weibull durations with scale ``exp(x)``; ``"weibull"``.

    Parameters
    ----------
    shape : float, optional
        At 1 the law is exponential. Estimated if None.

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
        return {"shape": 1.0}

    def log_density(self, y: Cells, x: float) -> float:
        # p(y) = k u exp(-u) / y,  u = (y exp(-x))**k,  k = shape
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
        # The mean log falls short of the log scale by Euler's constant over the shape.
        return float(np.nanmean(np.log(values)) + 0.5)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.weibull_min(self.shape, scale=np.exp(x))

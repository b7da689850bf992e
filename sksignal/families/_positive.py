"""Families of counts and of positive values."""

from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import expit, gammaln, logit

import sksignal.distributions as laws
import sksignal.families._kernels as kernels
from sksignal._parameters.free import Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import COUNTS, NON_NEGATIVE, POSITIVE, Support
from sksignal.families._compiled import Compiled, Constants


def _positive_mean(values: Array) -> float:
    """Return the mean, or that of half a count in all if every value is zero."""
    return float(np.nanmean(values)) or 0.5 / len(values)


class Poisson(Compiled):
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

    _code = kernels.POISSON
    _support = COUNTS

    def _built_in_law(self, x: Array) -> Law:
        return laws.Poisson(np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(np.log(_positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.poisson(np.exp(x))


class NegativeBinomial(Compiled):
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

    _code = kernels.NEGATIVE_BINOMIAL
    _support = COUNTS
    _domains: ClassVar[dict[str, Domain]] = {"shape": Support(0, 1e6, open=True)}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": 4.0}

    def _constants(self) -> Constants:
        return Constants(self.shape, log_constant=-gammaln(self.shape))

    def _built_in_law(self, x: Array) -> Law:
        return laws.NegativeBinomial(np.exp(x), self.shape)

    def _typical_state(self, values: Array) -> float:
        return float(np.log(_positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.nbinom(self.shape, expit(np.log(self.shape) - x))


class PoissonQuadratic(Compiled):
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

    _code = kernels.POISSON_QUADRATIC
    _support = COUNTS
    _states = NON_NEGATIVE

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 2.0, np.inf

    def _built_in_law(self, x: Array) -> Law:
        return laws.Poisson(x**2)

    def _typical_state(self, values: Array) -> float:
        return float(np.sqrt(_positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.poisson(x**2)


class Logistic(Compiled):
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

    _code = kernels.LOGISTIC
    _support = Support(0, 1, integer=True)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, 0.25

    def _built_in_law(self, x: Array) -> Law:
        return laws.Bernoulli(expit(x))

    def _typical_state(self, values: Array) -> float:
        # A share of zero or one would be an infinite state.
        return float(logit(np.clip(_positive_mean(values), 0.01, 0.99)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.bernoulli(expit(x))


class Exponential(Compiled):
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

    _code = kernels.EXPONENTIAL
    _support = NON_NEGATIVE

    def _built_in_law(self, x: Array) -> Law:
        return laws.Exponential(np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(-np.log(_positive_mean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.expon(scale=np.exp(-x))


class Gamma(Compiled):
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

    _code = kernels.GAMMA
    _support = POSITIVE
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": 1.5}

    def _constants(self) -> Constants:
        return Constants(self.shape, log_constant=-gammaln(self.shape))

    def _built_in_law(self, x: Array) -> Law:
        return laws.Gamma(self.shape, np.exp(x))

    def _typical_state(self, values: Array) -> float:
        return float(np.nanmean(np.log(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.gamma(self.shape, scale=np.exp(x))


class Weibull(Compiled):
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

    _code = kernels.WEIBULL
    _support = POSITIVE
    _domains: ClassVar[dict[str, Domain]] = {"shape": POSITIVE}

    def __init__(self, shape: Any = None) -> None:
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"shape": 1.0}

    def _constants(self) -> Constants:
        return Constants(self.shape)

    def _built_in_law(self, x: Array) -> Law:
        return laws.Weibull(self.shape, np.exp(x))

    def _typical_state(self, values: Array) -> float:
        # The mean log falls short of the log scale by Euler's constant over the shape.
        return float(np.nanmean(np.log(values)) + 0.5)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.weibull_min(self.shape, scale=np.exp(x))

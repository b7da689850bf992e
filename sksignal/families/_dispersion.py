"""Families whose state sets a variance or a correlation."""

from typing import Any, ClassVar

import numpy as np
from scipy import stats

import sksignal.distributions as laws
import sksignal.families._kernels as kernels
from sksignal._parameters.free import Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.families._compiled import Compiled, Constants, t_constant

#: At the upper end the law is all but Gaussian, and a search may as well stop.
_FINITE_VARIANCE = Support(2, 1e4, open=True)
#: A search starts from tails that are clearly heavy, with a finite fourth moment.
_START_DF = 8.0
#: A correlation of one would be an infinite state, so a start stops short of it.
_LARGEST_START = 0.99


class _Correlation(Compiled):
    _n_columns = 2

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        first, second = rng.standard_normal((2, len(x)))
        return np.column_stack(
            [first, np.tanh(x / 2) * first + second / np.cosh(x / 2)]
        )

    def _typical_state(self, values: Array) -> float:
        r = np.nansum(values.prod(axis=1)) / (np.nansum(values**2) / 2 or 1.0)
        return float(2 * np.arctanh(np.clip(r, -_LARGEST_START, _LARGEST_START)))

    def _correlations(self, x: Array) -> Array:
        return np.where(np.eye(2, dtype=bool), 1.0, np.tanh(x / 2)[:, :, None])


class GaussianVolatility(Compiled):
    """Gaussian returns with variance ``exp(x)``; ``"gaussian_volatility"``.

    See Also
    --------
    TVolatility : With heavy tails, and a bounded score.

    References
    ----------
    Harvey (2013), "Dynamic Models for Volatility and Heavy Tails".

    Examples
    --------
    >>> from sksignal.families import GaussianVolatility
    >>> float(GaussianVolatility().score(3.0, 0.0))
    4.0
    """

    _code = kernels.GAUSSIAN_VOLATILITY
    _volatility: ClassVar[bool] = True

    def _built_in_law(self, x: Array) -> Law:
        return laws.Normal(0.0, np.exp(x / 2))

    def _typical_state(self, values: Array) -> float:
        return float(np.log(np.nanmean(values**2) or 1.0))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.norm(scale=np.exp(x / 2))


class TVolatility(Compiled):
    """Student's t returns with variance ``exp(x)``; ``"t_volatility"``.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom, above 2. Estimated if None.

    See Also
    --------
    GaussianVolatility : Its limit as ``df`` grows.

    References
    ----------
    Harvey (2013), "Dynamic Models for Volatility and Heavy Tails".

    Examples
    --------
    >>> from sksignal.families import TVolatility
    >>> float(TVolatility(3.0).score(1.0, 0.0))
    0.5
    """

    _code = kernels.T_VOLATILITY
    _volatility: ClassVar[bool] = True
    _domains: ClassVar[dict[str, Domain]] = {"df": _FINITE_VARIANCE}

    def __init__(self, df: Any = None) -> None:
        self.df = df

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"df": _START_DF}

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, (self.df + 1) / 8

    def _constants(self) -> Constants:
        return Constants(self.df, log_constant=t_constant(self.df, self.df - 2))

    def _built_in_law(self, x: Array) -> Law:
        return laws.StudentT(self.df, 0.0, np.exp(x / 2) * np.sqrt(1 - 2 / self.df))

    def _typical_state(self, values: Array) -> float:
        return float(np.log(np.nanmean(values**2) or 1.0))

    def scipy_distribution(self, x: Array) -> Any:
        return stats.t(self.df, scale=np.exp(x / 2) * np.sqrt(1 - 2 / self.df))


class GaussianCorrelation(_Correlation):
    """Two standard normal columns with correlation ``tanh(x / 2)``.

    By name, ``"gaussian_correlation"``.

    See Also
    --------
    TCorrelation : With heavy tails.

    References
    ----------
    Creal, Koopman and Lucas (2011), "A dynamic multivariate heavy-tailed model for
    time-varying volatilities and correlations".

    Examples
    --------
    >>> from sksignal.families import GaussianCorrelation
    >>> float(GaussianCorrelation().score([1.0, 2.0], 0.0))
    1.0
    """

    _code = kernels.GAUSSIAN_CORRELATION

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -0.25, np.inf

    def scipy_distribution(self, x: Array) -> Any:
        return stats.norm()


class TCorrelation(_Correlation):
    """Two Student's t columns of unit variance, with correlation ``tanh(x / 2)``.

    By name, ``"t_correlation"``.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom, above 2. Estimated if None.

    See Also
    --------
    GaussianCorrelation : Its limit as ``df`` grows.

    References
    ----------
    Creal, Koopman and Lucas (2011), "A dynamic multivariate heavy-tailed model for
    time-varying volatilities and correlations".

    Examples
    --------
    >>> from sksignal.families import TCorrelation
    >>> float(TCorrelation(6.0).score([1.0, 0.0], 0.0))
    0.0
    """

    _code = kernels.T_CORRELATION
    _domains: ClassVar[dict[str, Domain]] = {"df": _FINITE_VARIANCE}

    def __init__(self, df: Any = None) -> None:
        self.df = df

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"df": _START_DF}

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -0.25, (self.df + 1) / 4

    def _constants(self) -> Constants:
        return Constants(self.df, log_constant=t_constant(self.df, self.df - 2))

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        mixing = rng.chisquare(self.df, (len(x), 1)) / (self.df - 2)
        return super().sample(rng, x) / np.sqrt(mixing)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.t(self.df, scale=np.sqrt(1 - 2 / self.df))

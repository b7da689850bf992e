"""Families whose state sets a variance or a correlation."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import stats

import sksignal.distributions as laws
from sksignal._parameters.free import Domain
from sksignal._utils.jit import jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.families._built_in import BuiltIn
from sksignal.families._kernels import (
    MAX_EXPONENT,
    MAX_HALF_EXPONENT,
    Cells,
    as_packed,
)
from sksignal.families._solver import highest_peak, only_peak
from sksignal.families._special import (
    LOWEST_PLAIN_STATE,
    capped_exp,
    softplus,
    t_log_constant,
)

#: At the upper end the law is all but Gaussian, and a search may as well stop.
FINITE_VARIANCE = Support(2, 1e4, open=True)
#: A search starts from tails that are clearly heavy, with a finite fourth moment.
START_DF = 8.0
#: A correlation of one would be an infinite state, so a start stops short of it.
_LARGEST_START = 0.99

#: A correlation's curvature is at least -1/4, so below this rate the objective is concave.
_CONCAVE_BELOW = 4.0
#: At a higher rate, the scan for peaks reaches this far beyond ``|prediction| + rate``. A
#: state of 6 is a correlation of 0.995.
_SCAN_MARGIN = 6.0
#: The scan ends here at the latest, well after a correlation has rounded to one.
_SCAN_LIMIT = 60.0
#: An even number, so that zero is scanned; the points are then at most 2.5 apart.
_SCAN_INTERVALS = 48


@jit
def _correlation_terms(y: Cells, x: float) -> tuple[float, float, float, float]:
    """Return the correlation r, D = 1 - r**2, and the halves of the quadratic form Q.

    It is ``Q = (y1**2 + y2**2 - 2 r y1 y2) / D``. The halves are its terms in ``y1 + y2``
    and in ``y1 - y2``, which suffer no cancellation as r nears one.
    """
    e = math.exp(min(max(x, -MAX_HALF_EXPONENT), MAX_HALF_EXPONENT))
    plus = (y[0] + y[1]) ** 2 * (1 + 1 / e) / 4
    minus = (y[0] - y[1]) ** 2 * (1 + e) / 4
    inverse = 1 / (1 + e)
    return (e - 1) * inverse, 4 * e * inverse * inverse, plus, minus


def log_mean_square(values: Array) -> float:
    """Return the constant log variance that fits returns, or 0 if all are zero."""
    return float(np.log(np.nanmean(values**2) or 1.0))


class _Correlation(BuiltIn, n_columns=2):
    """Two columns of unit variance, with the correlation ``tanh(x / 2)``."""

    def _implicit_update(
        self, y: Cells, prediction: float, rate: float, low: float, high: float
    ) -> float:
        """Return the update, whose objective has several peaks at a large rate."""
        family = as_packed(self)
        if rate < _CONCAVE_BELOW:
            return only_peak(family, y, prediction, rate)
        reach = min(abs(prediction) + _SCAN_MARGIN + rate, _SCAN_LIMIT)
        scan = -reach, reach, 2 * reach / _SCAN_INTERVALS
        return highest_peak(family, y, prediction, rate, (low, high), scan)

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


class GaussianVolatility(BuiltIn, name="gaussian_volatility", is_volatility=True):
    """Gaussian returns with mean zero and variance ``exp(x)`` (``"gaussian_volatility"``).

    With ``u = y**2 exp(-x)``::

        p(y) = exp(-u / 2) / sqrt(2 pi exp(x))
        score = (u - 1) / 2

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

    def log_density(self, y: float, x: float) -> float:
        return -(LOG_2PI + x + y * y * capped_exp(-x)) / 2

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        u = y * y * capped_exp(-x)
        return (u - 1) / 2, u / 2

    def information(self, x: float) -> float:
        return 0.5

    def _built_in_law(self, x: Array) -> Law:
        return laws.Normal(0.0, np.exp(x / 2))

    def _typical_state(self, values: Array) -> float:
        return log_mean_square(values)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.norm(scale=np.exp(x / 2))


class TVolatility(BuiltIn, name="t_volatility", is_volatility=True):
    """Student's t returns with mean zero and variance ``exp(x)`` (``"t_volatility"``).

    With ``u = y**2 exp(-x) / (df - 2)`` and a normalising constant ``c``::

        p(y) = c exp(-x / 2) (1 + u)**(-(df + 1) / 2)
        score = ((df + 1) u / (1 + u) - 1) / 2

    The score is bounded, so one extreme return cannot move the variance far.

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

    _domains: ClassVar[dict[str, Domain]] = {"df": FINITE_VARIANCE}

    def __init__(self, df: Any = None) -> None:
        self.df = df

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"df": START_DF}

    def log_density(self, y: float, x: float) -> float:
        if x > LOWEST_PLAIN_STATE:
            tail = math.log(1 + y * y * math.exp(-x) / (self.df - 2))
        else:
            tail = softplus(np.log(y * y / (self.df - 2)) - x)
        return self._log_constant - (x + (self.df + 1) * tail) / 2

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        df = self.df
        variance = capped_exp(max(x, -MAX_EXPONENT))
        b = y * y / (y * y + (df - 2) * variance)  # This is u / (1 + u).
        return ((df + 1) * b - 1) / 2, (df + 1) * b * (1 - b) / 2

    def information(self, x: float) -> float:
        return self.df / (2 * self.df + 6)

    @property
    def _log_constant(self) -> float:
        return t_log_constant(self.df, self.df - 2)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, (self.df + 1) / 8

    def _built_in_law(self, x: Array) -> Law:
        return laws.StudentT(self.df, 0.0, np.exp(x / 2) * np.sqrt(1 - 2 / self.df))

    def _typical_state(self, values: Array) -> float:
        return log_mean_square(values)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.t(self.df, scale=np.exp(x / 2) * np.sqrt(1 - 2 / self.df))


class GaussianCorrelation(_Correlation, name="gaussian_correlation"):
    """Two Gaussian columns with correlation ``tanh(x / 2)`` (``"gaussian_correlation"``).

    Each column has mean zero and variance one, so standardise the data first. With the
    correlation ``r``, ``D = 1 - r**2`` and ``Q = (y1**2 + y2**2 - 2 r y1 y2) / D``::

        p(y) = exp(-Q / 2) / (2 pi sqrt(D))

    A row with one missing cell does not move the state.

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

    def log_density(self, y: Cells, x: float) -> float:
        if math.isnan(y[0] + y[1]):  # One cell alone says nothing of the correlation.
            seen = y[1] if math.isnan(y[0]) else y[0]
            return -(LOG_2PI + seen * seen) / 2
        _, D, plus, minus = _correlation_terms(y, x)
        return -LOG_2PI - (math.log(D) + plus + minus) / 2

    def derivatives(self, y: Cells, x: float) -> tuple[float, float]:
        r, D, plus, minus = _correlation_terms(y, x)
        # U is -dQ/dx, and V is twice the second derivative of Q.
        U = (plus * (1 - r) - minus * (1 + r)) / 2
        V = plus * (1 - r) + minus * (1 + r)
        return (r + U) / 2, (V - D) / 4

    def information(self, x: float) -> float:
        return (1 + math.tanh(x / 2) ** 2) / 4

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -0.25, np.inf

    def scipy_distribution(self, x: Array) -> Any:
        return stats.norm()


class TCorrelation(_Correlation, name="t_correlation"):
    """Two Student's t columns with correlation ``tanh(x / 2)`` (``"t_correlation"``).

    Each column has mean zero and variance one, so standardise the data first. With the
    correlation ``r``, ``D = 1 - r**2`` and ``Q = (y1**2 + y2**2 - 2 r y1 y2) / D``::

        p(y) = df (1 + Q / (df - 2))**(-(df + 2) / 2) / (2 pi (df - 2) sqrt(D))

    A row with one missing cell does not move the state.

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

    _domains: ClassVar[dict[str, Domain]] = {"df": FINITE_VARIANCE}

    def __init__(self, df: Any = None) -> None:
        self.df = df

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"df": START_DF}

    def log_density(self, y: Cells, x: float) -> float:
        df = self.df
        if math.isnan(y[0] + y[1]):  # One cell alone says nothing of the correlation.
            seen = y[1] if math.isnan(y[0]) else y[0]
            return self._log_constant - (df + 1) / 2 * math.log1p(seen**2 / (df - 2))
        _, D, plus, minus = _correlation_terms(y, x)
        tail = (df + 2) * math.log1p((plus + minus) / (df - 2))
        return math.log(df / (df - 2)) - LOG_2PI - (math.log(D) + tail) / 2

    def derivatives(self, y: Cells, x: float) -> tuple[float, float]:
        r, D, plus, minus = _correlation_terms(y, x)
        # U is -dQ/dx, and V is twice the second derivative of Q.
        U = (plus * (1 - r) - minus * (1 + r)) / 2
        V = plus * (1 - r) + minus * (1 + r)
        w = (self.df + 2) / (self.df - 2 + plus + minus)
        curvature = (w * V - D) / 4 - (w * U) ** 2 / (2 * (self.df + 2))
        return (r + w * U) / 2, curvature

    def information(self, x: float) -> float:
        r = math.tanh(x / 2)
        return (2 + self.df * (1 + r * r)) / (4 * (self.df + 4))

    @property
    def _log_constant(self) -> float:
        return t_log_constant(self.df, self.df - 2)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -0.25, (self.df + 1) / 4

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        mixing = rng.chisquare(self.df, (len(x), 1)) / (self.df - 2)
        return super().sample(rng, x) / np.sqrt(mixing)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.t(self.df, scale=np.sqrt(1 - 2 / self.df))

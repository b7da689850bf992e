"""Hansen's skewed Student's t, as the law of returns."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import stdtr, stdtrit

from sksignal._parameters.free import Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._dispersion import FINITE_VARIANCE, START_DF, log_mean_square
from sksignal.families._kernels import MAX_HALF_EXPONENT, as_packed
from sksignal.families._solver import highest_peak, only_peak
from sksignal.families._special import LOWEST_PLAIN_STATE, softplus, t_log_constant

#: The spacing of the scan for peaks. The score turns over a unit or more of the state.
_SPACING = 0.1
#: Beyond this ``z`` the score has reached its limit, and a fourth power could overflow.
_LARGEST_Z = 1e60


class _SkewedT(NamedTuple):
    """The law of ``deviation * (u - a) / b``, with the methods of a SciPy distribution."""

    df: float
    skew: float
    a: float
    b: float
    deviation: Array

    def cdf(self, y: Any) -> Array:
        u = self.b * y / self.deviation + self.a
        side = 1 + np.sign(u) * self.skew
        t = np.abs(u) / side / math.sqrt(1 - 2 / self.df)
        tail = side * stdtr(self.df, -t)
        return np.where(u < 0, tail, 1 - tail)

    def ppf(self, level: Any) -> Array:
        sign = np.where(level < (1 - self.skew) / 2, -1, 1)
        side = 1 + sign * self.skew
        t = np.abs(stdtrit(self.df, np.where(sign < 0, level, 1 - level) / side))
        u = sign * side * t * math.sqrt(1 - 2 / self.df)
        return self.deviation * (u - self.a) / self.b

    def mean(self) -> Array:
        return np.zeros(np.shape(self.deviation))

    def std(self) -> Array:
        return self.deviation


class SkewedTVolatility(BuiltIn, name="skewed_t_volatility", is_volatility=True):
    """Skewed t returns with mean zero and variance ``exp(x)`` (``"skewed_t_volatility"``).

    This is Hansen's law, which is Student's with a different scale on each side of the
    mode. With ``z = y exp(-x / 2)``::

        p(y) = b c exp(-x / 2) (1 + u**2 / s)**(-(df + 1) / 2)
        u = b z + a,    s = (df - 2) (1 + sign(u) skew)**2

    The constant ``c`` normalises the density, and ``a`` and ``b`` give ``z`` a mean of
    zero and a variance of one.

    Parameters
    ----------
    df : float, optional
        The degrees of freedom, above 2. Estimated if None.
    skew : float, optional
        The skew, between -1 and 1. Below 0 the left tail is longer. Estimated if None.

    See Also
    --------
    TVolatility : The case of no skew.

    References
    ----------
    Hansen (1994), "Autoregressive conditional density estimation".

    Examples
    --------
    >>> from sksignal.families import SkewedTVolatility
    >>> SkewedTVolatility(6.0, -0.3).scipy_distribution(0.0).ppf(0.01).round(2)
    np.float64(-3.01)
    """

    _curvature_jumps = True
    _domains: ClassVar[dict[str, Domain]] = {
        "df": FINITE_VARIANCE,
        "skew": Support(-1, 1, open=True),
    }

    def __init__(self, df: Any = None, skew: Any = None) -> None:
        self.df = df
        self.skew = skew

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"df": START_DF, "skew": 0.0}

    @property
    def _a(self) -> float:
        c = math.exp(t_log_constant(self.df, self.df - 2))
        return 4 * self.skew * c * (self.df - 2) / (self.df - 1)

    @property
    def _b(self) -> float:
        return math.sqrt(1 + 3 * self.skew**2 - self._a**2)

    @property
    def _log_constant(self) -> float:
        return math.log(self._b) + t_log_constant(self.df, self.df - 2)

    def log_density(self, y: float, x: float) -> float:
        u = self._b * y * math.exp(min(-x / 2, MAX_HALF_EXPONENT)) + self._a
        s = (self.df - 2) * (1 + self.skew if u > 0 else 1 - self.skew) ** 2
        if x > LOWEST_PLAIN_STATE or y == 0:
            tail = math.log1p(u * u / s)
        else:
            tail = softplus(np.log((self._b * y) ** 2 / s) - x)
        return self._log_constant - (x + (self.df + 1) * tail) / 2

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        z = y * math.exp(min(-x / 2, MAX_HALF_EXPONENT))
        v = self._b * min(max(z, -_LARGEST_Z), _LARGEST_Z)
        u = v + self._a
        s = (self.df - 2) * (1 + self.skew if u > 0 else 1 - self.skew) ** 2
        inverse = 1 / (s + u * u)
        weight = (self.df + 1) / 2 * v * inverse
        return weight * u - 0.5, weight * (s * u + self._a * (u * u - s) / 2) * inverse

    def information(self, x: float) -> float:
        df = self.df
        from_skew = self._a**2 / ((df - 2) * (1 - self.skew**2))
        return df / (2 * df + 6) * (1 + (df + 1) * from_skew / 2)

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        """Scan for peaks, unless the objective is surely concave.

        With ``k = max(|a| / sqrt(s))``, the curvature is at least
        ``-(df + 1) (k + k**2 / 8) / 4``, and the score at least
        ``-1/2 - (df + 1) k**2 / 8``. The score is negative wherever
        ``(df + 1) b |z| < 2 sqrt(s)``.
        """
        least_root = math.sqrt(self.df - 2) * (1 - abs(self.skew))
        k = abs(self._a) / least_root
        if rate * (self.df + 1) * (k + k * k / 8) < 4:
            return only_peak(as_packed(self), (y, y), prediction, rate)
        first = prediction - rate * (0.5 + (self.df + 1) * k * k / 8)
        last = 2 * math.log((self.df + 1) * self._b * abs(y) / (2 * least_root))
        scan = first, max(prediction, last), _SPACING
        return highest_peak(
            as_packed(self), (y, y), prediction, rate, (low, high), scan
        )

    @property
    def curvature_range(self) -> tuple[float, float]:
        # On each side the curvature is N(u) / (s + u**2)**2, which vanishes far out.
        a, u = self._a, Polynomial([0, 1])
        extremes = [0.0]
        for sign in (-1, 1):
            s = (self.df - 2) * (1 + sign * self.skew) ** 2
            N = (self.df + 1) / 4 * (u - a) * (a * u**2 + 2 * s * u - a * s)
            turns = (N.deriv() * (s + u**2) - 4 * u * N).roots().real
            points = np.append(turns[sign * turns > 0], 0.0)
            extremes += list(N(points) / (s + points**2) ** 2)
        return float(min(extremes)), float(max(extremes))

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        sign = np.where(rng.random(len(x)) < (1 - self.skew) / 2, -1, 1)
        size = np.abs(rng.standard_t(self.df, len(x))) * math.sqrt(1 - 2 / self.df)
        u = sign * (1 + sign * self.skew) * size
        return np.exp(x / 2) * (u - self._a) / self._b

    def _built_in_law(self, x: Array) -> Law:
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        return log_mean_square(values)

    def scipy_distribution(self, x: Array) -> Any:
        return _SkewedT(self.df, self.skew, self._a, self._b, np.exp(x / 2))

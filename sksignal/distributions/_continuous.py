"""Continuous laws on the real line, or on an interval of it."""

from typing import ClassVar

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import betaln, gammaln, xlog1py, xlogy

from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.random import LaneGenerator
from sksignal._utils.typing import Array
from sksignal.distributions._base import (
    NON_NEGATIVE,
    POSITIVE,
    Elementwise,
    Size,
    Support,
    as_rows,
)
from sksignal.distributions._kernels import gaussian_log_density


class Normal(Elementwise):
    """The Gaussian law, with independent columns.

    The density is::

        p(y) = exp(-z**2 / 2) / (scale sqrt(2 pi)),   z = (y - loc) / scale

    Parameters
    ----------
    loc, scale : array-like, broadcast to (n, dim)
        The mean and the standard deviation.

    See Also
    --------
    LinearNormal : Declares a mean that is linear in the state, for the Kalman methods.
    MultivariateNormal : Correlated columns.
    StudentT : Heavier tails.

    Examples
    --------
    >>> from sksignal.distributions import Normal
    >>> Normal([0.0, 3.0], 0.5).mean
    array([[0., 3.]])
    """

    _domains: ClassVar = {"scale": NON_NEGATIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        # A particle filter builds two of these at every row, so valid parameters skip
        # the general checks.
        loc, scale = np.asarray(loc, float), np.asarray(scale, float)
        least = scale.item(scale.argmin() if scale.ndim else 0)
        if least > 0 and loc.ndim <= 2 and scale.ndim <= 2:
            self._least = {"scale": least}
            self._parameters = {"loc": loc, "scale": scale}
        else:
            super().__init__(loc=loc, scale=scale)

    @property
    def _dim(self) -> int:
        loc, scale = self._parameters.values()
        if not scale.ndim:
            return loc.shape[-1] if loc.ndim else 1
        return max(loc.shape[-1], scale.shape[-1]) if loc.ndim else scale.shape[-1]

    def sample(self, rng: Generator, n: int) -> Array:
        loc, scale = self._parameters.values()
        has_loc_per_row = loc.ndim == 2 and len(loc) == n
        if type(rng) is LaneGenerator and has_loc_per_row and not scale.ndim:
            return rng.normal_array(loc, scale.item(), loc.shape)
        return self._draw(rng, (n, self._dim), loc, scale)

    def _draw(self, rng: Generator, size: Size, loc: Array, scale: Array) -> Array:
        draws = rng.standard_normal(size)
        draws *= scale
        draws += loc
        return draws

    def logpdf(self, value: ArrayLike) -> Array:
        if self._least["scale"] > 0 and self._dim == 1:
            loc, scale = self._parameters.values()
            y = np.asarray(value, float)
            return gaussian_log_density(y if y.ndim < 2 else as_rows(y, 1), loc, scale)
        return super().logpdf(value)

    def _log_density(self, y: Array, loc: Array, scale: Array) -> Array:
        if not scale.all():
            raise ValueError(
                "Normal has no density where its scale is 0. XMCFilter works without "
                "one, as does KalmanFilter on a linear model."
            )
        return -0.5 * ((y - loc) / scale) ** 2 - (np.log(scale) + 0.5 * LOG_2PI)

    def _expectation(self, loc: Array, scale: Array) -> Array:
        return loc


class StudentT(Elementwise):
    """Student's t law, with independent columns.

    With ``z = (y - loc) / scale`` and the beta function ``B``, the density is::

        p(y) = (1 + z**2 / df)**(-(df + 1) / 2) / (scale sqrt(df) B(df / 2, 1 / 2))

    Parameters
    ----------
    df, loc, scale : array-like, broadcast to (n, dim)
        The degrees of freedom, the centre and the scale. The variance is
        ``scale**2 * df / (df - 2)`` where ``df`` is above 2.

    See Also
    --------
    Normal : The limit as ``df`` grows.
    Stable : Heavy tails with skew, but no density.

    Examples
    --------
    >>> from sksignal.distributions import StudentT
    >>> StudentT(4, loc=2.0).mean
    array([[2.]])
    """

    _domains: ClassVar = {"df": POSITIVE, "scale": POSITIVE}

    def __init__(
        self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0
    ) -> None:
        super().__init__(df=df, loc=loc, scale=scale)

    def _draw(
        self, rng: Generator, size: Size, df: Array, loc: Array, scale: Array
    ) -> Array:
        return loc + scale * rng.standard_t(df, size)

    def _log_density(self, y: Array, df: Array, loc: Array, scale: Array) -> Array:
        constant = betaln(df / 2, 0.5) + 0.5 * np.log(df) + np.log(scale)
        return -(df + 1) / 2 * np.log1p(((y - loc) / scale) ** 2 / df) - constant

    def _expectation(self, df: Array, loc: Array, scale: Array) -> Array:
        if (df <= 1).any():
            raise ValueError("StudentT has no mean where df is at most 1.")
        return loc


class Laplace(Elementwise):
    """The double exponential law.

    The density is::

        p(y) = exp(-abs(y - loc) / scale) / (2 scale)

    The mean is ``loc`` and the variance ``2 * scale**2``.

    Parameters
    ----------
    loc, scale : array-like, broadcast to (n, dim)
        The centre and the mean absolute deviation.

    See Also
    --------
    Normal : Lighter tails.
    StudentT : Tails that fall as a power, for gross outliers.

    Examples
    --------
    >>> from sksignal.distributions import Laplace
    >>> Laplace(1.0, 2.0).mean
    array([[1.]])
    """

    _domains: ClassVar = {"scale": POSITIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def _draw(self, rng: Generator, size: Size, loc: Array, scale: Array) -> Array:
        return rng.laplace(loc, scale, size)

    def _log_density(self, y: Array, loc: Array, scale: Array) -> Array:
        return -np.abs(y - loc) / scale - np.log(2 * scale)

    def _expectation(self, loc: Array, scale: Array) -> Array:
        return loc


class Uniform(Elementwise):
    """The uniform law on an interval.

    The density is ``1 / (high - low)`` between the ends, and zero outside them.

    Parameters
    ----------
    low, high : array-like, broadcast to (n, dim)
        The ends of the interval.

    See Also
    --------
    Beta : A law on the unit interval that need not be flat.
    Diffuse : A flat first state with no bounds.

    Examples
    --------
    >>> from sksignal.distributions import Uniform
    >>> Uniform(0.0, 4.0).mean
    array([[2.]])
    """

    def __init__(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> None:
        super().__init__(low=low, high=high)

    def _draw(self, rng: Generator, size: Size, low: Array, high: Array) -> Array:
        return rng.uniform(low, high, size)

    def _log_density(self, y: Array, low: Array, high: Array) -> Array:
        return np.where((low <= y) & (y <= high), -np.log(high - low), -np.inf)

    def _expectation(self, low: Array, high: Array) -> Array:
        return (low + high) / 2


class LogNormal(Elementwise):
    """The law of ``exp(z)`` for a Gaussian ``z``.

    The density is::

        p(y) = exp(-((log(y) - loc) / scale)**2 / 2) / (y scale sqrt(2 pi)),   y > 0

    The mean is ``exp(loc + scale**2 / 2)``.

    Parameters
    ----------
    loc, scale : array-like, broadcast to (n, dim)
        The mean and the standard deviation of the logarithm.

    See Also
    --------
    Gamma : Positive values with a lighter right tail.
    Normal : The law of the logarithm.

    Examples
    --------
    >>> from sksignal.distributions import LogNormal
    >>> LogNormal(-0.5, 1.0).mean
    array([[1.]])
    """

    _domains: ClassVar = {"scale": POSITIVE}
    _support = POSITIVE

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def _draw(self, rng: Generator, size: Size, loc: Array, scale: Array) -> Array:
        return rng.lognormal(loc, scale, size)

    def _log_density(self, y: Array, loc: Array, scale: Array) -> Array:
        z = (np.log(y) - loc) / scale
        return -0.5 * (z**2 + LOG_2PI) - np.log(scale * y)

    def _expectation(self, loc: Array, scale: Array) -> Array:
        return np.exp(loc + scale**2 / 2)


class Exponential(Elementwise):
    """The exponential law.

    The density is::

        p(y) = rate exp(-rate y),   y >= 0

    The mean is ``1 / rate`` and the variance ``1 / rate**2``.

    Parameters
    ----------
    rate : array-like, broadcast to (n, dim)
        The inverse of the mean.

    See Also
    --------
    Gamma, Weibull : Durations whose hazard is not constant.

    Examples
    --------
    >>> from sksignal.distributions import Exponential
    >>> Exponential(4.0).mean
    array([[0.25]])
    """

    _domains: ClassVar = {"rate": POSITIVE}
    _support = NON_NEGATIVE

    def __init__(self, rate: ArrayLike = 1.0) -> None:
        super().__init__(rate=rate)

    def _draw(self, rng: Generator, size: Size, rate: Array) -> Array:
        return rng.standard_exponential(size) / rate

    def _log_density(self, y: Array, rate: Array) -> Array:
        return np.log(rate) - rate * y

    def _expectation(self, rate: Array) -> Array:
        return 1 / rate


class Gamma(Elementwise):
    """The gamma law.

    The density is::

        p(y) = y**(shape - 1) exp(-y / scale) / (gamma(shape) scale**shape),   y > 0

    The variance is ``shape * scale**2``.

    Parameters
    ----------
    shape, scale : array-like, broadcast to (n, dim)
        The shape and the scale, both positive. The mean is their product.

    See Also
    --------
    Exponential : The case of ``shape=1``.
    LogNormal : Positive values with a heavier right tail.

    Examples
    --------
    >>> from sksignal.distributions import Gamma
    >>> Gamma(2.0, 3.0).mean
    array([[6.]])
    """

    _domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    _support = POSITIVE

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def _draw(self, rng: Generator, size: Size, shape: Array, scale: Array) -> Array:
        return rng.gamma(shape, scale, size)

    def _log_density(self, y: Array, shape: Array, scale: Array) -> Array:
        return xlogy(shape - 1, y) - y / scale - shape * np.log(scale) - gammaln(shape)

    def _expectation(self, shape: Array, scale: Array) -> Array:
        return shape * scale


class Weibull(Elementwise):
    """The Weibull law.

    The density is::

        p(y) = shape / y * u exp(-u),   u = (y / scale)**shape,   y > 0

    The mean is ``scale * gamma(1 + 1 / shape)``.

    Parameters
    ----------
    shape, scale : array-like, broadcast to (n, dim)
        The shape and the scale, both positive. ``u`` is standard exponential.

    See Also
    --------
    Exponential : The case of ``shape=1``, whose hazard is constant.
    Gamma : Durations whose hazard levels off.

    Examples
    --------
    >>> from sksignal.distributions import Weibull
    >>> Weibull(1.0, 3.0).mean
    array([[3.]])
    """

    _domains: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}
    _support = POSITIVE

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape=shape, scale=scale)

    def _draw(self, rng: Generator, size: Size, shape: Array, scale: Array) -> Array:
        return scale * rng.weibull(shape, size)

    def _log_density(self, y: Array, shape: Array, scale: Array) -> Array:
        log_u = shape * np.log(y / scale)
        return np.log(shape / y) + log_u - np.exp(log_u)

    def _expectation(self, shape: Array, scale: Array) -> Array:
        return scale * np.exp(gammaln(1 + 1 / shape))


class Beta(Elementwise):
    """The beta law on the unit interval.

    With the beta function ``B``, the density is::

        p(y) = y**(a - 1) (1 - y)**(b - 1) / B(a, b),   0 < y < 1

    Parameters
    ----------
    a, b : array-like, broadcast to (n, dim)
        The two shapes, both positive. The mean is ``a / (a + b)``.

    See Also
    --------
    Binomial : For a share whose counts are known.
    Uniform : A flat law on any interval.

    Examples
    --------
    >>> from sksignal.distributions import Beta
    >>> Beta(1.0, 3.0).mean
    array([[0.25]])
    """

    _domains: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    _support = Support(0, 1, open=True)

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__(a=a, b=b)

    def _draw(self, rng: Generator, size: Size, a: Array, b: Array) -> Array:
        return rng.beta(a, b, size)

    def _log_density(self, y: Array, a: Array, b: Array) -> Array:
        return xlogy(a - 1, y) + xlog1py(b - 1, -y) - betaln(a, b)

    def _expectation(self, a: Array, b: Array) -> Array:
        return a / (a + b)

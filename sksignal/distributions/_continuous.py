"""Laws on the real line and its parts."""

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
        if (
            type(rng) is LaneGenerator
            and loc.ndim == 2
            and len(loc) == n
            and not scale.ndim
        ):
            return rng.normal_array(loc, scale.item(), loc.shape)
        return self._draw(rng, (n, self._dim), loc, scale)

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        loc, scale = args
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

    def _log_density(self, y: Array, *args: Array) -> Array:
        loc, scale = args
        if not scale.all():
            raise ValueError(
                "Normal has no density where its scale is 0. XMCFilter works without "
                "one, as does KalmanFilter on a linear model."
            )
        return -0.5 * ((y - loc) / scale) ** 2 - (np.log(scale) + 0.5 * LOG_2PI)

    def _expectation(self, *args: Array) -> Array:
        return args[0]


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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        df, loc, scale = args
        return loc + scale * rng.standard_t(df, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        df, loc, scale = args
        constant = betaln(df / 2, 0.5) + 0.5 * np.log(df) + np.log(scale)
        return -(df + 1) / 2 * np.log1p(((y - loc) / scale) ** 2 / df) - constant

    def _expectation(self, *args: Array) -> Array:
        df, loc, _ = args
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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        loc, scale = args
        return rng.laplace(loc, scale, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        loc, scale = args
        return -np.abs(y - loc) / scale - np.log(2 * scale)

    def _expectation(self, *args: Array) -> Array:
        return args[0]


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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        low, high = args
        return rng.uniform(low, high, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        low, high = args
        return np.where((low <= y) & (y <= high), -np.log(high - low), -np.inf)

    def _expectation(self, *args: Array) -> Array:
        low, high = args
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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        loc, scale = args
        return rng.lognormal(loc, scale, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        loc, scale = args
        z = (np.log(y) - loc) / scale
        return -0.5 * (z**2 + LOG_2PI) - np.log(scale * y)

    def _expectation(self, *args: Array) -> Array:
        loc, scale = args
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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        (rate,) = args
        return rng.standard_exponential(size) / rate

    def _log_density(self, y: Array, *args: Array) -> Array:
        (rate,) = args
        return np.log(rate) - rate * y

    def _expectation(self, *args: Array) -> Array:
        return 1 / args[0]


class Gamma(Elementwise):
    """The gamma law.

    The density is::

        p(y) = y**(shape - 1) exp(-y / scale) / (gamma(shape) scale**shape),   y > 0

    The variance is ``shape * scale**2``.

    Parameters
    ----------
    shape, scale : array-like, broadcast to (n, dim)
        The mean is their product.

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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        shape, scale = args
        return rng.gamma(shape, scale, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        shape, scale = args
        return xlogy(shape - 1, y) - y / scale - shape * np.log(scale) - gammaln(shape)

    def _expectation(self, *args: Array) -> Array:
        shape, scale = args
        return shape * scale


class Weibull(Elementwise):
    """The Weibull law.

    The density is::

        p(y) = shape / y * u exp(-u),   u = (y / scale)**shape,   y > 0

    The mean is ``scale * gamma(1 + 1 / shape)``.

    Parameters
    ----------
    shape, scale : array-like, broadcast to (n, dim)
        ``(y / scale) ** shape`` is standard exponential.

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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        shape, scale = args
        return scale * rng.weibull(shape, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        shape, scale = args
        log_u = shape * np.log(y / scale)
        return np.log(shape / y) + log_u - np.exp(log_u)

    def _expectation(self, *args: Array) -> Array:
        shape, scale = args
        return scale * np.exp(gammaln(1 + 1 / shape))


class Beta(Elementwise):
    """The beta law on the unit interval.

    With the beta function ``B``, the density is::

        p(y) = y**(a - 1) (1 - y)**(b - 1) / B(a, b),   0 < y < 1

    Parameters
    ----------
    a, b : array-like, broadcast to (n, dim)
        The shapes; the mean is ``a / (a + b)``.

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

    def _draw(self, rng: Generator, size: Size, *args: Array) -> Array:
        a, b = args
        return rng.beta(a, b, size)

    def _log_density(self, y: Array, *args: Array) -> Array:
        a, b = args
        return xlogy(a - 1, y) + xlog1py(b - 1, -y) - betaln(a, b)

    def _expectation(self, *args: Array) -> Array:
        a, b = args
        return a / (a + b)

"""Laws of angles, in radians."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import i0e, i1e

from sksignal._utils.angles import TURN, wrap
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions._base import CIRCLE, NON_NEGATIVE, Elementwise, Size

#: Up to this scale, the wrapped density is summed over ``_N_TURNS`` turns either way.
#: Above it, ``_N_HARMONICS`` terms of its Fourier series are used. Both err by under 1e-12.
_LARGEST_NARROW_SCALE = 2.0
_N_TURNS = 2
_N_HARMONICS = 3
#: Above this concentration, the Bessel functions' ratio is so near 1 that its log
#: loses precision.
_LARGE_CONCENTRATION = 1e6
#: A Gaussian this wide is uniform once it is wrapped, to within 1e-21.
_UNIFORM_SCALE = 10.0


class Circular(Elementwise):
    """A law of angles that is symmetric about ``loc``, its first parameter."""

    _support = CIRCLE

    def _expectation(self, loc: Array, dispersion: Array) -> Array:
        return wrap(loc)

    def _resultant_length(self) -> Array:
        return np.exp(-(self._gaussian_scale() ** 2) / 2) + np.zeros((1, self._dim))

    @abstractmethod
    def _gaussian_scale(self) -> Array:
        """Return the scale of the wrapped Gaussian with the same resultant length."""


class WrappedNormal(Circular):
    """A Gaussian angle, wrapped onto (-pi, pi].

    With the standard Gaussian density ``phi``, and a sum over all whole ``k``::

        p(y) = sum_k phi((y - loc + 2 pi k) / scale) / scale

    A column with this law is circular, as a state or as an observation: the methods wrap
    its errors and give its circular mean. Data may lie in any range, such as 0 to 2 pi.

    Parameters
    ----------
    loc, scale : array-like, broadcast to (n, dim)
        The mean direction, and the standard deviation before wrapping, in radians.

    See Also
    --------
    VonMises : A similar law with a density in closed form.
    Independent : Puts an angle beside other columns.

    References
    ----------
    Mardia and Jupp (2000), "Directional Statistics".

    Examples
    --------
    >>> from sksignal.distributions import WrappedNormal
    >>> WrappedNormal(4.0, 0.1).mean.round(2)
    array([[-2.28]])
    """

    _domains: ClassVar = {"scale": NON_NEGATIVE}

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, scale=scale)

    def _draw(self, rng: Generator, size: Size, loc: Array, scale: Array) -> Array:
        return wrap(loc + scale * rng.standard_normal(size))

    def _log_density(self, y: Array, loc: Array, scale: Array) -> Array:
        if not scale.all():
            raise ValueError(
                "WrappedNormal has no density where its scale is 0. XMCFilter and "
                "UnscentedKalmanFilter work without one."
            )
        error = wrap(y - loc)
        # The other turns' terms, relative to that of the nearest, which is the largest.
        others = sum(
            np.exp(-shift * (error + shift / 2) / scale**2)
            for k in range(1, _N_TURNS + 1)
            for shift in (k * TURN, -k * TURN)
        )
        narrow = np.log1p(others) - ((error / scale) ** 2 + LOG_2PI) / 2 - np.log(scale)
        if (scale <= _LARGEST_NARROW_SCALE).all():
            return narrow
        # p(y) = (1 + 2 sum_k exp(-(k scale)**2 / 2) cos(k error)) / (2 pi)
        series = sum(
            2 * np.exp(-((k * scale) ** 2) / 2) * np.cos(k * error)
            for k in range(1, _N_HARMONICS + 1)
        )
        return np.where(
            scale > _LARGEST_NARROW_SCALE, np.log1p(series) - LOG_2PI, narrow
        )

    def _gaussian_scale(self) -> Array:
        return self._parameters["scale"]


class VonMises(Circular):
    """The von Mises law of an angle, on (-pi, pi].

    With the modified Bessel function ``I0``, the density is::

        p(y) = exp(concentration cos(y - loc)) / (2 pi I0(concentration))

    A column with this law is circular, as under :class:`WrappedNormal`.

    Parameters
    ----------
    loc : array-like, broadcast to (n, dim), default=0
        The mean direction, in radians.
    concentration : array-like, broadcast to (n, dim), default=1
        About the inverse of the variance, if large. At 0 the law is uniform.

    See Also
    --------
    WrappedNormal : The law of a Gaussian angle.

    References
    ----------
    Mardia and Jupp (2000), "Directional Statistics".

    Examples
    --------
    >>> from sksignal.distributions import VonMises
    >>> VonMises(0.0, 0.0).logpdf(1.0).round(4)
    array([-1.8379])
    """

    _domains: ClassVar = {"concentration": NON_NEGATIVE}

    def __init__(self, loc: ArrayLike = 0.0, concentration: ArrayLike = 1.0) -> None:
        super().__init__(loc=loc, concentration=concentration)

    def _draw(
        self, rng: Generator, size: Size, loc: Array, concentration: Array
    ) -> Array:
        return wrap(loc + rng.vonmises(0.0, concentration, size))

    def _log_density(self, y: Array, loc: Array, concentration: Array) -> Array:
        # This is cos(y - loc) - 1, free of cancellation. The -1 matches i0e, which is
        # I0 times exp(-concentration).
        drop = -2 * np.sin((y - loc) / 2) ** 2
        return concentration * drop - np.log(TURN * i0e(concentration))

    def _gaussian_scale(self) -> Array:
        concentration = self._parameters["concentration"]
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = np.where(
                concentration > _LARGE_CONCENTRATION,
                1 / concentration,
                -2 * np.log(i1e(concentration) / i0e(concentration)),
            )
        return np.minimum(np.sqrt(variance), _UNIFORM_SCALE)

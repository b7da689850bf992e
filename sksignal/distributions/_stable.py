"""The stable laws."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sksignal._utils.typing import Array
from sksignal.distributions._base import NON_NEGATIVE, Elementwise, Law, Size, Support

#: The tail index is kept away from 0, since a draw holds powers of ``1 / alpha``.
TAIL_INDEX = Support(1e-3, 2)


class Stable(Elementwise):
    """The stable law in Nolan's first parameterisation, which is scipy's default.

    It can be drawn from, by the method of Chambers, Mallows and Stuck (1976), but has no
    density in closed form. Its characteristic function is::

        log E[exp(i u y)] = i u loc - abs(scale u)**alpha (1 - i beta sign(u) w)

    where ``w = tan(pi alpha / 2)``, or ``w = -2 / pi * log(abs(u))`` at ``alpha = 1``.

    Parameters
    ----------
    alpha : array-like, broadcast to (n, dim)
        The tail index, from 0.001 to 2. At 2 the law is Gaussian with variance
        ``2 * scale**2``.
    beta : array-like, broadcast to (n, dim), default=0
        The skew, in [-1, 1].
    loc, scale : array-like, broadcast to (n, dim)
        The location and the scale. The mean is ``loc`` where ``alpha`` is above 1.

    See Also
    --------
    StudentT : Heavy tails with a density, which particle filters need.
    sksignal.models.StableStochasticVolatility : Returns with this noise.

    References
    ----------
    Chambers, Mallows and Stuck (1976), "A method for simulating stable random
    variables".

    Nolan (2020), "Univariate Stable Distributions: Models for Heavy Tailed Data".

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.distributions import Stable
    >>> Stable(1.8, beta=-0.05).sample(np.random.default_rng(0), 4).shape
    (4, 1)
    """

    _domains: ClassVar = {
        "alpha": TAIL_INDEX,
        "beta": Support(-1, 1),
        "scale": NON_NEGATIVE,
    }
    logpdf = Law.logpdf

    def __init__(
        self,
        alpha: ArrayLike,
        beta: ArrayLike = 0.0,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
    ) -> None:
        super().__init__(alpha=alpha, beta=beta, loc=loc, scale=scale)

    def _draw(
        self,
        rng: np.random.Generator,
        size: Size,
        alpha: Array,
        beta: Array,
        loc: Array,
        scale: Array,
    ) -> Array:
        """Draw by the method of Chambers, Mallows and Stuck.

        Take ``V`` uniform on (-pi/2, pi/2) and ``W`` standard exponential. With the skew
        ``s = beta tan(pi alpha / 2)`` and ``A = alpha V + arctan(s)``::

            z = sin(A) (sqrt(1 + s**2) / cos(V))**(1/alpha) (cos(V - A) / W)**(1/alpha - 1)

        At ``alpha = 1``, where the scale also shifts the law, and with
        ``B = pi / 2 + beta V``::

            z = 2 / pi (B tan(V) - beta log(pi / 2 W cos(V) / (B scale)))
        """
        V = np.pi * (rng.random(size) - 0.5)
        W = rng.standard_exponential(size)
        cos_V = np.cos(V)
        skew = beta * np.tan(np.pi / 2 * alpha) * (alpha != 1)
        A = alpha * V + np.arctan(skew)
        z = np.sin(A) * ((1 + skew**2) ** 0.5 / cos_V) ** (1 / alpha)
        z *= (np.cos(V - A) / W) ** (1 / alpha - 1)
        if (alpha == 1).any():
            B = np.pi / 2 + beta * V
            positive_scale = np.where(scale > 0, scale, 1)
            log_term = np.log(np.pi / 2 * W * cos_V / B / positive_scale)
            z_at_one = 2 / np.pi * (B * np.tan(V) - beta * log_term)
            z = np.where(alpha == 1, z_at_one, z)
        return loc + scale * z

    def _log_density(self, y: Array, *parameters: Array) -> Array:
        return self.logpdf(y)  # This raises the error of a law without a density.

    def _expectation(
        self, alpha: Array, beta: Array, loc: Array, scale: Array
    ) -> Array:
        if (alpha <= 1).any():
            raise ValueError("Stable has no mean where alpha is at most 1.")
        return loc

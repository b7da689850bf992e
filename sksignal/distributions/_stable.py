"""The stable laws."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sksignal._utils.typing import Array
from sksignal.distributions._base import NON_NEGATIVE, Elementwise, Law, Size, Support


class Stable(Elementwise):
    """The stable law in Nolan's first parameterisation, which is scipy's default.

    It can be drawn from, by the method of Chambers, Mallows and Stuck (1976), but has no
    density in closed form.

    Parameters
    ----------
    alpha : array-like, broadcast to (n, dim)
        The tail index, in (0, 2]. At 2 the law is Gaussian with variance
        ``2 * scale**2``.
    beta : array-like, broadcast to (n, dim), default=0
        The skew, in [-1, 1].
    loc, scale : array-like, broadcast to (n, dim)
        ``loc`` is the mean where ``alpha`` is above 1.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.distributions import Stable
    >>> Stable(1.8, beta=-0.05).sample(np.random.default_rng(0), 4).shape
    (4, 1)
    """

    _domains: ClassVar = {
        "alpha": Support(1e-3, 2),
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

    def _draw(self, rng: np.random.Generator, size: Size, *args: Array) -> Array:
        alpha, beta, loc, scale = args
        angle, wait = np.pi * (rng.random(size) - 0.5), rng.standard_exponential(size)
        cosine, skew = np.cos(angle), beta * np.tan(np.pi / 2 * alpha) * (alpha != 1)
        turned = alpha * angle + np.arctan(skew)
        z = np.sin(turned) * ((1 + skew**2) ** 0.5 / cosine) ** (1 / alpha)
        z *= (np.cos(angle - turned) / wait) ** (1 / alpha - 1)
        if (alpha == 1).any():
            tilt = np.pi / 2 + beta * angle
            logs = np.log(
                np.pi / 2 * wait * cosine / tilt / np.where(scale > 0, scale, 1)
            )
            z = np.where(
                alpha == 1, 2 / np.pi * (tilt * np.tan(angle) - beta * logs), z
            )
        return loc + scale * z

    def _log_density(self, y: Array, *args: Array) -> Array:
        return self.logpdf(y)

    def _expectation(self, *args: Array) -> Array:
        alpha, _, loc, _ = args
        if (alpha <= 1).any():
            raise ValueError("Stable has no mean where alpha is at most 1.")
        return loc

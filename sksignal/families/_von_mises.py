"""Directions under the von Mises law."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from sksignal._parameters.free import Domain
from sksignal._utils.angles import TURN, unwrapped, wrap
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import POSITIVE
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._kernels import as_packed
from sksignal.families._location import noise_start
from sksignal.families._solver import highest_peak, peak_from

#: Integrals over the error end where the log density has fallen by this much.
_LARGEST_DROP = 50.0
#: A Gauss-Legendre rule of this size then gives them to rounding error.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
#: This many bisections find a quantile to rounding error.
_BISECTIONS = 52
#: The spacing of the scan for peaks, in radians, where a bound makes one necessary.
_SPACING = 0.1


class _VonMises(NamedTuple):
    """The law of the mean direction plus an error on (-pi, pi].

    So a quantile may lie beyond pi, while ``cdf`` takes an angle on any turn.
    """

    concentration: float
    centre: Array

    @property
    def _largest_error(self) -> float:
        return 2 * math.asin(min(math.sqrt(_LARGEST_DROP / 2 / self.concentration), 1))

    def _tail(self, size: Any, of: Callable[[Array], Array] = np.ones_like) -> Array:
        """Integrate a function ``of`` the error over the errors above ``size``."""
        half = np.maximum(self._largest_error - np.asarray(size), 0)[..., None] / 2
        errors = self._largest_error - half * (1 + _NODES)
        density = np.exp(-2 * self.concentration * np.sin(errors / 2) ** 2)
        return (half * of(errors) * density) @ _WEIGHTS / TURN / i0e(self.concentration)

    def cdf(self, y: Any) -> Array:
        error = wrap(y - self.centre)
        tail = self._tail(np.abs(error))
        return np.where(error < 0, tail, 1 - tail)

    def ppf(self, level: Any) -> Array:
        tail = np.minimum(level, 1 - level)
        size = np.zeros(np.shape(level))
        step = self._largest_error
        for _ in range(_BISECTIONS):
            step /= 2
            size = size + step * (self._tail(size + step) > tail)
        return self.centre + np.sign(level - 0.5) * size

    def mean(self) -> Array:
        return self.centre

    def std(self) -> Array:
        variance = 2 * self._tail(0.0, of=np.square)
        return np.full(np.shape(self.centre), np.sqrt(variance))


class VonMises(BuiltIn, name="von_mises", support="angles", is_location=True):
    """Angles in radians, with mean direction ``x`` (``"von_mises"``).

    With the modified Bessel function ``I0``::

        p(y) = exp(concentration cos(y - x)) / (2 pi I0(concentration))
        score = sin(y - x)

    The score is the derivative divided by the concentration. Data may lie in any range,
    such as 0 to 2 pi. The state moves the short way round and is not wrapped, so its path
    is continuous and may leave (-pi, pi].

    Parameters
    ----------
    concentration : float, optional
        About the inverse of the errors' variance. Estimated if None.

    See Also
    --------
    sksignal.distributions.VonMises : The law, for a model of your own.

    References
    ----------
    Mardia and Jupp (2000), "Directional Statistics".

    Examples
    --------
    >>> from sksignal.families import VonMises
    >>> VonMises(5.0).score(-3.0, 3.0).round(2)
    np.float64(0.28)
    """

    _largest_state = math.inf
    _domains: ClassVar[dict[str, Domain]] = {"concentration": POSITIVE}

    def __init__(self, concentration: Any = None) -> None:
        self.concentration = concentration

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"concentration": noise_start(unwrapped(values)) ** -2}

    @property
    def _log_constant(self) -> float:
        return -np.log(TURN * i0e(self.concentration))

    @property
    def _mean_cosine(self) -> float:
        return i1e(self.concentration) / i0e(self.concentration)

    @property
    def _unit(self) -> float:
        return 1 / math.sqrt(1 + self.concentration)

    def log_density(self, y: float, x: float) -> float:
        # This is cos(y - x) - 1, free of cancellation. The -1 matches i0e, which is I0
        # times exp(-concentration).
        drop = -2 * math.sin((y - x) / 2) ** 2
        return self._log_constant + self.concentration * drop

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        return math.sin(y - x), math.cos(y - x)

    def information(self, x: float) -> float:
        return self._mean_cosine

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        """Move toward the observation on its nearest turn, where the highest peak lies.

        Between the two, ``rate sin(y - x) - (x - p)`` is convex or concave, and has one
        root. If a bound cuts that peak off, the next on the other side may be higher.
        """
        family = as_packed(self)
        nearest = y - TURN * np.round((y - prediction) / TURN)
        bracket = min(prediction, nearest), max(prediction, nearest)
        start = prediction + rate / (1 + rate) * (nearest - prediction)
        x = peak_from(family, (y, y), prediction, rate, start, bracket)
        if low <= x <= high:
            return x
        scan = prediction - TURN, prediction + TURN, _SPACING
        return highest_peak(family, (y, y), prediction, rate, (low, high), scan)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -1.0, 1.0

    def _score_scale(self) -> float:
        return 1 / self.concentration

    def _noise_scale(self) -> float:
        return float(_VonMises(self.concentration, np.zeros(())).std())

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        return wrap(x + rng.vonmises(0.0, self.concentration, len(x)))

    def _built_in_law(self, x: Array) -> Law:
        # Some methods treat ``distributions.VonMises`` as a wrapped Gaussian, and would
        # estimate the concentration by that law's likelihood.
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        return float(np.arctan2(np.nansum(np.sin(values)), np.nansum(np.cos(values))))

    def scipy_distribution(self, x: Array) -> Any:
        return _VonMises(self.concentration, wrap(x))

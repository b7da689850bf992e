"""A quantile, as the centre of the asymmetric Laplace law."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtr

from sksignal._parameters.free import Domain
from sksignal._utils.checks import check_real
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import POSITIVE, Support
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._location import noise_start


class _AsymmetricLaplace(NamedTuple):
    """The law at these centres, with the methods of a SciPy distribution."""

    level: float
    scale: float
    centre: Array

    def cdf(self, y: Any) -> Array:
        e = (y - self.centre) / self.scale
        decay = np.exp(-e * (self.level - (e < 0)))
        return np.where(e < 0, self.level * decay, 1 - (1 - self.level) * decay)

    def ppf(self, level: Any) -> Array:
        with np.errstate(divide="ignore"):
            below = np.log(level / self.level) / (1 - self.level)
            above = -np.log((1 - level) / (1 - self.level)) / self.level
        return self.centre + self.scale * np.where(level < self.level, below, above)

    def mean(self) -> Array:
        return self.centre + self.scale * (1 / self.level - 1 / (1 - self.level))

    def std(self) -> Array:
        deviation = self.scale * math.hypot(1 / self.level, 1 / (1 - self.level))
        return np.full(np.shape(self.centre), deviation)


class AsymmetricLaplace(BuiltIn, name="asymmetric_laplace", is_location=True):
    """The quantile ``x`` of the observations at a given level (``"asymmetric_laplace"``).

    With ``e = (y - x) / scale``, and ``[e < 0]`` equal to 1 if true and else 0::

        p(y) = level (1 - level) exp(-e (level - [e < 0])) / scale
        score = scale (level - [e < 0])

    Maximising this likelihood minimises the check loss of quantile regression, so the
    state tracks that quantile whatever the law of the data. Other quantiles, forecast
    intervals and standard errors hold only if the law is indeed this one.

    The score is the derivative times ``scale**2``, which frees the learning rate of the
    data's units. The implicit update stops at the observation, which at a large rate draws
    the state toward the median. ``fit`` warns if that shows in the series. The explicit
    update has no such pull.

    Parameters
    ----------
    level : float, default=0.5
        The share of observations below the state, strictly between 0 and 1.
    scale : float, optional
        The mean of the check loss. Estimated if None.

    See Also
    --------
    TLocation, EGB2Location : Smooth families for a robust centre.

    References
    ----------
    Koenker and Machado (1999), "Goodness of fit and related inference processes for
    quantile regression".

    Examples
    --------
    >>> from sksignal.families import AsymmetricLaplace
    >>> AsymmetricLaplace(0.05, scale=2.0).score([-7.0, 7.0], 0.0)
    array([-1.9,  0.1])
    """

    _is_multimodal = True
    _is_kinked = True
    _largest_state = math.inf
    _domains: ClassVar[dict[str, Domain]] = {
        "level": Support(0, 1, open=True),
        "scale": POSITIVE,
    }

    def __init__(self, level: Any = 0.5, scale: Any = None) -> None:
        self.level = level
        self.scale = scale

    def _starts(self, values: Array) -> dict[str, Any]:
        # The law's standard deviation is near scale / (level (1 - level)).
        level = check_real(
            "level", self._value_or_start("level", 0.5), 0, 1, closed=False
        )
        return {"level": level, "scale": level * (1 - level) * noise_start(values)}

    @property
    def _log_constant(self) -> float:
        return np.log(self.level * (1 - self.level) / self.scale)

    def log_density(self, y: float, x: float) -> float:
        e = (y - x) / self.scale
        return self._log_constant - e * (self.level - 1 if e < 0 else self.level)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        if y > x:
            return self.scale * self.level, 0.0
        if y < x:
            return self.scale * (self.level - 1), 0.0
        return y - x, 0.0  # Zero at the kink, and NaN for a missing row.

    def information(self, x: float) -> float:
        return self.level * (1 - self.level)

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        # The explicit step, but stopped at the observation.
        step = rate * self.scale
        lowest = prediction - step * (1 - self.level)
        return min(max(y, lowest), prediction + step * self.level)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, np.inf  # It is infinite at the kink.

    def _score_scale(self) -> float:
        return self.scale**2

    def _noise_scale(self) -> float:
        return self.scale / (self.level * (1 - self.level))

    def _quantile_level(self) -> float:
        return self.level

    def _averaged_derivatives(
        self, y: Array, x: Array, std: Array
    ) -> tuple[Array, Array]:
        z = (x - y) / std
        density_at_kink = np.exp(-(z**2 + LOG_2PI) / 2) / std
        return (self.level - ndtr(z)) / self.scale, density_at_kink / self.scale

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        up, down = rng.standard_exponential((2, len(x)))
        return x + self.scale * (up / self.level - down / (1 - self.level))

    def _built_in_law(self, x: Array) -> Law:
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        return float(np.nanquantile(values, self._value_or_start("level", 0.5)))

    def scipy_distribution(self, x: Array) -> Any:
        return _AsymmetricLaplace(self.level, self.scale, x)

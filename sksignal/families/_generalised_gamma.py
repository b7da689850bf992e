"""Durations under Stacy's generalised gamma law."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import digamma, gammainc, gammaincinv, gammaln, zeta

from sksignal._parameters.free import Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import POSITIVE, Support
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._kernels import Cells
from sksignal.families._location import noise_start
from sksignal.families._special import capped_exp, log_gamma_draws

#: A search starts between Weibull's law, at 1, and the log-normal.
_START_SHAPE = 2.0


class _GeneralisedGamma(NamedTuple):
    """The law at the log scales ``x``, with the methods of a SciPy distribution.

    SciPy's own takes the scale itself, which underflows near the log-normal limit.
    """

    shape: float
    power: float
    x: Array

    def cdf(self, y: Any) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            u = np.exp(self.power * (np.log(np.maximum(y, 0)) - self.x))
        return gammainc(self.shape, u)

    def ppf(self, level: Any) -> Array:
        with np.errstate(divide="ignore"):
            return np.exp(self.x + np.log(gammaincinv(self.shape, level)) / self.power)

    def _log_moment(self, order: int) -> float:
        return gammaln(self.shape + order / self.power) - gammaln(self.shape)

    def mean(self) -> Array:
        return np.exp(self.x + self._log_moment(1))

    def std(self) -> Array:
        excess = np.expm1(self._log_moment(2) - 2 * self._log_moment(1))
        return self.mean() * np.sqrt(excess)


class GeneralisedGamma(BuiltIn, name="generalised_gamma", support="positive"):
    """Generalised gamma durations with scale ``exp(x)`` (``"generalised_gamma"``).

    The variable ``u = (y exp(-x))**power`` follows the gamma law of unit scale::

        p(y) = power u**shape exp(-u) / (y gamma(shape))
        score = power (u - shape)

    Parameters
    ----------
    shape : float, optional
        The shape of ``u``. At 1 the law is Weibull's, and as it grows the law nears the
        log-normal. Estimated if None.
    power : float, optional
        The exponent, which is positive. At 1 the law is the gamma. Estimated if None.

    See Also
    --------
    Gamma, Weibull, LogNormal : Its special cases, and its limit.

    References
    ----------
    Stacy (1962), "A generalization of the gamma distribution".

    Examples
    --------
    >>> from sksignal.families import GeneralisedGamma
    >>> float(GeneralisedGamma(3.0, 2.0).score(1.0, 0.0))
    -4.0
    """

    _second_cell = np.log
    _domains: ClassVar[dict[str, Domain]] = {
        # At the upper end the law is all but log-normal, and a search may as well stop.
        "shape": Support(0, 1e3, open=True),
        "power": POSITIVE,
    }

    def __init__(self, shape: Any = None, power: Any = None) -> None:
        self.shape = shape
        self.power = power

    def _starts(self, values: Array) -> dict[str, Any]:
        # The standard deviation of log(y) is sqrt(trigamma(shape)) / power.
        spread = math.sqrt(zeta(2, self._value_or_start("shape", _START_SHAPE)))
        return {"shape": _START_SHAPE, "power": spread / noise_start(np.log(values))}

    @property
    def _log_constant(self) -> float:
        return np.log(self.power) - gammaln(self.shape)

    @property
    def _unit(self) -> float:
        return 1 / max(self.power, 1.0)

    def log_density(self, y: Cells, x: float) -> float:
        _, log_y = y
        log_u = self.power * (log_y - x)
        return self._log_constant - log_y + self.shape * log_u - capped_exp(log_u)

    def derivatives(self, y: Cells, x: float) -> tuple[float, float]:
        _, log_y = y
        u = capped_exp(self.power * (log_y - x))
        return self.power * (u - self.shape), self.power**2 * u

    def information(self, x: float) -> float:
        return self.shape * self.power**2

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        log_u = log_gamma_draws(rng, self.shape, len(x))
        return np.exp(x + log_u / self.power).clip(min=np.finfo(float).tiny)

    def _built_in_law(self, x: Array) -> Law:
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        # The mean of log(y) is x + digamma(shape) / power.
        starts = self._starts(values)
        shape, power = (
            self._value_or_start(name, starts[name]) for name in self._domains
        )
        return float(np.nanmean(np.log(values)) - digamma(shape) / power)

    def scipy_distribution(self, x: Array) -> Any:
        return _GeneralisedGamma(self.shape, self.power, x)

"""Proportions under the beta law."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, expit, gammaln, logit

from sksignal._parameters.free import Domain
from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.families._built_in import BuiltIn, LawWithMoments
from sksignal.families._kernels import MAX_EXPONENT, Cells, as_packed, derivatives
from sksignal.families._location import noise_start
from sksignal.families._solver import highest_peak
from sksignal.families._special import capped_exp, softplus

#: From here on, five terms of the asymptotic series give the digamma and the trigamma
#: function to about 1e-13.
_ASYMPTOTIC_FROM = 10.0
#: The Bernoulli numbers of those terms, from the tenth down to the second.
_BERNOULLI = (5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
#: The spacing of the scan for peaks. The score turns over a unit or more of the state.
_SPACING = 0.25
#: A draw that rounds to 0 or 1 is moved to the nearest number inside.
_SMALLEST_DRAW = np.finfo(float).tiny
_LARGEST_DRAW = 1 - np.finfo(float).epsneg
#: A search starts with the precision in this range, well inside its domain.
_START_PRECISIONS = (1.0, 1e8)


@jit
def _polygammas(a: float) -> tuple[float, float]:
    """Return the digamma and the trigamma function at ``1 + a``, far from their poles."""
    digamma = trigamma = 0.0
    z = 1 + a
    while z < _ASYMPTOTIC_FROM:
        inverse = 1 / z
        digamma -= inverse
        trigamma += inverse * inverse
        z += 1
    inverse = 1 / z
    digamma_series = trigamma_series = 0.0
    for i, bernoulli in enumerate(_BERNOULLI):
        order = 2 * (len(_BERNOULLI) - i)
        digamma_series = (digamma_series + bernoulli / order) * inverse**2
        trigamma_series = (trigamma_series + bernoulli) * inverse**2
    digamma += math.log(z) - inverse / 2 - digamma_series
    return digamma, trigamma + inverse * (1 + inverse / 2 + trigamma_series)


@jit
def _terms(precision: float, x: float) -> tuple[float, float, float, float]:
    """Return ``m``, ``1 - m``, ``digamma(1 + a) - digamma(1 + b)`` and the information.

    The poles are taken out by ``digamma(a) = digamma(1 + a) - 1 / a``, so that nothing
    overflows at a mean near 0 or 1.
    """
    odds = capped_exp(max(x, -MAX_EXPONENT))
    rest = 1 / (1 + odds)
    mean = odds * rest
    digamma_a, trigamma_a = _polygammas(precision * mean)
    digamma_b, trigamma_b = _polygammas(precision * rest)
    slope = precision * mean * rest
    information = slope**2 * (trigamma_a + trigamma_b) + mean**2 + rest**2
    return mean, rest, digamma_a - digamma_b, information


class _Beta(NamedTuple):
    """The law with these shapes, with the methods of a SciPy distribution."""

    a: Array
    b: Array

    def cdf(self, y: Any) -> Array:
        return betainc(self.a, self.b, np.clip(y, 0, 1))

    def ppf(self, level: Any) -> Array:
        return betaincinv(self.a, self.b, level)

    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    def std(self) -> Array:
        total = self.a + self.b
        return np.sqrt(self.a * self.b / (total + 1)) / total


class Beta(BuiltIn, name="beta", support="proportions"):
    """Proportions, strictly between 0 and 1, whose mean has log odds ``x`` (``"beta"``).

    With the mean ``m = 1 / (1 + exp(-x))``, ``a = precision m`` and ``b = precision - a``::

        p(y) = y**(a - 1) (1 - y)**(b - 1) / B(a, b)
        score = precision m (1 - m) (logit(y) - digamma(a) + digamma(b))

    The curvature has no bound as a proportion nears 0 or 1, so no filter's stability is
    guaranteed.

    Parameters
    ----------
    precision : float, optional
        The sum of the two shapes. The variance is ``mean (1 - mean) / (1 + precision)``.
        Estimated if None.

    See Also
    --------
    Logistic : For zeros and ones.

    References
    ----------
    Ferrari and Cribari-Neto (2004), "Beta regression for modelling rates and
    proportions".

    Examples
    --------
    >>> from sksignal.families import Beta
    >>> Beta(20.0).score([0.4, 0.6], 0.0).round(2)
    array([-2.03,  2.03])
    """

    _second_cell = logit
    _domains: ClassVar[dict[str, Domain]] = {"precision": Support(0, 1e9, open=True)}

    def __init__(self, precision: Any = None) -> None:
        self.precision = precision

    def _starts(self, values: Array) -> dict[str, Any]:
        mean = np.nanmean(values)
        precision = mean * (1 - mean) / noise_start(values) ** 2
        return {"precision": float(np.clip(precision, *_START_PRECISIONS))}

    @property
    def _log_constant(self) -> float:
        return gammaln(self.precision) + 2 * np.log(self.precision)

    def log_density(self, y: Cells, x: float) -> float:
        # This uses Gamma(a) = Gamma(1 + a) / a, which keeps clear of the poles.
        value, _ = y
        log_mean, log_rest = -softplus(-x), -softplus(x)
        a, b = self.precision * math.exp(log_mean), self.precision * math.exp(log_rest)
        constant = self._log_constant - math.lgamma(1 + a) - math.lgamma(1 + b)
        powers = (a - 1) * math.log(value) + (b - 1) * math.log1p(-value)
        return constant + log_mean + log_rest + powers

    def derivatives(self, y: Cells, x: float) -> tuple[float, float]:
        _, log_odds = y
        mean, rest, expected, information = _terms(self.precision, x)
        score = self.precision * mean * rest * (log_odds - expected) + rest - mean
        return score, information - (rest - mean) * score

    def information(self, x: float) -> float:
        return _terms(self.precision, x)[3]

    def _implicit_update(
        self, y: Cells, prediction: float, rate: float, low: float, high: float
    ) -> float:
        # Peaks lie between the prediction and the density's one mode in x, which lies
        # between zero and the log odds.
        _, log_odds = y
        if derivatives(as_packed(self), y, prediction)[0] > 0:
            scan = prediction, max(0.0, log_odds), _SPACING
        else:
            scan = min(0.0, log_odds), prediction, _SPACING
        return highest_peak(as_packed(self), y, prediction, rate, (low, high), scan)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        shapes = self.precision * expit([x, -x])
        draws = rng.beta(*shapes.clip(min=_SMALLEST_DRAW))
        return draws.clip(_SMALLEST_DRAW, _LARGEST_DRAW)

    def _built_in_law(self, x: Array) -> Law:
        return LawWithMoments(self, x)

    def _typical_state(self, values: Array) -> float:
        return float(logit(np.nanmean(values)))

    def scipy_distribution(self, x: Array) -> Any:
        return _Beta(self.precision * expit(x), self.precision * expit(-x))

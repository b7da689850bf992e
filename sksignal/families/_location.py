"""Families whose state is a location, with scores scaled to be free of units."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betainc, betaincinv, betaln, expit, logit, zeta

import sksignal.distributions as laws
from sksignal._parameters.free import Domain
from sksignal._utils.jit import jit
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import POSITIVE, Support
from sksignal.distributions._moments import KnownVariances
from sksignal.families._base import FamilyLaw
from sksignal.families._built_in import BuiltIn
from sksignal.families._kernels import as_packed
from sksignal.families._solver import objective
from sksignal.families._special import log_gamma_draws, t_log_constant

#: Beyond this logit, the terms that the tail's formula leaves out are below rounding.
_FAR_LOGIT = 50.0
#: A t location moves by a share of its error. That share is found to this relative error.
_SHARE_TOLERANCE = 1e-10
#: Enough for bisection alone to reach it, down to a share of 1e-20.
_MAX_SHARE_STEPS = 100
#: At the upper end the law is all but Gaussian, and a search may as well stop.
ANY_DF = Support(0, 1e4, open=True)
#: A search starts from clearly heavy tails, for which these families are chosen.
_START_DF = 4.0
_START_EGB2_SHAPE = 0.5


def noise_start(values: Array) -> float:
    """Return a robust starting value for the scale of the noise in the first column.

    It is the median absolute change between rows, or a positive fallback if that is zero.
    """
    y = values[~np.isnan(values[:, 0]), 0]
    changes = np.abs(np.diff(y, prepend=y[0]))
    return float(np.median(changes) or changes.mean() or abs(y[0]) or 1.0)


class _Location(BuiltIn, is_location=True):
    """A family whose state is the centre of the observations."""

    _largest_state = math.inf

    def _typical_state(self, values: Array) -> float:
        return float(np.nanmedian(values))


class GaussianLocation(_Location, name="gaussian_location"):
    """The mean ``x`` of Gaussian observations (``"gaussian_location"``).

    The score is the derivative times the variance, which makes it the error::

        p(y) = exp(-((y - x) / scale)**2 / 2) / (scale sqrt(2 pi))
        score = y - x

    Parameters
    ----------
    scale : float, optional
        The standard deviation of the noise. Estimated if None.

    See Also
    --------
    TLocation, EGB2Location : Locations that resist outliers.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Examples
    --------
    >>> from sksignal.families import GaussianLocation
    >>> float(GaussianLocation(10.0).score(3.0, 1.0))
    2.0
    """

    _domains: ClassVar[dict[str, Domain]] = {"scale": POSITIVE}

    def __init__(self, scale: Any = None) -> None:
        self.scale = scale

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(values)}

    def log_density(self, y: float, x: float) -> float:
        e = (y - x) / self.scale
        return self._log_constant - e * e / 2

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        return y - x, 1.0

    def information(self, x: float) -> float:
        return 1.0

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        # The root of x = p + rate (y - x).
        return prediction + rate / (1 + rate) * (y - prediction)

    @property
    def _log_constant(self) -> float:
        return -LOG_2PI / 2 - np.log(self.scale)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 1.0, 1.0

    def _score_scale(self) -> float:
        return self.scale**2

    def _built_in_law(self, x: Array) -> Law:
        return laws.LinearNormal(x, 1.0, self.scale**2)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.norm(x, self.scale)


@jit
def _cubic(K: float, rate: float, w: float) -> float:
    """Return the cubic whose roots are the shares of ``TLocation._implicit_update``."""
    return K * (1 - w) ** 2 * w + (1 + rate) * w - rate


@jit
def _cubic_root(K: float, rate: float, low: float, high: float, w: float) -> float:
    """Return its root between ``low`` and ``high``, where it rises, starting at ``w``."""
    for _ in range(_MAX_SHARE_STEPS):
        value = _cubic(K, rate, w)
        if value < 0:
            low = w
        else:
            high = w
        step = -value / (K * (1 - w) * (1 - 3 * w) + 1 + rate)
        if abs(step) <= _SHARE_TOLERANCE * w:
            return w + step
        w = w + step if low < w + step < high else (low + high) / 2
    return w


class TLocation(_Location, name="t_location"):
    """The centre ``x`` of Student's t observations, robust to outliers (``"t_location"``).

    With ``u = (y - x)**2 / (df scale**2)`` and a normalising constant ``c``::

        p(y) = c (1 + u)**(-(df + 1) / 2)
        score = (y - x) / (1 + u)

    The score is the derivative times ``df scale**2 / (df + 1)``. It is about the error
    where that is small, and returns to zero for a gross outlier.

    Parameters
    ----------
    scale : float, optional
        The scale of the noise. Estimated if None.
    df : float, optional
        The degrees of freedom of the noise. Estimated if None.

    See Also
    --------
    TLocationScale : With a scale that moves too.

    References
    ----------
    Harvey and Luati (2014), "Filtering with heavy tails".

    Examples
    --------
    >>> from sksignal.families import TLocation
    >>> float(TLocation(1.0, 4.0).score(2.0, 0.0))
    1.0
    """

    _is_multimodal = True
    _domains: ClassVar[dict[str, Domain]] = {
        "scale": POSITIVE,
        "df": ANY_DF,
    }

    def __init__(self, scale: Any = None, df: Any = None) -> None:
        self.scale = scale
        self.df = df

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(values), "df": _START_DF}

    def log_density(self, y: float, x: float) -> float:
        u = ((y - x) / self.scale) ** 2 / self.df
        return self._log_constant - (self.df + 1) / 2 * math.log1p(u)

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        u = ((y - x) / self.scale) ** 2 / self.df
        return (y - x) / (1 + u), (1 - u) / (1 + u) ** 2

    def information(self, x: float) -> float:
        return self.df / (self.df + 3)

    def _implicit_update(
        self, y: float, prediction: float, rate: float, low: float, high: float
    ) -> float:
        """Move a share ``w`` of the way to the observation.

        With ``K = (y - p)**2 / (df scale**2)``, the share solves::

            K (1 - w)**2 w + (1 + rate) w = rate

        The cubic turns at ``(2 -+ sqrt(1 - 3 (1 + rate) / K)) / 3``. Above a rate of 8 it
        may have a root before the first turn and one after the second; both are peaks.
        """
        error = y - prediction
        K = (error / self.scale) ** 2 / self.df
        if 3 * (1 + rate) >= K:  # It never turns.
            share = _cubic_root(K, rate, 0.0, 1.0, rate / (1 + rate + K))
            return prediction + error * share
        gap = math.sqrt(1 - 3 * (1 + rate) / K)
        first_turn, second_turn = (2 - gap) / 3, (2 + gap) / 3
        best = prediction
        height = -math.inf
        if _cubic(K, rate, first_turn) >= 0:
            share = _cubic_root(K, rate, 0.0, first_turn, 0.0)
            best = min(max(prediction + error * share, low), high)
            height = objective(as_packed(self), (y, y), prediction, rate, best)
        if _cubic(K, rate, second_turn) < 0:
            share = _cubic_root(K, rate, second_turn, 1.0, 1.0)
            far = min(max(prediction + error * share, low), high)
            if objective(as_packed(self), (y, y), prediction, rate, far) > height:
                best = far
        return best

    @property
    def _log_constant(self) -> float:
        return t_log_constant(self.df, self.df * self.scale**2)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -0.125, 1.0

    def _score_scale(self) -> float:
        return self.df * self.scale**2 / (self.df + 1)

    def _built_in_law(self, x: Array) -> Law:
        return laws.StudentT(self.df, x, self.scale)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.t(self.df, x, self.scale)


class _LocationLaw(FamilyLaw, KnownVariances):
    """The law of a family whose state is its mean, with the standard deviation ``std``."""

    def __init__(self, family: BuiltIn, x: Array, std: float) -> None:
        super().__init__(family, x[:, 0])
        self._std = std

    def _means_and_variances(self) -> tuple[Array, Array]:
        return self._x[:, None], np.square(self._std)


class _SymmetricEGB2(stats.rv_continuous):
    """The logit of a beta variable whose two shapes are equal.

    Far out, ``P(Z < z) = exp(shape z) / (shape B(shape, shape))`` to the last digit. A
    small shape puts much of its mass there, where the beta variable itself underflows.
    """

    def _cdf(self, z: Array, shape: Array) -> Array:
        far = np.exp(-shape * np.abs(z) - np.log(shape) - betaln(shape, shape))
        near = betainc(shape, shape, expit(-np.abs(z)))
        tail = np.where(np.abs(z) > _FAR_LOGIT, far, near)
        return np.where(z < 0, tail, 1 - tail)

    def _ppf(self, level: Array, shape: Array) -> Array:
        tail = np.minimum(level, 1 - level)
        far = (np.log(tail * shape) + betaln(shape, shape)) / shape
        near = logit(betaincinv(shape, shape, tail))
        return np.sign(0.5 - level) * np.where(far < -_FAR_LOGIT, far, near)

    def _stats(self, shape: Array) -> tuple[Any, ...]:
        return 0.0, 2 * zeta(2, shape), None, None


class EGB2Location(_Location, name="egb2_location"):
    """The mean ``x`` of observations with symmetric EGB2 noise (``"egb2_location"``).

    EGB2 is the exponential generalised beta law of the second kind. With
    ``unit = scale / sqrt(2 trigamma(shape))`` and ``e = (y - x) / unit``::

        p(y) = (2 cosh(e / 2))**(-2 shape) / (unit B(shape, shape))
        score = scale**2 shape tanh(e / 2) / unit

    The score is the derivative times the variance. It is bounded, which limits the effect
    of an outlier, and the density is log-concave.

    Parameters
    ----------
    scale : float, optional
        The standard deviation of the noise. Estimated if None.
    shape : float, optional
        The law is Laplace's near 0, logistic at 1, and Gaussian far above 1. Estimated if
        None.

    See Also
    --------
    TLocation : With heavier tails, and a score that returns to zero.

    References
    ----------
    Caivano and Harvey (2014), "Time-series models with an EGB2 conditional
    distribution".

    Examples
    --------
    >>> from sksignal.families import EGB2Location
    >>> float(EGB2Location(1.0, 0.5).score(2.0, 2.0))
    0.0
    """

    _is_multimodal = True
    _domains: ClassVar[dict[str, Domain]] = {
        "scale": POSITIVE,
        "shape": Support(1e-4, 1e4),
    }

    def __init__(self, scale: Any = None, shape: Any = None) -> None:
        self.scale = scale
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(values), "shape": _START_EGB2_SHAPE}

    def log_density(self, y: float, x: float) -> float:
        e = abs(y - x) / self._unit
        return self._log_constant - self.shape * (e + 2 * math.log1p(math.exp(-e)))

    def derivatives(self, y: float, x: float) -> tuple[float, float]:
        tanh = math.tanh((y - x) / self._unit / 2)
        steepness = self._variance * self.shape
        return steepness * self._unit * tanh, steepness * (1 - tanh * tanh) / 2

    def information(self, x: float) -> float:
        return self._variance * self.shape**2 / (2 * self.shape + 1)

    @property
    def _variance(self) -> float:
        """The variance of ``e``: twice the trigamma function."""
        return 2 * zeta(2, self.shape)

    @property
    def _unit(self) -> float:
        return self.scale / math.sqrt(self._variance)

    @property
    def _log_constant(self) -> float:
        return -np.log(self._unit) - betaln(self.shape, self.shape)

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, float(self.shape * zeta(2, self.shape))

    def _score_scale(self) -> float:
        return self.scale**2

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        logs = log_gamma_draws(rng, self.shape, (2, len(x)))
        return x + self._unit * (logs[0] - logs[1])

    def _built_in_law(self, x: Array) -> Law:
        return _LocationLaw(self, x, self.scale)

    def scipy_distribution(self, x: Array) -> Any:
        return _SymmetricEGB2()(self.shape, x, self._unit)

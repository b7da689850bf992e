"""Families whose state is a location, with scores scaled to be free of units."""

from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betainc, betaincinv, betaln, expit, logit, zeta

import sksignal.distributions as laws
import sksignal.families._kernels as kernels
from sksignal._parameters.free import Domain
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import POSITIVE, Support
from sksignal.distributions._moments import KnownVariances
from sksignal.families._base import FamilyLaw
from sksignal.families._compiled import Compiled, Constants, t_constant

#: Beyond this logit, the terms that the tail's formula leaves out are below rounding.
_FAR_LOGIT = 50.0


def noise_start(values: Array) -> float:
    """Return a robust guess at the size of the noise."""
    y = values[~np.isnan(values[:, 0]), 0]
    changes = np.abs(np.diff(y, prepend=y[0]))
    return float(np.median(changes) or changes.mean() or abs(y[0]) or 1.0)


class _Location(Compiled):
    _location = True

    def _typical_state(self, values: Array) -> float:
        return float(np.nanmedian(values))


class GaussianLocation(_Location):
    """A mean under Gaussian noise; ``"gaussian_location"``.

    The score is multiplied by the variance, which makes it the error ``y - x``.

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

    _code = kernels.GAUSSIAN_LOCATION
    _domains: ClassVar[dict[str, Domain]] = {"scale": POSITIVE}

    def __init__(self, scale: Any = None) -> None:
        self.scale = scale

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(values)}

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 1.0, 1.0

    def _constants(self) -> Constants:
        log_constant = -LOG_2PI / 2 - np.log(self.scale)
        return Constants(scale=self.scale, log_constant=log_constant)

    def _score_scale(self) -> float:
        return self.scale**2

    def _built_in_law(self, x: Array) -> Law:
        return laws.LinearNormal(x, 1.0, self.scale**2)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.norm(x, self.scale)


class TLocation(_Location):
    """A centre under Student's t noise, robust to outliers; ``"t_location"``.

    The score is scaled to be ``e / (1 + e**2 / (df * scale**2))`` for the error ``e``.

    Parameters
    ----------
    scale : float, optional
        The scale of the noise. Estimated if None.
    df : float, optional
        Its degrees of freedom. Estimated if None.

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

    _code = kernels.T_LOCATION
    _rugged = True
    _domains: ClassVar[dict[str, Domain]] = {
        "scale": POSITIVE,
        "df": Support(0, 1e4, open=True),
    }

    def __init__(self, scale: Any = None, df: Any = None) -> None:
        self.scale = scale
        self.df = df

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(values), "df": 4.0}

    @property
    def curvature_range(self) -> tuple[float, float]:
        return -0.125, 1.0

    def _constants(self) -> Constants:
        log_constant = t_constant(self.df, self.df * self.scale**2)
        return Constants(self.df, self.scale, log_constant)

    def _score_scale(self) -> float:
        return self.df * self.scale**2 / (self.df + 1)

    def _built_in_law(self, x: Array) -> Law:
        return laws.StudentT(self.df, x, self.scale)

    def scipy_distribution(self, x: Array) -> Any:
        return stats.t(self.df, x, self.scale)


class _LocationLaw(FamilyLaw, KnownVariances):
    """The law of a family whose state is its mean, and whose noise has this deviation."""

    def __init__(self, family: Compiled, x: Array, std: float) -> None:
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


class EGB2Location(_Location):
    """A mean under symmetric EGB2 noise; ``"egb2_location"``.

    The score is multiplied by the variance. It is bounded, and the density log-concave.

    Parameters
    ----------
    scale : float, optional
        The standard deviation of the noise. Estimated if None.
    shape : float, optional
        From Laplace's law near 0 to the Gaussian far above 1. Estimated if None.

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

    _code = kernels.EGB2_LOCATION
    _rugged = True
    _domains: ClassVar[dict[str, Domain]] = {
        "scale": POSITIVE,
        "shape": Support(1e-4, 1e4),
    }

    def __init__(self, scale: Any = None, shape: Any = None) -> None:
        self.scale = scale
        self.shape = shape

    def _starts(self, values: Array) -> dict[str, Any]:
        return {"scale": noise_start(values), "shape": 0.5}

    @property
    def curvature_range(self) -> tuple[float, float]:
        return 0.0, float(self.shape * zeta(2, self.shape))

    def _constants(self) -> Constants:
        variance = 2 * zeta(2, self.shape)  # Twice the trigamma function.
        width = self.scale / np.sqrt(variance)
        log_constant = -np.log(width) - betaln(self.shape, self.shape)
        return Constants(self.shape, width, log_constant, variance)

    def _score_scale(self) -> float:
        return self.scale**2

    def sample(self, rng: np.random.Generator, x: Array) -> Array:
        # Logarithms of gamma variables, drawn so that a small shape cannot underflow.
        size = (2, len(x))
        logs = np.log(rng.gamma(self.shape + 1, size=size))
        logs -= rng.standard_exponential(size) / self.shape
        return x + self._constants().scale * (logs[0] - logs[1])

    def _built_in_law(self, x: Array) -> Law:
        return _LocationLaw(self, x, self.scale)

    def scipy_distribution(self, x: Array) -> Any:
        return _SymmetricEGB2()(self.shape, x, self._constants().scale)

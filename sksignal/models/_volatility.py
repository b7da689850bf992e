"""Stochastic volatility of one series of returns."""

from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Step
from sksignal._parameters.free import STATIONARY, Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law, LinearNormal, Normal, Stable
from sksignal.distributions._base import NON_NEGATIVE, REAL, Support
from sksignal.distributions._protocol import Affine
from sksignal.distributions._stable import TAIL_INDEX
from sksignal.models._linear import LinearGaussian
from sksignal.models._log_squares import log_square_model

#: The median of the absolute value of a standard normal variable.
_MEDIAN_ABSOLUTE_NORMAL = 0.6745
#: Searches start from values that are usual for daily returns. The tail index starts
#: below 2, where the skew would have no effect.
_VOLATILITY_STARTS = {"persistence": 0.95, "sigma": 0.2}
_STABLE_STARTS = {"alpha": 1.7, "beta": 0.0}


class AutoregressiveState(StateSpaceModel):
    """A stationary Gaussian AR(1) state, for subclasses to observe."""

    _domains: ClassVar[dict[str, Domain]] = {
        "mean": REAL,
        "persistence": STATIONARY,
        "sigma": NON_NEGATIVE,
    }

    def __init__(
        self, mean: Any = None, persistence: Any = None, sigma: Any = None
    ) -> None:
        self.mean = mean
        self.persistence = persistence
        self.sigma = sigma

    def initial(self) -> Law:
        std = self._value("sigma") / np.sqrt(1 - self._value("persistence") ** 2)
        return Normal(self._value("mean"), std)

    def transition(self, x: Array, step: Step) -> Law:
        # initial() has checked the values; this is the hot path.
        offset = self.mean * (1 - self.persistence)
        return LinearNormal(x, self.persistence, self.sigma**2, offset)

    def _autoregression(self) -> tuple[float, float]:
        return self.persistence, self.mean


class StochasticVolatility(AutoregressiveState):
    """Gaussian returns whose log variance is a stationary AR(1) process.

    ::

        x[t] = mean + persistence * (x[t-1] - mean) + sigma * N(0, 1)
        y[t] = exp(x[t] / 2) * N(0, 1)

    Parameters
    ----------
    mean : float, optional
        The mean of the log variance. Estimated if None.
    persistence : float in (-1, 1), optional
        The autocorrelation of the log variance. Estimated if None.
    sigma : float, optional
        The standard deviation of its innovations. Estimated if None.

    See Also
    --------
    StableStochasticVolatility : Returns with heavy tails and skew.
    MultivariateStochasticVolatility : Several correlated series.
    LatentAR : The same state under another family, such as Student's t.

    References
    ----------
    Taylor (1986), "Modelling Financial Time Series".

    Kim, Shephard and Chib (1998), "Stochastic volatility: likelihood inference and
    comparison with ARCH models".

    Examples
    --------
    >>> from sksignal.models import StochasticVolatility
    >>> model = StochasticVolatility(mean=0.0, persistence=0.98, sigma=0.15)
    >>> model.simulate(n_steps=250, random_state=0).observations.shape
    (1, 250, 1)
    """

    state_names = ("log_variance",)

    def observation(self, x: Array, step: Step) -> Law:
        return Normal(0.0, np.exp(0.5 * x))

    def _state_family(self) -> str:
        return "gaussian_volatility"

    def _log_square_model(self) -> LinearGaussian:
        one = np.ones((1, 1))
        offset = one[0] * self.mean * (1 - self.persistence)
        dynamics = Affine(one * self.persistence, offset, one * self.sigma**2)
        return log_square_model(dynamics, correlation=one)

    def _starts(self, values: Array) -> dict[str, Any]:
        sizes = np.abs(values[np.abs(values) > 0])
        mean = 0.0
        if len(sizes):
            mean = 2 * np.log(np.median(sizes) / _MEDIAN_ABSOLUTE_NORMAL)
        return {"mean": mean, **_VOLATILITY_STARTS}


class StableStochasticVolatility(StochasticVolatility):
    """Stochastic volatility with stable noise: heavy tails, and no density.

    This is equation 11 of Moussa (2025)::

        x[t] = mean + persistence * (x[t-1] - mean) + sigma * N(0, 1)
        y[t] = exp(x[t] / 2) * Stable(alpha, beta)

    Parameters
    ----------
    mean, persistence, sigma : float, optional
        As in :class:`StochasticVolatility`. Each is estimated if None.
    alpha : float in [0.001, 2], optional
        The tail index. Estimated if None.
    beta : float in [-1, 1], optional
        The skew. Estimated if None.

    See Also
    --------
    StochasticVolatility : Gaussian returns, whose density a particle filter can use.
    sksignal.XMCFilter : A filter that needs no density.
    sksignal.distributions.Stable : The law of the noise.

    References
    ----------
    Vankov, Guindani and Ensor (2019), "Filtering and estimation for a class of
    stochastic volatility models with intractable likelihoods".

    Moussa (2025), "Simulation smoothing for state space models: an extremum Monte Carlo
    approach".

    Examples
    --------
    >>> from sksignal.models import StableStochasticVolatility
    >>> model = StableStochasticVolatility(1.632, 0.989, 0.14, alpha=1.819, beta=-0.05)
    >>> model.simulate(n_steps=253, random_state=0).shape
    (1, 253, 1)
    """

    _domains: ClassVar[dict[str, Domain]] = StochasticVolatility._domains | {
        "alpha": TAIL_INDEX,
        "beta": Support(-1, 1),
    }

    def __init__(
        self,
        mean: Any = None,
        persistence: Any = None,
        sigma: Any = None,
        alpha: Any = None,
        beta: Any = None,
    ) -> None:
        super().__init__(mean, persistence, sigma)
        self.alpha = alpha
        self.beta = beta

    def observation(self, x: Array, step: Step) -> Law:
        scale = np.exp(0.5 * x)
        # At alpha = 1, multiplying a stable variable by the scale also shifts its location,
        # by -2 / pi * beta * scale * log(scale).
        is_one = np.equal(self.alpha, 1)
        loc = -self.beta / np.pi * x * scale * is_one if is_one.any() else 0.0
        return Stable(self.alpha, self.beta, loc, scale)

    def _starts(self, values: Array) -> dict[str, Any]:
        starts = super()._starts(values)
        # Stable noise of unit scale has the variance 2 at alpha = 2.
        return starts | {"mean": starts["mean"] - np.log(2), **_STABLE_STARTS}

"""A short interest rate observed with noise."""

from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Step
from sksignal._parameters.free import Domain
from sksignal._utils.checks import check_diffuse, check_real
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse, Law, LinearNormal, Normal
from sksignal.distributions._base import NON_NEGATIVE
from sksignal.models._moments import change_variance, observed_columns

#: The search starts with at most this share of the gap to the mean closed in one row,
#: since an Euler step overshoots the mean beyond 1.
_MAX_START_REVERSION = 0.5
#: The starting noises, as shares of a typical change between rows. A change holds the
#: diffusion once and the observation noise twice, and 0.8**2 + 2 * 0.4**2 is about 1.
_DIFFUSION_SHARE = 0.8
_OBSERVATION_SHARE = 0.4


class CEV(StateSpaceModel):
    """The constant elasticity of variance diffusion, in Euler steps, plus noise.

    This is the model of Kleppe and Skaug (2016, section 4.1). The volatility uses the
    rate's absolute value, so the rate may go below zero::

        x[t] = x + delta (alpha - beta x) + sqrt(delta) sigma |x|**gamma N(0, 1)
        y[t] = x[t] + sigma_obs N(0, 1),   where x is x[t-1]

    Parameters
    ----------
    alpha, beta : float, optional
        The intercept of the drift and the speed of mean reversion, neither negative. The
        rate reverts to ``alpha / beta``. Each is estimated if None.
    sigma, gamma : float, optional
        The scale of the volatility and its elasticity to the rate, neither negative. Each
        is estimated if None.
    sigma_obs : float, optional
        The standard deviation of the observation noise. Estimated if None.
    delta : float, default=1/252
        The time between rows, in years.
    initial_mean, initial_std : float, optional
        The mean and the standard deviation of the first rate. It is diffuse unless
        ``initial_std`` is set.

    See Also
    --------
    LocalLevel : A level with constant volatility, which the Kalman filter treats
        exactly.
    sksignal.PresmoothedParticleFilter : A filter made for small observation noise.

    References
    ----------
    Chan, Karolyi, Longstaff and Sanders (1992), "An empirical comparison of alternative
    models of the short-term interest rate".

    Kleppe and Skaug (2016), "Bandwidth selection in pre-smoothed particle filters".

    Examples
    --------
    >>> from sksignal.models import CEV
    >>> model = CEV(4.8, 2.3, 0.2, 1.6, 0.024, initial_mean=2.0, initial_std=0.1)
    >>> model.simulate(n_steps=252, random_state=0).shape
    (1, 252, 1)
    """

    state_names = ("rate",)
    _domains: ClassVar[dict[str, Domain]] = dict.fromkeys(
        ["alpha", "beta", "sigma", "gamma", "sigma_obs"], NON_NEGATIVE
    )

    def __init__(
        self,
        alpha: Any = None,
        beta: Any = None,
        sigma: Any = None,
        gamma: Any = None,
        sigma_obs: Any = None,
        delta: float = 1 / 252,
        initial_mean: Any = None,
        initial_std: Any = None,
    ) -> None:
        self.alpha = alpha
        self.beta = beta
        self.sigma = sigma
        self.gamma = gamma
        self.sigma_obs = sigma_obs
        self.delta = delta
        self.initial_mean = initial_mean
        self.initial_std = initial_std

    def initial(self) -> Law:
        self._check_values()
        check_real("delta", self.delta, 0, closed=False)
        if self.initial_std is None:
            check_diffuse(self.initial_mean)
            return Diffuse()
        return Normal(self.initial_mean or 0.0, self.initial_std)

    def transition(self, x: Array, step: Step) -> Law:
        dt = self.delta * step.dt
        drift = x * (1 - dt * self.beta) + dt * self.alpha
        return Normal(drift, dt**0.5 * self.sigma * np.abs(x) ** self.gamma)

    def observation(self, x: Array, step: Step) -> Law:
        return LinearNormal(x, 1.0, self.sigma_obs**2)

    def _starts(self, values: Array) -> dict[str, Any]:
        rates = observed_columns(values)[0]
        change = np.sqrt(change_variance(values)[0])
        level = np.abs(rates).mean() or 1.0
        # A diffusion with this speed would have the series' own variance.
        reversion = change**2 / (2 * rates.var() or change**2)
        beta = min(reversion, _MAX_START_REVERSION) / self.delta
        gamma = self.gamma if isinstance(self.gamma, float | int) else 1.0
        sigma = _DIFFUSION_SHARE * change / (self.delta**0.5 * level**gamma)
        return {
            "alpha": beta * level,
            "beta": beta,
            "sigma": sigma,
            "gamma": gamma,
            "sigma_obs": _OBSERVATION_SHARE * change,
        }

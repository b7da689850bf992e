"""A smooth trend."""

from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Step
from sksignal._parameters.free import Domain
from sksignal._utils.linalg import as_covariance
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse, Law, LinearNormal, MultivariateNormal
from sksignal.distributions._base import NON_NEGATIVE
from sksignal.models._moments import change_variance

#: The search starts from a smooth trend: the observation noise explains the changes
#: between rows, and is this many times the noise of the slope.
_START_NOISE_RATIO = 10


class IntegratedRandomWalk(StateSpaceModel):
    """A level whose slope follows a random walk, observed with Gaussian noise.

    This is equation 15 of Moussa, Blasques and Koopman (2025). The smoothed level is the
    Hodrick-Prescott trend, which is the discrete form of a cubic smoothing spline::

        level[t] = level[t-1] + slope[t-1]
        slope[t] = slope[t-1] + sigma_state * N(0, 1)
        y[t] = level[t] + sigma_obs * N(0, 1)

    Parameters
    ----------
    sigma_state : float, optional
        The standard deviation of the slope's change. Estimated if None.
    sigma_obs : float, optional
        The standard deviation of the observation noise. Estimated if None.
    initial_mean, initial_std : float or array-like of shape (2,), optional
        The means and the standard deviations of the first level and slope. They are
        diffuse unless ``initial_std`` is set.

    See Also
    --------
    LocalLevel : A level with no slope.
    Trend : A level and a slope that both have noise, as a part of ``Structural``.

    References
    ----------
    Durbin and Koopman (2012), "Time Series Analysis by State Space Methods".

    Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo filters: signal
    extraction via simulation and regression".

    Examples
    --------
    >>> from sksignal import KalmanSmoother
    >>> from sksignal.models import IntegratedRandomWalk
    >>> smoother = KalmanSmoother().fit(IntegratedRandomWalk(0.1, 1.0))
    >>> smoother.infer([1.0, 3.0, 5.0]).mean.iloc[-1].round(6).to_dict()
    {'level': 5.0, 'slope': 2.0}
    """

    state_names = ("level", "slope")
    _domains: ClassVar[dict[str, Domain]] = {
        "sigma_state": NON_NEGATIVE,
        "sigma_obs": NON_NEGATIVE,
    }

    def __init__(
        self,
        sigma_state: Any = None,
        sigma_obs: Any = None,
        initial_mean: Any = None,
        initial_std: Any = None,
    ) -> None:
        self.sigma_state = sigma_state
        self.sigma_obs = sigma_obs
        self.initial_mean = initial_mean
        self.initial_std = initial_std

    def initial(self) -> Law:
        if self.initial_std is None:
            return Diffuse(2)
        mean = 0.0 if self.initial_mean is None else self._value("initial_mean")
        cov = as_covariance("initial_std", self._value("initial_std") ** 2, 2)
        return MultivariateNormal(mean, cov)

    def transition(self, x: Array, step: Step) -> Law:
        cov = np.diag([0, 1]) * self._value("sigma_state") ** 2
        return LinearNormal(x, [[1, 1], [0, 1]], cov)

    def observation(self, x: Array, step: Step) -> Law:
        return LinearNormal(x, [[1, 0]], self._value("sigma_obs") ** 2)

    def _unused_parameters(self) -> list[str]:
        if self.initial_std is None and self.initial_mean is not None:
            return [
                "initial_mean has no effect on a diffuse start. Set initial_std too, or "
                "neither."
            ]
        return []

    def _starts(self, values: Array) -> dict[str, Any]:
        sigma = np.sqrt(change_variance(values)[0] / 2)
        return {"sigma_state": sigma / _START_NOISE_RATIO, "sigma_obs": sigma}

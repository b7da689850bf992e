"""The standard test case of nonlinear filtering."""

from typing import Any, ClassVar

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Step
from sksignal._parameters.free import Domain
from sksignal._utils.typing import Array
from sksignal.distributions import Law, Normal
from sksignal.distributions._base import NON_NEGATIVE

#: Where the search starts. The equations fix the units, so the data have little to add.
_STARTS = {"sigma_state": 1.0, "sigma_obs": 1.5}


class NonlinearGrowth(StateSpaceModel):
    """The nonlinear growth model, in which the observations hide the sign of the state.

    This is equation 16 of Moussa, Blasques and Koopman (2025), with ``t`` counted from
    0 and a standard normal first state::

        x[t] = x[t-1] / 2 + 25 x[t-1] / (1 + x[t-1]**2) + 8 cos(1.2 (t + 1))
               + sigma_state * N(0, 1)
        y[t] = x[t]**2 / 20 + sigma_obs * N(0, 1)

    Parameters
    ----------
    sigma_state : float, default=sqrt(0.1)
        The standard deviation of the state's noise. Estimated if None.
    sigma_obs : float, default=1.0
        The standard deviation of the observation noise. Estimated if None.

    See Also
    --------
    sksignal.ParticleFilter : Follows both signs of the state.
    sksignal.XMCSmoother : Draws whole paths, from each of the modes.

    References
    ----------
    Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian
    state estimation".

    Kitagawa (1996), "Monte Carlo filter and smoother for non-Gaussian nonlinear state
    space models".

    Moussa, Blasques and Koopman (2025), "Extremum Monte Carlo filters: signal
    extraction via simulation and regression".

    Examples
    --------
    >>> from sksignal.models import NonlinearGrowth
    >>> NonlinearGrowth().simulate(n_steps=100, n_paths=3, random_state=0).shape
    (3, 100, 1)
    """

    _domains: ClassVar[dict[str, Domain]] = {
        "sigma_state": NON_NEGATIVE,
        "sigma_obs": NON_NEGATIVE,
    }

    def __init__(self, sigma_state: Any = 0.1**0.5, sigma_obs: Any = 1.0) -> None:
        self.sigma_state = sigma_state
        self.sigma_obs = sigma_obs

    def initial(self) -> Law:
        return Normal(0.0, 1.0)

    def transition(self, x: Array, step: Step) -> Law:
        drift = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * (step.t + 1))
        return Normal(drift, self._value("sigma_state"))

    def observation(self, x: Array, step: Step) -> Law:
        return Normal(x**2 / 20, self._value("sigma_obs"))

    def _starts(self, values: Array) -> dict[str, Any]:
        return dict(_STARTS)

"""The neoclassical growth model, solved to second order."""

from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sksignal._core.model import StateSpaceModel
from sksignal._core.rows import Step
from sksignal._parameters.free import STATIONARY, Domain
from sksignal._utils.checks import check_real
from sksignal._utils.typing import Array
from sksignal.distributions import Law, MultivariateNormal, Normal
from sksignal.distributions._base import NON_NEGATIVE
from sksignal.models._linear import stationary_moments
from sksignal.models._moments import change_variance


class Quadratic(NamedTuple):
    """The function ``slopes @ x + (x @ hessian @ x + risk) / 2`` of two states."""

    slopes: Array
    hessian: Array
    risk: float

    def __call__(self, x: Array) -> Array:
        k, a = x.T
        (kk, ka), (_, aa) = self.hessian
        first, second = self.slopes
        return (
            k * (first + kk / 2 * k + ka * a)
            + a * (second + aa / 2 * a)
            + self.risk / 2
        )


@lru_cache(maxsize=16)
def solve(
    rho: float, sigma: float, beta: float, alpha: float, gamma: float, delta: float
) -> tuple[Quadratic, Quadratic]:
    """Return consumption and next period's capital, in log deviations.

    The perturbation of Schmitt-Grohe and Uribe (2004), "Solving dynamic general
    equilibrium models using a second-order approximation to the policy function", is
    carried out by hand for this model.
    """
    m = 1 - beta * (1 - delta)
    output = m / (alpha * beta)  # Per unit of capital, as is consumption.
    c = output - delta
    B = 1 + 1 / beta + c * m * (1 - alpha) / gamma
    hk = (B - np.sqrt(B**2 - 4 / beta)) / 2
    jk = (1 / beta - hk) / c
    w = gamma * jk + m * (1 - alpha)
    ja = (w * output - m * rho) / (w * c + gamma * (1 - rho))
    j, h = np.array([jk, ja]), np.array([hk, output - c * ja])
    T, z = np.array([h, [0, rho]]), np.array([alpha, 1])
    p = T.T @ [alpha - 1, 1]
    N = (
        output * np.outer(z, z)
        + np.diag([1 - delta, 0])
        - c * np.outer(j, j)
        - np.outer(h, h)
    )
    operator = (gamma + w * c) * np.eye(4) - gamma * np.kron(T.T, T.T)
    J = np.linalg.solve(
        operator, (w * N - m * (1 - m) * np.outer(p, p)).ravel()
    ).reshape(2, 2)
    risk = sigma**2 * (gamma * J[1, 1] - m * (1 - m) - (m - gamma * ja) ** 2) / (w * c)
    return Quadratic(j, J, risk), Quadratic(h, N - c * J, -c * risk)


class NeoclassicalGrowth(StateSpaceModel):
    """Capital and productivity, seen through noisy consumption.

    Section 4.2 of Kleppe and Skaug, "Bandwidth selection in pre-smoothed particle
    filters". All variables are log deviations from the steady state. The first state
    has the stationary law of the first-order solution. Capital has no noise of its
    own, so the transition has no density.

    Parameters
    ----------
    persistence, sigma_state : float, optional
        The autocorrelation of log productivity, and its innovations' deviation.
    sigma_obs : float, optional
        The deviation of the noise in consumption. Each of these is estimated if None.
    beta, alpha, gamma, delta : float, default=0.95, 0.3, 2.0, 0.5
        The discount factor, capital's share, risk aversion and depreciation.

    Examples
    --------
    >>> from sksignal.models import NeoclassicalGrowth
    >>> NeoclassicalGrowth(0.88, 0.1, 0.1).simulate(250, random_state=0).states.shape
    (1, 250, 2)
    """

    state_names = ("capital", "productivity")
    _domains: ClassVar[dict[str, Domain]] = {
        "persistence": STATIONARY,
        "sigma_state": NON_NEGATIVE,
        "sigma_obs": NON_NEGATIVE,
    }

    def __init__(
        self,
        persistence: Any = None,
        sigma_state: Any = None,
        sigma_obs: Any = None,
        beta: Any = 0.95,
        alpha: Any = 0.3,
        gamma: Any = 2.0,
        delta: Any = 0.5,
    ) -> None:
        self.persistence = persistence
        self.sigma_state = sigma_state
        self.sigma_obs = sigma_obs
        self.beta = beta
        self.alpha = alpha
        self.gamma = gamma
        self.delta = delta

    def _policies(self) -> tuple[Quadratic, Quadratic]:
        return solve(
            self.persistence,
            self.sigma_state,
            self.beta,
            self.alpha,
            self.gamma,
            self.delta,
        )

    def initial(self) -> Law:
        self._check_values()
        for name, high in {"beta": 1, "alpha": 1, "gamma": np.inf}.items():
            check_real(name, getattr(self, name), 0, high, closed=False)
        check_real("delta", self.delta, 0, 1)
        matrix = np.array([self._policies()[1].slopes, [0, self.persistence]])
        noise = np.diag([0, self.sigma_state**2])
        return MultivariateNormal(*stationary_moments(matrix, np.zeros(2), noise))

    def transition(self, x: Array, step: Step) -> Law:
        mean = np.column_stack([self._policies()[1](x), self.persistence * x[:, 1]])
        return Normal(mean, [0, self.sigma_state])

    def observation(self, x: Array, step: Step) -> Law:
        return Normal(self._policies()[0](x)[:, None], self.sigma_obs)

    def _starts(self, values: Array) -> dict[str, Any]:
        sigma = np.sqrt(change_variance(values)[0] / 3)
        return {"persistence": 0.7, "sigma_state": sigma, "sigma_obs": sigma}

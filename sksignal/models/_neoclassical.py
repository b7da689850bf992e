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
from sksignal.models._moments import equal_noise_variance
from sksignal.models._stationary import stationary_moments

#: The search starts from productivity that is persistent, but far from a unit root.
_START_PERSISTENCE = 0.7


class Quadratic(NamedTuple):
    """The function ``slopes @ x + (x @ hessian @ x + risk) / 2`` of two states."""

    slopes: Array
    hessian: Array
    risk: float

    def __call__(self, x: Array) -> Array:
        k, a = x.T
        (kk, ka), (_, aa) = self.hessian
        slope_k, slope_a = self.slopes
        terms_in_k = k * (slope_k + kk / 2 * k + ka * a)
        terms_in_a = a * (slope_a + aa / 2 * a)
        return terms_in_k + terms_in_a + self.risk / 2


@lru_cache(maxsize=16)
def solve(
    rho: float, sigma: float, beta: float, alpha: float, gamma: float, delta: float
) -> tuple[Quadratic, Quadratic]:
    """Return consumption and next period's capital, in log deviations.

    The perturbation of Schmitt-Grohe and Uribe (2004), "Solving dynamic general
    equilibrium models using a second-order approximation to the policy function", is
    worked out in closed form for the equations in ``NeoclassicalGrowth``. With the state
    ``x = (k, a)`` of capital and productivity, the two policies are::

        consumption  = j @ x + (x @ J @ x + risk) / 2
        next capital = h @ x + (x @ H @ x - c risk) / 2

    In the steady state, ``y`` and ``c`` are output and consumption per unit of capital,
    and ``m`` is the share of capital's marginal product in its gross return.
    """
    m = 1 - beta * (1 - delta)
    y = m / (alpha * beta)
    c = y - delta

    # First order. With the state's transition T = [h, (0, rho)], the resource
    # constraint and the Euler equation are
    #     h = (1 / beta, y) - c j
    #     gamma (T' j - j) = m T' (alpha - 1, 1)
    # Their terms in k give h_k**2 - root_sum h_k + 1 / beta = 0, whose smaller root is
    # the stable one. Their terms in a are then linear in j_a.
    root_sum = 1 + 1 / beta + c * m * (1 - alpha) / gamma
    h_k = (root_sum - np.sqrt(root_sum**2 - 4 / beta)) / 2
    j_k = (1 / beta - h_k) / c
    # How fast the right side of the Euler equation falls with next period's capital.
    w = gamma * j_k + m * (1 - alpha)
    j_a = (w * y - m * rho) / (w * c + gamma * (1 - rho))
    j = np.array([j_k, j_a])
    h = np.array([h_k, y - c * j_a])
    T = np.array([h, [0, rho]])

    # Second order. With the slopes z of log output, and p of the log of next period's
    # marginal product, the same two equations are linear in the Hessians:
    #     H = N - c J,   where N = y z z' + diag(1 - delta, 0) - c j j' - h h'
    #     (gamma + w c) J - gamma T' J T = w N - m (1 - m) p p'
    z = np.array([alpha, 1])
    p = T.T @ [alpha - 1, 1]
    N = y * np.outer(z, z) + np.diag([1 - delta, 0])
    N = N - c * np.outer(j, j) - np.outer(h, h)
    operator = (gamma + w * c) * np.eye(4) - gamma * np.kron(T.T, T.T)
    right_side = w * N - m * (1 - m) * np.outer(p, p)
    J = np.linalg.solve(operator, right_side.ravel()).reshape(2, 2)
    H = N - c * J

    # The variance of the shock adds a constant, from the expectation in Euler's equation.
    curvature = gamma * J[1, 1] - m * (1 - m) - (m - gamma * j_a) ** 2
    risk = sigma**2 * curvature / (w * c)
    return Quadratic(j, J, risk), Quadratic(h, H, -c * risk)


class NeoclassicalGrowth(StateSpaceModel):
    """Capital and productivity, seen through noisy consumption.

    This is the model of Kleppe and Skaug (2016, section 4.2). Consumption ``C``, capital
    ``K`` and productivity ``A`` obey, with a prime for the next period::

        C**-gamma = beta E[C'**-gamma (alpha A' K'**(alpha - 1) + 1 - delta)]
        K' = A K**alpha + (1 - delta) K - C
        log A' = persistence * log A + sigma_state * N(0, 1)
        y = log(C / steady C) + sigma_obs * N(0, 1)

    These are solved to second order, and all variables are log deviations from the
    steady state. The first state has the stationary law of the first-order solution.
    Capital has no noise of its own, so the transition has no density.

    Parameters
    ----------
    persistence, sigma_state : float, optional
        The autocorrelation of log productivity, and the standard deviation of its
        innovations. Each is estimated if None.
    sigma_obs : float, optional
        The standard deviation of the noise in consumption. Estimated if None.
    beta : float, default=0.95
        The discount factor, strictly between 0 and 1.
    alpha : float, default=0.3
        Capital's share of output, strictly between 0 and 1.
    gamma : float, default=2.0
        The coefficient of relative risk aversion, which is positive.
    delta : float, default=0.5
        The rate of depreciation, between 0 and 1.

    See Also
    --------
    LinearGaussian : For a model that is solved to first order.
    sksignal.PresmoothedParticleFilter : A filter made for small observation noise.

    References
    ----------
    Schmitt-Grohe and Uribe (2004), "Solving dynamic general equilibrium models using a
    second-order approximation to the policy function".

    Kleppe and Skaug (2016), "Bandwidth selection in pre-smoothed particle filters".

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
        check_real("beta", self.beta, 0, 1, closed=False)
        check_real("alpha", self.alpha, 0, 1, closed=False)
        check_real("gamma", self.gamma, 0, np.inf, closed=False)
        check_real("delta", self.delta, 0, 1)
        _, capital = self._policies()
        matrix = np.array([capital.slopes, [0, self.persistence]])
        noise = np.diag([0, self.sigma_state**2])
        return MultivariateNormal(*stationary_moments(matrix, np.zeros(2), noise))

    def transition(self, x: Array, step: Step) -> Law:
        _, capital = self._policies()
        mean = np.column_stack([capital(x), self.persistence * x[:, 1]])
        return Normal(mean, [0, self.sigma_state])

    def observation(self, x: Array, step: Step) -> Law:
        consumption, _ = self._policies()
        return Normal(consumption(x)[:, None], self.sigma_obs)

    def _starts(self, values: Array) -> dict[str, Any]:
        sigma = np.sqrt(equal_noise_variance(values)[0])
        return {
            "persistence": _START_PERSISTENCE,
            "sigma_state": sigma,
            "sigma_obs": sigma,
        }

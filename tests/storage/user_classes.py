"""What a user might have written. The stored files name these, so never rename one."""

import numpy as np

from sksignal import Paths, StateSpaceModel
from sksignal.distributions import Diffuse, Law, LinearNormal, Normal
from sksignal.families import Family
from sksignal.learners import Density, Learner


class Invariant(StateSpaceModel):
    state_names = ("signal",)

    def __init__(self, persistence=0.7):
        self.persistence = persistence

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(self.persistence * x, 0.7)

    def observation(self, x, step):
        return Normal(x + 0.3 * np.tanh(x), 0.8)


class Varying(Invariant):
    def transition(self, x, step):
        return Normal(self.persistence * x + 0.5 * np.cos(step.t), 0.7)


class Pair(StateSpaceModel):
    """Two states, seen in ``n_columns`` columns; XMC screens more than six."""

    state_names = ("first", "second")

    def __init__(self, n_columns=2):
        self.n_columns = n_columns

    def initial(self):
        return Normal(np.zeros(2), 1.0)

    def transition(self, x, step):
        return Normal(x * [0.7, 0.4], 0.7)

    def observation(self, x, step):
        return Normal(x[:, np.arange(self.n_columns) % 2], 1.0)


class DiffuseWalk(StateSpaceModel):
    def initial(self):
        return Diffuse()

    def transition(self, x, step):
        return LinearNormal(x, [[1.0]], [0.5])

    def observation(self, x, step):
        return LinearNormal(x, [[1.0]], [1.0])


class OnlySimulates(StateSpaceModel):
    def simulate(self, n_steps, n_paths=1, random_state=None, *, exog=None, index=None):
        rng = np.random.default_rng(random_state)
        shocks = rng.normal(size=(n_paths, n_steps + 1))
        states = 0.7 * (shocks[:, 1:] + shocks[:, :-1])
        return Paths(states, rng.normal(states, 0.8), model=self)


class StartsFrom(Invariant):
    """A model whose parameter is a law."""

    def __init__(self, start, persistence=0.7):
        self.start = start
        self.persistence = persistence

    def initial(self):
        return self.start


class LogisticLaw(Law):
    def __init__(self, loc=0.0):
        self.loc = loc

    def sample(self, rng, n):
        return rng.logistic(self.loc, size=(n, 1))

    def logpdf(self, value):
        z = np.ravel(value) - self.loc
        return -z - 2 * np.logaddexp(0, -z)


class DuckLaw:
    """A law by its methods alone."""

    def sample(self, rng, n):
        return rng.normal(size=(n, 1))

    def logpdf(self, value):
        return -0.5 * (np.ravel(value) ** 2 + np.log(2 * np.pi))


class Gumbel(Family):
    def __init__(self, scale=1.0):
        self.scale = scale

    def log_density(self, y, x):
        z = (x - y) / self.scale
        return z - np.exp(z) - np.log(self.scale)

    def sample(self, rng, x):
        return rng.gumbel(x, self.scale)


def with_constant(X):
    return np.column_stack([np.ones(len(X)), np.nan_to_num(X)]).astype(float)


class LeastSquares(Learner):
    def fit(self, X, y, X_val=None, y_val=None):
        self.slopes_ = np.linalg.lstsq(with_constant(X), y)[0]
        return self

    def predict(self, X):
        return with_constant(X) @ self.slopes_


class GaussianDensity(Density):
    def fit(self, X, y, X_val=None, y_val=None):
        self.slopes_ = np.linalg.lstsq(with_constant(X), y)[0]
        self.std_ = (y - with_constant(X) @ self.slopes_).std(axis=0)
        return self

    def sample(self, rng, X):
        return rng.normal(with_constant(X) @ self.slopes_, self.std_)

    def logpdf(self, X, y):
        z = (y - with_constant(X) @ self.slopes_) / self.std_
        return -(z**2 / 2 + np.log(self.std_ * np.sqrt(2 * np.pi))).sum(axis=1)


def logistic_density(y, x):
    return x - y - 2 * np.logaddexp(0, x - y)


def proposal(x, y, step):
    return Normal(0.4 * x + 0.3 * y, 0.7)


def exponential_of_states(paths):
    return np.exp(paths.states / 2)


def draw_uniform(rng, n):
    return rng.uniform(-1, 1, size=(n, 1))

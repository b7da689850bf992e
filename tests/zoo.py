"""Models unlike the built-in ones, on which no method was tuned."""

import numpy as np
import pandas as pd

from sksignal import Paths, StateSpaceModel
from sksignal.distributions import Independent, LinearNormal, Normal, Poisson, StudentT


class Population(StateSpaceModel):
    def __init__(self, growth=0.1, noise=0.05):
        self.growth = growth
        self.noise = noise

    def initial(self):
        return Normal(3.0, 0.5)

    def transition(self, x, step):
        return Normal(x + self.growth * (1 - np.exp(x) / 50), self.noise)

    def observation(self, x, step):
        return Poisson(np.exp(x))


class Lorenz(StateSpaceModel):
    """Three chaotic states, of which the first is seen."""

    def initial(self):
        return Normal([0.0, 0.0, 25.0], 5.0)

    def transition(self, x, step):
        for _ in range(5):
            a, b, c = x.T
            x = x + 0.01 * np.column_stack(
                [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]
            )
        return Normal(x, 0.5)

    def observation(self, x, step):
        return Normal(x[:, 0], 2.0)


class PredatorPrey(StateSpaceModel):
    """Two log populations that cycle, both counted."""

    def initial(self):
        return Normal([0.0, 0.0], 0.5)

    def transition(self, x, step):
        prey, predator = np.exp(x).T
        change = np.column_stack(
            [0.4 * (1 - predator) + 0.25 * (1 - prey), 0.3 * (prey - 1)]
        )
        return Normal(x + change, 0.12)

    def observation(self, x, step):
        return Poisson([6.0, 2.0] * np.exp(x))


class Outliers(StateSpaceModel):
    """A level that wanders, with a damped slope, under heavy-tailed noise."""

    def initial(self):
        return Normal(0.0, [5.0, 0.3])

    def transition(self, x, step):
        return LinearNormal(x, [[1, 1], [0, 0.8]], [0.1, 0.04])

    def observation(self, x, step):
        return StudentT(2.5, x[:, 0], 1.0)


class Factors(StateSpaceModel):
    """Two means and their two log variances."""

    def initial(self):
        return Normal(np.zeros(4), 1.0)

    def transition(self, x, step):
        return LinearNormal(x, np.diag([0.8, 0.9, 0.9, 0.95]), [0.36, 0.19, 0.19, 0.1])

    def observation(self, x, step):
        return Normal(x[:, :2] @ [[1, 0.5], [0, 1]], np.exp(x[:, 2:] / 2))


class Ring(StateSpaceModel):
    """Five coupled states, seen through two noisy sensors and a count."""

    def initial(self):
        return Normal(np.zeros(5), 1.0)

    def transition(self, x, step):
        return Normal(
            0.6 * x + 0.8 * np.tanh(np.roll(x, 1, axis=1)) * [-1, 1, 1, 1, 1], 0.4
        )

    def observation(self, x, step):
        sensors = np.column_stack([x[:, 0], np.abs(x[:, 2])])
        return Independent(Normal(sensors, 0.6), Poisson(np.exp(0.7 * x[:, [3]])))


class SmoothTrend(StateSpaceModel):
    """A level that is not Markov on its own: its changes follow a random walk."""

    def __init__(self, sigma_state=1.276, sigma_obs=137.741, spread=3000.0):
        self.sigma_state = sigma_state
        self.sigma_obs = sigma_obs
        self.spread = spread

    def simulate(self, n_steps, n_paths=1, random_state=None, *, exog=None, index=None):
        rng = np.random.default_rng(random_state)
        shocks = rng.normal(0, self.sigma_state, (n_paths, n_steps))
        shocks[:, 0] = rng.normal(0, self.spread, n_paths)
        slope = shocks.cumsum(axis=1)
        level = rng.normal(0, self.spread, (n_paths, 1)) + slope.cumsum(axis=1) - slope
        return Paths(level, rng.normal(level, self.sigma_obs), model=self)


def bootstrap_means(model, y, n, rng):
    """Filter by the plainest particle method, from the model's public laws alone."""
    x, means = model.initial().sample(rng, n), []
    for t, row in enumerate(y):
        x = model.transition(x, None).sample(rng, n) if t else x
        law = model.observation(x, None)
        log_weights = (law if law._dim == len(row) else law._per_row(n)).logpdf(row)
        weights = np.exp(log_weights - log_weights.max())
        means.append(weights @ x / weights.sum())
        edges = np.cumsum(weights) / weights.sum()
        x = x[np.searchsorted(edges, (np.arange(n) + rng.random()) / n).clip(max=n - 1)]
    return np.array(means)


class Tanks(StateSpaceModel):
    """Two tanks in a row, with an inflow, seen at uneven times through a saturating gauge."""

    exog_names = ("inflow",)
    time_unit = 1.0

    def initial(self):
        return Normal([2.0, 2.0], 0.5)

    def transition(self, x, step):
        for _ in range(3):
            upper, lower = np.sqrt(x.clip(0)).T
            flows = [0.5 * (step.exog[0] - upper), 0.5 * upper - 0.45 * lower]
            x = x + step.dt / 3 * np.column_stack(flows)
        return Normal(x, 0.15 * np.sqrt(step.dt))

    def observation(self, x, step):
        return Normal(np.tanh(x[:, 1] / 3), 0.04)

    @staticmethod
    def inputs(n, rng):
        """Return an inflow that is held for five rows, on random times."""
        times = rng.gamma(2, 0.5, n).clip(0.05, 3).cumsum()
        return pd.DataFrame({"inflow": rng.uniform(0, 3, n).repeat(5)[:n]}, index=times)


class RangeAndBearing(StateSpaceModel):
    """A target at a nearly constant velocity in the plane."""

    def initial(self):
        return Normal([100.0, 0.0, 20.0, -1.0], [3.0, 0.3, 3.0, 0.3])

    def transition(self, x, step):
        moves = np.kron(np.eye(2), [[1, 1], [0, 1]])
        noise = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
        return LinearNormal(x, moves, 0.05**2 * noise)

    def observation(self, x, step):
        east, north = x[:, 0], x[:, 2]
        polar = [np.hypot(east, north), 50 * np.arctan2(north, east)]
        return Normal(np.column_stack(polar), 1.0)


class Lorenz96(StateSpaceModel):
    """Ten chaotic states in a ring, of which every second is seen."""

    def initial(self):
        return Normal(np.full(10, 2.5), 3.0)

    def transition(self, x, step):
        for _ in range(5):
            drift = (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8
            x = (x + 0.01 * drift).clip(-20, 20)
        return Normal(x, 0.3)

    def observation(self, x, step):
        return Normal(x[:, ::2], 1.5)


class Contagion(StateSpaceModel):
    """Counts whose rate is a hidden background, plus a share of the last count."""

    n_lags = 1

    def initial(self):
        return Normal(1.0, 0.6)

    def transition(self, x, step):
        return Normal(0.1 + 0.9 * x, 0.25)

    def observation(self, x, step):
        return Poisson(np.exp(x) + 0.4 * step.past())

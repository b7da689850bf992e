"""Models with angles, and a chaotic one with many states."""

import numpy as np

from sksignal import StateSpaceModel
from sksignal.distributions import Independent, LinearNormal, Normal, WrappedNormal


class Radar(StateSpaceModel):
    """A target that drifts south, to the west of a radar, whose bearing crosses pi."""

    def __init__(self, east=-80.0, manoeuvre=0.05):
        self.east, self.manoeuvre = east, manoeuvre

    def initial(self):
        return Normal([self.east, 0.0, 15.0, -1.0], [3.0, 0.2, 3.0, 0.2])

    def transition(self, x, step):
        moves = np.kron(np.eye(2), [[1, 1], [0, 1]])
        noise = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
        return LinearNormal(x, moves, self.manoeuvre**2 * noise)

    def observation(self, x, step):
        east, north = x[:, [0]], x[:, [2]]
        return Independent(
            Normal(np.hypot(east, north), 1.0),
            WrappedNormal(np.arctan2(north, east), 0.02),
        )


class Heading(StateSpaceModel):
    """An angle that turns steadily, seen through a compass."""

    def __init__(self, law=WrappedNormal):
        self.law = law

    def initial(self):
        return self.law(2.5, 0.3)

    def transition(self, x, step):
        return self.law(x + 0.15, 0.2)

    def observation(self, x, step):
        return self.law(x, 0.4)


def on_the_line(y):
    """Return the model and the series under which ``Heading`` is linear and Gaussian."""

    def law(mean, std):
        if np.ndim(mean) == 0:
            return Normal(mean, std)
        return LinearNormal(mean, 1.0, std**2)

    class Unwrapped(Heading):
        def transition(self, x, step):
            return LinearNormal(x, 1.0, 0.2**2, offset=0.15)

    seen = ~np.isnan(y[:, 0])
    line = np.full(len(y), np.nan)
    line[seen] = np.unwrap(np.append(2.5, y[seen, 0]))[1:]
    return Unwrapped(law), line


class Lorenz96(StateSpaceModel):
    """Chaotic states in a ring, moved by a Runge-Kutta step of 0.05 under forcing 8."""

    def __init__(self, n_states=40, noise=0.0, stride=1):
        self.n_states, self.noise, self.stride = n_states, noise, stride

    def flow(self, x):
        def slope(x):
            return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8

        first = slope(x)
        second = slope(x + 0.025 * first)
        third = slope(x + 0.025 * second)
        return x + 0.05 / 6 * (first + 2 * second + 2 * third + slope(x + 0.05 * third))

    def initial(self):
        return Normal(np.full(self.n_states, 2.3), 3.6)

    def transition(self, x, step):
        return Normal(self.flow(x), self.noise)

    def observation(self, x, step):
        return Normal(x[:, :: self.stride], 1.0)

    def taper(self, radius):
        """Return a Gaussian taper of the distances around the ring, cut at three radii."""
        places = np.arange(self.n_states)
        apart = np.abs(places[:, None] - places[:: self.stride])
        apart = np.minimum(apart, self.n_states - apart) / radius
        return np.exp(-(apart**2) / 2) * (apart <= 3)

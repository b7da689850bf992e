"""The extended and unscented filters, against filterpy's on range and bearing."""

from functools import partial

import numpy as np

from examples.benchmarks.measure import fastest, side_by_side
from sksignal import ExtendedKalmanFilter, StateSpaceModel, UnscentedKalmanFilter
from sksignal.distributions import (
    Independent,
    LinearNormal,
    MultivariateNormal,
    Normal,
    WrappedNormal,
)

MOVES = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
MANOEUVRES = 0.05**2 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
FIRST_MEAN = np.array([-80.0, -0.5, 15.0, -1.0])
FIRST_STD = np.array([3.0, 0.2, 3.0, 0.2])
NOISE = np.array([1.0, 0.02])
SIGMA_POINTS = {"alpha": 0.5, "beta": 2.0, "kappa": -1.0}


class Radar(StateSpaceModel):
    """A position and a velocity on each of two axes, seen by range and bearing."""

    def initial(self):
        return Normal(FIRST_MEAN, FIRST_STD)

    def transition(self, x, step):
        return LinearNormal(x, MOVES, MANOEUVRES)

    def observation(self, x, step):
        east, north = x[:, :1], x[:, 2:3]
        return Independent(
            Normal(np.hypot(east, north), NOISE[0]),
            WrappedNormal(np.arctan2(north, east), NOISE[1]),
        )


class UndeclaredRadar(Radar):
    """The same, with a transition that is not known to be linear."""

    def transition(self, x, step):
        return MultivariateNormal(x @ MOVES.T, MANOEUVRES)


def _seen(x):
    return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])


def _jacobian(x):
    r = np.hypot(x[0], x[2])
    return np.array([[x[0] / r, 0, x[2] / r, 0], [-x[2] / r**2, 0, x[0] / r**2, 0]])


def _difference(a, b):
    difference = a - b
    difference[1] = (difference[1] + np.pi) % (2 * np.pi) - np.pi
    return difference


def _average(images, weights):
    offsets = images - images[0]
    offsets[:, 1] = (offsets[:, 1] + np.pi) % (2 * np.pi) - np.pi
    return images[0] + weights @ offsets


def _run(peer, y, update):
    peer.x, peer.P = FIRST_MEAN.copy(), np.diag(FIRST_STD**2)
    peer.Q, peer.R = MANOEUVRES, np.diag(NOISE**2)
    means, covs = np.empty((len(y), 4)), np.empty((len(y), 4, 4))
    for t, row in enumerate(y):
        if t:
            peer.predict()
        update(row)
        means[t], covs[t] = peer.x, peer.P
    return means, covs


def filterpy_unscented(y):
    """Return filterpy's means and covariances."""
    from filterpy import kalman

    points = kalman.MerweScaledSigmaPoints(4, **SIGMA_POINTS)
    peer = kalman.UnscentedKalmanFilter(
        4,
        2,
        1.0,
        hx=_seen,
        fx=lambda x, dt: MOVES @ x,
        points=points,
        z_mean_fn=_average,
        residual_z=_difference,
    )
    peer.sigmas_f = points.sigma_points(FIRST_MEAN, np.diag(FIRST_STD**2))
    return _run(peer, y, peer.update)


def filterpy_extended(y):
    """Return filterpy's means and covariances, from derivatives written by hand."""
    from filterpy import kalman

    peer = kalman.ExtendedKalmanFilter(4, 2)
    peer.F = MOVES
    return _run(
        peer, y, lambda row: peer.update(row, _jacobian, _seen, residual=_difference)
    )


def speed(quick):
    """Four states: the time of a row, and the largest gap in filtered deviations."""
    try:
        import filterpy  # noqa: F401
    except ImportError:
        yield "filterpy is not installed"
        return
    n = 20 if quick else 2000
    y = Radar().simulate(n, random_state=0).observations[0]
    unscented = UnscentedKalmanFilter(**SIGMA_POINTS)
    for name, estimator, model, peer in [
        ("unscented", unscented, Radar(), filterpy_unscented),
        (
            "unscented, both laws called",
            unscented,
            UndeclaredRadar(),
            filterpy_unscented,
        ),
        ("extended", ExtendedKalmanFilter(), Radar(), filterpy_extended),
    ]:
        fitted = estimator.fit(model)
        ours, theirs = side_by_side(partial(fitted.transform, y), partial(peer, y))
        posterior = fitted.infer(y)
        gap = np.abs((posterior.mean - peer(y)[0]) / posterior.std).max(axis=None)
        yield (
            f"{name}: fit {1e3 * fastest(estimator.fit, model):.1f} ms, then "
            f"{1e6 * ours / n:.0f} us a row, filterpy {1e6 * theirs / n:.0f}, "
            f"ratio {theirs / ours:.1f}; gap {gap:.1e}"
        )


STUDIES = [speed]

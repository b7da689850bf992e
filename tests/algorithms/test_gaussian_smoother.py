"""The smoother's redrawn lines, against posteriors that are found another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import sksignal as sk
from sksignal import distributions as d
from sksignal._algorithms.gaussian.smoothing import GaussianSmoother
from sksignal.models import LatentAR
from tests import zoo

SPEEDS = np.array([3.0, 3.0, 3.5, 5.0, 7.0, 5.0, 4.0, 4.0])
# They cross the cut of the circle.
HEADINGS = np.array([2.6, 2.8, 3.0, 3.3, 3.5, 3.4, 3.8, 3.8])


def positions(start, speeds, headings):
    moves = speeds[:, None] * np.column_stack([np.cos(headings), np.sin(headings)])
    return start + moves.cumsum(axis=0) - moves


TRACK = positions(0.0, SPEEDS, HEADINGS)


class Vehicle(sk.StateSpaceModel):
    """Its position follows exactly from its speed and its heading."""

    def __init__(self, unit=1.0):
        self.unit = unit

    def initial(self):
        return d.Independent(
            d.Normal([0, 0, 3 * self.unit], self.unit), d.WrappedNormal(2.6, 0.4)
        )

    def transition(self, x, step):
        speed, heading = x[:, [2]], x[:, [3]]
        return d.Independent(
            d.Constant(
                x[:, :2] + speed * np.hstack([np.cos(heading), np.sin(heading)])
            ),
            d.Normal(speed, 0.6 * self.unit),
            d.WrappedNormal(heading, 0.4),
        )

    def observation(self, x, step):
        return d.Normal(x[:, :2], 0.1 * self.unit)


def laplace_speeds():
    """Return the mode and the deviations of the speeds, by least squares on the path."""

    def residuals(z):
        start, speeds, headings = np.split(z, [2, 2 + len(TRACK)])
        errors = (positions(start, speeds, headings) - TRACK).ravel() / 0.1
        first = [*start, speeds[0] - 3, (headings[0] - 2.6) / 0.4]
        return np.r_[errors, first, np.diff(speeds) / 0.6, np.diff(headings) / 0.4]

    fit = least_squares(residuals, np.r_[0, 0, SPEEDS, HEADINGS])
    std = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    return fit.x[2 : 2 + len(TRACK)], std[2 : 2 + len(TRACK)]


def test_a_speed_that_only_positions_show_has_its_posterior():
    mode, std = laplace_speeds()
    smoother = sk.UnscentedKalmanSmoother().fit(Vehicle())
    found = smoother.infer(TRACK)
    assert (np.abs(found.mean.values[:, 2] - mode) < 0.1 * std).all()
    assert_allclose(found.std.values[:, 2], std, rtol=0.05)
    speeds = smoother.sample(TRACK, 4000, 0)[:, :, 2]
    assert (np.abs(speeds.mean(axis=0) - mode) < 0.15 * std).all()
    assert_allclose(speeds.std(axis=0), std, rtol=0.07)
    filtered = sk.UnscentedKalmanFilter().fit(Vehicle()).infer(TRACK)
    assert found.log_likelihood == pytest.approx(filtered.log_likelihood)


def test_exact_positions_give_the_exact_speed():
    class Surveyed(Vehicle):
        def observation(self, x, step):
            return d.Constant(x[:, :2])

    found = sk.UnscentedKalmanSmoother().fit(Surveyed()).transform(TRACK)
    assert_allclose(found[:, 2], SPEEDS, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_redrawn_lines_do_not_depend_on_units(unit):
    expected = sk.UnscentedKalmanSmoother().fit(Vehicle()).transform(TRACK)
    found = sk.UnscentedKalmanSmoother().fit(Vehicle(unit)).transform(TRACK * unit)
    assert_allclose(found / [unit, unit, unit, 1], expected, atol=1e-6)


def test_passes_that_do_not_settle_leave_the_first_and_a_warning():
    mode, std = laplace_speeds()
    textbook, cut_short = (
        sk.UnscentedKalmanSmoother(max_steps=n).fit(Vehicle()) for n in (1, 3)
    )
    with pytest.warns(UserWarning, match="did not settle.*Raise max_steps from 1"):
        first = textbook.transform(TRACK)
    assert (np.abs(first[:, 2] - mode) > 3 * std).any()
    with pytest.warns(UserWarning, match="Raise max_steps from 3"):
        assert_allclose(cut_short.transform(TRACK), first)
    with pytest.warns(UserWarning, match="Raise max_steps"):
        textbook.sample(TRACK, 2)


class Damped(sk.StateSpaceModel):
    """A level that is driven by a hidden shock, with its persistence as a state."""

    def __init__(self, mean, std):
        self.mean = mean
        self.std = std

    def initial(self):
        return d.Independent(d.Normal([0.0, 0.0]), d.Normal(self.mean, self.std))

    def transition(self, x, step):
        level, shock, persistence = np.hsplit(x, 3)
        return d.Independent(
            d.Constant(persistence * level + shock),
            d.Normal(0 * shock),
            d.Constant(persistence),
        )

    def observation(self, x, step):
        return d.Normal(x[:, :1])


def test_a_coefficient_carried_as_a_state_is_not_biased():
    n = 80
    y = Damped(0.5, 1e-6).simulate(n, random_state=0).observations[0, :, 0]
    grid = np.linspace(-0.3, 1.0, 40)
    logs = -0.5 * ((grid - 0.5) / 0.2) ** 2
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    for j, persistence in enumerate(grid):
        loadings = np.tril(persistence ** np.abs(lags))
        cov = loadings @ loadings.T + np.eye(n)
        logs[j] -= 0.5 * (np.linalg.slogdet(cov)[1] + y @ np.linalg.solve(cov, y))
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = sk.UnscentedKalmanSmoother().fit(Damped(0.5, 0.2)).infer(y)
    assert found.mean.values[0, 2] == pytest.approx(mean, abs=0.3 * std)
    assert found.std.values[0, 2] == pytest.approx(std, rel=0.25)


@pytest.mark.parametrize("max_steps", [1, 50])
@pytest.mark.parametrize(
    ("model", "n_passes"),
    [
        (LatentAR("poisson", mean=4.0, persistence=0.9, sigma=0.02), 1),
        (zoo.Population(), 2),
    ],
    ids=["linear", "nearly linear"],
)
def test_lines_that_hold_are_not_iterated(monkeypatch, model, n_passes, max_steps):
    y = model.simulate(20, random_state=0).observations[0]
    smoother = sk.UnscentedKalmanSmoother(max_steps=max_steps).fit(model)
    passes, smooth = [], GaussianSmoother._smooth

    def counted(*args):
        passes.append(args)
        return smooth(*args)

    monkeypatch.setattr(GaussianSmoother, "_smooth", counted)
    smoother.transform(y)
    assert len(passes) == n_passes

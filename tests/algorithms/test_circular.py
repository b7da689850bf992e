"""Angles, as states and as observations, in every method that takes them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sksignal as sk
from sksignal._utils.angles import wrap
from sksignal.distributions import (
    Diffuse,
    Independent,
    Mixture,
    Normal,
    Uniform,
    VonMises,
    WrappedNormal,
)
from tests.oracles import rms
from tests.tracking import Heading, Radar, on_the_line

Y = Heading().simulate(60, random_state=1).observations[0]
Y[[4, 20, 21]] = np.nan
LINE_MODEL, LINE = on_the_line(Y)
FILTERS = [
    sk.ParticleFilter(random_state=0),
    sk.ParticleFilter(proposal="auxiliary", random_state=0),
    sk.PresmoothedParticleFilter(random_state=0),
    sk.EnsembleKalmanFilter(random_state=0),
    sk.ExtendedKalmanFilter(),
    sk.UnscentedKalmanFilter(),
]
SMOOTHERS = [sk.ParticleSmoother(random_state=0), sk.UnscentedKalmanSmoother()]


def assert_same_on_the_circle(found, exact, atol):
    assert np.abs(found.mean.values).max() <= np.pi
    assert_allclose(wrap(found.mean.values - exact.mean.values), 0, atol=atol)
    assert_allclose(found.std, exact.std, atol=atol)
    assert_allclose(
        found.quantile(0.9) - found.mean.values,
        exact.quantile(0.9) - exact.mean.values,
        atol=2 * atol,
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", FILTERS + SMOOTHERS, ids=repr)
def test_a_heading_is_estimated_as_on_the_line(estimator):
    kalman = sk.KalmanFilter() if estimator in FILTERS else sk.KalmanSmoother()
    kalman.fit(LINE_MODEL)
    fitted = estimator.fit(Heading())
    for of in ("states", "observations"):
        assert_same_on_the_circle(fitted.infer(Y, of), kalman.infer(LINE, of), 0.04)
    for found, exact in zip(
        fitted.forecast(Y, 9), kalman.forecast(LINE, 9), strict=True
    ):
        assert_same_on_the_circle(found, exact, 0.04)
    assert fitted.score(Y) == pytest.approx(kalman.score(LINE), abs=0.01)
    assert np.abs(fitted.forecast(Y, 30).sample(50, 0)).max() <= np.pi


@pytest.mark.slow
@pytest.mark.parametrize("estimator", FILTERS, ids=repr)
def test_innovations_are_wrapped_and_data_may_lie_on_any_turn(estimator):
    fitted = type(estimator)(**estimator.get_params() | {"output": "innovations"})
    if hasattr(fitted, "n_particles"):
        # An innovation errs by its size, up to three, times the error of its spread.
        fitted.set_params(n_particles=40_000)
    fitted.fit(Heading())
    kalman = sk.KalmanFilter(output="innovations").fit(LINE_MODEL)
    turned = Y % (2 * np.pi)
    assert_allclose(fitted.transform(turned), kalman.transform(LINE), atol=0.1)
    assert_allclose(
        sk.check_residuals(fitted, turned).values,
        sk.check_residuals(kalman, LINE).values,
        atol=0.25,
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", FILTERS[2:], ids=repr)
def test_a_gaussian_update_stands_in_for_von_mises_noise(estimator):
    model = Heading(lambda loc, scale: VonMises(loc, scale**-2))
    exact = sk.ParticleFilter(random_state=1).fit(model).infer(Y)
    assert_same_on_the_circle(estimator.fit(model).infer(Y), exact, 0.06)


@pytest.mark.parametrize("width", [0.7, 1.0, 5.0])
@pytest.mark.parametrize(
    "kind", [sk.EnsembleKalmanFilter, sk.PresmoothedParticleFilter]
)
def test_a_sharp_reading_finds_a_widely_spread_angle(kind, width):
    class Wide(Heading):
        def initial(self):
            return WrappedNormal(0.0, width)

        def observation(self, x, step):
            return WrappedNormal(x, 0.1)

    found = kind(random_state=0).fit(Wide()).infer([1.8])
    exact = (
        sk.ParticleFilter(n_particles=200_000, random_state=0).fit(Wide()).infer([1.8])
    )
    assert_same_on_the_circle(found, exact, 0.03)


def test_a_gaussian_filter_warns_of_an_unknown_heading():
    class Unknown(Heading):
        def initial(self):
            return VonMises(0.0, 0.0)

        def observation(self, x, step):
            return WrappedNormal(x, 3.0)

    with pytest.warns(UserWarning, match="so uncertain.*ParticleFilter"):
        sk.UnscentedKalmanFilter().fit(Unknown()).transform([1.0])


@pytest.mark.filterwarnings("ignore:.*too far from Gaussian")
def test_uniform_clutter_is_the_same_however_it_is_written():
    def cluttered(clutter):
        class Cluttered(Heading):
            def observation(self, x, step):
                return Mixture([0.95, 0.05], [WrappedNormal(x, 0.1), clutter])

        return sk.UnscentedKalmanFilter().fit(Cluttered()).infer(Y[:12]).std

    assert_allclose(cluttered(VonMises(0.0, 0.0)), cluttered(Uniform(-np.pi, np.pi)))


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_a_diffuse_track_starts_at_the_first_reading_in_any_units(unit):
    class Unseen(Radar):
        def initial(self):
            return Diffuse(4)

        def observation(self, x, step):
            east, north = x[:, [0]], x[:, [2]]
            bearing = WrappedNormal(np.arctan2(north, east), 0.02)
            return Independent(Normal(np.hypot(east, north), unit), bearing)

    y = Radar().simulate(10, random_state=0).observations[0] * [unit, 1]
    model = Unseen(manoeuvre=0.05 * unit)
    exact = sk.UnscentedKalmanFilter().fit(model).infer(y)
    with pytest.warns(UserWarning, match="does not show.*UnscentedKalmanFilter"):
        found = sk.EnsembleKalmanFilter(random_state=0).fit(model).transform(y)
    assert_allclose(found[0, ::2] / unit, exact.mean.values[0, ::2] / unit, atol=0.2)
    assert_allclose(found[0, 1::2] / unit, 0, atol=2)


@pytest.fixture(scope="module")
def crossing():
    path = Radar().simulate(30, random_state=0)
    y, x = path.observations[0], path.states[0]
    assert y[0, 1] > 2.5 > -2.5 > y[-1, 1]
    return (
        y,
        x,
        sk.ParticleFilter(n_particles=50_000, random_state=1).fit(Radar()).infer(y),
    )


@pytest.mark.parametrize("estimator", FILTERS[2:], ids=repr)
def test_a_bearing_crosses_pi(estimator, crossing):
    y, x, exact = crossing
    found = estimator.fit(Radar()).infer(y)
    assert rms(found.mean.values, x) < 1.1 * rms(exact.mean.values, x)
    assert_allclose(found.std.mean(), exact.std.mean(), rtol=0.05)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sk.XMCFilter, sk.XMCSmoother])
def test_the_chain_follows_an_angle_round_the_circle(kind):
    fitted = kind(n_steps=40, random_state=0).fit(Heading())
    fitted = pickle.loads(pickle.dumps(fitted))
    kalman = sk.KalmanFilter() if kind is sk.XMCFilter else sk.KalmanSmoother()
    kalman.fit(LINE_MODEL)
    assert fitted.learner_ == "chain"
    for of in ("states", "observations"):
        assert_same_on_the_circle(fitted.infer(Y, of), kalman.infer(LINE, of), 0.04)
    assert fitted.score(Y % (2 * np.pi)) == pytest.approx(kalman.score(LINE), abs=0.02)


@pytest.mark.filterwarnings("ignore:The estimates from")
def test_a_regression_warns_of_an_angle_that_goes_round():
    fitted = sk.XMCFilter(learner="linear", window=3, n_paths=500, random_state=0)
    with pytest.warns(UserWarning, match="all round the circle"):
        fitted.fit(Heading()).transform(Y)


@pytest.mark.slow
def test_a_regression_does_as_well_across_pi_as_in_the_mirror(crossing):
    y = crossing[0]
    sizes = {"window": 30, "n_paths": 20_000, "n_steps": 30, "steady_state": False}
    fitted = sk.XMCFilter(learner="linear", random_state=0, **sizes)
    mirrored = np.column_stack([y[:, 0], wrap(np.pi - y[:, 1])])
    expected = fitted.fit(Radar(east=80.0)).transform(mirrored) * [-1, -1, 1, 1]
    assert_allclose(fitted.fit(Radar()).transform(y), expected, atol=0.2)
    bearings = fitted.infer(y, "observations").mean.values[:, 1]
    assert_allclose(wrap(bearings - y[:, 1]), 0, atol=0.06)
    assert np.abs(bearings).max() <= np.pi


def test_a_plotted_angle_leaves_at_one_edge_and_enters_at_the_other():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    posterior = FILTERS[0].fit(Heading()).infer(Y)
    ax = posterior.plot(data=False)
    curves = np.array([line.get_ydata() for line in ax.lines])
    pyplot.close("all")
    assert np.nanmax(np.abs(np.diff(curves))) < 1.5
    assert_allclose(np.nanmin(np.abs(curves - posterior.mean.values.T), axis=0), 0)
    assert_allclose(ax.get_ylim(), [-np.pi, np.pi])

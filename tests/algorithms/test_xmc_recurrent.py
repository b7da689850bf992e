"""The recurrent learner, at a small budget, against exact answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sksignal import (
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    StateSpaceModel,
    XMCFilter,
    XMCRegressionSmoother,
    XMCSmoother,
)
from sksignal._algorithms.xmc.recurrent.baseline import Baseline
from sksignal._algorithms.xmc.recurrent.curve import Curve
from sksignal._algorithms.xmc.recurrent.mixture import Intervals, interval_loss
from sksignal._algorithms.xmc.recurrent.network import Labels, RecurrentNetwork
from sksignal._algorithms.xmc.recurrent.training import Training
from sksignal._storage import xmc_recurrent
from sksignal.distributions import LinearNormal, Normal, Poisson
from sksignal.learners._perceptron import DenseNetwork
from sksignal.learners._soap import Soap
from sksignal.models import Level, Regression, Structural
from tests import zoo
from tests.oracles import excess


class Driven(StateSpaceModel):
    """Two states that an input drives, at uneven steps. The Kalman filter is exact."""

    exog_names = ("u",)
    time_unit = 1.0

    def __init__(self, unit=1.0):
        self.unit = unit

    def initial(self):
        return Normal([0.0, 0.0], self.unit)

    def transition(self, x, step):
        a = np.exp(-0.3 * step.dt)
        push = [self.unit * (1 - a) * step.exog[0], 0.0]
        noise = self.unit**2 * (1 - a * a) * np.array([1.0, 0.5])
        return LinearNormal(x, [[a, 0], [1 - a, a]], noise, offset=push)

    def observation(self, x, step):
        return LinearNormal(x, [[1, 1], [0, 1]], self.unit**2 * np.array([0.3, 1.0]))


class Counts(StateSpaceModel):
    def initial(self):
        return Normal(0.0, 0.5)

    def transition(self, x, step):
        return Normal(0.8 * x, 0.3)

    def observation(self, x, step):
        return Poisson(2 * np.exp(x))


class Bent(StateSpaceModel):
    """A level and its slope that wander, seen through a curve."""

    def initial(self):
        return Normal([0.0, 0.0], [2.0, 0.3])

    def transition(self, x, step):
        return LinearNormal(x, [[1, 1], [0, 1]], [0.05, 0.002])

    def observation(self, x, step):
        level = x[:, 0]
        return Normal(level + 8 * np.tanh(level / 15), 0.7)


def driven(n, seed):
    """Return true states, and a series with a fifth of its cells missing."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"u": rng.uniform(-3, 3, n)}, rng.uniform(0.2, 2, n).cumsum())
    path = Driven().simulate(n, 1, seed, exog=X, index=X.index)
    y = np.where(rng.random((n, 2)) < 0.2, np.nan, path.observations[0])
    return path.states[0], X.assign(a=y[:, 0], b=y[:, 1])[["a", "b", "u"]]


def fit(kind=XMCFilter, model=None, n_paths=1500, **settings):
    model = model or Driven()
    if model.exog_names:
        settings.setdefault("inputs", driven(300, 0)[1][["u"]])
    estimator = kind(learner="recurrent", n_paths=n_paths, random_state=0, **settings)
    return estimator.fit(model)


@pytest.fixture(scope="module")
def xmc():
    return fit(n_paths=2500, n_steps=40)


def test_the_gradient_through_time_is_the_numerical_one():
    rng = np.random.default_rng(0)
    network = RecurrentNetwork.untrained(3, 5, 2, rng).in_double()
    features, start = rng.normal(size=(6, 4, 3)), rng.normal(size=(4, 5)) / 2
    values, weights = rng.normal(size=(6, 4, 2)), rng.random((6, 4, 2))
    held = weights * network.moments(network.contexts(features, start))[1]

    def loss():
        mean, std = network.moments(network.contexts(features, start))
        return -np.sum(held * stats.norm.logpdf(values, mean, std)) / 24

    gradients, _ = network.gradients(features, start, Labels(values, values, weights))
    for matrix, gradient in zip(network.matrices, gradients, strict=True):
        change = 1e-6 * rng.normal(size=matrix.shape)
        matrix += change
        above = loss()
        matrix -= 2 * change
        below = loss()
        matrix += change
        assert_allclose(np.vdot(gradient, change), (above - below) / 2, rtol=1e-5)


def test_the_gradient_of_the_laws_is_the_numerical_one():
    rng = np.random.default_rng(0)
    output = rng.uniform(-1, 0.5, (7, 30))
    cells = Intervals.around(rng.normal(size=(7, 2)), np.array([0.0, 0.7]))
    change = 1e-6 * rng.normal(size=output.shape)
    difference = (
        interval_loss(output + change, cells)[0]
        - interval_loss(output - change, cells)[0]
    )
    assert_allclose(
        np.vdot(interval_loss(output, cells)[1], change), difference / 2, rtol=1e-5
    )


def test_the_optimiser_solves_an_ill_conditioned_regression():
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(200, 6))
        * np.logspace(0, -2, 6)
        @ stats.ortho_group.rvs(6, 1, 0)
    )
    truth, weights = rng.normal(size=(6, 2)), np.zeros((6, 2))
    optimiser = Soap([weights], 0.1, 300, 10.0)
    for _ in range(300):
        optimiser.step([X.T @ X @ (weights - truth) / len(X)])
    assert_allclose(weights, truth, atol=0.02)


@pytest.mark.slow
def test_inputs_steps_and_gaps_against_the_kalman_filter(xmc):
    states, X = driven(1000, 1)
    ours, exact = xmc.infer(X), KalmanFilter().fit(Driven()).infer(X)
    assert excess(ours.mean.to_numpy(), exact.mean.to_numpy(), states) < 0.03
    assert np.abs(ours.std / exact.std - 1).to_numpy().mean() < 0.08
    assert (
        np.abs((ours.quantile(0.9) - exact.quantile(0.9)) / exact.std).mean().max()
        < 0.3
    )
    assert np.abs(ours.covariance - exact.covariance)[:, 0, 1].mean() < 0.05
    assert abs(ours.log_likelihood - exact.log_likelihood) / len(X) < 0.08


@pytest.mark.slow
def test_forecasts_against_the_kalman_filter(xmc):
    X = driven(60, 2)[1]
    ours, exact = (
        one.forecast(X[:50], 10, exog=X[["u"]][50:], index=X.index[50:])
        for one in (xmc, KalmanFilter().fit(Driven()))
    )
    mean, std = exact.observations.mean.to_numpy(), exact.observations.std.to_numpy()
    assert np.abs((ours.observations.mean.to_numpy() - mean) / std).mean() < 0.2
    draws = ours.sample(1000, random_state=0)
    assert np.abs((draws.mean(axis=0) - mean) / std).mean() < 0.2
    assert np.abs(draws.std(axis=0) / std - 1).mean() < 0.15


@pytest.mark.slow
def test_a_stream_a_copy_and_a_batch_agree_and_train_nothing(xmc, monkeypatch):
    monkeypatch.delattr(Training, "batches")
    X = driven(12, 3)[1]
    copy = pickle.loads(pickle.dumps(xmc))
    assert_array_equal(copy.infer(X).quantile(0.3), xmc.infer(X).quantile(0.3))
    assert copy.score(X) == xmc.score(X)
    stream = copy.stream()
    streamed = [stream.update(row, time) for time, row in X.iterrows()]
    assert_allclose(streamed, xmc.transform(X), atol=1e-10)


@pytest.mark.slow
def test_inputs_and_steps_outside_the_trained_range_warn(xmc):
    X = driven(12, 3)[1]
    with pytest.warns(UserWarning, match="input 'u' is 30, outside the range"):
        xmc.transform(X.assign(u=30.0))
    with pytest.warns(UserWarning, match="the time step is"):
        xmc.transform(X.set_axis(10 * X.index))
    with pytest.warns(UserWarning, match="the time step is"):
        xmc.transform(X.set_axis(X.index / 200))


@pytest.mark.slow
def test_steps_between_the_rows_and_the_breaks_are_learned_too():
    rng = np.random.default_rng(0)
    times = np.where(np.arange(300) % 120 == 100, 6.0, 0.1).cumsum()
    typical = pd.DataFrame({"u": rng.normal(size=300)}, times)
    fitted = XMCFilter(inputs=typical, n_paths=10_000, random_state=0).fit(Driven())
    inputs = pd.DataFrame({"u": rng.normal(size=100)}, 1.5 * np.arange(100))
    path = Driven().simulate(100, 1, 0, exog=inputs, index=inputs.index)
    X = inputs.assign(a=path.observations[0, :, 0], b=path.observations[0, :, 1])
    exact = KalmanFilter().fit(Driven()).infer(X)
    errors = (fitted.transform(X) - exact.mean.values) / exact.std.values
    assert np.sqrt(np.mean(errors**2)) < 0.25


@pytest.mark.slow
def test_auto_takes_the_inputs_from_the_series_and_others_refuse():
    X = driven(30, 0)[1]
    assert (
        XMCFilter(Driven(), n_paths=300, random_state=0).fit(X).learner_ == "recurrent"
    )
    with pytest.raises(ValueError, match="Only the recurrent learner"):
        XMCFilter(Driven(), learner="network").fit(X)
    with pytest.raises(ValueError, match="inputs="):
        XMCFilter().fit(Driven())
    with pytest.raises(ValueError, match="indexed by typical"):
        XMCFilter(inputs=np.ones(5)).fit(Driven())


@pytest.mark.slow
def test_results_do_not_depend_on_units_or_workers():
    X = driven(20, 1)[1]
    usual = fit(n_paths=300, n_steps=20).transform(X)
    assert_array_equal(fit(n_paths=300, n_steps=20, n_jobs=2).transform(X), usual)
    scaled = fit(model=Driven(2.0**20), n_paths=300, n_steps=20)
    assert_allclose(scaled.transform(X * [2**20, 2**20, 1]) / 2**20, usual, atol=1e-6)


@pytest.mark.slow
def test_counts_get_probabilities_and_a_horizon_hides_rows():
    xmc = fit(model=Counts(), n_paths=1000, horizon=2, n_steps=10)
    masses = np.exp([xmc.score([count]) for count in range(12)])
    x = np.random.default_rng(0).normal(0, 0.5, (20_000, 1))
    exact = stats.poisson.pmf(np.arange(12), 2 * np.exp(x)).mean(axis=0)
    assert_allclose(masses, exact, atol=0.04)
    y = Counts().simulate(5000, 1, 1).observations[0, :, 0]
    whole = xmc.transform(y)
    for t in (1, 30, 4096, 4097, 4999):
        hidden = np.append(y[: t - 1], [np.nan, np.nan])
        assert_allclose(xmc.transform(hidden)[-1], whole[t], atol=1e-10)
    low = xmc.infer(y[:50], of="observations").quantile(0.1).to_numpy()
    assert_allclose(low, low.round().clip(0), atol=1e-9)


@pytest.mark.slow
def test_a_level_is_followed_far_beyond_the_simulated_paths():
    model = Structural(Level(1.0), sigma_obs=2.0)
    xmc, kalman = fit(model=model, n_paths=300), KalmanFilter().fit(model)
    path = model.simulate(3000, 1, 0)
    y = path.observations[0] - path.states[0, 0]
    states = path.states[0] - path.states[0, 0]
    assert excess(xmc.transform(y), kalman.transform(y), states) < 0.01
    assert_allclose(xmc.infer(y, of="components").mean, xmc.transform(y), atol=0.5)
    stream = xmc.stream()
    assert_allclose(
        [stream.update(row) for row in y[:9]], xmc.transform(y[:9]), atol=1e-6
    )


def test_the_extended_filter_follows_the_tangent_of_its_curve():
    rng = np.random.default_rng(0)
    curve = Curve(rng.normal(size=(4, 5)), *rng.normal(size=(2, 1, 6)) / 2)
    network = DenseNetwork.of([curve.hidden, np.vstack(curve[1:]).T])
    R, noise = rng.normal(size=(1, 4)), np.array([0.6])
    P, m = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([0.2, -0.4])
    baseline = Baseline(np.eye(2, 4), np.eye(2), R, noise, np.vstack([P, m]), 0, curve)

    def law(x):
        bend, log_std = network(np.array([[*x, 1.0]]))[0]
        return R[0] @ [*x, 1, 1] + noise[0] ** 0.5 * bend, noise[0] * np.exp(
            2 * log_std
        )

    mean, variance = law(m)
    H = np.array([law(m + d)[0] - law(m - d)[0] for d in 1e-5 * np.eye(2)]) / 2e-5
    gain = P @ H / (H @ P @ H + variance)
    y = np.full((1, 2, 1), mean + 0.3)
    laws = baseline.filter(y, np.ones((1, 2, 1)), baseline.start)[1]
    expected = np.vstack([P - np.outer(gain, H @ P), m + 0.3 * gain])
    assert_allclose(laws[0], [expected, expected], atol=1e-8)


@pytest.mark.slow
def test_a_level_that_wanders_along_a_curve_is_tracked_as_far_as_the_paths_went():
    xmc = fit(model=Bent(), n_paths=2000)
    paths = Bent().simulate(100, 10, 1)
    X = pd.concat({i: pd.DataFrame(y) for i, y in enumerate(paths.observations)})
    exact = ParticleFilter(n_particles=3000, random_state=0).fit(Bent()).transform(X)
    ours = xmc.transform(X)
    assert excess(ours, exact, np.concatenate(paths.states)) < 0.02

    y = paths.observations[0]
    stream = pickle.loads(pickle.dumps(xmc)).stream()
    assert_allclose([stream.update(row) for row in y], ours[:100], atol=1e-8)
    assert xmc.steady_state_ is None
    with pytest.warns(UserWarning, match="outruns the 100 rows"):
        xmc.transform(np.zeros(200))


def test_a_stored_baseline_without_a_curve_is_linear():
    model = Structural(Level(1.0), sigma_obs=2.0)
    engine = fit(model=model, n_paths=100, n_steps=10)._fitted().engine.inner
    record = xmc_recurrent.describe(engine)
    del record["baseline"]["curve"]
    assert xmc_recurrent.rebuild(record, engine.data).encoder.holds_at_any_level


@pytest.mark.slow
def test_the_regression_smoother_against_the_kalman_smoother():
    states, X = driven(500, 1)
    exact = KalmanSmoother().fit(Driven()).transform(X)
    assert excess(fit(XMCRegressionSmoother).transform(X), exact, states) < 0.04


@pytest.mark.slow
def test_a_lag_hides_later_rows():
    y = Counts().simulate(20, 1, 1).observations[0]
    smoother = fit(XMCRegressionSmoother, Counts(), n_paths=200, n_steps=20, lag=3)
    assert_allclose(
        smoother.transform(y)[:7], smoother.transform(y[:10])[:7], atol=1e-10
    )
    assert abs(smoother.transform(y)[7] - smoother.transform(y[:10])[7]) > 1e-6


@pytest.mark.slow
def test_drawn_paths_against_the_kalman_smoother():
    states, X = driven(200, 1)
    exact = KalmanSmoother().fit(Driven())
    smoother = pickle.loads(pickle.dumps(fit(XMCSmoother)))
    ours, theirs = (one.sample(X, 300, random_state=0) for one in (smoother, exact))
    assert excess(ours.mean(axis=0), exact.transform(X), states) < 0.05
    moves = [np.diff(draws, axis=1).std(axis=0).mean() for draws in (ours, theirs)]
    assert_allclose(*moves, rtol=0.1)


@pytest.mark.slow
def test_what_the_network_cannot_resolve_warns():
    with pytest.warns(UserWarning, match="times a linear estimate's"):
        fit(model=zoo.SmoothTrend(), n_paths=200, n_steps=10)
    model = Structural(Level(0.3) + Regression(["u"]), sigma_obs=0.5)
    with pytest.warns(UserWarning, match="diffuse start"):
        fit(model=model, n_paths=100, n_steps=10)


@pytest.mark.slow
def test_the_comparison_holds_the_coverage(xmc):
    assert 0.75 < xmc.comparison_.loc["recurrent", "coverage"] < 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed its validation")
def test_a_real_state_that_starts_at_whole_numbers_is_not_taken_for_a_count():
    class WholeStart(StateSpaceModel):
        def initial(self):
            return Poisson(2.0)

        def transition(self, x, step):
            return Normal(0.5 * x - 2, 1.0)

        def observation(self, x, step):
            return Normal(x, 0.5)

    # At this size, every tenth of the simulated rows is the first of its path.
    xmc = XMCFilter(learner="recurrent", n_paths=1900, n_steps=10, random_state=0)
    xmc.set_params(loss="median").fit(WholeStart())
    medians = xmc.transform(WholeStart().simulate(10, random_state=1).observations[0])
    assert np.abs(medians - medians.round()).mean() > 0.1

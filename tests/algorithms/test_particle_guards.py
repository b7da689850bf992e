"""Stray particles, wide starts, smoothers on few particles, and stacked series."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from sksignal import (
    EnsembleKalmanFilter,
    KalmanFilter,
    ParticleFilter,
    ParticleSmoother,
    PresmoothedParticleFilter,
    StateSpaceModel,
    XMCFilter,
)
from sksignal._algorithms.base import Request
from sksignal._algorithms.particle.mixture import ContinuousFilter
from sksignal._algorithms.particle.particles import Particles
from sksignal._algorithms.summaries import Summaries
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal.distributions import (
    Constant,
    Independent,
    Mixture,
    Normal,
    Poisson,
    Uniform,
)
from sksignal.models import LocalLevel, StochasticVolatility

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Y = np.array([0.3, -0.5, np.nan, 0.8, 0.1, -0.2])


class Tame(StateSpaceModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(0.5 * x, 1.0)

    def observation(self, x, step):
        return Normal(x, 1.0)


class Straying(Tame):
    """A tenth of the first states are ruled out by the first row, and then misbehave."""

    def __init__(self, fate="nan"):
        self.fate = fate

    def initial(self):
        return Mixture([0.9, 0.1], [Normal(0.0, 1.0), Normal(1e3, 1.0)])

    def transition(self, x, step):
        is_far = x > 100
        if self.fate == "domain":
            return Normal(0.5 * x, np.where(is_far, -1.0, 1.0))
        return Normal(np.where(is_far, float(self.fate), 0.5 * x), 1.0)


def guide(x, y, step):
    return Normal(0.25 * x + y / 2, 1.0)


@pytest.mark.parametrize("fate", ["nan", "inf", "domain"])
@pytest.mark.parametrize(
    "estimator",
    [
        ParticleFilter(),
        ParticleFilter(ess_threshold=0),
        ParticleFilter(proposal="auxiliary"),
        ParticleFilter(proposal=guide),
        ParticleSmoother(),
        ParticleSmoother(method="ancestors"),
        ParticleSmoother(method="marginal", n_particles=1000),
        ParticleSmoother(lag=2),
    ],
)
def test_a_particle_of_weight_zero_changes_nothing(estimator, fate):
    estimator.set_params(random_state=0)
    tame = estimator.fit(Tame()).infer(Y)
    found = estimator.fit(Straying(fate)).infer(Y)
    # Each run has over a fifth of its particles in effect, and a deviation near one.
    error = 5 * np.sqrt(2 * 5 / estimator.n_particles)
    np.testing.assert_allclose(found.mean, tame.mean, atol=error)
    np.testing.assert_allclose(found.std, tame.std, atol=error)
    expected = tame.log_likelihood + np.log(0.9)
    assert found.log_likelihood == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("fate", ["nan", "inf", "domain"])
def test_strays_reach_no_horizon_forecast_or_stored_carry(fate):
    ahead = ParticleFilter(horizon=1, random_state=0).fit(Straying(fate))
    assert (ahead.infer(Y, of="observations").std.to_numpy()[1:] < 2).all()
    fitted = ParticleFilter(random_state=0).fit(Straying(fate))
    forecast = fitted.forecast(Y[:1], 3)
    assert (forecast.observations.std.to_numpy() < 2).all()
    assert np.abs(forecast.sample(500, random_state=0)).max() < 10
    stream = fitted.stream()
    stream.update(Y[0])
    stream = pickle.loads(pickle.dumps(stream))
    streamed = [np.ravel(stream.update(value))[0] for value in Y[1:]]
    np.testing.assert_array_equal(streamed, np.ravel(fitted.transform(Y))[1:])


def test_the_continuous_filter_drops_an_infinite_state_of_weight_zero():
    class Escaping(Tame):
        def transition(self, x, step):
            return Mixture([0.9, 0.1], [Normal(0.5 * x, 1.0), Normal(np.inf, 1.0)])

    rows = Rows(np.array([[0.3], [-0.5], [0.8]]))
    tame, found = (
        ContinuousFilter(Process(model), 10_000, 0, True, True).log_densities(rows)
        for model in (Tame(), Escaping())
    )
    np.testing.assert_allclose(found[1:], tame[1:] + np.log(0.9), atol=0.04)


def test_summaries_skip_draws_of_weight_zero():
    summaries = Summaries(1, 1, 0, Request(levels=(0.9,), covariance=True))
    values = np.array([[1.0], [np.nan], [3.0], [np.inf]])
    summaries.add(0, values, np.array([0.5, 0, 0.5, 0]))
    found = summaries.mean, summaries.std, summaries.quantiles, summaries.covariance
    assert [array.item() for array in found] == pytest.approx([2, 1, 3, 1])


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.floats(-500, 500) | st.just(-np.inf), max_size=70), st.floats(-9, 9))
def test_weights_equal_scipys(logs, one):
    logs = np.array([*logs, one])
    particles, log_total = Particles.weighted(logs[:, None], logs.copy(), 0)
    np.testing.assert_allclose(
        particles.weights, softmax(logs), rtol=1e-12, atol=1e-149
    )
    assert log_total == pytest.approx(logsumexp(logs), abs=1e-12)


@pytest.mark.parametrize("kind", [PresmoothedParticleFilter, EnsembleKalmanFilter])
@pytest.mark.parametrize("width", [1e3, 1e8, 1e11])
def test_a_wide_start_keeps_the_variance(kind, width):
    model = LocalLevel(1.0, 0.01, 0.0, width)
    exact = KalmanFilter().fit(model).infer([3.0, 2.0])
    found = kind(n_particles=10_000, random_state=0).fit(model).infer([3.0, 2.0])
    np.testing.assert_allclose(found.std, exact.std, rtol=5 / np.sqrt(20_000))
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-3)


@pytest.mark.parametrize(
    ("estimator", "width"),
    [
        (PresmoothedParticleFilter(), 1e14),
        (EnsembleKalmanFilter(), 1e14),
        (ParticleFilter(), 20.0),
        (ParticleFilter(), 1e8),
        (ParticleSmoother(), 20.0),
        (XMCFilter(n_paths=2000), 1e8),
    ],
)
def test_a_start_that_is_too_wide_warns_and_the_remedy_works(estimator, width):
    estimator.set_params(random_state=0)
    with pytest.warns(UserWarning, match="use Diffuse"):
        _ = estimator.fit(LocalLevel(1.0, 0.01, 0.0, width)).infer([3.0]).std
    found = estimator.fit(LocalLevel(1.0, 0.01)).infer([3.0]).std
    assert found.to_numpy().item() == pytest.approx(0.01, rel=0.1)


class WithConstant(Tame):
    """The second state is a fixed, unknown level."""

    def initial(self):
        return Normal([0.0, 0.0], 1.0)

    def transition(self, x, step):
        return Independent(Normal(0.5 * x[:, :1], 1.0), Constant(x[:, 1:]))

    def observation(self, x, step):
        return Normal(x.sum(axis=1, keepdims=True), 0.5)


@pytest.mark.parametrize(
    ("model", "method"), [(Tame(), "ancestors"), (WithConstant(), "mcmc")]
)
def test_a_smoother_on_few_particles_warns(model, method):
    y = model.simulate(300, 1, 0).observations[0]
    smoother = ParticleSmoother(n_particles=500, method=method, random_state=0)
    with pytest.warns(UserWarning, match="distinct (particles|values)"):
        smoother.fit(model).transform(y)
    smoother.transform(y[:4])


def test_a_smoother_on_many_particles_is_quiet():
    y = Tame().simulate(300, 1, 0).observations[0]
    for options in ({}, {"lag": 3}):
        smoother = ParticleSmoother(n_particles=500, random_state=0, **options)
        assert np.isfinite(smoother.fit(Tame()).transform(y)).all()


def test_the_refusal_of_a_transition_without_density_offers_ancestors():
    class Noiseless(Tame):
        def transition(self, x, step):
            return Normal(0.5 * x, 0.0)

    with pytest.raises(ValueError, match="method='ancestors'"):
        ParticleSmoother().fit(Noiseless())
    assert ParticleSmoother(method="ancestors").fit(Noiseless()).transform(Y).size == 6


class Counts(Tame):
    def observation(self, x, step):
        return Poisson(np.exp(x))


@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
@pytest.mark.parametrize(
    "model", [Counts(), StochasticVolatility(0.0, 0.9, 0.5), LocalLevel(1.0, 1.0)]
)
def test_stacked_series_equal_passes_of_their_own(model, resampling):
    series = model.simulate(15, 6, 0).observations.copy()
    series[1, :2] = series[2, 7] = np.nan
    estimator = ParticleFilter(n_particles=301, resampling=resampling, random_state=0)
    estimator.fit(model)
    engine = estimator._fitted().engine
    jobs = [(None, Rows(y[: 15 - k].copy())) for k, y in enumerate(series)]
    request = Request(spread=True, levels=(0.1,), likelihood=True)
    for found, (_, rows) in zip(engine.run_many(jobs, request), jobs, strict=True):
        alone = engine.run(None, rows, request)
        for name in ("mean", "std", "quantiles", "log_density"):
            np.testing.assert_array_equal(getattr(found, name), getattr(alone, name))
        np.testing.assert_array_equal(found.carry.x, alone.carry.x)


def test_a_stack_leaves_a_fault_to_the_series_own_pass():
    series = np.zeros((5, 4, 1))
    series[3, 2] = 1e200
    with pytest.raises(ValueError, match=r"row 2 of series 3.*impossible"):
        ParticleFilter(n_particles=100).fit(Tame()).transform(series)


def test_a_smoothed_sum_warns_of_the_users_arithmetic_but_not_of_zero_weights():
    class Bounded(StateSpaceModel):
        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, x, step):
            return Normal(0.9 * x, 0.5)

        def observation(self, x, step):
            return Uniform(x - 1, x + 1)

    smoother = ParticleSmoother(
        Bounded(), n_particles=200, method="exact", random_state=0
    )
    smoother.fit(Y)
    n_pairs = smoother.smoothed_sum(Y, lambda x, later: np.ones(len(x)))
    assert n_pairs == pytest.approx(len(Y) - 1)
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        smoother.smoothed_sum(Y, lambda x, later: np.abs(x) / 0)

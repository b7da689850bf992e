"""Components, covariances and joint draws, where a method has a way of its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sksignal as sk
from sksignal.distributions import Independent, Normal, WrappedNormal
from sksignal.distributions._protocol import Affine
from sksignal.learners import Network
from sksignal.models import (
    LatentAR,
    Level,
    LinearGaussian,
    LocalLevel,
    Regression,
    Seasonal,
    Structural,
    Trend,
)
from tests.estimators.test_contract_results import PAIR, Y, block, check_diagonal
from tests.oracles import Dense, model_b, random_linear_model
from tests.storage.cases import CASES as STORED
from tests.storage.files import load

nan = np.nan
SHOP = Structural(
    Level(0.5) + Seasonal(4, 0.2, harmonics=2) + Regression(["price", "ads"]),
    sigma_obs=0.7,
)


def shop(n=24):
    values = np.random.default_rng(0).normal(size=(n, 3))
    return pd.DataFrame(
        values, pd.date_range("2024-01-01", periods=n), ["y", "price", "ads"]
    )


def check_draws(draws, mean, cov):
    """Compare with a Gaussian law, to five standard errors."""
    n, std = len(draws), np.sqrt(cov.diagonal())
    z = (draws - mean).reshape(n, -1) / std
    assert_allclose(z.mean(axis=0), 0, atol=5 / n**0.5)
    assert_allclose(z.T @ z / n, cov / np.outer(std, std), atol=5 * (2 / n) ** 0.5)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), varying=st.booleans(), semidefinite=st.booleans())
def test_kalman_equals_the_dense_law(seed, varying, semidefinite):
    rng = np.random.default_rng(seed)
    model = random_linear_model(rng, 8, 3, 2, varying, semidefinite)
    y = np.where(rng.random((5, 2)) < 0.3, nan, rng.normal(size=(5, 2)))
    dense, smoother = Dense(model, 8), sk.KalmanSmoother().fit(model)
    whole = np.vstack([y, np.full((3, 2), nan)])
    cov = dense.given(whole)[1]
    assert_allclose(
        smoother.infer(whole).covariance,
        [block(cov, t, 3) for t in range(8)],
        atol=1e-9,
    )
    check_draws(smoother.forecast(y, 3).sample(5000, seed), *dense.future(y))


@pytest.mark.parametrize("of", ["states", "observations"])
def test_covariances_of_independent_blocks(of):
    k, rng = 15, np.random.default_rng(0)
    order = rng.permutation(2 * k)
    T, Q = (
        np.kron(np.eye(k), a)[np.ix_(order, order)]
        for a in (PAIR.transition_matrix, PAIR.transition_cov)
    )
    Z = np.kron(np.eye(k), [[1, 0.5]])[:, order]
    model = LinearGaussian(T, Z, Q, np.eye(k), np.zeros(2 * k), np.eye(2 * k))
    y = rng.normal(size=(3, k))
    cov = Dense(model, 3).given(y)[1]
    expected = np.array([block(cov, t, 2 * k) for t in range(3)])
    if of == "observations":
        expected = Z @ expected @ Z.T + np.eye(k)
    found = sk.KalmanSmoother().fit(model).infer(y, of=of).covariance
    assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    "estimator", [sk.KalmanSmoother(), sk.KalmanFilter(), sk.KalmanFilter(horizon=2)]
)
@pytest.mark.filterwarnings("ignore:The estimate at")
def test_components_add_up_to_the_signal(estimator):
    fitted, X = estimator.fit(SHOP), shop()
    parts, y = fitted.infer(X, of="components"), fitted.infer(X, of="observations")
    assert list(parts.mean) == ["level", "seasonal", "regression"]
    assert_allclose(parts.mean.sum(axis=1), y.mean["y"], atol=1e-9)
    assert_allclose(
        parts.covariance[10:].sum(axis=(1, 2)) + 0.7**2, y.std["y"][10:] ** 2
    )
    slopes = fitted.infer(X).mean.iloc[:, -2:].to_numpy()
    effect = (slopes * X[["price", "ads"]]).sum(axis=1)
    assert_allclose(parts.mean["regression"], effect, atol=1e-9)


def test_a_component_is_known_where_its_states_are_not():
    X = shop().assign(ads=lambda X: 2 * X["price"])
    fitted = sk.KalmanSmoother().fit(SHOP)
    assert np.isinf(fitted.infer(X).std.iloc[:, -2:]).all(axis=None)
    single = Structural(
        Level(0.5) + Seasonal(4, 0.2, harmonics=2) + Regression(["price"]),
        sigma_obs=0.7,
    )
    expected = sk.KalmanSmoother().fit(single).infer(X[["y", "price"]], "components")
    found = fitted.infer(X, of="components")
    assert_allclose(found.mean, expected.mean, atol=1e-8)
    assert_allclose(found.covariance, expected.covariance, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The estimate at")
def test_components_in_frames_streams_folds_and_panels():
    X, outputs = shop(), ["states", "components"]
    fitted = sk.KalmanFilter(SHOP, output=outputs, horizon=1).fit(X[:10])
    whole = fitted.set_output(transform="pandas").transform(X)
    assert list(whole)[-3:] == ["level_component", "seasonal_component", "regression"]
    absent = fitted.infer(X.drop(X.index[[10, 14]])[10:], of="components")
    masked = X.assign(y=X["y"].mask(X.index.isin(X.index[[10, 14]])))
    expected = fitted.infer(masked, of="components").std.loc[absent.std.index]
    assert_allclose(absent.std, expected)
    stream = pickle.loads(pickle.dumps(fitted)).stream()
    rows = [stream.update(row) for _, row in X[10:].iterrows()]
    assert_allclose(rows, whole[10:], atol=1e-9)
    panel = fitted.transform(pd.concat({"a": X, "b": X.assign(y=-X["y"])}))
    assert_allclose(panel, np.vstack([whole, -whole]), atol=1e-9)


def test_draws_take_inputs_and_count_skipped_times():
    fitted, X = sk.KalmanFilter().fit(SHOP), shop()
    past, later = X[:18], X[18:].drop(columns="y")
    every = fitted.forecast(past, 6, exog=later)
    kept = [1, 2, 5]
    some = fitted.forecast(past, 3, exog=later.iloc[kept], index=later.index[kept])
    # The smoother's paths over blank rows have the same law, by another route.
    blank = X.assign(y=X["y"][:18])
    x = sk.KalmanSmoother().fit(SHOP).sample(blank, 50_000, 0)[:, 18:][:, kept]
    signal = x[..., 0] + x[..., 1] + (x[..., -2:] * later.to_numpy()[kept]).sum(axis=2)
    cov = np.cov(signal.T) + 0.7**2 * np.eye(3)
    mean = every.observations.mean.to_numpy()[kept]
    check_draws(some.sample(5000, 0), mean, cov)


def test_draws_refuse_only_what_is_not_identified():
    trend = sk.KalmanFilter().fit(Structural(Trend(1, 1), sigma_obs=1))
    with pytest.raises(ValueError, match="diffuse state"):
        trend.forecast([1.0], 2).sample(5)
    # Only the sum of a level and a constant input is known, and it is all that matters.
    model = Structural(Level(1) + Regression(["one"]), sigma_obs=1)
    X = pd.DataFrame({"y": [1.0, 3.0], "one": 1.0})
    future = sk.KalmanFilter().fit(model).forecast(X, 2, exog=np.ones((2, 1)))
    cov = 2 / 3 + np.array([[2, 1], [1, 3]])
    check_draws(future.sample(10_000, 0), 7 / 3, cov)


@pytest.mark.parametrize(
    "estimator",
    [
        sk.KalmanFilter(),
        sk.ParticleFilter(random_state=0),
        sk.XMCFilter(learner="linear", n_steps=8, random_state=0),
        sk.XMCFilter(learner="chain", n_steps=8, n_paths=50_000, random_state=0),
    ],
)
def test_draws_before_any_row(estimator):
    draws = estimator.fit(model_b()).stream().forecast(2).sample(3000, 0)
    check_draws(draws, 0, np.array([[2, 1], [1, 3]]))


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["chain", Network(hidden=(16,), epochs=5)], ids=str)
@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_covariances_of_nonlinear_learners(learner):
    fitted = sk.XMCFilter(learner=learner, n_paths=5000, n_steps=12, random_state=0)
    y = np.vstack([Y[[0, 4]]] * 4)
    posterior = fitted.fit(PAIR).infer(y)
    check_diagonal(posterior)
    exact = sk.KalmanFilter().fit(PAIR).infer(y)

    def correlations(posterior):
        return posterior.covariance[:, 0, 1] / posterior.std.prod(axis=1)

    assert correlations(exact).abs().min() > 0.15
    assert_allclose(correlations(posterior), correlations(exact), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["chain", "linear"])
def test_xmc_draws_counts_as_a_particle_filter_does(learner):
    model, y = LatentAR("poisson", 1.0, 0.9, 0.2), [3, 5, 4, 7, 6, 5]

    def draw(seed):
        xmc = sk.XMCFilter(learner=learner, n_paths=5000, n_steps=20, random_state=seed)
        return xmc.fit(model).forecast(y, 5).sample(10_000, 0)

    # The mean of one network's totals errs by 5%, so several fits are pooled.
    draws = np.concatenate([draw(seed) for seed in range(10)])
    assert_array_equal(draws, draws.round().clip(0))
    particles = sk.ParticleFilter(n_particles=10_000, random_state=0).fit(model)
    totals = particles.forecast(y, 5).sample(10_000, 0).sum(axis=1)
    assert draws.sum(axis=1).mean() == pytest.approx(totals.mean(), rel=0.05)
    assert draws.sum(axis=1).std() == pytest.approx(totals.std(), rel=0.1)


def test_xmc_marks_an_observation_that_is_still_diffuse():
    fitted = sk.XMCFilter(horizon=1, n_paths=5000, n_steps=8, random_state=0)
    with pytest.warns(UserWarning, match="before any observation"):
        posterior = fitted.fit(LocalLevel(1, 1)).infer([5, 6], of="observations")
    assert_allclose(posterior.covariance.ravel(), [np.inf, 3], rtol=0.1)


def test_a_score_filter_simulates_the_rows_that_it_has_not_seen():
    y = [1.0, 2.0, 0.5, 1.5, 3.0, 2.0]
    fitted = sk.ImplicitScoreFilter(learning_rate=3.0, horizon=3, random_state=0)
    found = fitted.fit(model_b()).infer(y, of="observations")
    # Each of two unseen rows moves the level by 3/4 of a unit error.
    assert_allclose(found.std[2:], (1 + 2 * 0.75**2) ** 0.5, rtol=0.06)
    with pytest.raises(ValueError, match="ParticleFilter"):
        _ = fitted.infer(y).covariance


@pytest.mark.filterwarnings("ignore:.*on its bound")
def test_a_score_filter_keeps_its_columns_apart():
    y = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0) * [1, 10]
    future = sk.ImplicitScoreFilter(random_state=0).fit(y).forecast(y, 2)
    check_diagonal(future.observations)
    assert not future.observations.covariance[:, 0, 1].any()
    assert_allclose(
        future.sample(5000, 0).std(axis=0), future.observations.std, rtol=0.1
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", [name for name in STORED if name.startswith(("posterior_", "forecast_"))]
)
def test_results_of_format_1_answer_the_new_calls(name):
    loaded = load(STORED[name])
    if name.startswith("forecast_"):
        assert loaded.sample(3, 0).shape == (3, *loaded.observations.mean.shape)
        check_diagonal(loaded.observations)
    elif "score" in name:
        with pytest.raises(ValueError, match="point estimates"):
            _ = loaded.covariance
    else:
        check_diagonal(loaded)


def test_a_bootstrap_has_no_covariances():
    y = model_b().simulate(60, 1, 0).observations[0]
    widened = sk.bootstrap(sk.KalmanFilter(), y, n_replications=2, random_state=0)
    with pytest.raises(ValueError, match="own infer"):
        _ = widened.states.covariance


def test_components_across_independent_blocks():
    class Offset(LinearGaussian):
        def _components(self, rows):
            return ["all", "first", "none"], Affine(
                matrix, np.arange(3.0), np.zeros((3, 3))
            )

    Offset._components.__module__ = (
        "sksignal.models"  # Only built-in hooks are trusted.
    )
    k = 30
    matrix = np.array([np.ones(k), np.eye(k)[0], np.zeros(k)])
    unit = np.eye(k)
    fitted = sk.KalmanFilter().fit(
        Offset(unit / 2, unit, unit, unit, np.zeros(k), unit)
    )
    y = np.random.default_rng(0).normal(size=(4, k))
    states, parts = fitted.infer(y), fitted.infer(y, of="components")
    assert_allclose(parts.mean, states.mean @ matrix.T + np.arange(3))
    assert_allclose(parts.covariance, matrix @ states.covariance @ matrix.T)
    check_diagonal(parts)


@pytest.mark.parametrize("is_panel", [False, True])
def test_coverage_reads_the_rows_in_the_order_of_time(is_panel):
    y = LatentAR("gaussian_volatility", 0.0, 0.98, 0.3).simulate(600, 1, 0)
    y = pd.Series(y.observations[0, :, 0], pd.date_range("2020", periods=600))
    y = pd.concat({"a": y, "b": -y}) if is_panel else y
    constant = sk.KalmanFilter().fit(LocalLevel(0.0, y.std(), 0.0, 1e-9))
    shuffled = sk.check_residuals(constant, y.sample(frac=1, random_state=0))
    assert_allclose(shuffled.coverage(), sk.check_residuals(constant, y).coverage())


class AngleAndLevel(sk.StateSpaceModel):
    """An angle that stays near zero, and a level that is far larger than a turn."""

    def initial(self):
        return Independent(WrappedNormal(0.0, 0.1), Normal(0.0, 50.0))

    def transition(self, x, step):
        return self.initial()

    def observation(self, x, step):
        return Normal(x[:, 1:], 50.0)


@pytest.mark.parametrize("target", [[1], lambda paths: paths.states[..., 1]])
def test_a_target_is_not_taken_for_the_angle_in_its_place(target):
    model = AngleAndLevel()
    sizes = {"window": 1, "n_paths": 200, "n_steps": 6, "random_state": 0}
    fitted = sk.XMCFilter(learner="linear", target=target, **sizes).fit(model)
    paths = model.simulate(6, 20, random_state=1)
    errors = fitted.transform(paths) - paths.states[..., 1:]
    assert fitted.score(paths) == pytest.approx(-np.mean(errors**2))

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother as Reference

from sksignal import KalmanFilter, KalmanSmoother, StateSpaceModel
from sksignal.distributions import Diffuse, Independent, LinearNormal, Normal
from sksignal.models import LinearGaussian, LocalLevel, NonlinearGrowth
from tests.oracles import Dense, model_b, random_linear_model

nan = np.nan
seeds, small = st.integers(0, 10**6), st.integers(1, 4)
ignore_uninformed = pytest.mark.filterwarnings("ignore:.*before any observation")


def with_gaps(rng, n, p):
    return np.where(rng.random((n, p)) < 0.3, nan, 2 * rng.normal(size=(n, p)))


def close(actual, expected, tolerance=1e-8):
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@settings(max_examples=100)
@given(
    seeds,
    st.integers(1, 8),
    st.sampled_from([1, 2, 3, 9]),
    small,
    st.booleans(),
    st.booleans(),
    st.integers(0, 3),
)
def test_equals_a_dense_solve(seed, n, m, p, varying, semidefinite, horizon):
    rng = np.random.default_rng(seed)
    model = random_linear_model(rng, n, m, p, varying, semidefinite)
    y, dense = with_gaps(rng, n, p), Dense(model, n)
    for estimator, (mean, variance) in [
        (KalmanFilter(horizon=horizon), dense.filtered(y, horizon)),
        (KalmanSmoother(), dense.smoothed(y)),
    ]:
        posterior = estimator.fit(model).infer(y)
        close(estimator.transform(y), mean)
        close(posterior.std**2, variance)
        close(posterior.log_likelihood, dense.log_likelihood(y))


@given(seeds, small, st.integers(2, 4))
def test_semidefinite_observation_noise(seed, m, p):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(p, p - 1))
    model = random_linear_model(rng, 6, m, p, observation_cov=root @ root.T)
    y = with_gaps(rng, 6, p)
    posterior, (mean, variance) = (
        KalmanSmoother().fit(model).infer(y),
        Dense(model, 6).smoothed(y),
    )
    close(posterior.mean, mean, 1e-7)
    close(posterior.std**2, variance, 1e-7)


@ignore_uninformed
@given(seeds, small, small)
def test_diffuse_start_equals_statsmodels(seed, m, p):
    rng, n = np.random.default_rng(seed), 25
    rotation = np.linalg.qr(rng.normal(size=(m, m)))[0]
    model = random_linear_model(
        rng,
        n,
        m,
        p,
        initial_mean=None,
        initial_cov="diffuse",
        transition_matrix=rotation,
    )
    model.set_params(observation_cov=np.diag(rng.uniform(0.5, 2, p)))
    y = with_gaps(rng, n, p)
    reference = Reference(p, m)
    reference.bind(y.copy())
    reference["design"], reference["obs_cov"] = (
        model.observation_matrix,
        model.observation_cov,
    )
    reference["transition"], reference["state_cov"] = rotation, model.transition_cov
    reference["state_intercept"], reference["obs_intercept"] = (
        model.transition_offset,
        model.observation_offset,
    )
    reference["selection"] = np.eye(m)
    reference.initialize_diffuse()
    expected = reference.smooth()
    filtered, smoothed = (
        e().fit(model).infer(y) for e in (KalmanFilter, KalmanSmoother)
    )
    known = np.isfinite(filtered.std).all(axis=1).to_numpy()
    assert known[expected.nobs_diffuse :].all()
    close(filtered.mean[known], expected.filtered_state.T[known], 1e-6)
    close(filtered.log_likelihood, expected.llf, 1e-6)
    close(smoothed.mean, expected.smoothed_state.T, 1e-6)
    # Within the diffuse rows statsmodels' own variances lose digits; see below.
    after = slice(expected.nobs_diffuse, None)
    close(smoothed.std[after] ** 2, expected.smoothed_state_cov.diagonal()[after], 1e-5)


@given(seeds, small, small)
def test_diffuse_smoother_solves_the_normal_equations(seed, m, p):
    rng, n = np.random.default_rng(seed), 16
    T = np.linalg.qr(rng.normal(size=(m, m)))[0]
    model = random_linear_model(
        rng, n, m, p, initial_mean=None, initial_cov="diffuse", transition_matrix=T
    )
    y = with_gaps(rng, n, p)
    changes = np.kron(np.eye(n)[1:], np.eye(m)) - np.kron(np.eye(n)[:-1], T)
    seen = ~np.isnan(y).ravel()
    Z = np.kron(np.eye(n), model.observation_matrix)[seen]
    H = np.kron(np.eye(n), model.observation_cov)[np.ix_(seen, seen)]
    Q = np.kron(np.eye(n - 1), model.transition_cov)
    precision = changes.T @ np.linalg.solve(Q, changes) + Z.T @ np.linalg.solve(H, Z)
    std = KalmanSmoother().fit(model).infer(y).std
    close(std**2, np.linalg.inv(precision).diagonal().reshape(n, m), 1e-7)


def test_smoother_is_stable_for_a_moving_average_without_noise():
    Q = np.outer([1, 0.6], [1, 0.6])
    model = LinearGaussian(
        [[0, 1], [0, 0]], [[1, 0]], Q, [[0]], [0, 0], Q + np.diag([0.36, 0])
    )
    y = model.simulate(120, random_state=0).observations[0]
    posterior, (mean, variance) = (
        KalmanSmoother().fit(model).infer(y),
        Dense(model, 120).smoothed(y),
    )
    close(posterior.mean, mean)
    close(posterior.std**2, variance)


def test_smoother_keeps_its_digits_under_a_vast_prior():
    posterior = KalmanSmoother().fit(model_b(initial_std=1e8)).infer([nan, nan, 5, 8])
    close(posterior.std["level"] ** 2, np.array([8, 5, 2, 2]) / 3)


@pytest.mark.parametrize("width", [1e5, 1e7, 1e9, 1e12])
def test_smoother_crosses_a_leading_gap_under_a_vast_prior(width):
    y = [np.nan, np.nan, 1.0, 2.0, 0.5]
    found = KalmanSmoother().fit(LocalLevel(1.0, 1.0, 0.0, width)).infer(y)
    # Three rows leave the variance 5 / 8, and each step back adds 1.
    assert_allclose(found.std.values[:3, 0] ** 2, [2.625, 1.625, 0.625], rtol=1e-5)
    assert_allclose(found.mean.values[:3, 0], 1.1875, rtol=1e-5)


def test_draws_have_the_joint_smoothing_law():
    rng, n_draws = np.random.default_rng(0), 40_000
    model = random_linear_model(rng, 5, 2, 2, varying=True, semidefinite=True)
    y = with_gaps(rng, 5, 2)
    mean, cov = Dense(model, 5).given(y)
    draws = KalmanSmoother().fit(model).sample(y, n_draws, 0).reshape(n_draws, -1)
    std = np.sqrt(cov.diagonal())
    assert (np.abs(draws.mean(axis=0) - mean.ravel()) < 4.5 * std / n_draws**0.5).all()
    assert (
        np.abs(np.cov(draws.T) - cov) < 6.5 * np.outer(std, std) / n_draws**0.5
    ).all()


def test_draws_from_a_diffuse_start():
    draws = (
        KalmanSmoother()
        .fit(LocalLevel(1, 1))
        .sample([nan, nan, 5, 8], 40_000, 0)[..., 0]
    )
    assert_allclose(draws.mean(axis=0), [6, 6, 6, 7], atol=0.04)
    assert_allclose(draws.var(axis=0), np.array([8, 5, 2, 2]) / 3, rtol=0.03)
    with pytest.raises(ValueError, match="do not identify"):
        KalmanSmoother().fit(LocalLevel(1, 1)).sample([nan, nan], 5)


def test_stationary_start_is_the_limit_of_a_long_gap():
    model = random_linear_model(
        np.random.default_rng(1), 1, 3, 1, initial_mean=None, initial_cov="stationary"
    )
    posterior = KalmanFilter().fit(model).infer(np.full(300, nan))
    close(posterior.mean.iloc[0], posterior.mean.iloc[-1])
    close(posterior.std.iloc[0], posterior.std.iloc[-1])
    with pytest.raises(ValueError, match="unit circle"):
        KalmanFilter().fit(LinearGaussian(1, 1, 1, 1, initial_cov="stationary"))


def two_sensors(cov):
    return LinearGaussian(1, [[1], [1]], 1, cov, 0, 1)


@pytest.mark.parametrize(
    ("model", "y", "means", "variances", "log_likelihood"),
    [
        (model_b(), [1, 2, 4], [0.5, 1.4, 3], [0.5, 0.6, 8 / 13], -6.039290),
        (
            two_sensors([[1, 0.5], [0.5, 2]]),
            [[2, nan], [nan, 4]],
            [1, 16 / 7],
            [0.5, 6 / 7],
            -5.096546,
        ),
        (model_b(), [nan, nan, 4], [0, 0, 3], [1, 2, 0.75], -3.612086),
        (model_b(sigma_obs=0), [1, 2, 4], [1, 2, 4], [0, 0, 0], -5.756816),
        (model_b(initial_std=1e8, sigma_obs=1e-2), [3], [3], [1e-4], -19.339619),
        (two_sensors(1), [[1, 5]], [2], [1 / 3], -9.387183),
    ],
    ids=["plain", "cells", "gaps", "no noise", "cancellation", "one row"],
)
def test_known_answers(model, y, means, variances, log_likelihood):
    posterior = KalmanFilter().fit(model).infer(y)
    assert_allclose(posterior.mean.iloc[:, 0], means)
    assert_allclose(posterior.std.iloc[:, 0] ** 2, variances)
    assert posterior.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)


def test_leading_gaps_under_a_diffuse_start():
    y = [nan, nan, 5, 8]
    with pytest.warns(UserWarning, match="before any observation"):
        filtered = KalmanFilter().fit(LocalLevel(1, 1)).infer(y)
    close(filtered.mean["level"][2:], [5, 7])
    assert np.isfinite(filtered.mean).all(axis=None)
    assert np.isinf(filtered.std["level"]).tolist() == [True, True, False, False]
    close(KalmanSmoother().fit(LocalLevel(1, 1)).transform(y).ravel(), [6, 6, 6, 7])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_diffuse_trend_is_free_of_units(unit):
    def smooth(s):
        model = LinearGaussian([[1, s], [0, 1]], [[1, 0]], [s**2, 0.1], s**2)
        posterior = KalmanSmoother().fit(model).infer(s * np.array([1, nan, 2, 4, 3]))
        return np.array([posterior.mean, posterior.std]) / [s, 1]

    close(smooth(unit), smooth(1.0))


def test_a_state_that_is_never_observed_stays_unknown():
    model = LinearGaussian(np.eye(2), [[1, 0]], 1, 1)
    for estimator in (KalmanFilter(), KalmanSmoother()):
        std = estimator.fit(model).infer([1, 2, 4]).std
        assert np.isinf(std).all().tolist() == [False, True]


def test_a_model_written_by_hand():
    class Drifting(StateSpaceModel):
        def initial(self):
            return Independent(Diffuse(1), Normal(0.0, 2.0))

        def transition(self, x, step):
            return LinearNormal(x, [[1, 1], [0, 0.5]], [1, 1 / step.t])

        def observation(self, x, step):
            return LinearNormal(x, [1, step.t], 1.0, offset=3)

    t, y = np.arange(5.0), np.array([[1], [4], [nan], [2], [8]])
    wide = LinearGaussian(
        [[1, 1], [0, 0.5]], [[[1, s]] for s in t], [np.diag([1, 1 / max(s, 1)]) for s in t],
        [[1]], [0, 0], np.diag([1e7, 4]), observation_offset=3,
    )  # fmt: skip
    close(
        KalmanSmoother().fit(Drifting()).transform(y),
        Dense(wide, 5).smoothed(y)[0],
        1e-5,
    )


@pytest.mark.parametrize(
    "law",
    [
        lambda x: LinearNormal(np.exp(x), 1, 1),
        lambda x: LinearNormal(x, 1, 1, x**2),
        lambda x: Normal(x, 1),
    ],
)
def test_linearity_is_never_assumed(law):
    class Bent(LocalLevel):
        def transition(self, x, step):
            return law(x)

    with pytest.raises(ValueError, match=r"Bent\.transition.*XMCFilter"):
        KalmanFilter().fit(Bent(1, 1))


def test_refusals_name_their_cause():
    with pytest.raises(ValueError, match="NonlinearGrowth"):
        KalmanFilter().fit(NonlinearGrowth())
    with pytest.raises(ValueError, match=r"row 2.*impossible"):
        KalmanFilter().fit(model_b(sigma_state=0, sigma_obs=0)).transform([1, 1, 2])
    with pytest.raises(ValueError, match="covers 2 rows"):
        KalmanFilter().fit(LinearGaussian(np.ones((2, 1, 1)), 1, 1, 1)).transform(
            [1, 2, 3]
        )
    with pytest.raises(ValueError, match="overflowed"):
        KalmanFilter().fit(LinearGaussian(1e9, 1, 1, 1, 0, 1)).transform(
            np.full(50, nan)
        )


@pytest.mark.parametrize("tiny", [1e-4, 1e-8, 1e-12])
def test_correlated_noise_with_a_tiny_first_variance(tiny):
    rng = np.random.default_rng(0)
    root = np.array([[tiny, 0], [1, 1]])
    model = random_linear_model(rng, 8, 3, 2, observation_cov=root @ root.T)
    y = rng.normal(size=(8, 2))
    found = KalmanFilter().fit(model).infer(y).log_likelihood
    close(found, Dense(model, 8).log_likelihood(y), 1e-6)

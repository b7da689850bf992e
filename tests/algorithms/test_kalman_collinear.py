"""Diffuse starts that the first rows hardly identify, against least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksignal import KalmanFilter, KalmanSmoother
from sksignal.models import Level, LinearGaussian, Regression, Seasonal, Structural

T = np.arange(600.0)
NOISE = np.random.default_rng(0).normal(size=600)


def waves(period, harmonics):
    angles = 2 * np.pi * np.outer(T, np.arange(1, harmonics + 1)) / period
    return np.column_stack([T**0, np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize(
    ("period", "harmonics"), [(365.25, 2), (365.25, 6), (52.18, 6)]
)
def test_slow_harmonics(period, harmonics):
    X = waves(period, harmonics)
    y = X[:, 1] + NOISE
    y[[3, 200]] = np.nan
    seen = ~np.isnan(y)
    beta, (rss,), *_ = np.linalg.lstsq(X[seen], y[seen])
    information = X[seen].T @ X[seen]
    season = Seasonal(period, 0.0, harmonics=harmonics)
    model = Structural(Level(0.0) + season, sigma_obs=1.0)
    fitted = KalmanSmoother(model, output="observations").fit(model)
    assert_allclose(fitted.transform(y).ravel(), X @ beta, atol=1e-8)
    filtered = KalmanFilter().fit(model).infer(y)
    std = np.sqrt(np.linalg.inv(information)[0, 0])
    assert_allclose(
        [filtered.mean.iloc[-1, 0], filtered.std.iloc[-1, 0]], [beta[0], std]
    )
    volume = np.linalg.slogdet(information)[1] + seen.sum() * np.log(2 * np.pi)
    assert_allclose(filtered.log_likelihood, -(rss + volume) / 2)


@pytest.mark.parametrize("offset", [2000.0, 1e4])
def test_regressors_far_from_zero(offset):
    t = T[:120] / 12
    X = pd.DataFrame({"a": offset + t, "b": (offset + t) ** 2, "y": t**2 + NOISE[:120]})
    model = Structural(Level(0.0) + Regression(["a", "b"]), sigma_obs=1.0)
    found = KalmanSmoother(model, output="observations").fit_transform(X)
    assert_allclose(np.ravel(found), np.polyval(np.polyfit(t, X["y"], 2), t), atol=1e-5)


def moving_regression(design):
    k = design.shape[1]
    noise = np.diag([0.01] + [0.0] * (k - 1))
    return LinearGaussian(np.eye(k), design[:, None], noise, 1.0, initial_cov="diffuse")


def test_a_moving_level_is_smoothed_streamed_and_drawn():
    X, y = waves(200, 3)[:300], NOISE[:300]
    model = moving_regression(X)
    precision = np.linalg.inv(np.eye(300) + 0.01 * np.minimum.outer(T[:300], T[:300]))
    cov = np.linalg.inv(X.T @ precision @ X)
    beta = cov @ X.T @ precision @ y
    smoother = KalmanSmoother().fit(model)
    smoothed = smoother.infer(y)
    assert_allclose(smoothed.mean.iloc[0], beta, atol=1e-8)
    assert_allclose(smoothed.std.iloc[0], np.sqrt(cov.diagonal()))
    draws = smoother.sample(y, 2000, 0)
    assert_allclose(draws.std(axis=0)[[0, -1]], smoothed.std.iloc[[0, -1]], rtol=0.07)
    stream = KalmanFilter().fit(model).stream()
    last = [stream.update(value) for value in y][-1]
    assert_allclose(last, smoothed.mean.iloc[-1], atol=1e-8)


def test_a_state_that_is_never_seen_stays_unknown():
    X = np.column_stack([waves(200, 3), 0 * T])
    for kind in (KalmanFilter, KalmanSmoother):
        std = kind().fit(moving_regression(X)).infer(NOISE).std.iloc[-1]
        assert np.isinf(std).tolist() == [False] * 7 + [True]


@pytest.mark.slow
def test_counts_with_slow_harmonics():
    signal = 2 + waves(365.25, 1)[:, 1]
    y = np.random.default_rng(0).poisson(np.exp(signal))
    model = Structural(Level(0.0) + Seasonal(365.25, 0.0, harmonics=3), "poisson")
    for kind in (KalmanFilter, KalmanSmoother):
        rates = kind(model, output="observations").fit_transform(y)
        assert_allclose(np.log(rates[400:, 0]), signal[400:], atol=0.3)


@pytest.mark.filterwarnings("ignore:.*before any observation")
@pytest.mark.parametrize("unit", [1e-10, 1e-7, 1e-3, 1e9])
def test_constraints_on_regressors_are_free_of_units(unit):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(5 + rng.normal(size=(30, 3)), columns=["a", "b", "y"])
    frame.loc[5, "a"], frame.loc[[0, 2, 3], "y"] = frame.loc[4, "a"], np.nan
    model = Structural(Regression(["a", "b"]) + Level(1.0), sigma_obs=0)
    plain, scaled = (
        KalmanFilter().fit(model).infer(frame * [k, 1, 1]) for k in (1, unit)
    )
    assert scaled.log_likelihood + np.log(unit) == pytest.approx(plain.log_likelihood)
    assert_allclose(scaled.mean[6:] * [unit, 1, 1], plain.mean[6:], atol=1e-6)

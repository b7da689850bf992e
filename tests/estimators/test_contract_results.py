"""What every estimator promises of observations, components, covariances and draws."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sksignal.models import AutoRegressive, LinearGaussian, Seasonal, Structural
from tests.estimators.test_contract import (
    CASES,
    EXACT,
    FILTERS,
    SERIES,
    every,
    light,
    make,
    on_b,
    posteriors,
)
from tests.oracles import Dense, model_b

nan = np.nan
PAIR = LinearGaussian(
    transition_matrix=[[0.9, 0.2], [0, 0.6]],
    observation_matrix=[[1, 1], [1, -0.2]],
    transition_cov=[[0.5, 0.2], [0.2, 0.6]],
    observation_cov=[[0.4, 0.2], [0.2, 0.6]],
    initial_mean=[0, 0],
    initial_cov=np.eye(2),
    observation_offset=[0, 3],
)
Y = np.array([[1, 3.5], [nan, 4], [0.5, nan], [nan, nan], [1, 3]])
PARTS = Structural(Seasonal(3, 0.3, 1) + AutoRegressive(1, [0.5], 0.6), sigma_obs=0.7)


@cache
def on_pair(name, **params):
    return make(name, **params).fit(PAIR)


def rows_seen(name, t, horizon=0):
    return t + 1 - horizon if name in FILTERS else None


def block(cov, t, dim):
    return cov[t * dim : (t + 1) * dim, t * dim : (t + 1) * dim]


def check_diagonal(posterior):
    variances = posterior.covariance.diagonal(axis1=1, axis2=2)
    assert_allclose(np.sqrt(variances), posterior.std, rtol=1e-7, atol=1e-9)


@posteriors
def test_covariances_of_the_states(name):
    posterior, dense = on_pair(name).infer(Y), Dense(PAIR, len(Y))
    expected = [block(dense.given(Y, rows_seen(name, t))[1], t, 2) for t in range(5)]
    assert_allclose(posterior.covariance, expected, atol=CASES[name][1])
    check_diagonal(posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "horizon"),
    [(name, h) for name in EXACT for h in ((0, 1, 2) if name in FILTERS else (0,))],
)
def test_observations_are_fresh_draws(name, horizon):
    fitted = on_pair(name, horizon=horizon) if horizon else on_pair(name)
    posterior, dense = fitted.infer(Y, of="observations"), Dense(PAIR, len(Y))
    Z, error = np.array(PAIR.observation_matrix), CASES[name][1]
    assert list(posterior.mean) == ["y0", "y1"]
    for t in range(len(Y)):
        mean, cov = dense.given(Y, rows_seen(name, t, horizon))
        mean, cov = Z @ mean[t] + [0, 3], Z @ block(cov, t, 2) @ Z.T
        cov += PAIR.observation_cov
        assert_allclose(posterior.mean.iloc[t], mean, atol=error)
        assert_allclose(posterior.covariance[t], cov, atol=error * cov.max())
    upper = posterior.quantile(0.841344746068543)
    assert_allclose(upper, posterior.mean + posterior.std, atol=error)
    check_diagonal(posterior)


@posteriors
def test_forecasts_are_drawn_jointly(name):
    future, n = on_pair(name).forecast(Y, 3), 40_000
    mean, cov = Dense(PAIR, len(Y) + 3).future(Y)
    draws = future.sample(n, 0)
    assert draws.shape == (n, 3, 2)
    # Five standard errors of the draws, beside the error of the method.
    error, std = 5 * (2 / n) ** 0.5 + CASES[name][1] / 2, np.sqrt(cov.diagonal())
    z = (draws - mean).reshape(n, -1) / std
    assert_allclose(z.mean(axis=0), 0, atol=error)
    assert_allclose(np.cov(z.T), cov / np.outer(std, std), atol=error)
    expected = [block(cov, t, 2) for t in range(3)]
    assert_allclose(future.observations.covariance, expected, rtol=CASES[name][1])


@pytest.mark.slow
@every
def test_draws_agree_with_the_forecast(name):
    future = make(name).fit(model_b()).forecast(SERIES, 3)
    draws, std = future.sample(20_000, 0), future.observations.std.to_numpy()
    assert_allclose((draws.mean(axis=0) - future.observations.mean) / std, 0, atol=0.05)
    assert_allclose(draws.std(axis=0), std, rtol=0.05)


@every
def test_draws_follow_their_seed_and_the_rows_of_many_series(name):
    frame = pd.concat({"low": SERIES[:3] - 3, "high": SERIES[:4]})
    future = on_b(name).forecast(frame, 2)
    draws = future.sample(500, 1)
    assert_array_equal(pickle.loads(pickle.dumps(future)).sample(500, 1), draws)
    assert not np.array_equal(future.sample(500), future.sample(500))
    assert_allclose(draws.mean(axis=0), future.observations.mean, atol=0.8)


@every
def test_a_late_covariance_is_that_of_the_call(name):
    fitted, y = light(name).fit(model_b()), SERIES.to_numpy(copy=True)
    posterior = fitted.infer(y, of="observations")
    stored = pickle.loads(pickle.dumps(posterior))
    y[:] = 0
    fitted.fit(model_b(sigma_obs=5.0))
    expected = on_b(name).infer(SERIES, of="observations").covariance
    assert_array_equal(posterior.covariance, expected)
    assert_array_equal(stored.covariance, expected)
    order = [2, 0, 1]
    assert_array_equal(
        on_b(name).infer(SERIES.iloc[order], of="observations").covariance,
        on_b(name).infer(SERIES[:3], of="observations").covariance[order],
    )


@posteriors
@pytest.mark.filterwarnings("ignore:.*weights collapsed")
def test_components_are_the_first_states_of_the_parts(name):
    linear = {"learner": "linear"} if "xmc" in name else {}
    fitted, y = light(name, output="components", **linear).fit(PARTS), SERIES[:8]
    states, parts = fitted.infer(y), fitted.infer(y, of="components")
    assert list(parts.mean) == list(fitted.get_feature_names_out())
    assert_allclose(fitted.transform(y), parts.mean)
    # Three rows in, the diffuse season is known. XMC holds its paths in float32.
    first, error = [0, 2], 1e-4
    assert_allclose(parts.mean[3:], states.mean.iloc[3:, first], atol=error)
    assert_allclose(
        parts.covariance[3:], states.covariance[3:, first][..., first], atol=error
    )


@every
def test_a_model_without_parts_has_no_components(name):
    with pytest.raises(ValueError, match="Structural"):
        on_b(name).infer(SERIES, of="components")
    unfitted = light(name, output="components")
    with pytest.raises(ValueError, match="Structural"):
        unfitted.fit(PAIR if CASES[name][1] else model_b())
    assert not hasattr(unfitted, "model_")
    with pytest.raises(ValueError, match="'components'"):
        on_b(name).infer(SERIES, of="parts")

"""Sums of parts under the diffuse start, against one dense solve."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sksignal import KalmanFilter, KalmanSmoother
from sksignal._algorithms.base import Request
from sksignal._core.rows import Rows
from sksignal.models import AutoRegressive, Level, Seasonal, Structural, Trend
from tests.kriging import Kriging

STEPS = 5
sigmas = st.sampled_from([0.0, 0.02, 0.3])


@st.composite
def seasons(draw, longest):
    period = draw(st.integers(2, longest)) + draw(st.sampled_from([0, 0, 0.18, 0.5]))
    period = min(period, longest)
    harmonics = st.integers(1, int(period // 2))
    if period == int(period):
        period, harmonics = int(period), harmonics | st.none()
    return Seasonal(period, draw(sigmas), draw(harmonics))


@st.composite
def sums(draw, longest):
    parts = draw(st.builds(Level, sigmas) | st.builds(Trend, sigmas, sigmas))
    for season in draw(st.lists(seasons(longest), min_size=1, max_size=2)):
        parts += season
    if draw(st.booleans()):
        parts += AutoRegressive(1, [0.7], 0.5)
    return Structural(parts, sigma_obs=draw(st.sampled_from([0.0, 0.5])))


def check(model, seed, missing, n=None):
    rng = np.random.default_rng(seed)
    periods = [part.period for part in model.parts if isinstance(part, Seasonal)]
    n = n or int(2 * sum(periods)) + 20
    dense = Kriging(model, n + STEPS)
    y = dense.draw(rng)
    y[rng.random(n + STEPS) < missing] = np.nan
    y[n:] = np.nan
    scale = max(np.nanstd(y), 1.0)

    def close(found, std, expected, rows):
        mean, variance = (array[rows] for array in expected)
        known = np.isfinite(variance)
        found, variances = np.ravel(found), np.ravel(std) ** 2 - model.sigma_obs**2
        assert_allclose(found[known], mean[known], rtol=0, atol=1e-7 * scale)
        assert_allclose(variances, variance, rtol=1e-7, atol=1e-7)

    def observations(estimator):
        runner = estimator.fit(model)._runner
        result = runner.engine.run(
            None, Rows(y[:n, None]), Request("observations", spread=True)
        )
        return result.mean, result.std

    whole = dense.given(y)
    close(*observations(KalmanSmoother()), whole, slice(n))
    forecast = KalmanFilter().fit(model).forecast(y[:n], STEPS)
    close(forecast.observations.mean, forecast.observations.std, whole, slice(n, None))
    mean, std = observations(KalmanFilter())
    for t in (3 * n // 4, n - 1):
        past = np.where(np.arange(n + STEPS) <= t, y, np.nan)
        close(mean[t], std[t], dense.given(past), [t])


seeds, gaps = st.integers(0, 2**32), st.sampled_from([0.0, 0.1, 0.3])


@settings(max_examples=60)
@given(sums(30), seeds, gaps)
def test_sums_of_parts_equal_a_dense_solve(model, seed, missing):
    check(model, seed, missing)


@pytest.mark.slow
@settings(max_examples=30)
@given(sums(168), seeds, gaps)
def test_long_seasons_equal_a_dense_solve(model, seed, missing):
    check(model, seed, missing)


@pytest.mark.slow
@pytest.mark.parametrize("sigma_obs", [0.0, 0.5])
@pytest.mark.parametrize(
    "parts",
    [
        pytest.param(Level(0) + Seasonal(24, 0, 11), id="fixed waves"),
        pytest.param(
            Level(0.1) + Seasonal(52.18, 0.01, 26), id="all of a year's waves"
        ),
        pytest.param(Level(0.1) + Seasonal(7, 0.05, 3), id="all of a week's waves"),
        pytest.param(
            Trend(0.1, 0) + Seasonal(24, 0.02, 12) + Seasonal(168, 0.01, 10),
            id="a day and a week, which share a wave",
        ),
    ],
)
def test_everyday_seasons(parts, sigma_obs):
    check(Structural(parts, sigma_obs=sigma_obs), 0, 0.1)

"""Counts that are hard for a Gaussian approximation: zeros, and very large ones."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, poisson

from sksignal import KalmanFilter, KalmanSmoother, estimate
from sksignal.models import Level, Seasonal, Structural
from tests.oracles import Grid

LEVEL = Structural(Level(0.1), family="poisson")
SHOP = Structural(Level(0.02) + Seasonal(7, 0), family="poisson")
WEEKS = np.tile([20.0, 22, 19, 21, 20, 23, 0], 4)


def on_a_grid(y):
    """Return the last level's mean, and the diffuse log-likelihood."""
    nodes = np.linspace(-16, 6, 881)
    grid = Grid(
        nodes,
        np.ones_like,
        lambda x, t: x,
        0.1,
        lambda y, x: poisson.pmf(y, np.exp(x)),
        invariant=True,
    )
    probabilities, total = grid.filter(y[None])
    flat_height = np.log(grid.widths.sum()) + norm.logpdf(0)
    return probabilities[0, -1] @ nodes, total[0] + flat_height


@pytest.mark.parametrize("before", [[], [3, 4, 2]])
def test_counts_after_a_run_of_zeros_warn_and_the_smoother_is_right(before):
    y = np.r_[before, np.zeros(100), 3, 5, 4, 6, 2, 5]
    with pytest.warns(UserWarning, match="run of zeros.*KalmanSmoother"):
        KalmanFilter().fit(LEVEL).transform(y)
    posterior, (level, total) = KalmanSmoother().fit(LEVEL).infer(y), on_a_grid(y)
    assert posterior.mean.iloc[-1, 0] == pytest.approx(level, abs=0.02)
    assert posterior.log_likelihood == pytest.approx(total, abs=0.05)


def test_a_stored_stream_remembers_its_zeros():
    stream = KalmanFilter().fit(LEVEL).stream()
    for _ in range(30):
        stream.update(0)
    with pytest.warns(UserWarning, match="run of zeros"):
        pickle.loads(pickle.dumps(stream)).update(4)


@pytest.mark.parametrize("rate", [0.05, 0.5, 5])
def test_rare_counts_from_the_model_are_filtered_quietly(rate):
    rng = np.random.default_rng(0)
    y = rng.poisson(rate * np.exp(0.1 * rng.normal(size=150).cumsum())).astype(float)
    posterior = KalmanFilter().fit(LEVEL).infer(y)
    error = posterior.mean.iloc[-1, 0] - on_a_grid(y)[0]
    assert abs(error) < 0.2 * posterior.std.iloc[-1, 0]


@pytest.mark.parametrize("estimator", [KalmanFilter, KalmanSmoother])
@pytest.mark.parametrize("size", [1e5, 1e9])
def test_large_counts_fix_the_level(estimator, size):
    rng = np.random.default_rng(0)
    y = rng.poisson(size * np.exp(0.1 * rng.normal(size=60).cumsum()))
    posterior = estimator().fit(LEVEL).infer(y)
    assert_allclose(posterior.mean["level"], np.log(y), atol=0.3 / np.sqrt(size))
    assert_allclose(posterior.std["level"], y**-0.5, rtol=0.1)


def test_large_counts_are_estimated_as_their_logs_are():
    rng = np.random.default_rng(1)
    y = rng.poisson(1e9 * np.exp(0.05 * rng.normal(size=60).cumsum()))
    found = estimate(Structural(Level(), family="poisson"), y, random_state=0)
    changes = np.sqrt(np.mean(np.diff(np.log(y)) ** 2))
    assert found.model.get_params()["level__sigma"] == pytest.approx(changes, rel=0.01)


def test_a_season_that_is_always_zero_leaves_the_other_days_alone():
    smoother = KalmanSmoother(output="observations").fit(SHOP)
    open_days = smoother.transform(np.where(WEEKS > 0, WEEKS, np.nan)).ravel()
    expected = np.where(WEEKS > 0, open_days, 0)
    assert_allclose(smoother.transform(WEEKS).ravel(), expected, atol=0.1)
    assert smoother.forecast(WEEKS, 7).observations.mean.iloc[-1, 0] < 0.5
    with pytest.warns(UserWarning, match="row 6.*only through zeros"):
        posterior = smoother.infer(WEEKS)
    assert np.isinf(posterior.std["level"]).all()


def test_nothing_is_estimated_from_zeros_alone():
    with pytest.raises(ValueError, match="is zero"):
        KalmanFilter(Structural(Level(), family="poisson")).fit(np.zeros(40))


def test_a_spike_makes_the_filter_doubt_its_likelihood():
    y = np.r_[np.full(20, 5), 200, np.full(5, 5)].astype(float)
    with pytest.warns(UserWarning, match="row 20.*likelihood may be far off"):
        KalmanFilter().fit(LEVEL).score(y)
    found = KalmanSmoother().fit(LEVEL).infer(y).log_likelihood
    assert found == pytest.approx(on_a_grid(y)[1], abs=0.05)

"""The check that an approximate filter has not lost the state."""

import pickle
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sksignal as sk
from sksignal._algorithms.divergence import _p_value
from sksignal.distributions import Constant, Independent, Normal
from sksignal.models import LatentAR, LocalLevel, NonlinearGrowth, StochasticVolatility
from tests import zoo
from tests.oracles import rms
from tests.tracking import Lorenz96

CHAOS = Lorenz96(10, noise=0.1, stride=2)
LEVEL = LocalLevel(sigma_state=0.02, sigma_obs=1.0, initial_mean=0.0, initial_std=0.2)
FILTERS = [
    sk.ParticleFilter(n_particles=500, random_state=0),
    sk.PresmoothedParticleFilter(n_particles=500, random_state=0),
    sk.EnsembleKalmanFilter(n_particles=500, random_state=0),
    sk.ExtendedKalmanFilter(),
    sk.UnscentedKalmanFilter(),
]


def alarms(call, *args):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call(*args)
    return [str(one.message) for one in seen if "implausible" in str(one.message)]


@pytest.mark.parametrize("n_columns", [1, 5, 150])
def test_a_row_like_the_draws_is_implausible_two_times_in_a_hundred(n_columns):
    rng = np.random.default_rng(0)
    rows = rng.standard_t(2, (100, n_columns)).cumsum(axis=1)
    p = [_p_value(row, np.delete(rows, i, axis=0)) for i, row in enumerate(rows)]
    assert np.sum(np.less_equal(p, 0.02)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("estimator", FILTERS[:2], ids=repr)
def test_particles_lose_chaos_and_say_so_and_the_remedy_works(estimator):
    path = CHAOS.simulate(80, random_state=0)
    y, x = path.observations[0], path.states[0]
    # Whether a run loses the state is a matter of chance. Each that does must say so.
    n_lost = 0
    for seed in range(5):
        fitted = clone(estimator).set_params(n_particles=100, random_state=seed)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            error = rms(fitted.fit(CHAOS).transform(y)[40:], x[40:])
        if error > 2:
            n_lost += 1
            assert re.search("implausible.*EnsembleKalmanFilter", str(seen[0].message))
    assert n_lost
    assert rms(FILTERS[2].fit(CHAOS).transform(y)[40:], x[40:]) < 1


@pytest.mark.parametrize("estimator", FILTERS, ids=repr)
def test_a_break_is_named_once_and_outliers_are_not(estimator):
    fitted = estimator.fit(LEVEL)
    y = LEVEL.simulate(90, random_state=0).observations[0, :, 0]
    spikes = y + 6 * np.isin(np.arange(90), [2, 32, 50, 51])
    assert alarms(fitted.transform, spikes) == []

    y[40:] += 6
    (message,) = alarms(fitted.transform, y)
    assert 40 <= int(re.search(r"\d+", message)[0]) <= 42

    def stream():
        running = fitted.stream()
        for value in y[:60]:
            running = pickle.loads(pickle.dumps(running))
            running.update(value)

    assert len(alarms(stream)) == 1


class Drifting(sk.StateSpaceModel):
    """An autoregression with an unknown constant, which is carried as a state."""

    def initial(self):
        return Normal([0.0, 0.0], 1.0)

    def transition(self, x, step):
        return Independent(
            Normal(0.5 * x[:, [0]] + x[:, [1]], 0.5), Constant(x[:, [1]])
        )

    def observation(self, x, step):
        return Normal(x[:, [0]], 0.3)


@pytest.mark.slow
def test_a_constant_that_loses_its_values_warns():
    y = Drifting().simulate(400, random_state=0).observations[0]
    with pytest.warns(UserWarning, match="state 1 has no noise"):
        FILTERS[0].fit(Drifting()).transform(y)
    exact = sk.UnscentedKalmanFilter().fit(Drifting()).infer(y).std[-1:]
    found = sk.PresmoothedParticleFilter(n_particles=2000, random_state=0).fit(
        Drifting()
    )
    assert_allclose(found.infer(y).std[-1:], exact, rtol=0.5)


def test_exact_backward_sampling_takes_a_constant():
    y = [0.3, 0.6]
    smoother = sk.ParticleSmoother(n_particles=1000, method="exact", random_state=0)
    exact = sk.UnscentedKalmanSmoother().fit(Drifting()).transform(y)
    assert_allclose(smoother.fit(Drifting()).transform(y), exact, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        StochasticVolatility(0.0, 0.95, 0.4),
        LatentAR("poisson", mean=-1.0, persistence=0.9, sigma=0.5),
        NonlinearGrowth(),
        zoo.Outliers(),
    ],
    ids=repr,
)
def test_a_right_model_seldom_raises_the_alarm(model):
    fitted = sk.ParticleFilter(n_particles=1000, random_state=0).fit(model)
    series = model.simulate(200, 120, random_state=0).observations
    assert sum(bool(alarms(fitted.transform, y)) for y in series) <= 1


def test_the_unscented_smoother_warns_of_a_break_as_its_filter_does():
    y = LEVEL.simulate(90, random_state=0).observations[0, :, 0]
    fitted = sk.UnscentedKalmanSmoother().fit(LEVEL)
    assert alarms(fitted.transform, y) == []
    y[40:] += 6
    assert len(alarms(fitted.transform, y)) == len(alarms(fitted.sample, y, 2)) == 1

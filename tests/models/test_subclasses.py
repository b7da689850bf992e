"""A user's own laws are used, however like a built-in one their model looks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sksignal as sk
from sksignal.distributions import LinearNormal, Mixture, Normal, Poisson, Simulator
from sksignal.models import (
    IntegratedRandomWalk,
    Level,
    LinearGaussian,
    LocalLevel,
    StochasticVolatility,
    Structural,
    Trend,
)


class Exposure(Structural):
    def observation(self, x, step):
        return Poisson(100 * np.exp(x))


class Doubled(Structural):
    def observation(self, x, step):
        return LinearNormal(x, 2.0 + 0 * step.t, 1.0)


def test_an_overridden_observation_is_used_or_refused():
    counts, model = [100, 104, 98, 101], Exposure(Level(0.05), "poisson")
    with pytest.raises(ValueError, match=r"Exposure\.observation"):
        sk.KalmanFilter().fit(model)
    level = sk.ParticleFilter(random_state=0).fit(model).transform(counts)
    assert abs(level[-1, 0]) < 0.05
    level = sk.KalmanFilter().fit(Doubled(Level(0.0), sigma_obs=1.0)).transform([2, 6])
    assert_allclose(level.ravel(), [1, 2])


def test_a_law_set_on_the_instance_is_used():
    model = LinearGaussian(1, np.ones((2, 1, 1)), 0, 1)
    model.observation = lambda x, step: LinearNormal(x, 2.0 + 0 * step.t, 1.0)
    assert_allclose(sk.KalmanFilter().fit(model).transform([2, 6]).ravel(), [1, 2])


def test_the_laplace_route_takes_the_subclass_s_density():
    counts = np.random.default_rng(0).poisson(100, 40)
    found, plain = (
        sk.estimate(model, counts, "laplace").log_likelihood
        for model in (
            Exposure(Level(0.0), "poisson"),
            Structural(Level(0.0), "poisson"),
        )
    )
    # The two models differ only in where the constant level is counted from.
    assert found == pytest.approx(plain, abs=0.02)


def test_a_route_for_one_model_is_closed_to_a_subclass_with_other_laws():
    class Shifted(StochasticVolatility):
        def observation(self, x, step):
            return Normal(5.0, np.exp(x / 2))

    with pytest.raises(ValueError, match="method='quasi' needs"):
        sk.estimate(Shifted(), np.arange(1.0, 30), "quasi")


def test_a_subclass_of_a_gaussian_law_is_not_taken_for_gaussian():
    class Folded(LinearNormal):
        def sample(self, rng, n):
            return np.abs(super().sample(rng, n))

    class Reflected(LocalLevel):
        def transition(self, x, step):
            return Folded(x, 1.0, 1.0)

    with pytest.raises(ValueError, match=r"Reflected\.transition"):
        sk.KalmanFilter().fit(Reflected(1.0, 1.0, 0.0, 1.0))


class Drifting(sk.StateSpaceModel):
    def __init__(self, observe):
        self.observe = observe

    def initial(self):
        return Normal(0.0, 0.0)

    def transition(self, x, step):
        return Normal(x + 1, 0.0)

    def observation(self, x, step):
        return self.observe(x, step)


def while_drawing(x, step):
    late = Simulator(lambda rng, n: 100.0 * step.t + 0 * x)
    return Mixture([0.0, 1.0], [Normal(x, 1.0), late])


def far_from_the_start(x, step):
    return Normal(0 * x + (100.0 * step.t if x.max() > 20 else 0.0), 0.0)


@pytest.mark.parametrize("observe", [while_drawing, far_from_the_start])
@pytest.mark.parametrize("n_paths", [3, 1500])
def test_a_late_read_of_the_time_is_seen(observe, n_paths):
    paths = Drifting(observe).simulate(30, n_paths, random_state=0)
    assert not paths.time_invariant
    assert_allclose(paths.observations[0, -3:, 0], [2700, 2800, 2900])


def test_xmc_does_not_pool_a_model_that_reads_the_time_late():
    with pytest.raises(ValueError, match="time_invariant = False"):
        sk.XMCFilter(n_paths=100).fit(Drifting(far_from_the_start))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (LinearGaussian(1, 1, 1, 1, initial_mean=5), "initial_mean"),
        (IntegratedRandomWalk(1, 1, initial_mean=5), "initial_mean"),
        (Structural(Level(0.1), "poisson", sigma_obs=1.0), "sigma_obs"),
        (Structural(Level(0.1) + Trend(0.2, 0.1), sigma_obs=1.0), "sigma_level"),
    ],
)
def test_a_parameter_without_effect_is_warned_of(model, name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        sk.KalmanFilter().fit(model)
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        model.simulate(1, random_state=0)

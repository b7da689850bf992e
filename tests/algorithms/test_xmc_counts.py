"""XMC's quantiles of counts and of censored values."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sksignal as sk
from sksignal.distributions import Normal, Poisson, Simulator


class Backlog(sk.StateSpaceModel):
    """A queue that is often empty, of which a noisy count is seen."""

    def initial(self):
        return Poisson(2.0)

    def transition(self, x, step):
        def draw(rng, n):
            return np.maximum(x + rng.poisson(1, x.shape) - rng.poisson(2, x.shape), 0)

        return Simulator(draw)

    def observation(self, x, step):
        return Poisson(0.5 + x)


class Reservoir(sk.StateSpaceModel):
    """A continuous level that often runs dry."""

    def initial(self):
        return Simulator(lambda rng, n: rng.normal(0.5, 1, (n, 1)).clip(0))

    def transition(self, x, step):
        return Simulator(lambda rng, n: rng.normal(x - 0.5, 1).clip(0))

    def observation(self, x, step):
        return Normal(x, 1.0)


def fitted(model, learner, **settings):
    sizes = {"n_paths": 2000, "n_steps": 30, "random_state": 0}
    return sk.XMCFilter(learner=learner, **sizes, **settings).fit(model)


@pytest.mark.parametrize("model", [Backlog(), Reservoir()], ids=["count", "censored"])
def test_an_interval_holds_a_state_that_is_exactly_zero(model):
    paths = model.simulate(30, 30, random_state=1)
    interval = fitted(model, "chain").infer(paths).interval(0.9)
    x = paths.states.reshape(-1, 1)
    is_inside = ((interval["lower"] <= x) & (x <= interval["upper"])).to_numpy()
    assert np.mean(x == 0) > 0.3
    assert is_inside.mean() > 0.88


@pytest.mark.parametrize("learner", ["chain", "linear"])
def test_quantiles_and_medians_of_counts_are_whole(learner):
    xmc, y = fitted(Backlog(), learner, loss="median"), [0, 3, 1, 5, 0]
    for values in (
        xmc.transform(y),
        xmc.infer(y).quantile([0.1, 0.9]),
        xmc.forecast(y, 2).observations.quantile([0.1, 0.9]),
    ):
        assert_array_equal(values, np.round(values))
        assert np.ptp(np.asarray(values)) > 0

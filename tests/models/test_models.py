import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from sksignal import Free, Paths
from sksignal.distributions import Normal, Simulator
from sksignal.models import (
    LocalLevel,
    MultivariateStochasticVolatility,
    NonlinearGrowth,
    StochasticVolatility,
)
from tests.oracles import model_b
from tests.zoo import Population


def test_a_model_behaves_like_a_kernel():
    model = Population(growth=Free(0.1), noise=0.2)
    assert repr(model) == "Population(growth=Free(0.1), noise=0.2)"
    assert clone(model) == pickle.loads(pickle.dumps(model)) == model != Population()
    assert model.set_params(growth=0.3).get_params() == {"growth": 0.3, "noise": 0.2}
    with pytest.raises(ValueError, match="no parameter 'size'"):
        model.set_params(size=1)


def test_simulation_is_seeded_and_has_the_model_s_moments():
    model = StochasticVolatility(1.0, 0.8, 0.3)
    paths = model.simulate(3, 50_000, random_state=0)
    assert_array_equal(paths.states, model.simulate(3, 50_000, random_state=0).states)
    x, y = paths.states[..., 0], paths.observations[..., 0]
    assert_allclose(np.cov(x.T)[0], 0.25 * 0.8 ** np.arange(3), rtol=0.04)
    assert_allclose(y.var(axis=0), np.exp(1 + 0.125), rtol=0.04)


def test_growth_counts_time_from_one():
    x = NonlinearGrowth(sigma_state=0).simulate(2, random_state=0).states.ravel()
    assert x[1] == pytest.approx(
        x[0] / 2 + 25 * x[0] / (1 + x[0] ** 2) + 8 * np.cos(2.4)
    )


def test_many_volatilities_have_their_correlation():
    paths = MultivariateStochasticVolatility(
        [0, 2], 0.9, 0.1, [[1, 0.6], [0.6, 1]]
    ).simulate(2, 20_000, 0)
    noise = (paths.observations / np.exp(paths.states / 2))[:, 1]
    assert_allclose(np.cov(noise.T), [[1, 0.6], [0.6, 1]], atol=0.04)
    assert_allclose(paths.states[:, 1].mean(axis=0), [0, 2], atol=0.03)


def test_time_invariance_is_read_from_the_use_of_step():
    assert LocalLevel(1, 1).simulate(2).time_invariant
    assert not NonlinearGrowth().simulate(2).time_invariant


def test_an_index_sets_the_steps():
    index = pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-11"])
    x = model_b(time_unit="1D").simulate(3, 20_000, 0, index=index).states[..., 0]
    assert_allclose(x.var(axis=0), [1, 2, 11], rtol=0.05)


def test_a_diffuse_start_is_simulated_wide():
    assert LocalLevel(1, 3).simulate(1, 5000, 0).states.std() == pytest.approx(
        3000, rel=0.05
    )


@pytest.mark.parametrize("n_paths", [1, 2, 5])
@pytest.mark.parametrize(
    "law",
    [
        lambda x: Normal(x[:, 0], 1e-9),
        lambda x: stats.norm(x[:, 0], 1e-9),
        lambda x: Normal(x, [1e-9, 1e-9]),
        lambda x: Simulator(lambda rng, n: x[:, 0]),
    ],
)
def test_every_way_of_writing_a_law_keeps_rows_apart(law, n_paths):
    class Sharp(Population):
        def observation(self, x, step):
            return law(x)

    paths = Sharp().simulate(3, n_paths, 0)
    assert_allclose(paths.observations - paths.states, 0, atol=1e-7)


def test_paths_are_indexed_by_path():
    paths = model_b().simulate(4, 10, 0)
    assert (len(paths), paths.shape) == (10, (10, 4, 1))
    for rows in (np.array([1, 3]), (np.array([1, 3]), ...), slice(1, 4, 2)):
        assert_array_equal(paths[rows].states, paths.states[[1, 3]])
    assert paths[0].model == model_b()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LocalLevel().simulate(5), "free parameters: sigma_state, sigma_obs"),
        (lambda: LocalLevel(-1, 1).simulate(5), "sigma_state"),
        (lambda: StochasticVolatility(0, 1.0, 1).simulate(5), "persistence"),
        (lambda: model_b().simulate(0), "n_steps"),
        (lambda: model_b().simulate(10**6, 10**7), "n_paths"),
        (lambda: Free(0, low=0), "strictly between"),
        (lambda: Paths(np.ones((2, 3)), np.ones((2, 4))), "must agree"),
        (lambda: NonlinearGrowth(1e200).simulate(9), "not finite"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""The check of a Gaussian update against the observation's density, beside quadrature."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sksignal as sk
from sksignal import distributions as d
from tests.algorithms.test_gaussian import Laws, methods, on_a_grid, walk

MESSAGE = "too far from Gaussian"
PRIOR = d.Normal(0.0, 0.4)
MISSHAPEN = {
    "gamma": (lambda x: d.Gamma(5.0, np.exp(x) / 5), 0.15),
    "log-normal": (lambda x: d.LogNormal(x, 0.5), 0.2),
    "outlier": (lambda x: d.StudentT(4, x, 0.3), 3.0),
    "bounded": (lambda x: d.Uniform(x - 0.5, x + 0.5), 1.5),
    "moving variance": (lambda x: d.Normal(np.exp(x), 0.3 * np.exp(x)), 0.1),
}


def stated_error(record):
    return float(re.search(r"a state (\S+) standard", str(record[0].message))[1])


@methods
@pytest.mark.parametrize("name", MISSHAPEN)
def test_the_warning_states_the_true_error(kind, name):
    seen, y = MISSHAPEN[name]
    mean, _ = on_a_grid(PRIOR, seen, y)
    with pytest.warns(UserWarning, match=f"row 0.*{MESSAGE}") as record:
        found = kind().fit(Laws(PRIOR, walk, seen)).infer([y])
    error = abs(found.mean.values.item() - mean) / found.std.values.item()
    assert stated_error(record) == pytest.approx(error, abs=0.2)


@pytest.mark.parametrize("name", MISSHAPEN)
def test_the_remedy_works(name):
    seen, y = MISSHAPEN[name]
    mean, std = on_a_grid(PRIOR, seen, y)
    remedy = sk.ParticleFilter(n_particles=100_000, random_state=0)
    found = remedy.fit(Laws(PRIOR, walk, seen)).transform([y])
    assert found.item() == pytest.approx(mean, abs=0.15 * std)


@pytest.mark.parametrize("first_cell", [1.0, np.nan])
def test_one_skewed_column_shows_among_others(first_cell):
    seen, y = MISSHAPEN["log-normal"]

    def both(x):
        return d.Independent(d.Normal(x[:, :1], 0.1), seen(x[:, 1:]))

    model = Laws(d.Normal([0.0, 0.0], 0.4), walk, both)
    with pytest.warns(UserWarning, match=MESSAGE) as record:
        found = sk.UnscentedKalmanFilter().fit(model).infer([[first_cell, y]])
    error = abs(found.mean.values[0, 1] - on_a_grid(PRIOR, seen, y)[0])
    assert stated_error(record) == pytest.approx(
        error / found.std.values[0, 1], abs=0.2
    )


def test_drawn_paths_warn_too():
    seen, y = MISSHAPEN["outlier"]
    smoother = sk.UnscentedKalmanSmoother().fit(Laws(PRIOR, walk, seen))
    with pytest.warns(UserWarning, match=f"row 2.*{MESSAGE}"):
        smoother.sample([0.1, 0.0, y], n_draws=2)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 4), st.integers(1, 4))
def test_an_exact_update_never_warns_whatever_the_rank_and_units(seed, m, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, m)
    root = units[:, None] * rng.standard_normal((m, rank))
    loadings = rng.standard_normal((m, 2)) / units[:, None]
    model = Laws(
        d.MultivariateNormal(np.zeros(m), root @ root.T),
        lambda x: d.LinearNormal(x, 0.9, root @ root.T),
        # The filter does not know this law for a Gaussian one, and so checks it.
        lambda x: stats.norm(x @ loadings, 0.5),
    )
    y = model.simulate(4, random_state=seed).observations[0]
    y[3] += 20
    estimator = sk.UnscentedKalmanFilter().fit(model)
    model.seen = lambda x: d.LinearNormal(x, loadings.T, 0.25)
    exact = sk.KalmanFilter().fit(model).transform(y)
    assert estimator.transform(y) / units == pytest.approx(exact / units, abs=1e-5)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import KalmanFilter, StateSpaceModel
from sksignal import distributions as d

GRID = np.linspace(-np.pi, np.pi, 2001)[1:]


@given(st.floats(-20, 20), st.floats(0.05, 8), st.floats(-20, 20))
def test_the_wrapped_density_is_the_sum_over_many_turns(loc, scale, y):
    terms = stats.norm.logpdf(y + 2 * np.pi * np.arange(-40, 41), loc, scale)
    assert_allclose(
        d.WrappedNormal(loc, scale).logpdf(y), np.logaddexp.reduce(terms), atol=1e-9
    )


@given(st.floats(-20, 20), st.floats(0.01, 500), st.floats(-20, 20))
def test_von_mises_agrees_with_scipy(loc, concentration, y):
    expected = stats.vonmises.logpdf(y, concentration, loc)
    assert_allclose(d.VonMises(loc, concentration).logpdf(y), expected, atol=1e-9)


@pytest.mark.parametrize(
    "law",
    [
        d.WrappedNormal(3.0, 0.7),
        d.VonMises(-9.0, 2.0),
        d.Mixture([0.4, 0.6], [d.VonMises(2.5, 8.0), d.WrappedNormal(-2.0, 1.0)]),
        d.Mixture([0.3, 0.7], [d.Uniform(-np.pi, np.pi), d.VonMises(3.0, 4.0)]),
    ],
)
def test_draws_and_the_mean_follow_the_density(law):
    draws = law.sample(np.random.default_rng(0), 20_000)[:, 0]
    mass = np.exp(law.logpdf(GRID)) * 2 * np.pi / len(GRID)
    assert np.abs(draws).max() <= np.pi
    assert (
        stats.kstest(draws, lambda x: np.interp(x, GRID, mass.cumsum())).pvalue > 1e-3
    )
    assert_allclose(law.mean, np.angle(mass @ np.exp(1j * GRID)), atol=1e-6)


def test_labels():
    law = d.Categorical([[0.2, 0.0, 0.8], [0.5, 0.5, 0.0]])
    assert_allclose(np.exp(law.logpdf([[2], [1]])), [0.8, 0.5])
    assert_allclose(
        np.exp([law.logpdf(y) for y in (0.5, 3, np.nan)]).T, [[0, 0, 1]] * 2
    )
    assert_allclose(law.mean, [[1.6], [0.5]])
    draws = d.Categorical([0.2, 0.0, 0.8]).sample(np.random.default_rng(0), 20_000)
    assert_allclose(np.bincount(draws[:, 0].astype(int)), [4000, 0, 16_000], rtol=0.05)


def test_flows_between_compartments():
    p = [0.5, 0.3, 0.2]
    law = d.Multinomial([[10], [6]], p)
    assert_allclose(
        law.logpdf([5, 3, 2]), stats.multinomial.logpmf([5, 3, 2], [10, 6], p)
    )
    assert_allclose(
        law.logpdf([np.nan, 3, np.nan]), stats.binom.logpmf(3, [10, 6], 0.3)
    )
    assert_allclose(law.logpdf([np.nan] * 3), 0, atol=1e-12)
    draws = d.Multinomial(np.tile([10, 6], 5000), p).sample(
        np.random.default_rng(0), 10_000
    )
    assert_allclose(draws.sum(axis=1)[:2], [10, 6])
    assert_allclose(draws.reshape(-1, 2, 3).mean(axis=0), law.mean, atol=0.08)


def test_a_known_first_state_is_a_gaussian_without_variance():
    class Known(StateSpaceModel):
        def initial(self):
            return d.Independent(d.Constant(3.0), d.Normal(0.0, 1.0))

        def transition(self, x, step):
            return d.LinearNormal(x, 1.0, 1.0)

        def observation(self, x, step):
            return d.LinearNormal(x, [1.0, 1.0], 1.0)

    assert_allclose(KalmanFilter().fit(Known()).transform([5.0]), [[3, 1]])
    assert_allclose(d.Constant([[1.0], [2.0]]).logpdf(2.0), [-np.inf, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.Categorical([0.5, 0.4]), "sum to one"),
        (lambda: d.Categorical([np.nan, 1.0]), "sum to one"),
        (lambda: d.Multinomial(2.5, [0.5, 0.5]), "whole numbers"),
        (lambda: d.Multinomial([[1, 2]], [0.5, 0.5]), "count must have shape"),
        (lambda: d.VonMises(0.0, -1.0), "concentration"),
        (lambda: d.WrappedNormal(0.0, 0.0).logpdf(0.0), "no density"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()

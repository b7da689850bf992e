import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sksignal import KalmanFilter, ParticleFilter
from sksignal.distributions import Normal, Simulator
from sksignal.distributions._foreign import as_law
from sksignal.models import LocalLevel, StateSpaceModel

newer = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="Needs scipy 1.16.")
N = 4000


class Observed(StateSpaceModel):
    def __init__(self, law=None):
        self.law = law

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x, 0.5)

    def observation(self, x, step):
        return self.law(x)


def draw(law, n=N):
    return as_law(law, "It").sample(np.random.default_rng(0), n)


def assert_mean(draws, reference):
    error = np.mean((draws - reference.mean()) / reference.std())
    assert abs(error) < 4 / np.sqrt(draws.size)


@pytest.mark.parametrize(
    "law",
    [
        stats.truncnorm(0, np.inf),
        stats.norm(1e20, 1e18),
        stats.binom(7.0, 0.3),
        stats.nbinom(2.5, 0.3),
        stats.hypergeom(20.0, 7.0, 12.0),
        stats.randint(-3.0, 4.0),
        stats.poisson(3.0, loc=0.5),
        stats.poisson(3.0, loc=-2),
        stats.rv_discrete(values=([0.5, 2.0], [0.25, 0.75]))(),
    ],
)
def test_frozen_laws_draw_what_their_density_allows(law):
    draws = draw(law)
    assert_mean(draws, law)
    assert np.isfinite(as_law(law, "It").logpdf(draws)).all()


@given(st.integers(-30, 30))
def test_frozen_draws_follow_the_units(power):
    unit = 10.0**power
    assert_allclose(draw(stats.norm(unit, unit), 5), unit * draw(stats.norm(1, 1), 5))


def test_counts_refuse_fractions_unless_a_shift_could_explain_them():
    y = np.array([1.0, 2.5, 0.0])
    counts = Observed(lambda x: stats.poisson(np.exp(x)))
    with pytest.raises(ValueError, match="whole numbers"):
        ParticleFilter().fit(counts).transform(y)
    shifted = as_law(stats.poisson(1.0, loc=np.zeros((1, 1))), "It")
    assert not shifted._supports(1)[0].integer


# Each maps a positive parameter to a newer law, and to the same law frozen.
PAIRS = {
    "normal": lambda a: (stats.Normal(mu=a, sigma=2), stats.norm(a, 2)),
    "uniform": lambda a: (stats.Uniform(a=0, b=a), stats.uniform(0, a)),
    "shifted": lambda a: (a + 2 * stats.Normal(), stats.norm(a, 2)),
    "exp": lambda a: (
        stats.exp(stats.Normal(mu=np.log(a), sigma=0.3)),
        stats.lognorm(0.3, scale=a),
    ),
    "truncated": lambda a: (
        stats.truncate(stats.Normal(), lb=-a, ub=5),
        stats.truncnorm(-a, 5),
    ),
    "made": lambda a: (stats.make_distribution(stats.gamma)(a=a), stats.gamma(a)),
    "binomial": lambda a: (stats.Binomial(n=9, p=a / 4), stats.binom(9, a / 4)),
    "made discrete": lambda a: (
        stats.make_distribution(stats.binom)(n=9, p=a / 4),
        stats.binom(9, a / 4),
    ),
}


@pytest.mark.slow
@newer
@pytest.mark.parametrize("shape", [(), (2,), (1, 2), (300,), (300, 1), (300, 2)])
@pytest.mark.parametrize("name", PAIRS)
def test_newer_laws_agree_with_frozen_ones(name, shape):
    a = np.random.default_rng(1).uniform(0.5, 3, shape)
    law = as_law(PAIRS[name](a)[0], "It")._per_row(300)
    reference = PAIRS[name](a[:, None] if shape == (300,) else a)[1]
    draws = law.sample(np.random.default_rng(0), 300)
    assert draws.shape == (300, 2 if 2 in shape else 1)
    assert_array_equal(draws, law.sample(np.random.default_rng(0), 300))
    assert_mean(draws, reference)
    assert 0.7 < np.std((draws - reference.mean()) / reference.std()) < 1.3
    assert_allclose(law.mean, np.atleast_2d(reference.mean()), atol=1e-6)
    density = getattr(reference.dist, "logpmf", None) and reference.logpmf
    cells = (density or reference.logpdf)(draws)
    assert_allclose(law.logpdf(draws), cells.sum(axis=1))
    draws[:, 0] = np.nan
    assert_allclose(law.logpdf(draws), cells[:, 1:].sum(axis=1))
    assert law._supports(1)[0].integer == bool(density)


@newer
def test_a_scipy_mixture():
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=4, sigma=1)]
    mixture = stats.Mixture(parts, weights=[0.75, 0.25])
    law = as_law(mixture, "It")
    density = 0.75 * stats.norm.pdf(1.5) + 0.25 * stats.norm.pdf(1.5, 4)
    assert_allclose(law.logpdf([1.5]), np.log(density))
    assert_allclose(law.mean, [[1.0]])
    assert_mean(draw(mixture), stats.norm(1, 2))
    assert draw(mixture, 1).shape == (1, 1)


@newer
def test_a_newer_law_with_a_parameter_per_row_filters_as_kalman_does():
    y = np.array([0.3, 1.0, np.nan, -0.5])
    model = Observed(lambda x: stats.Normal(mu=x[:, 0], sigma=1))
    found = ParticleFilter(n_particles=20_000, random_state=0).fit(model).transform(y)
    exact = LocalLevel(sigma_state=0.5, sigma_obs=1.0, initial_mean=0, initial_std=1)
    assert_allclose(found, KalmanFilter().fit(exact).transform(y), atol=0.03)


@newer
def test_a_parameter_outside_its_domain_is_refused():
    law = stats.Normal(mu=0, sigma=[[1.0], [-1.0]])
    with pytest.raises(ValueError, match="outside its domain"):
        draw(law, 2)
    with pytest.raises(ValueError, match="outside its domain"):
        as_law(law, "It").logpdf([0.0])
    with pytest.raises(ValueError, match="vector parameters"):
        draw(stats.poisson_binom([0.2, 0.5]))


def test_refusals_name_a_remedy_that_works():
    law = stats.dirichlet([1.0, 2.0])
    with pytest.raises(ValueError, match=r"Simulator\(lambda rng, n: law.rvs"):
        draw(law)
    wrapped = Simulator(lambda rng, n: law.rvs(size=n, random_state=rng))
    assert draw(wrapped, 3).shape == (3, 2)
    with pytest.raises(ValueError, match="Call it with its parameters"):
        draw(stats.norm)

"""The laws' covariances, against those of their draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import distributions as d
from sksignal.distributions._moments import NoMoments, moments
from sksignal.families import EGB2Location
from sksignal.families._protocol import law_at

COV = [[2.0, 0.6], [0.6, 1.0]]
#: Each takes a column of numbers between 0 and 1, one for each row.
LAWS = [
    lambda x: d.Normal(x, x * [1, 2]),
    lambda x: d.Normal(x * [1, 2], [1, 2]),
    lambda x: d.StudentT(9, x, x),
    lambda x: d.Laplace(1, x),
    lambda x: d.Uniform(-x, 2),
    lambda x: d.LogNormal(x, 0.4),
    d.Exponential,
    lambda x: d.Gamma(3, x),
    lambda x: d.Weibull(1 + x, 2),
    lambda x: d.Beta(x, 2),
    d.Poisson,
    lambda x: d.NegativeBinomial(4 * x, 3),
    lambda x: d.Binomial(7, x),
    d.Bernoulli,
    lambda x: d.Stable(2, 0, 1, x),
    d.Constant,
    lambda x: d.WrappedNormal(0, x / 2),
    lambda x: d.VonMises(x, 100),
    lambda x: d.Categorical(np.hstack([x / 2, 1 - x, x / 2])),
    lambda x: d.Multinomial(6, np.hstack([x / 3, 1 - x, 2 * x / 3])),
    lambda x: d.MultivariateNormal([0, 1], COV, scale=x * [1, -2]),
    lambda x: d.LinearNormal(x, [[1], [2]], COV),
    lambda x: d.Independent(d.Poisson(x), d.MultivariateNormal([0, 1], COV)),
    lambda x: d.Mixture(np.hstack([x, 1 - x]), [d.Normal(3, x), d.Poisson(x)]),
    lambda x: d.Independent(stats.gamma(2, scale=x), stats.Normal(mu=x, sigma=2 * x)),
    lambda x: law_at(EGB2Location(1.5, 0.7), x),
]


@pytest.mark.parametrize("law", LAWS)
def test_the_moments_are_those_of_the_draws(law):
    x, counts = np.array([[0.3], [0.8]]), [20_000, 60_000]
    draws = law(x.repeat(counts, axis=0)).sample(np.random.default_rng(0), sum(counts))
    means, cov = moments(law(x), np.array([0.25, 0.75]), draws.shape[1])
    errors = draws - means.repeat(counts, axis=0)
    size = cov.max()
    assert_allclose(errors.mean(axis=0), 0, atol=0.02 * np.sqrt(size))
    assert_allclose(errors.T @ errors / len(errors), cov, atol=0.04 * size)


@pytest.mark.parametrize(
    "law",
    [
        d.StudentT(2),
        d.Stable(1.9),
        d.Independent(stats.cauchy()),
        d.Mixture([0.5, 0.5], [d.Normal(), d.StudentT(1)]),
        d.Simulator(lambda rng, n: rng.random(n)),
    ],
)
def test_a_law_without_moments_is_refused(law):
    with pytest.raises(NoMoments):
        moments(law, np.ones(1), 1)

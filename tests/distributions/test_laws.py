import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import distributions as d
from sksignal.distributions._foreign import as_law

PAIRS = [
    (d.Normal(1, 2), stats.norm(1, 2)),
    (d.StudentT(5, 1, 2), stats.t(5, 1, 2)),
    (d.Laplace(1, 2), stats.laplace(1, 2)),
    (d.Uniform(1, 3), stats.uniform(1, 2)),
    (d.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (d.Exponential(2), stats.expon(scale=0.5)),
    (d.Gamma(3, 2), stats.gamma(3, scale=2)),
    (d.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2)),
    (d.Beta(2, 3), stats.beta(2, 3)),
    (d.Poisson(3), stats.poisson(3)),
    (d.NegativeBinomial(3, 2), stats.nbinom(2, 0.4)),
    (d.Binomial(7, 0.3), stats.binom(7, 0.3)),
    (d.Bernoulli(0.3), stats.bernoulli(0.3)),
    (as_law(stats.gumbel_r(1, scale=2), ""), stats.gumbel_r(1, 2)),
    (as_law(stats.binom(7, 0.3), ""), stats.binom(7, 0.3)),
]


@pytest.mark.parametrize(("law", "peer"), PAIRS, ids=[p.dist.name for _, p in PAIRS])
def test_agrees_with_scipy(law, peer):
    draws = law.sample(np.random.default_rng(0), 20_000)
    assert draws.shape == (20_000, 1)
    points = peer.ppf([0.1, 0.5, 0.9])
    assert_allclose((draws <= points).mean(axis=0), peer.cdf(points), atol=0.015)
    points = np.append(points, [-1.0, 0.5, 9.0])
    density = getattr(peer, "logpmf", None) or peer.logpdf
    assert_allclose(law.logpdf(points), density(points))
    assert_allclose(law.mean, [[peer.mean()]])
    assert law.logpdf([np.nan]) == 0


def test_a_gaussian_leaves_out_missing_cells():
    cov, scale = np.array([[2, 1, 0.5], [1, 3, 0], [0.5, 0, 1]]), np.array([1, 2, 3])
    law, full = (
        d.MultivariateNormal([1, 2, 3], cov, scale),
        cov * np.outer(scale, scale),
    )
    expected = [
        stats.multivariate_normal([1, 2, 3], full).logpdf([0, 1, 5]),
        stats.multivariate_normal([1, 3], full[::2, ::2]).logpdf([0, 5]),
        0,
    ]
    assert_allclose(law.logpdf([[0, 1, 5], [0, np.nan, 5], [np.nan] * 3]), expected)
    assert_allclose(
        np.cov(law.sample(np.random.default_rng(0), 100_000).T), full, atol=0.25
    )


def test_a_singular_gaussian_can_be_drawn_but_has_no_density():
    law = d.MultivariateNormal(0, [[1, 2], [2, 4]])
    draws = law.sample(np.random.default_rng(0), 10)
    assert_allclose(draws[:, 1], 2 * draws[:, 0])
    with pytest.raises(ValueError, match="no density"):
        law.logpdf([0, 0])


def test_composite_laws():
    both = d.Independent(d.Normal([[0], [1]], 1), stats.poisson(2))
    assert_allclose(
        both.logpdf([0.5, 3]),
        stats.norm.logpdf([0.5, -0.5]) + stats.poisson.logpmf(3, 2),
    )
    mixture = d.Mixture([0.25, 0.75], [d.Normal(-3, 1), d.Normal(3, 1)])
    assert_allclose(
        np.exp(mixture.logpdf(1)), 0.25 * stats.norm.pdf(4) + 0.75 * stats.norm.pdf(2)
    )
    assert np.mean(
        mixture.sample(np.random.default_rng(0), 20_000) < 0
    ) == pytest.approx(0.25, abs=0.015)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.Normal(0, -1), "scale"),
        (lambda: d.Poisson(-1), "rate"),
        (lambda: d.MultivariateNormal(0, [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: d.Mixture([0.5, 0.6], [d.Normal(), d.Normal()]), "sum to one"),
        (
            lambda: d.Simulator(lambda rng, n: np.ones(n)).logpdf(0),
            "no density.*XMCFilter",
        ),
        (lambda: d.Simulator(lambda rng, n: 1.0).sample(None, 3), "shape"),
        (lambda: d.Diffuse().sample(None, 1), "cannot be drawn"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("alpha", "beta"), [(0.7, 0.5), (1.0, 0.0), (1.0, -0.8), (1.5, 0.9), (2.0, 0.3)]
)
def test_stable_draws_follow_scipy_s_law(alpha, beta):
    draws = d.Stable(alpha, beta, 1.0, 3.0).sample(np.random.default_rng(0), 100_000)
    levels = [0.05, 0.3, 0.6, 0.95]
    assert_allclose(
        stats.levy_stable.cdf(np.quantile(draws, levels), alpha, beta, 1.0, 3.0),
        levels,
        atol=0.006,
    )

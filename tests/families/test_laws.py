"""The families' densities, distributions and updates, against answers got another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.special import expit

from sksignal import ExplicitScoreFilter, ImplicitScoreFilter, families
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import IMPLICIT, Rule
from sksignal._core.rows import Rows
from sksignal.families._protocol import law_at, score_scale, traits

FAMILIES = [
    families.SkewedTVolatility(6.0, -0.4),
    families.SkewedTVolatility(30.0, 0.8),
    families.ZeroInflatedPoisson(0.3),
    families.ZeroInflatedPoisson(1e-4),
    families.ZeroInflatedNegativeBinomial(4.0, 0.3),
    families.ZeroInflatedNegativeBinomial(0.4, 0.02),
    families.Skellam(),
    families.Beta(6.0),
    families.Beta(200.0),
    families.LogNormal(0.5),
    families.GeneralisedGamma(2.0, 0.8),
    families.GeneralisedGamma(0.5, 6.0),
    families.VonMises(0.5),
    families.VonMises(400.0),
    families.AsymmetricLaplace(0.05, 0.5),
]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=repr)
LEVELS = np.array([0.001, 0.05, 0.31, 0.5, 0.9, 0.999])


def inflated(inflation, parent, y):
    return np.log(inflation * (y == 0) + (1 - inflation) * parent.pmf(y))


@pytest.mark.parametrize("x", [-2.0, 0.3, 3.3, 6.0])
def test_densities_are_scipy_s(x):
    m = np.exp(x)
    counts = np.append(np.round(m * np.array([0, 0.5, 1, 2])), 2)
    ticks = np.arange(-40, 9)
    positive, real = m * np.array([0.1, 1, 3]), x + np.array([-4, -0.1, 2])
    shares = np.array([1e-9, 0.3, 0.999])
    cases = [
        (
            families.ZeroInflatedPoisson(0.3),
            counts,
            inflated(0.3, stats.poisson(m), counts),
        ),
        (
            families.ZeroInflatedNegativeBinomial(2.5, 0.1),
            counts,
            inflated(0.1, stats.nbinom(2.5, 2.5 / (2.5 + m)), counts),
        ),
        (
            families.Skellam(),
            ticks,
            np.log(
                [
                    stats.poisson.pmf(np.arange(600), m / 2)
                    @ stats.poisson.pmf(np.arange(600) + k, m / 2)
                    for k in ticks
                ]
            ),
        ),
        (
            families.Beta(7.0),
            shares,
            stats.beta.logpdf(shares, 7 * expit(x), 7 * expit(-x)),
        ),
        (families.LogNormal(0.7), positive, stats.lognorm.logpdf(positive, 0.7, 0, m)),
        (
            families.GeneralisedGamma(2.5, 0.6),
            positive,
            stats.gengamma.logpdf(positive, 2.5, 0.6, 0, m),
        ),
        (families.VonMises(3.0), real, stats.vonmises.logpdf(real, 3.0, x)),
        (
            families.AsymmetricLaplace(0.2, 0.5),
            real,
            stats.laplace_asymmetric.logpdf(real, 0.5, x, 0.5 / 0.4),
        ),
        (
            families.SkewedTVolatility(5.0, 0.0),
            real,
            stats.t.logpdf(real, 5, 0, np.sqrt(0.6 * m)),
        ),
    ]
    for family, y, expected in cases:
        assert_allclose(
            family.log_density(y, x), expected, 1e-9, 1e-10, err_msg=repr(family)
        )


def test_the_skewed_t_is_that_of_arch():
    univariate = pytest.importorskip("arch.univariate")
    y = np.linspace(-6, 6, 13)
    expected = univariate.SkewStudent().loglikelihood(
        [5, -0.3], y, np.full(13, 2), True
    )
    family = families.SkewedTVolatility(5.0, -0.3)
    assert_allclose(family.log_density(y, np.log(2)), expected)


def expectation(family, x, function, up_to=np.inf):
    """Sum or integrate ``function(y) p(y | x)`` over the observations up to a value."""
    support = traits(family).support

    def term(y):
        return function(y) * np.exp(family.log_density(y, x))

    if support.integer:
        return term(np.arange(max(support.low, -500), min(up_to, 5000) + 1)).sum()
    low, high = (x - np.pi, x + np.pi) if support.circular else support[:2]
    # The integrand is split at its peak and its kinks.
    inner = family.scipy_distribution(x).ppf(np.array([1e-4, 0.05, 0.1, 0.7, 0.9999]))
    edges = np.unique(np.clip([low, *inner, high], low, min(high, up_to)))
    parts = integrate.tanhsinh(term, edges[:-1], edges[1:], atol=1e-13, rtol=1e-10)
    return parts.integral.sum()


@every_family
@pytest.mark.parametrize("x", [-0.6, 1.2])
def test_the_distribution_and_the_information_are_the_density_s(family, x):
    if not hasattr(integrate, "tanhsinh"):
        pytest.skip("needs SciPy 1.15")
    law = family.scipy_distribution(x)
    assert expectation(family, x, np.ones_like) == pytest.approx(1, abs=1e-7)
    mean = expectation(family, x, lambda y: y)
    assert law.mean() == pytest.approx(mean, abs=1e-7)
    variance = expectation(family, x, lambda y: (y - mean) ** 2)
    assert law.std() ** 2 == pytest.approx(variance, rel=1e-6)
    squared_score = expectation(family, x, lambda y: family.score(y, x) ** 2)
    assert family.information(x) == pytest.approx(squared_score / score_scale(family))
    quantiles = law.ppf(LEVELS)
    reached = [expectation(family, x, np.ones_like, q) for q in quantiles]
    assert_allclose(law.cdf(quantiles), reached, atol=1e-7)
    if traits(family).support.integer:
        assert ((law.cdf(quantiles - 1) < LEVELS) & (reached >= LEVELS)).all()
    else:
        assert_allclose(reached, LEVELS, atol=1e-7)


def test_skellam_at_a_large_variance():
    family, y = families.Skellam(), np.arange(-2000, 2001)
    chances = np.exp(family.log_density(y, 10.0))
    assert chances @ y**2 == pytest.approx(np.exp(10))
    assert chances @ family.score(y, 10.0) ** 2 == pytest.approx(family.information(10))
    for x in (3.3, 3.5, 10.0):  # On each side of the change of formula.
        y = np.arange(45)
        bend = (family.score(y, x - 1e-5) - family.score(y, x + 1e-5)) / 2e-5
        assert_allclose(family.curvature(y, x), bend, rtol=1e-6, atol=1e-7)


@every_family
def test_draws_follow_the_distribution_at_each_state(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 2, (5000, 1))
    y, law = family.sample(rng, x[:, 0])[:, None], family.scipy_distribution(x)
    assert not traits(family).support.excludes(y).any()
    transforms = law.cdf(y)
    if traits(family).support.integer:
        transforms -= rng.random(y.shape) * (transforms - law.cdf(y - 1))
    assert stats.kstest(transforms.ravel(), "uniform").pvalue > 1e-3
    assert law.ppf(0.3).shape == law.mean().shape == law.std().shape == x.shape
    assert_allclose(law_at(family, x).mean, law.mean())


@every_family
def test_the_curvature_range_is_true_and_tight(family):
    x = np.linspace(-25, 25, 20_001)
    y = [[0], [1], [2], [9]] if traits(family).support.integer else [[0.01], [0.9]]
    if isinstance(family, families.SkewedTVolatility):
        y = [[-1.0], [1.0]]
    curvatures = family.curvature(y, x)
    least, greatest = family.curvature_range
    assert least - 1e-9 <= curvatures.min()
    assert curvatures.max() <= greatest + 1e-9
    if np.isfinite(least):
        assert curvatures.min() == pytest.approx(least, rel=1e-3, abs=1e-6)
    if np.isfinite(greatest):
        assert curvatures.max() == pytest.approx(greatest, rel=1e-3)


@every_family
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-2.0, 3.0)])
def test_the_update_finds_the_highest_of_several_peaks(family, bounds):
    rng = np.random.default_rng(0)
    y = family.sample(rng, rng.uniform(-4, 3, 40))[:, None]
    p = rng.uniform(-3, 6, (40, 1)).clip(*bounds)
    grid = np.linspace(-14, 14, 1401).clip(*bounds)
    heights = score_scale(family) * family.log_density(y, grid)
    for rate in np.geomspace(0.01, 300, 14):
        recursion = Recursion(family, Rule(IMPLICIT, 0.0, *bounds), rate, 1, 0, None)
        x = recursion.run(Rows(y), p)[1]
        reached = (
            score_scale(family) * family.log_density(y, x) - (x - p) ** 2 / 2 / rate
        )
        best = (heights - (grid - p) ** 2 / 2 / rate).max(axis=1, keepdims=True)
        assert (reached >= best - 1e-9).all()


@every_family
def test_extreme_states_and_missing_rows_give_no_nonsense(family):
    y = family.sample(np.random.default_rng(0), np.zeros(5))[:, None]
    assert not np.isnan(family.log_density(y, [-800, -60, 60, 800])).any()
    assert np.isnan(family.log_density(np.nan, 0.0))
    for start in (-60, 60):
        tracker = ImplicitScoreFilter(
            family=family, learning_rate=1, persistence=1, initial_state=start
        )
        assert np.isfinite(tracker.fit_transform(y)).all()


def walk(family, rate, start=0.0, kind=ImplicitScoreFilter):
    return kind(family=family, learning_rate=rate, persistence=1, initial_state=start)


def test_a_direction_moves_the_short_way_round_on_any_turn():
    tracker = walk(families.VonMises(5.0), 1e6, start=3.0)
    y = np.array([-3.0, -1.0, 1.0, 3.0])
    assert_allclose(tracker.fit_transform(y).ravel(), y + 2 * np.pi, atol=1e-5)
    turns = 2 * np.pi * np.array([1, -3, 0, 7])
    assert_allclose(tracker.transform(y + turns), tracker.transform(y))


@pytest.mark.parametrize("kind", [ImplicitScoreFilter, ExplicitScoreFilter])
def test_a_quantile_is_tracked_under_another_law_and_in_any_units(kind):
    y = np.random.default_rng(0).standard_normal(4000)
    paths = [
        walk(families.AsymmetricLaplace(0.1, 0.2 * unit), 0.2, kind=kind)
        .fit_transform(unit * y)
        .ravel()
        / unit
        for unit in (1.0, 2.0**-30, 2.0**30)
    ]
    assert_array_equal(paths[0], paths[1])
    assert_array_equal(paths[0], paths[2])
    assert paths[0][500:].mean() == pytest.approx(stats.norm.ppf(0.1), abs=0.1)


@pytest.mark.slow
def test_a_quantile_that_is_drawn_off_its_level_warns():
    rng = np.random.default_rng(0)
    y = rng.normal(size=500).cumsum() + rng.normal(size=500)
    settings = {"persistence": 1, "initial_state": "first", "horizon": 1}
    family = families.AsymmetricLaplace(0.1)
    with pytest.warns(UserWarning, match="toward the median. Use ExplicitScoreFilter"):
        drawn = ImplicitScoreFilter(family=family, **settings).fit_transform(y)
    assert np.mean(y < drawn[:, 0]) > 0.15
    remedied = ExplicitScoreFilter(family=family, **settings).fit_transform(y)
    assert np.mean(y < remedied[:, 0]) == pytest.approx(0.1, abs=0.03)

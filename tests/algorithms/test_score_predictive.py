"""The one-step law of a score-driven filter, and the tests of its coverage."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import quad

from sksignal import (
    ExplicitScoreFilter,
    ImplicitScoreFilter,
    KalmanFilter,
    check_residuals,
    families,
)
from sksignal._estimators.coverage import coverage_tests
from sksignal.models import LatentAR, LocalLevel

CONTINUOUS = [
    (families.GaussianVolatility(), -np.inf),
    (families.TVolatility(5.0), -np.inf),
    (families.GaussianLocation(2.0), -np.inf),
    (families.TLocation(0.5, 4.0), -np.inf),
    (families.EGB2Location(1.5, 0.4), -np.inf),
    (families.EGB2Location(1.5, 1e-3), -np.inf),
    (families.Exponential(), 0),
    (families.Gamma(2.5), 0),
    (families.Weibull(1.7), 0),
]
DISCRETE = [
    (families.Poisson(), 200),
    (families.NegativeBinomial(2.0), 200),
    (families.PoissonQuadratic(), 200),
    (families.Logistic(), 2),
]


def predicting(family, kind=ImplicitScoreFilter, **settings):
    fixed = {"learning_rate": 0.2, "persistence": 0.9, "mean": 0.7, "horizon": 1}
    return kind(family=family, **fixed | settings)


def draws(family, n):
    return LatentAR(family, 0.7, 0.9, 0.1).simulate(n, 1, 0).observations[0]


@pytest.mark.parametrize(("family", "low"), CONTINUOUS, ids=repr)
def test_the_law_equals_integrals_of_the_density(family, low):
    y = draws(family, 6)
    fitted = predicting(family).fit(y)
    x, law = fitted.transform(y)[-1, 0], fitted.infer(y, of="observations")

    def integral(function, high=np.inf):
        def term(v):
            return function(v) * np.exp(family.log_density(v, x))

        middle = min(x, high)  # A location's density may have a kink there.
        return quad(term, low, middle)[0] + quad(term, middle, high)[0]

    mean = integral(lambda v: v)
    assert law.mean.iloc[-1, 0] == pytest.approx(mean, abs=1e-6)
    assert law.std.iloc[-1, 0] ** 2 == pytest.approx(
        integral(lambda v: (v - mean) ** 2)
    )
    for level in (0.001, 0.3, 0.99):
        quantile = law.quantile(level).iloc[-1, 0]
        assert integral(np.ones_like, quantile) == pytest.approx(level, rel=1e-5)
    below = integral(np.ones_like, y[-1, 0])
    assert law.diagnostics["pit"].iloc[-1] == pytest.approx(below, rel=1e-5)


@pytest.mark.parametrize(("family", "n_values"), DISCRETE, ids=repr)
def test_the_law_of_counts_equals_sums_of_the_density(family, n_values):
    y = draws(family, 6)
    fitted = predicting(family).fit(y)
    x, law = fitted.transform(y)[-1, 0], fitted.infer(y, of="observations")
    values = np.arange(n_values)
    masses = np.exp(family.log_density(values, x))
    mean = masses @ values
    assert law.mean.iloc[-1, 0] == pytest.approx(mean)
    assert law.std.iloc[-1, 0] ** 2 == pytest.approx(masses @ (values - mean) ** 2)
    for level in (0.01, 0.6, 0.999):
        assert law.quantile(level).iloc[-1, 0] == (masses.cumsum() >= level).argmax()
    last = law.diagnostics.iloc[-1]
    assert last["pit"] == pytest.approx(masses[values <= y[-1, 0]].sum())
    assert last["pit_below"] == pytest.approx(masses[values < y[-1, 0]].sum())


@pytest.mark.parametrize("kind", [ImplicitScoreFilter, ExplicitScoreFilter])
def test_a_value_at_risk_is_the_same_rolled_or_forecast_under_any_seed(kind):
    family = families.TVolatility(5.0)
    y = np.hstack([draws(family, 30), 2 * draws(family, 30)[::-1]])
    y[[3, 20], [0, 1]] = np.nan
    rolled = predicting(family, kind).fit(y).infer(y, of="observations")
    other = predicting(family, kind, random_state=1).fit(y[:-1])
    ahead = other.forecast(y[:-1], 3).observations
    assert_allclose(ahead.quantile(0.01).iloc[0], rolled.quantile(0.01).iloc[-1])
    assert_allclose(ahead.covariance[0], rolled.covariance[-1])
    assert_array_equal(rolled.diagnostics.filter(like="pit").isna(), np.isnan(y))


VECTORS = [
    families.TCorrelation(9.0),
    families.GaussianCorrelation(),
    families.LinearObservation([[1.0], [2.0]], [[1.0, 0.5], [0.5, 2.0]], 3.0),
    families.TLocationScale(9.0),
]


@pytest.mark.parametrize("family", VECTORS, ids=lambda family: type(family).__name__)
def test_the_law_of_several_columns_or_states_is_that_of_the_draws(family):
    n_columns = 1 if isinstance(family, families.TLocationScale) else 2
    y = np.random.default_rng(0).normal(size=(5, n_columns))
    forecast = predicting(family).fit(y).forecast(y, 1)
    drawn, law = forecast.sample(200_000, 0)[:, 0], forecast.observations
    assert_allclose(law.mean.iloc[0], drawn.mean(axis=0), atol=0.015)
    assert_allclose(law.covariance[0], np.atleast_2d(np.cov(drawn.T)), atol=0.03)
    assert_allclose(
        (drawn < law.quantile(0.05).to_numpy()).mean(axis=0), 0.05, atol=2e-3
    )


def test_a_regression_has_the_law_of_its_family():
    X = pd.DataFrame({"sales": [3, 0, 4, 9], "price": [-0.5, 1.0, -1.0, -2.0]})
    fitted = predicting(families.Regression(["price"], "poisson")).fit(X)
    intercept, slope = np.asarray(fitted.transform(X)).T
    expected = stats.poisson.ppf(0.9, np.exp(intercept + slope * X["price"]))
    assert_array_equal(fitted.infer(X, of="observations").quantile(0.9).sales, expected)


def test_tails_too_heavy_for_moments():
    y = np.random.default_rng(0).standard_cauchy(20)
    fitted = predicting(families.TLocation(1.0, 1.0)).fit(y)
    law = fitted.infer(y, of="observations")
    assert_allclose(law.mean, fitted.transform(y))
    assert_allclose(law.quantile(0.75), fitted.transform(y) + 1)
    forecast = fitted.forecast(y, 2)
    assert np.isinf(forecast.observations.std).all(axis=None)
    assert np.isfinite(forecast.sample(10, 0)).all()


def test_a_user_s_family_is_exact_if_it_gives_its_distribution():
    class Gumbel(families.Family):
        def log_density(self, y, x):
            return x - y - np.exp(x - y)

        def scipy_distribution(self, x):
            return stats.gumbel_r(x)

    y = np.random.default_rng(0).gumbel(size=20)
    fitted = predicting(Gumbel()).fit(y)
    x = fitted.transform(y)
    found = fitted.infer(y, of="observations").quantile(0.01)
    assert_allclose(found, x - np.log(np.log(100)))
    scores = stats.norm.ppf(np.exp(-np.exp(x - y[:, None])))
    assert_allclose(check_residuals(fitted, y).values, scores)


def test_states_are_plotted_without_a_band():
    y = draws(families.Poisson(), 20)
    fitted = predicting("poisson").fit(y)
    ax = fitted.infer(y).plot()
    assert any(
        np.array_equal(line.get_ydata(), fitted.transform(y)[:, 0]) for line in ax.lines
    )
    assert not ax.collections


@given(st.lists(st.booleans(), min_size=5, max_size=60), st.floats(0.01, 0.5))
def test_the_statistics_are_scipy_s_likelihood_ratios(outcomes, chance):
    hits = np.array([False, True, True, *outcomes, False])
    found = coverage_tests([hits], chance)
    counts = [np.sum(~hits), np.sum(hits)]
    expected = len(hits) * np.array([1 - chance, chance])
    kupiec = stats.power_divergence(counts, expected, lambda_=0)
    table = stats.contingency.crosstab(hits[:-1], hits[1:]).count
    christoffersen = stats.chi2_contingency(table, correction=False, lambda_=0)
    assert found["Kupiec"] == pytest.approx(kupiec.statistic, abs=1e-9)
    assert found["Christoffersen"] == pytest.approx(christoffersen.statistic, abs=1e-9)
    assert found["Kupiec p-value"] == pytest.approx(kupiec.pvalue, abs=1e-4)


def test_no_hits_and_the_ends_of_series():
    none = coverage_tests([np.zeros(100, dtype=bool)], 0.01)
    assert none["Kupiec"] == pytest.approx(-200 * np.log(0.99))
    assert none["Christoffersen p-value"] == 1
    # No row follows a hit within its own series.
    first, second = np.array([False, False, True]), np.array([False, True])
    assert coverage_tests([first, second], 0.1)["Christoffersen"] == 0


CLUSTERED = LatentAR("gaussian_volatility", 0.0, 0.98, 0.3)


def test_coverage_counts_the_breaches_of_either_tail():
    y = CLUSTERED.simulate(4000, 1, 0).observations[0]
    tracking = ImplicitScoreFilter(family="t_volatility", horizon=1).fit(y)
    table = check_residuals(tracking, y).coverage([0.05, 0.95]).loc["y0"]
    bounds = tracking.infer(y, of="observations").interval(0.9).to_numpy()
    breaches = [(y[:, 0] < bounds[:, 0]).sum(), (y[:, 0] > bounds[:, 1]).sum()]
    assert table["hits"].tolist() == breaches
    assert (table.filter(like="p-value") > 0.01).all(axis=None)


def test_coverage_rejects_a_constant_variance():
    y = CLUSTERED.simulate(20_000, 1, 0).observations[0]
    constant = KalmanFilter(LocalLevel(0.0, y.std(), 0.0, 1e-9)).fit(y)
    checks = check_residuals(constant, y)
    assert checks.coverage(0.05)["Christoffersen p-value"].item() < 1e-4
    assert checks.coverage(0.01)["Kupiec p-value"].item() < 1e-4
    assert "Kupiec" in repr(checks)

"""What an estimation says of coefficients and of bounds."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.tsa.statespace.tests.results.results_kalman_filter import tvp

from sksignal import Free, estimate
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.surfaces import Smooth
from sksignal.datasets import load_nile
from sksignal.models import ARIMA, Level, LocalLevel, Regression, Structural, Trend


def regression_data(seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"one": 1.0, "a": rng.normal(size=50), "b": rng.normal(size=50)})
    return X.assign(y=X @ [2, 1, 0] + rng.normal(size=50))


def row_of(result, name):
    line = next(s for s in result.summary().splitlines() if s.startswith(f"{name} "))
    return [float(cell) for cell in line.split()[1:]]


def test_a_regression_is_reported_as_by_least_squares():
    X, names = regression_data(), ["one", "a", "b"]
    result = estimate(Structural(Regression(names)), X)
    ols = sm.OLS(X["y"], X[names]).fit(use_t=False)
    for name in names:
        value, error, z, *interval = row_of(result, name)
        assert_allclose([value, error], [ols.params[name], ols.bse[name]], rtol=1e-4)
        assert z == pytest.approx(ols.tvalues[name], abs=0.006)
        assert_allclose(interval, ols.conf_int().loc[name], rtol=1e-4)
    deviance = -2 * ols.model.loglike(ols.params, ols.scale)
    assert_allclose([result.aic, result.bic], deviance + 4 * np.array([2, np.log(50)]))
    assert list(result.parameters.index) == ["sigma_obs"]

    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.summary(), loaded.aic) == (result.summary(), result.aic)


@settings(max_examples=5)
@given(st.floats(-6, 6))
def test_the_criteria_ignore_a_regressor_s_units(power):
    X, model = regression_data(), Structural(Level(0.1) + Regression(["one", "a", "b"]))
    scaled = X * [10**power, 10**-power, 1, 1]
    assert estimate(model, scaled).aic == pytest.approx(
        estimate(model, X).aic, abs=1e-5
    )


def test_a_coefficient_that_is_not_identified_is_not_counted():
    X = regression_data()
    without = estimate(
        Structural(Level(0) + Regression(["a", "b"])), X.drop(columns="one")
    )
    result = estimate(Structural(Level(0) + Regression(["one", "a", "b"])), X)
    assert result.aic == pytest.approx(without.aic)
    assert result.summary().count("not identified") == 1


def test_a_constant_level_or_slope_is_no_coefficient():
    result = estimate(Structural(Trend(0, 0)), load_nile())
    assert result.aic == pytest.approx(2 - 2 * result.log_likelihood)


def test_each_series_has_its_own_coefficients():
    parts = [regression_data(seed) for seed in (0, 1)]
    model = Structural(Regression(["one", "a", "b"]), sigma_obs=1.0)
    result = estimate(model, pd.concat(parts, keys=["p", "q"]))
    alone = [estimate(model, part) for part in parts]
    assert result.aic == pytest.approx(sum(one.aic for one in alone))
    assert row_of(result, "a[1]") == row_of(alone[1], "a")


def test_a_weak_estimate_inside_its_range_is_not_said_to_be_on_its_bound():
    X = pd.DataFrame(tvp["data"]).iloc[:, 1:].set_axis(list("yabcd"), axis=1)
    parts = Level() + Regression(list("abcd"), sigma=Free([0.1] * 4, 0))
    result = estimate(Structural(parts), X)
    assert result.parameters["regression__sigma[2]"] == pytest.approx(0.02, abs=0.005)
    assert result.standard_errors.notna().all()


def test_a_higher_peak_on_the_bound_is_found():
    # In s = exp(u[0]), there is a peak near 1, and a higher one at 0 for another u[1].
    def value(u):
        s = np.exp(u[0])
        return -2 * (s * (s - 1)) ** 2 - 0.1 * s**2 - 20 * (u[1] - s + 1) ** 2

    def with_gradient(u, scales):
        steps = 1e-20j * np.eye(2)
        return value(u), np.array([value(u + step).imag / 1e-20 for step in steps])

    f = LogLikelihood(lambda u: np.array([value(u)]), with_gradient)
    found = maximise(f, np.array([True, False]), Smooth())
    assert found.on_bound.tolist() == [True, False]
    assert found.value == pytest.approx(0, abs=1e-8)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_a_local_level_is_as_good_as_no_level_and_says_when_it_is_none(seed):
    y = np.random.default_rng(seed).normal(size=40)
    with warnings.catch_warnings(action="ignore"):
        result = estimate(LocalLevel(), y)
    assert result.log_likelihood > estimate(LocalLevel(0), y).log_likelihood - 1e-4
    is_zero = result.parameters < 1e-9
    assert (is_zero == result.standard_errors.isna()).all()


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
@pytest.mark.parametrize("low", [0.0, 1e-3])
def test_an_estimate_on_its_bound_is_printed_as_the_bound(low, unit):
    y = unit * np.resize([1.0, -1.0], 40)
    with pytest.warns(UserWarning, match="sigma_state is on its bound"):
        result = estimate(LocalLevel(Free(unit, low=low * unit)), y)
    printed = result.summary().split("sigma_state")[1].split()[0]
    assert printed == f"{low * unit:g}"
    assert result.parameters["sigma_state"] == result.model.sigma_state > 0


def test_the_constant_of_an_arima_is_listed_and_counted():
    y = 5 + np.random.default_rng(0).normal(size=80)
    result = estimate(Structural(ARIMA((0, 0, 0), constant=True)), y)
    sigma = result.model.get_params()["arima__sigma"]
    at_the_mean = norm.logpdf(y, y.mean(), sigma).sum()
    assert result.aic == pytest.approx(2 * 2 - 2 * at_the_mean)
    assert f"{y.mean():.4g}"[:4] in result.summary().split("arima_constant")[1]


def test_coefficients_under_counts_are_listed_and_counted():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"price": rng.normal(size=60)})
    level = 3 + 0.1 * rng.normal(size=60).cumsum()
    frame["y"] = rng.poisson(np.exp(level + 0.3 * frame["price"]))
    model = Structural(Level() + Regression(["price"]), family="poisson")
    results = [estimate(model, frame * [k, 1], random_state=0) for k in (1, 1000)]
    assert results[0].aic == pytest.approx(2 * 2 - 2 * results[0].log_likelihood)
    assert results[0].aic == pytest.approx(results[1].aic, abs=0.05)
    listed = results[0].summary().split("price")[1].split()
    assert float(listed[0]) == pytest.approx(0.3, abs=3 * float(listed[1]))

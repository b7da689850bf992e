import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sksignal import Free, KalmanSmoother, estimate
from sksignal._parameters.polynomials import FreePolynomial, Invertible
from sksignal.models import ARIMA, Regression, Structural

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

AIRLINE = ((0, 1, 1), (0, 1, 1, 12))
ORDERS = [
    AIRLINE,
    ((0, 0, 0), None),
    ((0, 1, 0), None),
    ((3, 0, 0), None),
    ((0, 0, 3), None),
    ((2, 0, 2), None),
    ((1, 1, 1), None),
    ((2, 1, 0), None),
    ((0, 2, 2), None),
    ((1, 2, 3), None),
    ((1, 0, 1), (1, 0, 1, 4)),
    ((2, 0, 0), (0, 1, 2, 4)),
    ((1, 1, 1), (2, 1, 1, 3)),
    ((0, 0, 1), (1, 2, 0, 2)),
]


def with_values(order, seasonal_order, **options):
    """Return a part with all its values, and the same in statsmodels' order."""
    seasonal = seasonal_order or (0, 0, 0, 0)
    values = {
        "ar": [0.5, -0.3, 0.2][: order[0]],
        "ma": [-0.4, 0.25, 0.3][: order[2]],
        "seasonal_ar": [0.4, 0.2][: seasonal[0]],
        "seasonal_ma": [-0.6, 0.1][: seasonal[2]],
    }
    part = ARIMA(order, seasonal_order, sigma=0.8, **values, **options)
    return part, np.concatenate([*values.values(), [0.64]])


def sarimax(y, order, seasonal_order, **options):
    seasonal = seasonal_order or (0, 0, 0, 0)
    return sm.tsa.SARIMAX(
        y, order=order, seasonal_order=seasonal, use_exact_diffuse=True, **options
    )


@pytest.mark.parametrize("gaps", [[], [1, 20, 21, 22, 47, 69]])
@pytest.mark.parametrize(("order", "seasonal_order"), ORDERS)
def test_likelihood_signal_and_forecasts_agree_with_statsmodels(
    order, seasonal_order, gaps
):
    y = np.random.default_rng(0).normal(size=70).cumsum()
    y[gaps] = np.nan
    part, values = with_values(order, seasonal_order)
    peer = sarimax(y, order, seasonal_order, tolerance=0).smooth(values)
    fitted = KalmanSmoother(Structural(part)).fit(y)
    posterior = fitted.infer(y)
    assert posterior.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    signal = peer.model["design"] @ peer.smoothed_state
    assert_allclose(posterior.mean["arima"], signal[0], atol=1e-7)
    future, expected = fitted.forecast(y, 15).observations, peer.get_forecast(15)
    assert_allclose(future.interval(0.9), expected.conf_int(alpha=0.1), atol=1e-6)


def log_likelihood(model, X):
    return estimate(model, X).log_likelihood


def test_the_states_are_as_few_as_the_orders_allow():
    assert len(Structural(ARIMA(*AIRLINE)).state_names) == 14
    assert Structural(ARIMA((0, 1, 0), constant=True)).state_names == [
        "arima",
        "arima_constant",
    ]


@pytest.mark.parametrize(
    ("order", "seasonal_order", "power", "factor"),
    [
        ((1, 0, 1), None, 0, 1),
        ((1, 1, 1), None, 1, 1),
        ((0, 0, 1), (0, 1, 0, 4), 1, 0.25),
    ],
)
def test_a_constant_is_a_regression_on_a_power_of_time(
    order, seasonal_order, power, factor
):
    X = pd.DataFrame({"y": np.random.default_rng(0).normal(size=40).cumsum()})
    own = Structural(with_values(order, seasonal_order, constant=True)[0])
    other = Structural(with_values(order, seasonal_order)[0] + Regression("z"))
    found = KalmanSmoother(own).fit(X).infer(X)
    X["z"] = factor * np.arange(40.0) ** power
    expected = KalmanSmoother(other).fit(X).infer(X)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-8)
    assert_allclose(found.mean["arima_constant"], expected.mean["z"], atol=1e-8)


def test_regression_with_arma_errors_and_noise_agrees_with_statsmodels():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["y", "z"])
    part, values = with_values((1, 0, 1), None)
    model = Structural(Regression("z") + part, sigma_obs=0.5)
    options = {"exog": X["z"], "mle_regression": False, "measurement_error": True}
    peer = sarimax(X["y"], (1, 0, 1), None, **options).smooth(
        np.insert(values, 2, 0.25)
    )
    posterior = KalmanSmoother(model).fit(X).infer(X)
    assert posterior.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(posterior.mean["z"], peer.smoothed_state[-1], atol=1e-7)


def test_a_given_moving_average_need_not_be_invertible():
    y = np.random.default_rng(0).normal(size=40)
    twins = ARIMA((0, 1, 1), ma=2.0, sigma=0.5), ARIMA((0, 1, 1), ma=0.5, sigma=1.0)
    first, second = (log_likelihood(Structural(part), y) for part in twins)
    assert first == pytest.approx(second, abs=1e-9)


@pytest.mark.parametrize(("order", "seasonal_order"), [AIRLINE, ((2, 0, 1), None)])
def test_the_maximum_is_that_of_statsmodels_in_any_units(order, seasonal_order):
    truth = Structural(with_values(order, seasonal_order)[0])
    y = truth.simulate(144, random_state=0).observations[0]
    model = Structural(ARIMA(order, seasonal_order))
    result = estimate(model, y)
    assert "sigma_obs" not in result.parameters
    assert (
        result.log_likelihood > sarimax(y, order, seasonal_order).fit(disp=0).llf - 1e-4
    )
    scaled = estimate(model, 1e7 * y).parameters
    scaled["arima__sigma"] /= 1e7
    assert_allclose(scaled, result.parameters, atol=1e-4)


def test_a_lag_can_be_left_out():
    y = Structural(ARIMA((0, 0, 3), ma=[0.5, 0, 0.3], sigma=1)).simulate(200, 1, 0)
    y = y.observations[0]
    result = estimate(Structural(ARIMA((0, 0, 3), ma=[Free(0.1), 0, Free(0.1)])), y)
    peer = sarimax(y, (0, 0, [1, 3]), None).fit(disp=0)
    assert_allclose(result.parameters[:2], peer.params[:2], atol=1e-3)


def test_a_seasonal_order_makes_absent_months_missing_rows():
    months = pd.date_range("2000-01-01", periods=60, freq="MS")
    y = pd.Series(np.random.default_rng(0).normal(size=60), months)
    y.iloc[[30, 31]] = np.nan
    model = Structural(with_values(*AIRLINE)[0])
    assert log_likelihood(model, y.dropna()) == pytest.approx(log_likelihood(model, y))


@pytest.mark.filterwarnings("ignore:The ")
def test_noise_that_the_moving_average_absorbs_is_warned_of():
    y = np.random.default_rng(0).normal(size=50).cumsum()
    with pytest.warns(UserWarning, match="cannot be told from the ARIMA"):
        estimate(Structural(ARIMA((0, 1, 1)), sigma_obs=Free(1.0)), y)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (ARIMA(1), r"order must be \(p, d, q\)"),
        (ARIMA((1, -1, 0)), "d of order"),
        (ARIMA((1, 0, 0), (1, 0, 0)), r"must be \(P, D, Q, s\)"),
        (ARIMA((1, 0, 0), (1, 0, 0, 1)), "period s"),
        (ARIMA((2, 0, 0), ar=[0.5]), "ar takes 2 coefficients"),
        (ARIMA((1, 0, 0), ma=[0.5]), "ma takes 0 coefficients"),
        (ARIMA((2, 0, 0), ar=[0.7, 0.3]), "ar must be stationary"),
        (ARIMA((2, 0, 0), ar=[Free(0.1), 1.5]), "ar must be stationary"),
        (ARIMA((0, 0, 2), ma=[Free(0.1), 1.5]), "kept invertible"),
        (ARIMA((0, 0, 1), sigma=-1.0), "sigma takes"),
        (ARIMA((0, 1, 0), constant="c"), "constant must be"),
    ],
)
def test_refusals(part, message):
    with pytest.raises(ValueError, match=message):
        estimate(Structural(part), np.random.default_rng(0).normal(size=30))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(-4, 4), min_size=1, max_size=5))
def test_every_point_of_the_search_is_invertible(coordinates):
    start = 0.3 ** np.arange(1, len(coordinates) + 1)
    transform = FreePolynomial("ma", start, Invertible())
    assert_allclose(transform.value(np.zeros(len(start))), start)
    coefficients = transform.value(np.array(coordinates))
    assert (np.abs(np.roots([1, *coefficients])) < 1).all()

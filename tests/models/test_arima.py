import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sksignal import KalmanSmoother
from sksignal.models import ARIMA, Structural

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


def given(order, seasonal_order, **options):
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
    part, values = given(order, seasonal_order)
    peer = sarimax(y, order, seasonal_order, tolerance=0).smooth(values)
    fitted = KalmanSmoother(Structural(part)).fit(y)
    posterior = fitted.infer(y)
    assert posterior.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    signal = peer.model["design"] @ peer.smoothed_state
    assert_allclose(posterior.mean["arima"], signal[0], atol=1e-7)
    future, expected = fitted.forecast(y, 15).observations, peer.get_forecast(15)
    assert_allclose(future.interval(0.9), expected.conf_int(alpha=0.1), atol=1e-6)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksignal import KalmanFilter
from sksignal.models import Level, Regression, Seasonal, Structural


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01-01", periods=40, freq="15min"),
        pd.period_range("2020-01", periods=40, freq="2M"),
        pd.Index(2000 + np.arange(40) / 12),
        pd.date_range("2020-01-01", periods=40, freq="MS") + pd.Timedelta(days=14),
    ],
)
def test_a_season_keeps_its_phase_across_skipped_rows(index):
    y = pd.Series(np.tile([10.0, 0, -10, 0], 10), index)
    model = Structural(Level(0.1) + Seasonal(4, 0.0), sigma_obs=1.0)
    fitted = KalmanFilter(model, horizon=1, output="observations").fit(y.iloc[:20])
    assert_allclose(np.ravel(fitted.transform(y.iloc[21:])), y.iloc[21:], atol=1e-8)
    future = fitted.forecast(y.iloc[:20], 2).states.mean.index
    assert future.equals(index[20:22]) or np.allclose(future, index[20:22], rtol=1e-12)


def test_future_inputs_are_matched_by_date():
    days = pd.date_range("2024-01-01", periods=8)
    X = pd.DataFrame({"law": np.arange(8.0) ** 2, "y": 3 * np.arange(8.0) ** 2}, days)
    model = Structural(Level(0.1) + Regression(["law"]), sigma_obs=1.0)
    fitted = KalmanFilter(model).fit(X[:6])
    for exog in (X[:5:-1], X):
        assert_allclose(
            fitted.forecast(X[:6], 2, exog=exog).observations.mean["y"], X["y"][6:]
        )

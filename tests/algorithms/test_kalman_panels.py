"""Many series at once equal each alone, whichever way they are run."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksignal import KalmanFilter, KalmanSmoother
from sksignal._algorithms.kalman import panels
from sksignal.models import LinearGaussian, Structural, Trend
from tests.oracles import random_linear_model

pytestmark = pytest.mark.filterwarnings("ignore:The estimate at")
MODELS = {
    "diffuse": Structural(Trend(0.5, 0.1), sigma_obs=1.0),
    "no noise": Structural(Trend(0.5, 0.1), sigma_obs=0.0),
    "correlated": random_linear_model(np.random.default_rng(0), 1, 2, 2),
}


def ragged(n_columns):
    """Series with their own gaps and lengths, one empty, and ten that are alike."""
    rng, parts = np.random.default_rng(0), {}
    for i, n in enumerate([1, 3, 30, 50, *rng.integers(60, 100, 30), *[20] * 10]):
        y = rng.normal(size=(n, n_columns))
        if n != 20:
            y[rng.random(y.shape) < 0.3] = np.nan
        if n in (30, 50):
            y[:30] = np.nan
        parts[f"s{i}"] = pd.DataFrame(y).add_prefix("y")
    return parts


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_series_with_their_own_gaps(name, monkeypatch):
    calls, run_small = [], panels.run_small
    monkeypatch.setattr(panels, "run_small", lambda *a: calls.append(run_small(*a)))
    model = MODELS[name]
    parts = ragged(2 if name == "correlated" else 1)
    outputs = ["states", "observations", *["components"] * (name != "correlated")]
    for kind in (KalmanFilter, KalmanSmoother):
        fitted = kind(output=outputs).fit(model)
        expected = np.vstack([fitted.transform(part) for part in parts.values()])
        assert_allclose(fitted.transform(pd.concat(parts)), expected, atol=1e-9)
    assert calls


def test_an_interleaved_panel_continues_each_of_its_series():
    frame = pd.concat(ragged(1), names=["series", "time"]).iloc[4:]
    is_past = frame.index.get_level_values("time") < 2
    fitted = KalmanFilter(MODELS["diffuse"]).set_output(transform="pandas")
    expected = fitted.fit_transform(frame)
    later = frame[~is_past].sort_index(level="time")
    found = fitted.fit(frame[is_past]).transform(later)
    assert_allclose(found, expected.loc[later.index], atol=1e-9)


def test_an_error_names_its_series():
    y = np.zeros((30, 100, 1))
    y[np.arange(30), np.arange(30) + 1] = np.nan
    y[7, 50] = 1.0
    with pytest.raises(ValueError, match="row 50 of series 7"):
        KalmanFilter().fit(LinearGaussian(1, 1, 0, 0, 0, 1)).transform(y)

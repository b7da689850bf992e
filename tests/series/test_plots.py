"""What the figures hold, read back from their artists."""

import io
import pickle
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sksignal as sk
from sksignal.datasets import load_nile
from sksignal.models import (
    Level,
    LocalLevel,
    MarkovSwitching,
    Seasonal,
    StochasticVolatility,
    Structural,
    Trend,
)

NILE = load_nile()
LEVEL = LocalLevel(38.0, 123.0, 1000.0, 200.0)
SEASONAL = Structural(Trend(0.1, 0.01) + Seasonal(4, 0.1), sigma_obs=0.5)
SALES = np.tile([12.0, 9, 7, 11], 6) + np.random.default_rng(0).normal(size=24).cumsum()


def line(ax, label):
    (found,) = (one for one in ax.lines if one.get_label() == label)
    return found


def names(ax):
    return [panel.get_ylabel() for panel in np.ravel(ax)[0].figure.axes]


@pytest.mark.parametrize(
    "estimator",
    [
        sk.KalmanFilter(),
        sk.KalmanSmoother(),
        sk.UnscentedKalmanFilter(),
        sk.ParticleFilter(n_particles=500, random_state=0),
        sk.XMCFilter(n_paths=500, random_state=0),
        sk.ImplicitScoreFilter(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_level_is_drawn_with_its_data(estimator):
    posterior = estimator.fit(LEVEL).infer(NILE[:30])
    ax = posterior.plot()
    assert names(ax) == ["level"]
    assert_array_equal(line(ax, "observed").get_ydata(), NILE[:30])
    assert_array_equal(line(ax, "mean").get_ydata(), posterior.mean["level"])
    assert len(posterior.plot(data=False).lines) == 1


def test_data_on_another_scale_get_a_panel_of_a_new_figure():
    model = StochasticVolatility(-9.0, 0.9, 0.3)
    returns = model.simulate(50, 1, 0).observations[0]
    posterior = sk.ParticleFilter(random_state=0).fit(model).infer(returns)
    ax = posterior.plot()
    top, bottom = ax.figure.axes
    assert ax is bottom
    assert_array_equal(line(top, "observed").get_ydata(), returns[:, 0])
    given = plt.subplots()[1]
    assert [one.get_label() for one in posterior.plot(ax=given).lines] == ["mean"]


def test_components_add_up_to_the_data():
    parts = sk.KalmanSmoother().fit(SEASONAL).infer(SALES, of="components").plot()
    assert names(parts) == ["y0", "trend", "seasonal", "remainder"]
    remainder = parts[0].figure.axes[-1].lines[0].get_ydata()
    total = sum(line(ax, "mean").get_ydata() for ax in parts) + remainder
    assert_allclose(total, SALES)


@pytest.mark.filterwarnings("ignore:The estimate at row 0 comes before")
def test_rows_that_are_not_identified_are_left_out():
    posterior = sk.KalmanFilter().fit(SEASONAL).infer(SALES)
    ax = posterior.plot(columns=["level"])
    is_left_out = np.isnan(line(ax, "mean").get_ydata())
    # Five rows are needed for a level, a slope and three seasonal states.
    assert_array_equal(is_left_out, np.arange(24) < 4)
    with pytest.raises(ValueError, match="columns must be among"):
        posterior.plot(columns=["lvl"])


@pytest.mark.parametrize(
    ("index", "last", "first_ahead"),
    [
        (None, 99, 100),
        (NILE.index, 1970, 1971),
        (pd.Index(np.arange(100) ** 1.5), 0, 1),
        (
            pd.period_range("2000-01", periods=100, freq="M"),
            pd.Timestamp("2008-04"),
            pd.Timestamp("2008-05"),
        ),
    ],
)
def test_a_forecast_follows_its_history_even_once_stored(index, last, first_ahead):
    y = NILE.to_numpy() if index is None else NILE.set_axis(index)
    forecast = sk.KalmanFilter().fit(LEVEL).forecast(y, 5)
    for one in (forecast, pickle.loads(pickle.dumps(forecast))):
        ax = one.plot()
        assert_array_equal(line(ax, "observed").get_ydata(), NILE[-50:])
        assert line(ax, "observed").get_xdata()[-1] == last
        assert line(ax, "forecast").get_xdata()[0] == first_ahead


def test_a_stream_s_forecast_has_no_history():
    stream = sk.KalmanFilter().fit(LEVEL).stream()
    stream.update(900.0)
    assert len(stream.forecast(3).plot().lines) == 1


def test_regimes_shade_the_data():
    stay = [[0.9, 0.1], [0.1, 0.9]]
    model = MarkovSwitching(means=[0, 9], sigma=1, transition_matrix=stay)
    y = np.array([0.0, 1, 9, 8, 0, 9, 9, 0])
    axes = sk.HiddenMarkovSmoother().fit(model).infer(y).plot()
    top = axes[0].figure.axes[0]
    for shade, is_its_own in zip(top.collections, (y < 5, y > 5), strict=True):
        (outline,) = shade.get_paths()
        is_shaded = [outline.contains_point((t + 0.5, 0.5)) for t in range(7)]
        assert_array_equal(is_shaded, is_its_own[:7])
    assert not axes[0].collections


def test_rows_are_drawn_in_the_order_of_time():
    dated = NILE.set_axis(pd.date_range("2020", periods=100))
    ax = sk.KalmanFilter().fit(LEVEL).infer(dated.sample(frac=1, random_state=0)).plot()
    assert_array_equal(line(ax, "mean").get_xdata(), dated.index)
    assert_array_equal(line(ax, "observed").get_ydata(), NILE)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["$ sales % of $ total", "_hidden", r"$\nothing$ <b>"])
def test_names_stay_text(name):
    X = pd.DataFrame({name: NILE, "b": NILE / 2}).rename_axis(name)
    fitted = sk.KalmanFilter().fit(X)
    checks = sk.check_residuals(fitted, X)
    for axes in (fitted.infer(X).plot(), fitted.forecast(X, 3).plot(), checks.plot()):
        axes[0].figure.savefig(io.BytesIO(), dpi=20)
    assert names(fitted.infer(X, of="observations").plot()) == [name, "b"]
    assert "<b>" not in checks._repr_html_()


def test_the_caller_s_own_label_may_be_a_formula():
    ax = sk.KalmanFilter().fit(LEVEL).infer(NILE).plot()
    assert ax.set_ylabel("$10^8$").get_parse_math()


def test_results_are_tables_in_a_notebook():
    fitted = sk.KalmanFilter(Structural(Level())).fit(NILE)
    posterior, forecast = fitted.infer(NILE), fitted.forecast(NILE, 2)
    replicated = sk.bootstrap(sk.KalmanFilter(), NILE, 3)
    checks = sk.check_residuals(fitted, NILE)
    for result, number in [
        (posterior, posterior.mean.iloc[-1, 0]),
        (forecast, forecast.observations.std.iloc[-1, 0]),
        (replicated, replicated.interval().iloc[0, 0]),
        (checks, checks.tests.iloc[0, 0]),
        (fitted.estimation_, fitted.estimation_.standard_errors.iloc[0]),
        (fitted.estimation_.summary(), fitted.estimation_.standard_errors.iloc[0]),
    ]:
        assert f"<td>{number:.6g}</td>" in result._repr_html_()


@pytest.mark.parametrize("tz", [None, "Asia/Tokyo"])
def test_dates_do_not_collide_at_the_end_of_a_month(tz):
    times = pd.date_range("2024-03-26", "2024-04-05", periods=len(NILE), tz=tz)
    ax = sk.KalmanFilter().fit(LEVEL).infer(NILE.set_axis(times)).plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 3
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_an_unlikely_regime_is_drawn_on_the_whole_scale():
    model = MarkovSwitching(means=[0, 3], sigma=1, transition_matrix=[[0.5, 0.5]] * 2)
    for ax in sk.HiddenMarkovFilter().fit(model).infer([0.0, 0.5, 0.2]).plot():
        low, high = ax.get_ylim()
        assert low <= 0 < 1 <= high

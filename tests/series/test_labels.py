"""Whatever is labelled is matched by its labels, or refused with those it lacks."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksignal import KalmanFilter
from sksignal.models import Level, LocalLevel, Regression, Seasonal, Structural
from tests.oracles import model_b

DAYS = pd.date_range("2024-01-01", periods=20)
SHOP = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), DAYS, ["a", "b"])
SHOP["y"] = 5 + 2 * SHOP["a"] - 3 * SHOP["b"]
PAST, FUTURE = SHOP[:15], SHOP[15:18]
SALES = KalmanFilter().fit(
    Structural(Level(0.0) + Regression(["a", "b"]), sigma_obs=0.01)
)


def forecast(past, exog):
    return SALES.forecast(past, 3, exog=exog).observations.mean["y"]


@pytest.mark.parametrize(
    "exog",
    [
        SHOP[::-1],
        FUTURE[["b", "a"]].reset_index(drop=True),
        FUTURE.set_axis(FUTURE.index.date)[::-1],
        {"b": SHOP["b"][::-1], "a": SHOP["a"]},
        pl.DataFrame({"b": FUTURE["b"].to_numpy(), "a": FUTURE["a"].to_numpy()}),
        pl.DataFrame(
            {"day": DAYS.date.tolist(), **{c: SHOP[c].to_numpy() for c in "ba"}}
        ),
    ],
    ids=["longer", "default index", "dates", "series", "polars", "dated polars"],
)
def test_inputs_are_matched_by_time_and_column(exog):
    assert_allclose(forecast(PAST, exog), FUTURE["y"])


def test_inputs_at_other_times_are_refused_with_those_they_lack():
    with pytest.raises(ValueError, match="lacks the times 2024-01-16;"):
        forecast(PAST, SHOP[16:19])
    with pytest.raises(ValueError, match="with a time zone"):
        forecast(PAST, FUTURE.tz_localize("UTC"))
    numbered = SHOP.reset_index(drop=True)
    assert_allclose(forecast(numbered[:15], numbered[10:]), FUTURE["y"])
    with pytest.raises(ValueError, match="lacks the times 15;"):
        forecast(numbered[:15], numbered[16:19])
    with pytest.warns(UserWarning, match="taken in order"):
        assert_allclose(forecast(PAST, numbered[15:18]), FUTURE["y"])
    with pytest.raises(ValueError, match="lacks the series 'b'"):
        forecast(pd.concat({"a": PAST, "b": PAST}), pd.concat({"a": FUTURE}))
    with pytest.raises(ValueError, match="lacks the times"):
        SALES.model_.simulate(3, exog=SHOP[1:4], index=DAYS[:3])


def test_dated_inputs_know_the_holidays_to_come():
    trading = SHOP.set_axis(pd.bdate_range("2024-01-01", periods=22).delete([5, 17]))
    found = forecast(trading[:15], trading[15:18])
    pd.testing.assert_series_equal(found, trading["y"][15:18], check_freq=False)


@pytest.mark.parametrize("fitted_order", [[0, 1], [1, 0]])
def test_integer_column_labels(fitted_order):
    X = pd.DataFrame([[1.0, 20.0], [3.0, 50.0]])
    fitted = KalmanFilter(LocalLevel([0.0, 1.0], [1.0, 0.0])).fit(X[fitted_order])
    expected = fitted.transform(X[fitted_order].to_numpy())
    for order in ([0, 1], [1, 0]):
        assert_allclose(fitted.transform(X[order]), expected)
    assert_allclose(fitted.stream().update(X[fitted_order].to_numpy()[0]), expected[0])
    with pytest.raises(ValueError, match=r"lacks \[0\]"):
        fitted.transform(X.set_axis([1, 2], axis=1))


def test_feature_names_follow_the_input_and_never_repeat():
    X, model = SHOP[["a", "b"]].set_axis(["a", "level"], axis=1), LocalLevel([1, 1], 1)
    for output, names in [
        ("imputed", ["a", "level"]),
        ("states", ["a_level", "level_level"]),
    ]:
        pipeline = make_pipeline(StandardScaler(), KalmanFilter(model, output=output))
        assert list(pipeline.fit(X).get_feature_names_out()) == names
    outputs = ["states", "observations", "imputed", "states"]
    fitted = KalmanFilter(model_b(), output=outputs).fit(X[["level"]])
    expected = ["level", "level_denoised", "level_imputed", "level_2"]
    assert list(fitted.get_feature_names_out()) == expected


@pytest.mark.parametrize(
    ("times", "name"),
    [
        (DAYS[:3], None),
        (DAYS[:3].date, None),
        (DAYS[:3].strftime("%Y-%m-%d"), None),
        (DAYS[:3] - DAYS[0], None),
        (pd.Index(DAYS[:3], dtype="timestamp[us][pyarrow]"), None),
        ([1, 2, 3], "week"),
    ],
)
@pytest.mark.parametrize("shops", [["north", "south"], [7, 8]])
def test_a_panel_with_time_first_is_refused(times, name, shops):
    index = pd.MultiIndex.from_product([times, shops], names=[name, "shop"])
    with pytest.raises(ValueError, match="swaplevel"):
        KalmanFilter().fit(model_b()).transform(pd.Series(1.0, index))


def test_unnamed_years_in_the_first_level_are_warned_of():
    index = pd.MultiIndex.from_product([[2020, 2021], [7, 8]])
    with pytest.warns(UserWarning, match="looks like years"):
        KalmanFilter().fit(model_b()).transform(pd.Series(1.0, index))


def test_a_spreadsheet_s_months_and_totals_are_named():
    fitted = KalmanFilter().fit(model_b())
    months = np.array(["0001-12-21", "0001-01-22"], dtype="M8[s]")
    with pytest.raises(ValueError, match=r"0001-12-21.*'Dec-21'.*date_format='%b-%y'"):
        fitted.transform(pd.Series(1.0, months))
    for first in ("2024-01-01", "2023"):
        text = (
            f"time,y\n{first},1\n{first.replace('1', '2').replace('3', '4')},2\nTotal,3"
        )
        with pytest.raises(ValueError, match=r"'Total'.*skipfooter"):
            fitted.transform(pd.read_csv(io.StringIO(text), index_col=0))
    with pytest.raises(ValueError, match=r"LazyFrame.*collect"):
        fitted.transform(pl.LazyFrame({"y": [1.0]}))


def test_a_column_of_dates_labels_inputs_that_have_no_index():
    as_read = SHOP[::-1].rename_axis("day").reset_index()
    assert_allclose(forecast(PAST, as_read), FUTURE["y"], atol=1e-6)
    with pytest.raises(ValueError, match="exog lacks the times"):
        forecast(PAST, as_read[-3:].reset_index(drop=True))


@pytest.mark.parametrize("library", [pd, pl])
def test_unread_dates_that_are_out_of_order_warn(library):
    class Named(LocalLevel):
        observation_names = ("y",)

    fitted = KalmanFilter().fit(Named(1.0, 1.0))
    fitted.transform(library.DataFrame({"day": DAYS.to_numpy(), "y": np.ones(20)}))
    backwards = {"day": DAYS[::-1].to_numpy().copy(), "y": np.ones(20)}
    with pytest.warns(UserWarning, match="column 'day' are not in order"):
        fitted.transform(library.DataFrame(backwards))


PATTERN = [3.0, 0, -1, -2]
SEASONAL = Structural(Level(0.0) + Seasonal(4, 0.0), sigma_obs=0.1)


@pytest.mark.parametrize(("frequency", "digits"), [("MS", "%Y%m"), ("D", "%Y%m%d")])
def test_dates_written_as_integers_keep_the_season(frequency, digits):
    dates = pd.date_range("2020", periods=48, freq=frequency)
    y = pd.Series(PATTERN * 12, dates.strftime(digits).astype(int))
    found = KalmanFilter().fit(SEASONAL).forecast(y.drop(y.index[40]), 4)
    assert_allclose(found.observations.mean.iloc[:, 0], PATTERN, atol=1e-8)


def test_a_skipped_business_day_before_a_continuation_warns():
    y = pd.Series(PATTERN * 10, pd.bdate_range("2024", periods=41).delete(20))
    fitted = KalmanFilter(SEASONAL, output="observations").fit(y[:20])
    with pytest.warns(UserWarning, match="use partial_fit"):
        fitted.transform(y[20:])
    later = fitted.partial_fit(y[20:24]).transform(y[24:])
    assert_allclose(later.ravel(), y[24:], atol=1e-8)

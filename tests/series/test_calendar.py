import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.tseries.offsets import CustomBusinessDay

from sksignal import KalmanFilter, estimate
from sksignal.models import (
    Level,
    LinearGaussian,
    LocalLevel,
    Regression,
    Seasonal,
    Structural,
)
from tests.oracles import model_b
from tests.series.calendars import (
    cases,
    check_absent_rows_are_missing,
    check_any_split_is_one_pass,
    check_forecast_dates,
)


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


def seasonal(period, **settings):
    parts = Level(0.3) + Seasonal(period, 0.1)
    return Structural(parts, sigma_obs=1.0, **settings)


def season_for(case):
    return seasonal(5 if case.frequency == "B" else 4)


@pytest.mark.slow
@settings(max_examples=150)
@given(cases())
def test_under_a_season_absent_times_are_missing_rows(case):
    check_absent_rows_are_missing(KalmanFilter().fit(season_for(case)), case)


@given(cases())
def test_a_time_unit_counts_absent_times(case):
    unit = {"numbers": 1, "15th": "MS"}.get(case.frequency, case.frequency)
    walk = Structural(Level(0.3), sigma_obs=1.0, time_unit=unit)
    expected = (
        KalmanFilter().fit(LocalLevel(0.3, 1.0)).transform(case.complete.to_numpy())
    )
    models = [walk]
    # A day is 24 hours to step.dt, so it is not whole when the clocks change.
    if case.frequency != "D" or case.times.tz is None:
        models.append(LocalLevel(0.3, 1.0, time_unit=unit))
    for model in models:
        found = KalmanFilter().fit(model).transform(case.sparse)
        assert_allclose(found, expected[case.present], atol=1e-9)


@given(cases())
def test_without_a_season_rows_are_steps(case):
    fitted, y = KalmanFilter().fit(model_b()), case.sparse
    assert_allclose(fitted.transform(y), fitted.transform(y.to_numpy()))


@settings(max_examples=60)
@given(cases(), st.data())
def test_any_split_is_one_pass(case, data):
    y = case.sparse
    cuts = data.draw(st.lists(st.integers(1, len(y)), min_size=3, max_size=3))
    model = season_for(case)
    check_any_split_is_one_pass(KalmanFilter(model).fit(model), y, cuts)


@pytest.mark.slow
@settings(max_examples=200)
@given(cases())
def test_a_forecast_date_is_true_or_is_no_date(case):
    dated = check_forecast_dates(KalmanFilter().fit(model_b()), case)
    assert dated or len(case.present) < 16


def weekly_pattern(index, pattern):
    return pd.Series(np.take(pattern, index.day_of_week), index, dtype=float)


def exact(period, **settings):
    model = Structural(Level(0.0) + Seasonal(period, 0.0), sigma_obs=0.1, **settings)
    return KalmanFilter(model, output="observations")


WEEK = [110, 100, 101, 102, 103, 95, 94]
DAYS = pd.date_range("2024-01-01", periods=70)


@pytest.mark.parametrize(
    ("period", "index"),
    [
        (7, DAYS.delete([9, 30, 31, 32])),
        (7, DAYS[DAYS.day_of_week != 6]),
        (6, DAYS[DAYS.day_of_week != 6].delete(20)),
        (5, DAYS[DAYS.day_of_week < 5].delete([3, 21])),
        (5, DAYS[~DAYS.day_of_week.isin([4, 5])].delete(21)),
        (
            5,
            pd.date_range(
                "2024-01-01",
                periods=50,
                freq=CustomBusinessDay(holidays=["2024-01-15"]),
            ),
        ),
        (5, DAYS[DAYS.day_of_week < 5].delete(8).to_period("D")),
    ],
    ids=[
        "days",
        "closed Sundays",
        "six days",
        "holidays",
        "from Sunday",
        "declared",
        "periods",
    ],
)
def test_a_week_keeps_its_phase(period, index):
    y = weekly_pattern(index, WEEK)
    fitted = exact(period).fit(y)
    future = fitted.forecast(y, 9).observations.mean.iloc[:, 0]
    assert set(future.index.day_of_week) == set(index.day_of_week)
    assert_allclose(future, weekly_pattern(future.index, WEEK), atol=1e-6)


def test_opening_hours_are_part_of_the_grid():
    hours = pd.date_range("2024-02-26 00:30", "2024-03-16", freq="h")
    bars = hours[(hours.hour >= 9) & (hours.hour < 16) & (hours.day_of_week < 5)]
    y = pd.Series(bars.hour**2.0, bars.tz_localize("America/New_York")).drop(
        pd.Timestamp("2024-03-05 11:30", tz="America/New_York")
    )
    for period in (7, 24):
        future = exact(period).fit(y).forecast(y, 8).observations.mean.iloc[:, 0]
        assert future.index[0] == pd.Timestamp(
            "2024-03-18 09:30", tz="America/New_York"
        )
        assert_allclose(future, future.index.hour**2.0, atol=1e-6)


def test_trading_days_are_counted_under_any_other_period():
    days = DAYS[DAYS.day_of_week < 5].delete([10, 33])
    y = pd.Series(np.arange(len(days)) % 21.0, days)
    fitted = exact(21).fit(y)
    assert_allclose(fitted.transform(y), fitted.transform(y.to_numpy()))
    with pytest.warns(UserWarning, match="counts trading days"):
        fitted.forecast(y, 1, index=[days[-1] + pd.offsets.BDay(2)])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(
            [100 * year + month for year in (2020, 2021) for month in range(1, 13)]
        ),
        pd.Index([100 * year + week for year in (2020, 2021) for week in range(1, 53)]),
        pd.Index(DAYS[20:50].strftime("%Y%m%d").astype(int)),
        pd.date_range("2020", periods=24, freq="ME")
        - pd.to_timedelta(np.arange(24) % 3, "D"),
    ],
)
def test_labels_that_count_nothing_leave_rows_as_steps(index):
    y = pd.Series(np.arange(len(index)) % 4.0, index)
    fitted = exact(4).fit(y)
    assert_allclose(fitted.transform(y), fitted.transform(y.to_numpy()))


def test_a_season_on_dates_with_no_grid_warns_with_a_remedy_that_works():
    days = DAYS[[0, 5, 14, 20, 31, 36, 44, 53, 60, 69]]
    y = weekly_pattern(days, WEEK)
    with pytest.warns(UserWarning, match="no regular grid.*time_unit"):
        exact(7).fit(y)
    future = exact(7, time_unit="D").fit(y).forecast(y, 1).observations.mean
    assert future.iloc[0, 0] == pytest.approx(110)


def test_later_dates_may_show_a_finer_grid():
    y = weekly_pattern(DAYS.delete([1, 3])[:20], WEEK)
    whole = exact(7).fit_transform(y)
    assert_allclose(exact(7).fit(y[:3]).transform(y[3:]), whole[3:])
    stream = exact(7).fit(y[:3]).stream()
    stream.update(y.iloc[3], y.index[3])
    assert_allclose(stream.update(y.iloc[4], y.index[4]), whole[4])
    sparse = weekly_pattern(pd.date_range("2020", periods=100, freq="2D"), WEEK)
    later = weekly_pattern(pd.date_range(sparse.index[-1], periods=9)[1:], WEEK)
    with pytest.warns(UserWarning, match="another grid"):
        exact(7).fit(sparse).transform(later)


def test_a_long_stream_counts_absent_days():
    days = pd.date_range("2020", periods=700, tz="Europe/Paris").delete([100, 400, 401])
    y = weekly_pattern(days, WEEK) + np.sin(np.arange(len(days)))
    fitted = KalmanFilter().fit(seasonal(7))
    stream, rows = fitted.stream(), []
    for i, (time, value) in enumerate(y.items()):
        rows.append(
            stream.update(value, time.tz_convert("UTC") if i % 50 == 49 else time)
        )
        stream = pickle.loads(pickle.dumps(stream)) if i == 398 else stream
    assert_allclose(rows, fitted.transform(y), atol=1e-8)
    assert stream.forecast(1).states.mean.index[0] == days[-1] + pd.DateOffset(days=1)


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2023-07-15", "2023-08-15", "2023-09-15"], "2023-10-15"),
        (["2021-06-15", "2022-06-15", "2023-06-15"], "2024-06-15"),
        (["2023-12-31", "2024-01-31"], "2024-02-29"),
        (["2023-12-30", "2024-01-30", "2024-02-29"], "2024-03-30"),
        (
            ["2023-12-15", "2024-01-19", "2024-02-16", "2024-03-15", "2024-04-19"],
            "2024-05-17",
        ),
        (["2024-01-01", "2024-01-03"], None),
        (["2024-03-06", "2024-03-07", "2024-03-08"], None),
        (["2024-03-06"], None),
    ],
)
def test_the_next_date_of_a_short_series(dates, following):
    y = pd.Series(1.0, pd.to_datetime(dates))
    label = KalmanFilter().fit(model_b()).forecast(y, 1).states.mean.index[0]
    assert label == (pd.Timestamp(following) if following else 1)


def test_members_of_a_panel_share_their_grid_unless_they_show_another():
    indexes = {
        "old": pd.bdate_range("2024-03-04", periods=10),
        "new": pd.bdate_range("2024-03-13", periods=3),
        "newest": pd.bdate_range("2024-03-15", periods=1),
        "monthly": pd.date_range("2023-01-01", periods=6, freq="MS"),
    }
    fitted = KalmanFilter().fit(model_b())
    for names in (["old", "new", "newest"], list(indexes)):
        panel = pd.concat({name: pd.Series(1.0, indexes[name]) for name in names})
        found = dict(fitted.forecast(panel, 1).states.mean.index.tolist())
        expected = {name: indexes[name][-1] + indexes[name].freq for name in names}
        # Beside unlike grids, a lone date could be on either.
        assert found == expected | ({"newest": 1} if "monthly" in names else {})


def test_a_day_without_midnight():
    days = pd.date_range("2024-04-10", periods=25).tz_localize(
        "Africa/Cairo", nonexistent="shift_forward"
    )
    y = weekly_pattern(days, WEEK)
    for end in (14, 17, 20):
        future = exact(7).fit(y[:end]).forecast(y[:end], 5).observations.mean
        assert list(future.index) == list(days[end : end + 5])
        assert_allclose(future.iloc[:, 0], y[end : end + 5], atol=1e-6)


def test_a_forecast_counts_the_times_that_it_skips():
    y = weekly_pattern(DAYS[:42], WEEK)
    found = exact(7).fit(y).forecast(y, 3, index=DAYS[[42, 47, 49]]).observations.mean
    assert_allclose(found.iloc[:, 0], [110, 95, 110])
    walk = KalmanFilter().fit(LocalLevel(1.0, 0.0))
    assert_allclose(walk.forecast(y, 2, index=DAYS[[42, 50]]).states.std, [[1], [3]])
    with pytest.warns(UserWarning, match="not on the grid"):
        walk.forecast(y, 1, index=pd.to_datetime(["2024-02-12 06:00"]))


@pytest.mark.parametrize(
    ("unit", "dates", "steps"),
    [
        ("MS", ["2024-01-01", "2024-02-01", "2024-05-01"], [1, 3]),
        ("MS", ["2024-01-31", "2024-02-29", "2024-04-30"], [1, 2]),
        ("MS", ["2024-04-01", "2024-04-16"], [0.5]),
        ("QS", ["2024-01-01", "2024-02-01", "2024-08-01"], [1 / 3, 2]),
        (np.timedelta64(1, "Y"), ["2023-03-01", "2025-03-01"], [2]),
        (np.timedelta64(12, "h"), ["2024-01-01", "2024-01-03"], [4]),
        (pd.offsets.BDay(), ["2024-03-08", "2024-03-11", "2024-03-19"], [1, 6]),
        (pd.DateOffset(months=2), ["2024-01-15", "2024-07-15"], [3]),
        ("W", ["2024-01-03", "2024-01-17"], [2]),
        ("ms", ["2024-01-01 00:00:00", "2024-01-01 00:00:01"], [1000]),
    ],
    ids=str,
)
def test_step_dt_is_counted_in_the_time_unit(unit, dates, steps):
    y = pd.Series([0.0] + [np.nan] * len(steps), pd.to_datetime(dates))
    std = KalmanFilter().fit(LocalLevel(1.0, 0.0, time_unit=unit)).infer(y).std
    assert_allclose(np.diff(std["level"] ** 2), steps)


def test_what_a_time_unit_cannot_do_is_said():
    y = pd.Series(
        [1.0, 2, 3], pd.to_datetime(["2024-01-01", "2024-01-10", "2024-03-01"])
    )
    with pytest.warns(UserWarning, match="each step of the forecast is one time_unit"):
        KalmanFilter().fit(model_b(time_unit="1D")).forecast(y, 1)
    with pytest.warns(UserWarning, match="whole steps of time_unit='MS'"):
        KalmanFilter().fit(seasonal(12, time_unit="MS")).transform(y)
    deaf = LinearGaussian(1, 1, 1, 1)
    deaf.time_unit = "1D"
    with pytest.warns(UserWarning, match=r"never read step\.dt"):
        KalmanFilter().fit(deaf).transform(y)
    for unit in ("fortnight", "-1D", 0):
        with pytest.raises(ValueError, match="time_unit must be"):
            KalmanFilter().fit(model_b(time_unit=unit)).transform(y)


def test_estimation_and_simulation_count_absent_times():
    days = DAYS.delete([9, 30, 31])
    paths = Structural(Seasonal(7, 0.0), sigma_obs=0.0).simulate(
        67, random_state=0, index=days
    )
    y = pd.Series(paths.observations.ravel(), days)
    assert_allclose(y.groupby(days.day_of_week).std(), 0, atol=1e-8)
    y += np.random.default_rng(0).normal(size=67)
    model = Structural(Seasonal(7, 0.0))
    found, expected = estimate(model, y), estimate(model, y.asfreq("D").to_numpy())
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


def test_later_rows_in_another_zone_continue_and_others_warn():
    y = pd.Series(np.arange(20.0), DAYS[:20].tz_localize("Asia/Tokyo"))
    fitted = KalmanFilter(seasonal(7)).fit(y[:15])
    expected = fitted.transform(y.mask(y == 15))[16:]
    assert_allclose(fitted.transform(y[16:].tz_convert("UTC")), expected)
    naive = y[16:].tz_localize(None)
    for later in (naive, naive.to_period("D"), naive.reset_index(drop=True)):
        with pytest.warns(UserWarning, match="filtered afresh"):
            fitted.transform(later)


def test_partial_fit_estimates_nothing_and_takes_only_later_rows():
    y = pd.Series(np.random.default_rng(0).normal(size=70).cumsum(), DAYS)
    y += np.random.default_rng(1).normal(size=70)
    fitted = KalmanFilter().partial_fit(y[:50])
    model, stream = fitted.model_, fitted.stream()
    expected = KalmanFilter().fit(model).transform(y)
    fitted.partial_fit(y[50:55]).partial_fit(y[55:60].to_numpy())
    assert fitted.model_ is model
    assert_allclose(fitted.transform(y[60:]), expected[60:])
    assert_allclose(stream.update(y.iloc[50], DAYS[50]), expected[50])
    with pytest.raises(ValueError, match="rows after the last one, 2024-02-29"):
        fitted.partial_fit(y[59:])
    with pytest.raises(ValueError, match="Convert the index"):
        fitted.partial_fit(y[60:].to_period("D"))
    with pytest.raises(ValueError, match="carry_state"):
        KalmanFilter(model, carry_state=False).fit(y).partial_fit(y)
    assert_allclose(fitted.transform(y[60:]), expected[60:])

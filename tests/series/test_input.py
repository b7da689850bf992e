import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksignal import KalmanFilter, ParticleFilter, StateSpaceModel, estimate
from sksignal.datasets import load_nile
from sksignal.distributions import LinearNormal, Normal
from sksignal.models import LinearGaussian, LocalLevel
from tests.oracles import model_b

B = KalmanFilter().fit(model_b())
DATED = {"index_col": 0, "parse_dates": True}


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,y\n2024-01-01,1\n2024-01-02,2\n2024-01-03,4\n", DATED),
        (
            "\ufeffdate,y\r\n2024-01-01, 1\r\n\r\n2024-01-02, 2.0\r\n2024-01-03,4e0\r\n",
            DATED,
        ),
        (
            "date;y\n01.01.2024;1,0\n02.01.2024;2,0\n03.01.2024;4,0\n",
            DATED | {"sep": ";", "decimal": ",", "dayfirst": True},
        ),
    ],
)
def test_clean_forms(text, options):
    assert_allclose(B.transform(read(text, **options)).ravel(), [0.5, 1.4, 3])


@pytest.mark.filterwarnings("ignore:Could not infer")
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("date,y\n2024-01-01,1\n", {}, "'date' holds '2024-01-01'.*index"),
        (
            "date,y\n2024-01-01,1\n",
            {"parse_dates": ["date"]},
            "'date' holds Timestamp.*index",
        ),
        ("date,y\n01/02/2024,1\n", {"index_col": 0}, "'01/02/2024'.*to_datetime"),
        ("date,y\nFeb 2024,1\n", {"index_col": 0}, "'Feb 2024'.*to_datetime"),
        ("date;y\n2024-01-01;1,5\n", DATED | {"sep": ";"}, "'y' holds '1,5'.*decimal="),
        ('date,y\n2024-01-01,"1,234.5"\n', DATED, "'y' holds '1,234.5'.*thousands="),
        ("date;y\n2024-01-01;1\n", {}, "'date;y'.*sep="),
        ("date;y\n2024-01-01;1\n", DATED, "separator"),
        (
            "date,y\n2024-01-01,1\n2024-01-02,-\n",
            DATED,
            "'y' holds '-' at row 2024-01-02.*na_values=",
        ),
        ("Flows,\ndate,y\n2024-01-01,1\n", DATED, "'y' at row date.*skiprows="),
        ("date,y\n2024-01-01,1\n,\n", DATED, "no time at position 1"),
        ("date,y\n2024-01-01,inf\n", DATED, "'y' holds inf at row 2024-01-01"),
        ("year,y\n2001,1\n2000,2\n", {"index_col": 0}, "sort_index.*reset_index"),
        ("date,y\n", DATED, "empty"),
    ],
)
def test_messy_forms_name_the_cause_and_the_remedy(text, options, message):
    for call in (B.transform, KalmanFilter().fit):
        with pytest.raises(ValueError, match=message):
            call(read(text, **options))


def test_numbers_held_as_text():
    with pytest.raises(ValueError, match=r"'1\.5'.*to_numeric"):
        B.transform(["1.5", "2"])


def test_columns_are_matched_by_name():
    X = pd.DataFrame({"a": [1.0, 2], "b": [10.0, 30]})
    fitted = KalmanFilter(LocalLevel([1, 5], [1, 2])).fit(X)
    assert_allclose(fitted.transform(X[["b", "a"]]), fitted.transform(X))
    assert list(fitted.get_feature_names_out()) == ["a_level", "b_level"]
    with pytest.raises(ValueError, match=r"lacks \['b'\]"):
        fitted.transform(X.rename(columns={"b": "c"}))
    model = LinearGaussian(1, [[1], [10]], 1, 1)
    model.observation_names = ["a", "b"]
    named = KalmanFilter().fit(model)
    assert_allclose(
        named.transform(X.assign(note="text")[["note", "b", "a"]]),
        named.transform(X.to_numpy()),
    )


def test_degenerate_series():
    assert B.infer([np.nan] * 2).std["level"].tolist() == pytest.approx([1, 2**0.5])
    assert B.transform([3.0]).item() == 1.5
    with pytest.raises(ValueError, match="missing in every row"):
        KalmanFilter().fit([np.nan] * 5)
    with pytest.raises(ValueError, match="Too few rows"):
        KalmanFilter().fit([3.0])
    with pytest.warns(UserWarning, match="on its bound"):
        assert_allclose(KalmanFilter().fit_transform([7.0] * 20), 7)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020Q1", periods=12, freq="Q"),
        pd.bdate_range("2024-01-03", periods=12),
        pd.DatetimeIndex(list(pd.date_range("2024-01-31", periods=12, freq="ME"))),
        pd.date_range("2024-03-22", periods=12, tz="Europe/Amsterdam"),
        pd.timedelta_range(0, periods=12, freq="90min"),
        pd.Index(list(range(1900, 1960, 5)), name="year"),
        pd.RangeIndex(12),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_is_kept_and_continued(index):
    y = pd.Series(np.arange(12.0), index)
    assert B.infer(y).interval().index.equals(index)
    assert B.forecast(y[:8], 4).states.mean.index.equals(index[8:])
    continued = KalmanFilter(model_b()).fit(y[:8]).transform(y[10:])
    assert_allclose(continued, B.transform(y.mask(y.isin([8, 9])))[10:])


def test_forecasts_without_a_frequency():
    y = pd.Series(
        [1.0, 2, 4], pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-09"])
    )
    assert B.forecast(y, 2).states.mean.index.tolist() == [1, 2]
    timed, later = (
        KalmanFilter().fit(model_b(time_unit="1D")),
        pd.to_datetime(["2024-01-19"]),
    )
    variance = timed.forecast(y, 1, index=later).states.std.iloc[0, 0] ** 2
    assert variance == pytest.approx(timed.infer(y).std.iloc[-1, 0] ** 2 + 10)
    with pytest.raises(ValueError, match="after the end"):
        timed.forecast(y, 1, index=y.index[:1])


def test_carry_state_for_bare_arrays():
    for carry, expected in [(True, 3), ("auto", 2), (False, 2)]:
        fitted = KalmanFilter(model_b(), carry_state=carry)
        assert_allclose(fitted.fit_transform([1, 2]).ravel(), [0.5, 1.4])
        assert fitted.transform([4]).item() == pytest.approx(expected)


@pytest.mark.parametrize("dated", [False, True])
def test_a_stream_takes_inputs_and_uneven_steps_in_any_form(dated):
    class Driven(StateSpaceModel):
        exog_names = ("u",)
        time_unit = "2h" if dated else 2.0

        def initial(self):
            return Normal(0.0, 1.0)

        def transition(self, x, step):
            return LinearNormal(x + step.exog[0], [[0.9**step.dt]], step.dt)

        def observation(self, x, step):
            return LinearNormal(x, [[1.0]], 1.0)

    times = pd.Index([0.0, 1, 4, 5, 9, 10.5])
    if dated:
        times = pd.Timestamp("2024-03-31", tz="CET") + pd.to_timedelta(times, "h")
    X = pd.DataFrame({"y": [1, 2, np.nan, 0, 1, 3], "u": [0, 1, 2, 0, -1, 1]}, times)
    for frame in (X, X[["u", "y"]]):
        fitted = ParticleFilter(Driven(), carry_state=False, random_state=0).fit(frame)
        for rows in (frame.to_numpy().tolist(), frame.to_dict("records")):
            stream = fitted.stream()
            found = [stream.update(*pair) for pair in zip(rows, times, strict=True)]
            assert_allclose(found, fitted.transform(frame))
    with pytest.raises(ValueError, match="'u'"):
        stream.update({"y": 1.0, "u": np.nan}, times[-1] + (times[1] - times[0]))


def test_a_stream_refuses_a_bad_row_and_goes_on():
    stream = B.stream()
    stream.update(1, "2024-05-01")
    stream.update({"y": 2}, "2024-05-02")
    for row, time, message in [
        (np.inf, "2024-05-03", "inf"),
        (4, "2024-05-02", "not after"),
        ([4, 4], "2024-05-03", "features"),
        (4, None, "every update"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.update(row, time)
    assert stream.update(4, "2024-05-03").item() == pytest.approx(3)
    # Wednesday to Friday may be days or business days; Saturday settles it.
    assert stream.forecast(1).states.mean.index.name == "steps_ahead"
    stream.update(4, "2024-05-04")
    assert stream.forecast(1).states.mean.index[0] == pd.Timestamp("2024-05-05")


def test_one_model_is_estimated_on_many_series():
    y = load_nile()
    once, twice = (
        estimate(LocalLevel(), y),
        estimate(LocalLevel(), pd.concat({"a": y, "b": y + 500})),
    )
    assert_allclose(twice.parameters, once.parameters, rtol=1e-4)
    assert_allclose(twice.standard_errors, once.standard_errors / 2**0.5, rtol=1e-2)
    frame = pd.concat({"a": y, "b": y[:60]})
    fitted = KalmanFilter(once.model, n_jobs=2).fit(frame)
    assert_allclose(
        fitted.transform(pd.concat({"b": y[60:]})), fitted.transform(y)[60:]
    )

"""What every estimator promises, whatever its method.

The hidden Markov methods take no Gaussian state, so ``algorithms/test_hmm.py`` holds them
to these promises on models of their own.
"""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import sksignal as sk
from sksignal.models import LinearGaussian, LocalLevel, Seasonal, Structural
from tests.oracles import Dense, model_b
from tests.series import calendars

nan = np.nan
XMC = {"n_paths": 20_000, "n_steps": 16, "random_state": 0}
PARTICLES = {"n_particles": 20_000, "random_state": 0}
#: Each estimator, and how close it comes to the exact posterior; None if it has none.
CASES = {
    "kalman": (sk.KalmanFilter(), 1e-6),
    "kalman smoother": (sk.KalmanSmoother(), 1e-6),
    "extended": (sk.ExtendedKalmanFilter(), 1e-6),
    "unscented": (sk.UnscentedKalmanFilter(), 1e-6),
    "unscented smoother": (sk.UnscentedKalmanSmoother(), 1e-6),
    "xmc": (sk.XMCFilter(**XMC), 0.08),
    "xmc regression smoother": (sk.XMCRegressionSmoother(**XMC), 0.08),
    "xmc smoother": (sk.XMCSmoother(n_draws=10_000, **XMC), 0.08),
    "particle": (sk.ParticleFilter(**PARTICLES), 0.08),
    "particle smoother": (sk.ParticleSmoother(**PARTICLES), 0.08),
    "presmoothed": (sk.PresmoothedParticleFilter(**PARTICLES), 0.08),
    "ensemble": (sk.EnsembleKalmanFilter(**PARTICLES), 0.08),
    "implicit": (sk.ImplicitScoreFilter(learning_rate=0.8), None),
    "explicit": (sk.ExplicitScoreFilter(learning_rate=0.5), None),
    "chain": (sk.XMCFilter(learner="chain", **XMC | {"n_paths": 2000}), None),
}
FILTERS = [
    name for name, (estimator, _) in CASES.items() if hasattr(estimator, "stream")
]
EXACT = [name for name, (_, error) in CASES.items() if error]
every = pytest.mark.parametrize("name", CASES)
filters = pytest.mark.parametrize("name", FILTERS)
posteriors = pytest.mark.parametrize("name", EXACT)
DAYS = pd.date_range("2024-05-01", periods=12)
SERIES = pd.Series([1, 2, 4, 3, nan, 2, 1, 0, nan, nan, 1, 2], DAYS, name="y")


def make(name, **params):
    return clone(CASES[name][0]).set_params(**params)


def light(name, **params):
    """The estimator at a size that suits checks of equality."""
    sizes = {"n_particles": 200, "n_paths": 300, "n_draws": 50}
    return make(
        name,
        **{k: v for k, v in sizes.items() if k in CASES[name][0].get_params()},
        **params,
    )


@cache
def on_b(name):
    return light(name).fit(model_b())


@posteriors
@pytest.mark.parametrize(
    ("loadings", "noise", "y"),
    [
        ([[1]], [[1]], [[1], [2], [4]]),
        ([[1]], [[1]], [[nan], [nan], [4]]),
        ([[1], [1]], [[1, 0.5], [0.5, 2]], [[2, nan], [nan, 4]]),
        ([[1], [1]], np.eye(2), [[1, 5]]),
    ],
    ids=["plain", "gaps", "cells", "one row"],
)
def test_known_answers(name, loadings, noise, y):
    model, y = LinearGaussian([[1]], loadings, [[1]], noise, [0], [[1]]), np.array(y)
    dense = Dense(model, len(y))
    mean, variance = dense.filtered(y) if name in FILTERS else dense.smoothed(y)
    posterior, error = make(name).fit(model).infer(y), CASES[name][1]
    assert_allclose(posterior.mean, mean, atol=error)
    assert_allclose(posterior.std, np.sqrt(variance), atol=error)
    assert posterior.log_likelihood == pytest.approx(
        dense.log_likelihood(y), abs=2 * error
    )


@posteriors
def test_leading_gaps_under_a_diffuse_start(name):
    fitted, y = make(name).fit(LocalLevel(1, 1)), [nan, nan, 5, 8]
    if name in FILTERS:
        with pytest.warns(UserWarning, match="before any observation"):
            posterior = fitted.infer(y)
        assert_allclose(posterior.mean["level"][2:], [5, 7], atol=CASES[name][1])
        assert np.isinf(posterior.std["level"]).tolist() == [True, True, False, False]
    else:
        assert_allclose(
            fitted.transform(y).ravel(), [6, 6, 6, 7], atol=2 * CASES[name][1]
        )


@every
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units(name, unit):
    scaled, y = light(name).fit(LocalLevel(unit, unit, 0, unit)), np.array([1, 2, 1.0])
    assert_allclose(
        scaled.transform(unit * y) / unit, on_b(name).transform(y), atol=1e-3
    )
    assert scaled.score(unit * y) + np.log(unit) == pytest.approx(
        on_b(name).score(y), abs=1e-2
    )


@every
def test_number_types_and_containers_leave_the_input_alone(name):
    fitted, expected = on_b(name), on_b(name).transform([1.0, nan, 2.0])
    for y in (
        pd.Series([1, pd.NA, 2], dtype="Int64"),
        np.ma.array([1, 99, 2], mask=[0, 1, 0], dtype=np.uint8),
        np.array([1, nan, 2], dtype=np.float32),
        [1, None, 2],
        pl.DataFrame({"y": [1, None, 2]}),
    ):
        before = repr(y), repr(np.asarray(y))
        assert_array_equal(fitted.transform(y), expected)
        assert (repr(y), repr(np.asarray(y))) == before


@every
def test_dates_out_of_order_come_back_in_the_caller_s(name):
    fitted, order = on_b(name), [2, 0, 1]
    assert_array_equal(
        fitted.transform(SERIES.iloc[order]), fitted.transform(SERIES[:3])[order]
    )
    assert fitted.infer(SERIES.iloc[order]).mean.index.equals(DAYS[order])
    with pytest.raises(ValueError, match="2024-05-02"):
        fitted.transform(SERIES.iloc[[0, 1, 1]])


@every
def test_uneven_steps_are_taken_or_refused_by_name(name):
    y = pd.Series([1, 2, 4], DAYS[[0, 1, 5]])
    if "xmc" in name or CASES[name][1] is None:
        with pytest.raises(ValueError, match="time_unit"):
            light(name).fit(model_b(time_unit="1D")).transform(y)
    else:
        posterior, error = (
            make(name).fit(model_b(time_unit="1D")).infer(y),
            CASES[name][1],
        )
        assert posterior.mean.iloc[-1, 0] == pytest.approx(3.535714, abs=error)
        assert posterior.log_likelihood == pytest.approx(-5.726489, abs=error)


@filters
@pytest.mark.parametrize(
    "params",
    [{}, {"horizon": 2}, {"output": ["states", "observations", "innovations"]}],
    ids=str,
)
def test_a_stream_equals_the_batch(name, params):
    fitted = light(name, **params).fit(model_b())
    stream, rows = fitted.stream(), []
    for time, y in SERIES.items():
        rows.append(stream.update(y, time))
        stream = pickle.loads(pickle.dumps(stream)) if time == DAYS[5] else stream
    assert_allclose(rows, fitted.transform(SERIES), atol=1e-9)
    pd.testing.assert_frame_equal(
        stream.forecast(2).states.mean, fitted.forecast(SERIES, 2).states.mean
    )


@filters
@pytest.mark.parametrize(("horizon", "gap"), [(0, 0), (0, 2), (2, 1)])
def test_a_test_fold_continues_its_training_fold(name, horizon, gap):
    fitted = light(name, model=model_b(), horizon=horizon).fit(SERIES[:4])
    whole = SERIES.mask(SERIES.index.isin(DAYS[4 : 4 + gap]))
    expected = fitted.transform(whole)[4 + gap :]
    assert_allclose(fitted.transform(SERIES[4 + gap :]), expected, atol=1e-9)
    stream = fitted.stream()
    assert_allclose(
        stream.update(SERIES.iloc[4 + gap], DAYS[4 + gap]), expected[0], atol=1e-9
    )
    assert stream.forecast(1).observations.mean.index[0] == DAYS[5 + gap]


@cache
def seasonal(name):
    """The estimator on a model with a season, fitted with no series."""
    model = Structural(Seasonal(2, 0.5), sigma_obs=1.0)
    return light(name, model=model).fit(model)


def has_no_weekends(case):
    return case.frequency != "B"


@every
@settings(max_examples=6)
@given(case=calendars.cases(longest=10).filter(has_no_weekends))
def test_the_calendar_is_the_same_for_all(name, case):
    if name == "chain":  # Its cells cannot resolve a diffuse season.
        calendars.check_forecast_dates(on_b(name), case)
    else:
        calendars.check_absent_rows_are_missing(seasonal(name), case)
        calendars.check_forecast_dates(seasonal(name), case)


@filters
@settings(max_examples=4)
@given(
    case=calendars.cases(shortest=5, longest=10).filter(has_no_weekends), data=st.data()
)
def test_any_split_of_a_series_is_one_pass(name, case, data):
    y = case.sparse
    # The estimator is fitted to its model, since XMC trains on the fitted series' scale.
    fitted = on_b(name) if name == "chain" else seasonal(name)
    cuts = data.draw(st.lists(st.integers(1, len(y)), min_size=3, max_size=3))
    if name == "chain":
        y = case.complete
    calendars.check_any_split_is_one_pass(fitted, y, cuts, first_call="partial_fit")


@filters
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), cut=st.integers(1, 7))
def test_no_filter_looks_ahead(name, seed, cut):
    rng = np.random.default_rng(seed)
    y, other = np.where(rng.random((2, 8)) < 0.3, nan, rng.uniform(-1, 1, (2, 8)))
    other[:cut] = y[:cut]
    assert_allclose(
        on_b(name).transform(y)[:cut], on_b(name).transform(other)[:cut], atol=1e-12
    )


@every
def test_seeds_pickles_and_threads(name):
    state = np.random.get_bit_generator().state["state"]["key"].copy()
    fitted, y = light(name).fit(model_b()), SERIES.to_numpy()
    stored = pickle.loads(pickle.dumps(fitted))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(fitted.transform, [y] * 4))
    for result in (*results, stored.transform(y)):
        assert_array_equal(result, on_b(name).transform(y))
    assert_array_equal(np.random.get_bit_generator().state["state"]["key"], state)


@every
def test_many_series_equal_each_alone(name):
    parts = {"b": SERIES[:5], "a": SERIES[5:8][::-1]}
    frame = pd.concat(parts, names=["shop", "day"]).sample(frac=1, random_state=0)
    fitted = on_b(name)
    found, future = fitted.infer(frame).mean, fitted.forecast(frame, 2).states.mean
    for key, part in parts.items():
        assert_allclose(
            found.loc[key].loc[part.index], fitted.transform(part), atol=1e-9
        )
        pd.testing.assert_frame_equal(
            future.loc[key],
            fitted.forecast(part, 2).states.mean,
            check_names=False,
            check_freq=False,
        )
    stacked = np.array([[1, 2, 1], [0, nan, 1]])[..., None]
    assert_allclose(
        fitted.transform(stacked), [fitted.transform(y) for y in stacked], atol=1e-9
    )


@posteriors
def test_a_filter_serves_as_an_imputer(name):
    model = LinearGaussian(
        [[0.8]], [[1], [2]], [[1]], np.eye(2), [0], [[1]], observation_offset=[0, 10]
    )
    X = pd.DataFrame({"a": [1, nan, 0.5], "b": [12, 11, nan]})
    kinds = ["observations", "imputed"]
    found = (
        make(name, model=model, output=kinds)
        .set_output(transform="pandas")
        .fit_transform(X)
    )
    dense, y = Dense(model, len(X)), X.to_numpy()
    level = (dense.filtered(y) if name in FILTERS else dense.smoothed(y))[0]
    assert list(found) == ["a_denoised", "b_denoised", "a", "b"]
    assert_allclose(found.iloc[:, :2], level * [1, 2] + [0, 10], atol=CASES[name][1])
    assert_array_equal(
        found[["a", "b"]], X.where(X.notna(), found.iloc[:, :2].to_numpy())
    )


@pytest.mark.parametrize("name", [name for name in FILTERS if name in EXACT])
def test_innovations(name):
    found = (
        make(name, output="innovations").fit(model_b()).transform([1, 2, nan]).ravel()
    )
    assert_allclose(found, [1 / 2**0.5, 1.5 / 2.5**0.5, nan], atol=CASES[name][1])


@every
def test_polars_out(name):
    found = (
        light(name, model=model_b())
        .set_output(transform="polars")
        .fit_transform(pl.DataFrame({"y": [1.0, 2.0]}))
    )
    assert (type(found), found.columns) == (pl.DataFrame, ["level"])
    assert_array_equal(found.to_numpy(), on_b(name).transform([1, 2]))

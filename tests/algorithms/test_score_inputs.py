"""Inputs in a score-driven filter's prediction, parameters by column, and summaries."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from sksignal import ExplicitScoreFilter, Free, ImplicitScoreFilter
from sksignal.families import (
    Gamma,
    GaussianLocation,
    LinearObservation,
    Regression,
    TLocationScale,
    TVolatility,
)
from sksignal.models import LatentAR
from tests.algorithms import score_loop as plain
from tests.algorithms.score_loop import DF, GIVEN, KINDS, make

COEFFICIENTS = np.array([0.3, -0.2])
INPUTS = {"exog_names": ["news", "volume"], "exog_coefficients": COEFFICIENTS}


def simulated(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=INPUTS["exog_names"])
    effects = X.to_numpy() @ COEFFICIENTS
    return X.assign(spx=plain.simulate("explicit", effects, rng)), effects


X, EFFECTS = simulated(40)
X.loc[[5, 6], "spx"] = np.nan
LONG, _ = simulated(2000, seed=1)


@pytest.mark.parametrize("kind", KINDS)
def test_states_follow_the_equations(kind):
    predicted, updated = plain.loop(kind, X["spx"], EFFECTS)
    # The unseen row's law is symmetric, so that its expected leverage term is zero.
    two_ahead = np.append(predicted[0], 0.03 + 0.9 * predicted[:-1] + EFFECTS[1:])
    for horizon, expected in enumerate([updated, predicted, two_ahead]):
        tracker = make(kind, horizon=horizon, **INPUTS)
        assert tracker.fit_transform(X).ravel() == pytest.approx(expected)
        stream = tracker.stream()
        rows = X.to_dict("records")
        assert [stream.update(row)[0] for row in rows] == pytest.approx(expected)

        tracker.set_params(carry_state=True).fit(X[:10]).partial_fit(X[10:20])
        loaded = pickle.loads(pickle.dumps(tracker))
        assert loaded.transform(X[20:]).ravel() == pytest.approx(expected[20:])
    total = make(kind, **INPUTS).fit(X).score(X) * X["spx"].count()
    assert total == pytest.approx(plain.log_likelihood(X["spx"], predicted))


def test_bounds_apply_to_the_whole_prediction():
    tracker = make("implicit", bounds=(0.2, 0.5), horizon=1, **INPUTS)
    batch = tracker.fit_transform(X).ravel()
    assert (batch.min(), batch.max()) == (0.2, 0.5)
    stream = tracker.stream()
    assert [stream.update(r)[0] for r in X.to_dict("records")] == pytest.approx(batch)


def test_forecasts_take_future_inputs():
    tracker = make("explicit", **INPUTS).fit(X[:37])
    future = X[37:].drop(columns="spx")
    forecast = tracker.forecast(X[:37], 3, exog=future)
    # Both the score and the leverage term of a drawn row have a mean of zero.
    unseen = X["spx"].where(X.index < 37)
    expected = plain.loop("explicit", unseen, EFFECTS)[0][37:]
    assert forecast.states.mean.iloc[0, 0] == pytest.approx(expected[0])
    assert forecast.states.mean.iloc[:, 0].tolist() == pytest.approx(expected, abs=0.01)

    raised = future.assign(news=future["news"] + [0, 0, 1])
    draws = [
        tracker.forecast(X[:37], 3, exog=inputs).sample(5, random_state=0)[:, :, 0]
        for inputs in (future, raised)
    ]
    assert draws[1] == pytest.approx(draws[0] * np.exp([0, 0, 0.3 / 2]))
    with pytest.raises(ValueError, match="pass their values"):
        tracker.forecast(X, 3)


def test_a_simulated_horizon_counts_each_input_once():
    still = {"learning_rate": 0, "leverage": 0, **INPUTS}
    spreads = [
        make("explicit", family="gaussian_volatility", horizon=h, **still)
        .fit(X[:6])
        .infer(X[:6], of="observations")
        .std.to_numpy()
        for h in (1, 3)
    ]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.05)


def test_estimates_are_recovered_in_any_units():
    free = dict.fromkeys(GIVEN) | {"exog_names": INPUTS["exog_names"]}
    tracker = make("explicit", **free).fit(LONG)
    found = tracker.estimation_
    names = ["exog_coefficients[news]", "exog_coefficients[volume]"]
    errors = found.standard_errors[names]
    assert (abs(found.parameters[names] - COEFFICIENTS) < 3.5 * errors).all()
    assert (errors < 0.05).all()

    units = np.array([1e-9, 1e7])
    moved = LONG.assign(news=1e-9 * (LONG["news"] + 500), volume=1e7 * LONG["volume"])
    other = clone(tracker).fit(moved)
    assert other.exog_coefficients_ * units == pytest.approx(
        tracker.exog_coefficients_, rel=1e-3
    )
    assert other.transform(moved) == pytest.approx(tracker.transform(LONG), abs=1e-3)
    assert other.mean_ == pytest.approx(tracker.mean_, abs=1e-3)

    values = {
        name: getattr(other, f"{name}_")
        for name in (*GIVEN, "exog_coefficients", "exog_mean")
    }
    again = clone(other).set_params(**values).fit_transform(moved)
    assert again == pytest.approx(other.transform(moved))


def test_a_constant_input_is_reported():
    tracker = make("explicit", exog_names=["news", "volume"])
    with pytest.warns(
        UserWarning, match=r"exog_coefficients\[volume\] is not identified"
    ):
        tracker.fit(LONG[:300].assign(volume=0.1))


def test_many_series_and_a_model():
    many = np.stack([X[["spx", "news", "volume"]].to_numpy()[k::2] for k in (0, 1)])
    model = LatentAR(TVolatility(DF), 0.3, 0.9, 0.2)
    from_model = ExplicitScoreFilter(learning_rate=0.2, leverage=0.15, **INPUTS)
    for tracker in (make("explicit", **INPUTS).fit(many), from_model.fit(model)):
        for k, states in enumerate(tracker.transform(many)):
            expected = plain.loop("explicit", X["spx"][k::2], EFFECTS[k::2])[1]
            assert states.ravel() == pytest.approx(expected)


def test_the_first_observation_is_still_the_first_prediction():
    tracker = ImplicitScoreFilter(
        family=GaussianLocation(1.0),
        learning_rate=1,
        persistence=1,
        initial_state="first",
        exog_names="z",
        exog_coefficients=2,
    )
    states = tracker.fit_transform([[np.nan, 1], [5, 1], [9, 1]])
    assert states.ravel() == pytest.approx([2, 5, 8])


@pytest.mark.parametrize(
    "family", [LinearObservation([[1.0, 0.5]], 1.0), TLocationScale(5.0)]
)
def test_each_of_several_states_has_its_coefficients(family):
    B = np.array([[0.3, -0.2], [0.0, 0.1]])
    tracker = make("implicit", family=family, leverage=0, **INPUTS)
    updated = tracker.set_params(exog_coefficients=B).fit_transform(X)
    predicted = tracker.set_params(horizon=1).fit_transform(X)
    passed_on = np.vstack([[0.3, 0.3], 0.03 + 0.9 * updated[:-1]])
    assert predicted == pytest.approx(
        passed_on + X[["news", "volume"]].to_numpy() @ B.T
    )


def test_the_summary_names_states_and_inputs():
    tracker = ExplicitScoreFilter(
        family="t_location_scale",
        learning_rate=[0.0, Free(0.2)],
        persistence=[0.0, 0.9],
        exog_names=["news", "volume"],
    )
    summary = tracker.fit(LONG[:500]).estimation_.summary()
    assert summary.startswith("ExplicitScoreFilter with TLocationScale: 500 rows")
    assert "exog_coefficients[log_squared_scale, volume]" in summary
    assert "learning_rate[log_squared_scale]" in summary
    assert tracker.exog_coefficients_[1] == pytest.approx(COEFFICIENTS, abs=0.15)


def test_columns_take_their_own_free_values():
    both = LONG[:1000].assign(dax=-LONG["spx"])
    arguments = {"persistence": 0.9, "mean": 0.3, "exog_names": ["news", "volume"]}
    tracker = ExplicitScoreFilter(
        family=TVolatility(Free([5.0, 7.0])),
        learning_rate=Free([0.1, 0.3], high=2),
        leverage=[0.15, None],
        **arguments,
    ).fit(both)
    alone = ExplicitScoreFilter(family="t_volatility", leverage=None, **arguments)
    alone.fit(both.drop(columns="spx"))
    assert tracker.leverage_ == pytest.approx([0.15, alone.leverage_], abs=1e-3)
    assert tracker.learning_rate_[1] == pytest.approx(alone.learning_rate_, abs=1e-3)
    assert tracker.exog_coefficients_[1] == pytest.approx(
        alone.exog_coefficients_, abs=1e-3
    )

    found = pickle.loads(pickle.dumps(tracker.estimation_))
    assert found.parameters["family__df[1]"] == tracker.family_[1].df
    heading, _, *lines = found.summary().splitlines()
    assert heading.startswith("ExplicitScoreFilter with TVolatility, on 2 columns")
    labels = {line.split()[0] for line in lines}
    assert {"df[spx]", "leverage[dax]", "exog_coefficients[news][dax]"} <= labels
    assert "Recursion" not in repr(found)


def test_only_a_later_column_may_be_free():
    both = LONG[["spx"]].assign(dax=LONG["spx"])
    tracker = make("explicit", learning_rate=[0.5, Free(0.1)]).fit(both)
    alone = make("explicit", learning_rate=Free(0.1)).fit(both["dax"])
    assert tracker.learning_rate_ == pytest.approx([0.5, alone.learning_rate_])


@pytest.mark.parametrize(
    ("arguments", "data", "message"),
    [
        (INPUTS, X.drop(columns="news"), r"lacks \['news'\]"),
        (INPUTS, X.assign(news=np.nan), "input .* must be finite"),
        (INPUTS | {"exog_coefficients": [1, 2, 3]}, X, "exog_coefficients must be"),
        (INPUTS | {"exog_coefficients": [1, None]}, X, "exog_coefficients must be"),
        (INPUTS | {"exog_mean": [1, 2, 3]}, X, "exog_mean must be"),
        ({"exog_coefficients": 1}, X, "need exog_names"),
        ({"exog_names": ["news", "news"]}, X, "distinct column names"),
        ({"exog_names": "news", "family": Regression("volume")}, X, "take no others"),
    ],
)
def test_bad_inputs_are_refused(arguments, data, message):
    with pytest.raises(ValueError, match=message):
        make("implicit", **arguments).fit(data)


def test_guarantees_with_inputs():
    tracker = make("implicit", leverage=0, **INPUTS).fit(X)
    without = make("implicit", leverage=0).fit(X["spx"])
    assert tracker.stability_ == without.stability_
    assert tracker.mse_bound(1.0, 0.1) == without.mse_bound(1.0, 0.1)
    with pytest.raises(ValueError, match="With inputs"):
        tracker.mse_bound(1.0, increment_variance=0.1)


def test_skipped_times_need_their_inputs():
    dated = X.set_axis(pd.date_range("2020", periods=len(X)))
    tracker = make("explicit", **INPUTS).fit(dated[:20])
    with pytest.raises(ValueError, match="5 times are absent"):
        tracker.transform(dated[25:])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_regression_of_durations_does_not_depend_on_their_unit(unit):
    rng = np.random.default_rng(0)
    z = rng.normal(size=200)
    y = rng.gamma(3.0, np.exp(0.5 * z))
    family = Regression(["z"], Gamma(3.0))
    tracker = ImplicitScoreFilter(family=family, learning_rate=0.01, persistence=0.5)
    plain = tracker.fit(pd.DataFrame({"y": y, "z": z})).mean_
    scaled = tracker.fit(pd.DataFrame({"y": y * unit, "z": z})).mean_
    assert scaled - [np.log(unit), 0] == pytest.approx(plain, abs=1e-3)

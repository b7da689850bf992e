"""Leverage in the score-driven filters."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sksignal import ExplicitScoreFilter, Free, ImplicitScoreFilter
from sksignal.families import Family, GaussianVolatility, Regression, TVolatility
from sksignal.models import LatentAR
from tests.algorithms import score_loop as plain
from tests.algorithms.score_loop import DF, GIVEN, KINDS, make

RETURNS = plain.simulate("explicit", np.zeros(60), np.random.default_rng(0))
RETURNS[[7, 8, 30]] = np.nan
RETURNS[12] = 0.0


def student(y, x):
    return stats.t.logpdf(y, DF, scale=plain.scale(x))


@pytest.mark.parametrize("family", [TVolatility(DF), student], ids=["built in", "own"])
@pytest.mark.parametrize("kind", KINDS)
def test_states_follow_the_equations(kind, family):
    predicted, updated = plain.loop(kind, RETURNS[:20])
    for horizon, expected in enumerate([updated, predicted]):
        tracker = make(kind, family=family, horizon=horizon)
        assert tracker.fit_transform(RETURNS[:20]).ravel() == pytest.approx(
            expected, abs=1e-10 if isinstance(family, Family) else 1e-5
        )


def test_fisher_scaling_leaves_the_leverage_term_alone():
    information = DF / (2 * DF + 6)
    scaled = make("explicit", scaling=1, learning_rate=0.2 * information)
    expected = plain.loop("explicit", RETURNS)[1]
    assert scaled.fit_transform(RETURNS).ravel() == pytest.approx(expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_stream_carries_the_leverage(kind):
    stream, states = make(kind).fit(RETURNS).stream(), []
    for y in RETURNS:
        states.append(stream.update(y)[0])
        stream = pickle.loads(pickle.dumps(stream))
    assert states == pytest.approx(plain.loop(kind, RETURNS)[1])


@pytest.mark.parametrize("kind", ["explicit", "implicit"])
def test_forecast_paths_feel_the_leverage(kind):
    tracker = make(kind).fit(RETURNS)
    forecast = tracker.forecast(RETURNS, 2)
    first = plain.loop(kind, np.append(RETURNS, np.nan))[0][-1]
    assert forecast.states.mean.iloc[0, 0] == pytest.approx(first)

    # Standardised by the loop's prediction, the second draws ignore the first's sign.
    draws = forecast.sample(4000, random_state=0)[:, :, 0]
    second = np.array([plain.step(kind, y, first)[1] for y in draws[:, 0]])
    sizes = np.log(draws[:, 1] ** 2)
    fell = draws[:, 0] < 0
    assert sizes[fell].mean() > sizes[~fell].mean()
    assert stats.kstest(draws[:, 1] / plain.scale(second), "t", (DF,)).pvalue > 1e-3
    assert forecast.states.std.iloc[1, 0] == pytest.approx(second.std(), rel=0.1)


class Skewed(Family):
    """A skew-normal return times ``exp(x / 2)``."""

    def log_density(self, y, x):
        return stats.skewnorm.logpdf(y, -3, 0.4 * np.exp(x / 2), np.exp(x / 2))


def test_unseen_rows_add_their_expected_term():
    family = Skewed()

    def weighted(y):
        term = np.sign(-y) * (family.score(y, 0.0) + 0.5)
        return term * np.exp(family.log_density(y, 0.0))

    expected = quad(weighted, -9, 0)[0] + quad(weighted, 0, 4)[0]
    assert abs(expected) > 0.1
    y = np.tanh(RETURNS[:15])
    for law, term in [(family, expected), (TVolatility(DF), 0.0)]:
        one, two = (
            make("explicit", family=law, horizon=h).fit_transform(y) for h in (1, 2)
        )
        assert two[1:] == pytest.approx(
            0.3 + 0.9 * (one[:-1] - 0.3) + 0.15 * term, abs=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["explicit", "implicit"])
def test_parameters_are_recovered(kind):
    y = plain.simulate(kind, np.zeros(6000), np.random.default_rng(1))
    free = dict.fromkeys(GIVEN)
    found = make(kind, family="t_volatility", **free).fit(y).estimation_
    for name, truth in (GIVEN | {"family__df": DF}).items():
        assert abs(found.parameters[name] - truth) < 3.5 * found.standard_errors[name]
    assert found.standard_errors["leverage"] < 0.03
    assert found.log_likelihood > plain.log_likelihood(y, plain.loop(kind, y)[0])


def test_a_search_and_a_model_take_leverage():
    y = plain.simulate("explicit", np.zeros(2000), np.random.default_rng(2))
    grid = {"leverage": [-0.15, 0, 0.15]}
    search = GridSearchCV(make("explicit"), grid, cv=TimeSeriesSplit(2)).fit(y)
    assert search.best_params_ == {"leverage": 0.15}

    model = LatentAR(TVolatility(DF), 0.3, 0.9, 0.2)
    tracker = ExplicitScoreFilter(learning_rate=0.2, leverage=0.15).fit(model)
    expected = plain.loop("explicit", RETURNS)[1]
    assert tracker.transform(RETURNS).ravel() == pytest.approx(expected)
    with pytest.raises(ValueError, match="no series to estimate leverage"):
        ExplicitScoreFilter(leverage=None).fit(model)


@pytest.mark.parametrize("leverage", [0.1, None, Free(0.1)])
@pytest.mark.parametrize(
    "family", ["poisson", "t_correlation", "t_location_scale", Regression(["z"])]
)
def test_other_families_refuse_leverage(family, leverage):
    with pytest.raises(ValueError, match=r"leverage is for .* log variance"):
        ImplicitScoreFilter(family=family, leverage=leverage).fit(np.ones((9, 2)))


@pytest.mark.parametrize("leverage", ["high", np.nan, [0.1, 0.2]])
def test_a_bad_leverage_is_named(leverage):
    with pytest.raises(ValueError, match=r"^leverage must be"):
        make("implicit", leverage=leverage).fit(RETURNS)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    case=st.sampled_from(
        [
            ("explicit", TVolatility(4.0)),
            ("implicit", TVolatility(4.0)),
            ("implicit", GaussianVolatility()),
        ]
    ),
    rate=st.floats(0.01, 3),
    persistence=st.floats(-1, 1),
    leverage=st.floats(0.01, 1) | st.floats(-1, -0.01),
)
def test_the_contraction_bound_holds_and_is_reached(case, rate, persistence, leverage):
    kind, family = case
    sizes = np.exp(np.linspace(-8, 12, 500))
    y = np.concatenate([sizes, -sizes])
    given = {"family": family, "learning_rate": rate, "persistence": persistence}
    without = make(kind, leverage=0, **given).fit(y[:1])

    def next_predictions(p):
        x = p + without.impact_curve(y, p).to_numpy()
        s = family.score(y, p if kind == "explicit" else x)
        return persistence * x + leverage * np.sign(-y) * (s + 0.5)

    steepest = np.abs(next_predictions(1e-3) - next_predictions(0.0)).max() / 1e-3
    bound = make(kind, leverage=leverage, **given).fit(y[:1]).stability_
    assert steepest <= np.sqrt(bound.coefficient) + 1e-4 / rate
    if isinstance(family, TVolatility):  # The Gaussian's is a limit, and neared slowly.
        assert steepest == pytest.approx(np.sqrt(bound.coefficient), abs=0.01)
    assert bound.guaranteed == (bound.coefficient < 1)


def test_the_other_guarantees_and_the_impact_curve():
    tracker = make("implicit").fit(RETURNS)
    with pytest.raises(ValueError, match=r"mse_bound does not apply.*leverage"):
        tracker.mse_bound(1.0, 0.1)
    with pytest.raises(ValueError, match="optimal_learning_rate does not apply"):
        tracker.optimal_learning_rate(1.0, 0.1)
    for y, impact in tracker.impact_curve([-2.0, 0.0, 2.0]).items():
        x, following = plain.step("implicit", y, 0.3)
        assert impact == pytest.approx(x - 0.3 + following - (0.3 + 0.9 * (x - 0.3)))

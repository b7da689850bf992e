"""Laws that read past observations, against a grid and against a larger state."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sksignal import (
    EnsembleKalmanFilter,
    Free,
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    ParticleSmoother,
    PresmoothedParticleFilter,
    StateSpaceModel,
    XMCFilter,
    XMCSmoother,
    estimate,
)
from sksignal.distributions import LinearNormal, MultivariateNormal, Normal, Simulator
from sksignal.models import LinearGaussian


class Leverage(StateSpaceModel):
    n_lags = 1

    def initial(self):
        return Normal(0.0, 0.4 / np.sqrt(1 - 0.9**2))

    def transition(self, x, step):
        shock = step.past() * np.exp(-x / 2)
        return Normal(0.9 * x - 0.4 * 0.7 * shock, 0.4 * np.sqrt(1 - 0.7**2))

    def observation(self, x, step):
        return Normal(0.0, np.exp(x / 2))


def on_a_grid(y):
    """Return Leverage's filtered and smoothed means, and its log-likelihood."""
    x = np.linspace(-5, 5, 301)
    p = norm.pdf(x, 0, 0.4 / np.sqrt(0.19)) * (x[1] - x[0])
    filtered, moves, total = [], [], 0.0
    for value in y:
        if np.isnan(value):  # The unseen shock is standard normal.
            move = norm.pdf(x, 0.9 * x[:, None], 0.4)
        else:
            p = p * norm.pdf(value, 0, np.exp(x / 2))
            total += np.log(p.sum())
            mean = 0.9 * x - 0.28 * value * np.exp(-x / 2)
            move = norm.pdf(x, mean[:, None], 0.4 * np.sqrt(0.51))
        filtered.append(p / p.sum())
        moves.append(move * (x[1] - x[0]))
        p = filtered[-1] @ moves[-1]
    smoothed = [filtered[-1]]
    for p, move in zip(filtered[-2::-1], moves[-2::-1], strict=True):
        smoothed.insert(0, p * (move @ (smoothed[0] / (p @ move + 1e-300))))
    return np.array(filtered) @ x, np.array(smoothed) @ x, total


class Echo(StateSpaceModel):
    n_lags = 2
    presample = (1.0, -2.0)

    def __init__(self, echo=0.5):
        self.echo = echo

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return LinearNormal(x, 0.7, 0.5, offset=-0.3 * step.past(2))

    def observation(self, x, step):
        return LinearNormal(x, 1.0, 1.0, offset=self.echo * step.past())


class EchoInTheState(StateSpaceModel):
    """The same law with no lags: the state is (x[t], y[t], y[t - 1])."""

    def initial(self):
        return MultivariateNormal([0, -1, -2], [[1, 1, 0], [1, 2, 0], [0, 0, 0]])

    def transition(self, x, step):
        matrix = [[0.7, 0, -0.3], [0.7, 0.5, -0.3], [0, 1, 0]]
        return LinearNormal(x, matrix, [[0.5, 0.5, 0], [0.5, 1.5, 0], [0, 0, 0]])

    def observation(self, x, step):
        return LinearNormal(x, [0, 1, 0], 0.0)


def series(model, n=20, gaps=()):
    y = model.simulate(n, random_state=1).observations[0]
    y[list(gaps)] = np.nan
    return y


GAPS = (0, 4, 5, 9, 11, 19)


def particles(kind=ParticleFilter, model=None, n=20_000, **options):
    size = "n_members" if "n_members" in kind().get_params() else "n_particles"
    return kind(random_state=0, **{size: n}, **options).fit(model or Echo())


@pytest.mark.parametrize("gaps", [(), GAPS])
def test_leverage_against_a_grid(gaps):
    y = series(Leverage(), 40, gaps)
    filtered, smoothed, log_likelihood = on_a_grid(y[:, 0])
    assert_allclose(particles(model=Leverage()).transform(y)[:, 0], filtered, atol=0.03)
    posterior = particles(ParticleSmoother, Leverage()).infer(y)
    assert_allclose(posterior.mean.iloc[:, 0], smoothed, atol=0.05)
    assert posterior.log_likelihood == pytest.approx(log_likelihood, abs=0.1)


@pytest.mark.slow
def test_xmc_on_leverage_against_a_grid():
    y = series(Leverage(), 40)
    filtered, _, _ = on_a_grid(y[:, 0])
    options = {"n_paths": 10_000, "n_steps": 40, "random_state": 0}
    xmc = XMCFilter(**options).fit(Leverage())
    assert "chain" not in xmc.comparison_.index
    # The state's own error is about 0.55.
    assert np.sqrt(np.mean((xmc.transform(y)[:, 0] - filtered) ** 2)) < 0.12


@pytest.mark.slow
def test_xmc_paths_on_leverage_against_a_grid():
    y = series(Leverage(), 40)
    _, smoothed, _ = on_a_grid(y[:, 0])
    paths = XMCSmoother(n_paths=10_000, n_steps=40, random_state=0).fit(Leverage())
    assert np.sqrt(np.mean((paths.transform(y)[:, 0] - smoothed) ** 2)) < 0.12


@pytest.mark.slow
def test_xmc_paths_draw_a_missing_past():
    y = series(Echo(), gaps=GAPS)
    exact = KalmanSmoother().fit(EchoInTheState()).infer(y)
    # Paths of 50 rows get the full training, which these tolerances need.
    options = {"learner": "recurrent", "n_steps": 50}
    fitted = XMCSmoother(n_draws=5000, random_state=0, **options).fit(Echo())
    found = pickle.loads(pickle.dumps(fitted)).infer(y)
    assert_allclose(found.mean.iloc[:, 0], exact.mean.iloc[:, 0], atol=0.1)
    assert_allclose(found.std.iloc[:, 0], exact.std.iloc[:, 0], rtol=0.1)
    with pytest.raises(ValueError, match=r"step\.past"):
        fitted.infer(y, of="observations")


@pytest.mark.parametrize("kind", [KalmanFilter, KalmanSmoother])
def test_kalman_is_exact_for_each_of_many_series(kind):
    y = Echo().simulate(15, 10, random_state=0).observations
    own, larger = kind().fit(Echo()), kind().fit(EchoInTheState())
    assert_allclose(own.transform(y)[..., 0], larger.transform(y)[..., 0], atol=1e-8)
    assert own.score(y) == pytest.approx(larger.score(y))
    ahead = [f.forecast(y[0], 1).observations.mean for f in (own, larger)]
    assert_allclose(*ahead)


def test_simulation_feeds_its_draws_back():
    y = Echo().simulate(6, 100_000, random_state=0).observations[..., 0]
    exact = KalmanFilter().fit(EchoInTheState()).infer(np.full(6, np.nan))
    assert_allclose(y.mean(axis=0), exact.mean.iloc[:, 1], atol=0.03)
    assert_allclose(y.std(axis=0), exact.std.iloc[:, 1], atol=0.03)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ParticleFilter, {}),
        (ParticleFilter, {"proposal": "adapted"}),
        (ParticleFilter, {"proposal": "auxiliary"}),
        (ParticleFilter, {"proposal": lambda x, y, step: Normal(0 * step.past(), 3)}),
        (ParticleFilter, {"horizon": 3}),
        (PresmoothedParticleFilter, {}),
        (EnsembleKalmanFilter, {}),
    ],
)
def test_filters_draw_a_missing_past(kind, options):
    y = series(Echo(), gaps=GAPS)
    exact = KalmanFilter(horizon=options.get("horizon", 0)).fit(EchoInTheState())
    found, right = particles(kind, **options).infer(y), exact.infer(y)
    assert_allclose(found.mean.iloc[:, 0], right.mean.iloc[:, 0], atol=0.06)
    assert found.log_likelihood == pytest.approx(right.log_likelihood, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "n"),
    [({}, 20_000), ({"lag": 8}, 20_000), ({"method": "marginal"}, 2000)],
)
def test_smoothers_draw_a_missing_past(options, n):
    y = series(Echo(), gaps=GAPS)
    right = KalmanSmoother().fit(EchoInTheState()).transform(y)
    smoother, error = particles(ParticleSmoother, n=n, **options), 10 / np.sqrt(n)
    assert_allclose(smoother.transform(y)[:, 0], right[:, 0], atol=error)
    signal = right[:, 0] + 0.5 * right[:, 2]
    assert_allclose(smoother.infer(y, of="observations").mean["y0"], signal, atol=error)


def test_forecasts_feed_their_draws_back():
    y = series(Echo(), gaps=GAPS)
    right = KalmanFilter().fit(EchoInTheState()).forecast(y, 5).observations
    forecast = particles().forecast(y, 5)
    draws = forecast.sample(20_000, random_state=0)
    assert_allclose(forecast.observations.mean, right.mean, atol=0.06)
    assert_allclose(forecast.observations.std, right.std, atol=0.06)
    assert_allclose(draws.mean(axis=0), right.mean, atol=0.06)
    assert_allclose(draws.std(axis=0), right.std, atol=0.06)


@pytest.mark.parametrize("horizon", [0, 1])
@pytest.mark.parametrize("gaps", [(), GAPS])
def test_continuations_streams_and_files_keep_the_past(gaps, horizon):
    y = pd.Series(series(Echo(), gaps=gaps)[:, 0], pd.date_range("2020", periods=20))
    options = {"n_particles": 500, "random_state": 0} if gaps else {}
    kind = ParticleFilter if gaps else KalmanFilter
    filter = kind(Echo(), horizon=horizon, **options)
    whole = filter.fit_transform(y)
    stored = pickle.loads(pickle.dumps(filter.fit(y[:6])))
    assert_allclose(stored.transform(y[6:]), whole[6:])
    posterior = pickle.loads(pickle.dumps(stored.infer(y[6:])))
    assert posterior.quantile(0.3).notna().all(axis=None)
    assert_allclose(stored.partial_fit(y[6:7]).transform(y[7:]), whole[7:])
    stream = kind(horizon=horizon, **options).fit(Echo()).stream()
    for value, expected in zip(y, whole, strict=True):
        assert_allclose(stream.update(value), expected)
        stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(stream.forecast(1).states.mean, filter.forecast(y, 1).states.mean)


class Pair(StateSpaceModel):
    """Two columns with correlated noise, the second of which moves the state."""

    n_lags = 1

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(0.2 * x + 0.6 * step.past()[:, [1]], 0.5)

    def observation(self, x, step):
        return LinearNormal(x, [[1.0], [0.0]], [[1, 0.9], [0.9, 1]])


def test_a_missing_cell_is_drawn_given_the_rest_of_its_row():
    y = series(Pair())
    y[::2, 1] = np.nan
    larger = LinearGaussian(
        transition_matrix=[[0.2, 0, 0.6], [0, 0, 0], [0, 0, 0]],
        transition_cov=[[0.25, 0, 0], [0, 1, 0.9], [0, 0.9, 1]],
        observation_matrix=[[1, 1, 0], [0, 0, 1]],
        observation_cov=np.zeros((2, 2)),
        initial_mean=np.zeros(3),
        initial_cov=[[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]],
    )
    right = KalmanFilter().fit(larger).transform(y)[:, :1]
    assert_allclose(particles(model=Pair()).transform(y), right, atol=0.05)


@pytest.mark.parametrize(
    "law",
    [
        lambda x, step: LinearNormal(x, step.past(), 1.0),
        lambda x, step: Normal(x * step.past()[0], 1.0),
        lambda x, step: Simulator(lambda rng, n: rng.normal(x * step.past()[0])),
    ],
)
def test_a_law_that_takes_one_past_is_called_for_each_path(law):
    class Drifting(Echo):
        def transition(self, x, step):
            return LinearNormal(x, 0.5, 0.1)

        def observation(self, x, step):
            return law(x, step)

    paths = Drifting().simulate(3, 1000, random_state=0)
    y = paths.observations
    noise = y[:, 1:] - paths.states[:, 1:] * y[:, :-1]
    assert noise.std() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_estimation():
    y = series(Echo(), 150)
    exact = estimate(Echo(Free(0.2)), y)
    assert exact.method == "kalman"
    assert exact.log_likelihood == pytest.approx(
        KalmanFilter().fit(exact.model).infer(y).log_likelihood
    )
    y[[20, 70]] = np.nan
    drawn = estimate(Echo(Free(0.2)), y, n_simulations=512)
    assert drawn.model.echo == pytest.approx(exact.model.echo, abs=0.04)
    with pytest.raises(ValueError, match=r"'kalman' cannot integrate.*step\.past"):
        estimate(Echo(Free(0.2)), y, "kalman")


def test_methods_that_cannot_honour_the_past_refuse():
    whole, gappy = series(Echo()), series(Echo(), gaps=[5])
    small = {"n_paths": 500, "n_steps": 20, "random_state": 0}
    for call in [
        lambda: KalmanFilter().fit(Echo()).transform(gappy),
        lambda: KalmanSmoother().fit(Echo()).transform(gappy),
        lambda: KalmanFilter().fit(Echo()).forecast(whole, 2).observations.mean,
        lambda: KalmanFilter(horizon=2).fit(Echo()).transform(whole),
        lambda: XMCFilter(learner="chain", **small).fit(Echo()),
        lambda: XMCSmoother(learner="linear", **small).fit(Echo()).transform(gappy),
    ]:
        with pytest.raises(ValueError, match=r"step\.past"):
            call()


@pytest.mark.slow
def test_least_squares_on_a_linear_past():
    y, options = series(Echo()), {"learner": "linear", "random_state": 0}
    options |= {"n_paths": 20_000, "n_steps": 20}
    right = KalmanSmoother().fit(EchoInTheState()).transform(y)[:, :1]
    assert_allclose(XMCSmoother(**options).fit(Echo()).transform(y), right, atol=0.1)
    y[list(GAPS)] = np.nan
    right = KalmanFilter().fit(EchoInTheState()).transform(y)
    found = XMCFilter(output=["states", "observations"], **options).fit(Echo())
    expected = np.column_stack([right[:, 0], right[:, 0] + 0.5 * right[:, 2]])
    assert_allclose(found.transform(y), expected, atol=0.1)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"n_lags": 1, "presample": 0}, "from 1 to the model's n_lags=1"),
        ({"n_lags": None}, "n_lags must be an integer"),
        ({"presample": [1, 2, 3]}, "presample must be finite, and broadcast"),
        ({"presample": np.nan}, "presample must be finite"),
    ],
)
def test_bad_declarations(attributes, message):
    with pytest.raises(ValueError, match=message):
        type("Bad", (Echo,), attributes)().simulate(3)


def test_the_past_needs_n_lags():
    class Undeclared(EchoInTheState):
        def observation(self, x, step):
            return Normal(step.past(), 1.0)

    with pytest.raises(ValueError, match="set n_lags"):
        Undeclared().simulate(3)


@pytest.mark.parametrize("n_lags", [3, "aic", [1, 12]])
def test_the_names_may_serve_another_purpose(n_lags):
    other = type("Other", (EchoInTheState,), {"n_lags": n_lags, "presample": "drop"})
    y = series(Echo(), gaps=GAPS)
    fits = [KalmanFilter(horizon=2).fit(m) for m in (other(), EchoInTheState())]
    assert_allclose(*(fit.transform(y) for fit in fits))

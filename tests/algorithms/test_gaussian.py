"""The extended and unscented methods, against the Kalman methods, filterpy and grids."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sksignal as sk
from examples.benchmarks import nonlinear as radar
from sksignal import distributions as d
from sksignal._algorithms.gaussian.filtering import GaussianFilter
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal.models import (
    ARIMA,
    LatentAR,
    Level,
    LocalLevel,
    NonlinearGrowth,
    Regression,
    Seasonal,
    StochasticVolatility,
    Structural,
    Trend,
)
from tests import zoo
from tests.oracles import Grid, random_linear_model

FILTERS = [sk.ExtendedKalmanFilter, sk.UnscentedKalmanFilter]
filters = pytest.mark.parametrize("kind", FILTERS)
methods = pytest.mark.parametrize("kind", [*FILTERS, sk.UnscentedKalmanSmoother])
uninformed = pytest.mark.filterwarnings("ignore:.*before any observation")
SEASONS = Structural(Trend(0.5, 0.1) + Seasonal(4, 0.2), sigma_obs=1.0)


class Laws(sk.StateSpaceModel):
    def __init__(self, first, move, seen):
        self.first, self.move, self.seen = first, move, seen

    def initial(self):
        return self.first

    def transition(self, x, step):
        return self.move(x)

    def observation(self, x, step):
        return self.seen(x)


def walk(x):
    return d.LinearNormal(x, 1.0, 0.01)


def undeclared(model):
    """Return a linear model whose laws do not say that they are linear."""
    step = Process(model).example_step()

    def hidden(method):
        def law(x):
            linear = method(x, step)
            return d.MultivariateNormal(linear.mean, linear._cov)

        return law

    return Laws(model.initial(), hidden(model.transition), hidden(model.observation))


def exact(kind, **params):
    return (sk.KalmanFilter if kind in FILTERS else sk.KalmanSmoother)(**params)


def assert_same(found, expected, tolerance=1e-8):
    for name in ("mean", "std", "covariance", "log_likelihood"):
        assert_allclose(
            getattr(found, name), getattr(expected, name), tolerance, tolerance
        )


def with_gaps(model, n=30, **inputs):
    y = model.simulate(n, random_state=0, **inputs).observations[0]
    y = y - y[0]
    y[[0, 1, 4, 17]] = np.nan
    return y


@methods
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(2, 4), st.integers(1, 3), st.booleans())
def test_linear_models_are_exact(kind, seed, m, p, varying):
    rng = np.random.default_rng(seed)
    model = random_linear_model(rng, 8, m, p, varying, semidefinite=bool(seed % 2))
    y = model.simulate(8, random_state=seed).observations[0]
    y[rng.random(y.shape) < 0.3] = np.nan
    for of in ("states", "observations"):
        expected = exact(kind).fit(model).infer(y, of)
        assert_same(kind().fit(model).infer(y, of), expected)
        if not varying:
            assert_same(kind().fit(undeclared(model)).infer(y, of), expected)


@uninformed
@methods
@pytest.mark.parametrize(
    "model",
    [
        SEASONS,
        Structural(Level(0.5) + Seasonal(7.5, 0.0, harmonics=2), sigma_obs=1.0),
        Structural(Level(0.5) + Level(0.2), sigma_obs=1.0),
        Structural(ARIMA((1, 1, 1), ar=[0.5], ma=[0.3], sigma=1.0), sigma_obs=0.0),
    ],
    ids=["seasons", "waves", "never identified", "no noise"],
)
def test_diffuse_starts_are_exact(kind, model):
    y = with_gaps(model, 50)
    for of in ("states", "observations", "components"):
        found, expected = (e.fit(model).infer(y, of) for e in (kind(), exact(kind)))
        assert_allclose(found.mean, expected.mean, 1e-8, 1e-8)
        assert_allclose(found.std**2, expected.std**2, 1e-8, 1e-8)
        assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-8)
    found = kind().fit(undeclared(model)).infer(y)
    expected = exact(kind).fit(model).infer(y)
    assert_allclose(found.mean, expected.mean, 1e-7, 1e-7)
    assert_allclose(found.std**2, expected.std**2, 1e-7, 1e-7)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)


@uninformed
@filters
def test_inputs_uneven_steps_horizons_and_residuals(kind):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(1, 4, 30).cumsum(), "D")
    X = pd.DataFrame(rng.normal(size=(30, 2)), times, ["y", "price"])
    model = Structural(
        Level(0.5) + Regression(["price"]), sigma_obs=1.0, time_unit="1D"
    )
    for horizon in (0, 1, 3):
        ours, kalman = kind(horizon=horizon), sk.KalmanFilter(horizon=horizon)
        found, expected = ours.fit(model).infer(X), kalman.fit(model).infer(X)
        assert_allclose(found.std, expected.std, 1e-8)
        assert_allclose(found.quantile(0.9), expected.quantile(0.9), 1e-8)
    assert_allclose(
        sk.check_residuals(ours, X).values, sk.check_residuals(kalman, X).values, 1e-8
    )


@methods
def test_the_past_is_read_and_a_missing_one_refused(kind):
    class Echo(LocalLevel):
        n_lags = 1

        def observation(self, x, step):
            return d.LinearNormal(x, 1.0, 1.0, offset=0.5 * step.past())

    model = Echo(1.0, 1.0, 0.0, 1.0)
    fitted = kind().fit(model)
    assert_same(fitted.infer([1, 2, 3]), exact(kind).fit(model).infer([1, 2, 3]))
    with pytest.raises(ValueError, match=r"step.past\(1\) is missing.*ParticleFilter"):
        fitted.transform([1, np.nan, 3])


def test_drawn_paths_have_the_smoothed_law():
    y = with_gaps(SEASONS)
    draws = sk.UnscentedKalmanSmoother().fit(SEASONS).sample(y, 20_000, 0)
    expected = sk.KalmanSmoother().fit(SEASONS).sample(y, 20_000, 1)
    for ours, theirs in [(draws, expected), np.diff([draws, expected], axis=2)]:
        std = theirs.std(axis=0)
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.05 * std).all()
        assert_allclose(ours.std(axis=0), std, rtol=0.04)
    with pytest.raises(ValueError, match="do not identify"):
        sk.UnscentedKalmanSmoother().fit(SEASONS).sample(y[:4], 5)


def test_the_bare_likelihood_is_that_of_a_pass():
    y = radar.Radar().simulate(20, random_state=0).observations[0]
    densities = GaussianFilter(Process(radar.Radar())).log_densities(Rows(y))
    posterior = sk.UnscentedKalmanFilter().fit(radar.Radar()).infer(y)
    assert densities.sum() == pytest.approx(posterior.log_likelihood)


def test_range_and_bearing_agree_with_filterpy():
    pytest.importorskip("filterpy")
    y = radar.Radar().simulate(60, random_state=0).observations[0]
    assert y[0, 1] > 2.5
    assert y[:, 1].min() < -2.5
    for estimator, (means, covs) in [
        (sk.ExtendedKalmanFilter(), radar.filterpy_extended(y)),
        (
            sk.UnscentedKalmanFilter(**radar.SIGMA_POINTS),
            radar.filterpy_unscented(y),
        ),
    ]:
        found = estimator.fit(radar.Radar()).infer(y)
        assert_allclose(found.mean, means, atol=1e-7)
        assert_allclose(found.covariance, covs, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*too far from Gaussian")
@methods
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_a_nonlinear_model(kind, unit):
    def model(unit):
        return Laws(
            d.Normal(unit, 2 * unit),
            lambda x: d.Normal(unit * np.tanh(x / unit), 0.5 * unit),
            lambda x: d.Gamma(20, np.exp(x / unit) / unit),
        )

    y = model(1.0).simulate(20, random_state=0).observations[0]
    found, expected = kind().fit(model(unit)).infer(y / unit), kind().fit(model(1.0))
    assert_allclose(found.mean / unit, expected.infer(y).mean, atol=1e-7)
    assert_allclose(found.std / unit, expected.infer(y).std, atol=1e-7)


def on_a_grid(prior, seen, y):
    x = np.linspace(-15, 15, 60_001)
    logs = prior.logpdf(x[:, None]) + seen(x[:, None]).logpdf([[y]])
    weights = np.exp(logs - logs.max())
    mean = np.average(x, weights=weights)
    return mean, np.sqrt(np.average((x - mean) ** 2, weights=weights))


@filters
@pytest.mark.parametrize(
    ("std", "seen", "y"),
    [
        (1.0, lambda x: d.Poisson(np.exp(x)), 500),
        (1.0, lambda x: d.Poisson(np.exp(x + 6)), 20),
        (1000.0, lambda x: d.Poisson(np.exp(x)), 30),
        (2.0, lambda x: d.Binomial(100, 1 / (1 + np.exp(-x))), 95),
        (3.0, lambda x: d.Normal(x + x**3, 0.1), 10),
    ],
)
def test_a_large_surprise_does_not_overshoot(kind, std, seen, y):
    model = Laws(d.Normal(0, std), walk, seen)
    mean, std = on_a_grid(model.first, seen, y)
    found = kind().fit(model).infer([y])
    assert found.mean.values.item() == pytest.approx(mean, abs=0.25 * std)
    assert found.std.values.item() == pytest.approx(std, rel=0.1)
    with pytest.warns(UserWarning, match="Raise max_steps"):
        kind(max_steps=1).fit(model).transform([y])


@pytest.mark.parametrize("y", [4, 8, 20, 35, 40, 50])
def test_a_count_gets_the_weight_that_its_size_deserves(y):
    model = Laws(d.Normal(np.log(20), 0.3), walk, lambda x: d.Poisson(np.exp(x)))
    mean, std = on_a_grid(model.first, model.seen, y)
    found = sk.UnscentedKalmanFilter().fit(model).infer([y])
    assert found.mean.values.item() == pytest.approx(mean, abs=0.1 * std)
    assert found.std.values.item() == pytest.approx(std, rel=0.03)


@methods
@pytest.mark.parametrize("mean", [0.5, 2.0, 4.0])
def test_a_series_of_counts_follows_the_grid_at_every_row(kind, mean):
    model = LatentAR("poisson", mean=mean, persistence=0.6, sigma=0.5)
    y = model.simulate(80, random_state=0).observations
    grid = Grid.autoregressive(
        mean, 0.6, 0.5, lambda y, x: stats.poisson.pmf(y, np.exp(x))
    )
    is_smoother = kind is sk.UnscentedKalmanSmoother
    probabilities = (grid.smooth(y) if is_smoother else grid.filter(y)[0])[0]
    exact = probabilities @ grid.nodes
    std = np.sqrt(probabilities @ grid.nodes**2 - exact**2)
    found = kind().fit(model).infer(y[0])
    assert np.abs((found.mean.values[:, 0] - exact) / std).max() < 0.25
    assert_allclose(found.std.values[:, 0], std, rtol=0.1)


@filters
def test_an_exact_cell_beside_a_count_is_kept(kind):
    def seen(x):
        return d.Independent(d.Poisson(np.exp(x[:, :1])), d.Constant(x[:, 1:]))

    model = Laws(d.Normal([2.0, 0.0], 0.3), walk, seen)
    found = kind().fit(model).infer([[9, 0.4]])
    assert found.mean.values[0, 1] == pytest.approx(0.4)
    assert found.std.values[0, 1] == pytest.approx(0.0, abs=1e-9)


def test_a_small_count_under_a_wide_prediction_does_not_overshoot():
    model = Laws(d.Normal(-2.0, 5.0), walk, lambda x: d.Poisson(np.exp(x)))
    mean, std = on_a_grid(model.first, model.seen, 1)
    with pytest.warns(UserWarning, match="too far from Gaussian"):
        found = sk.ExtendedKalmanFilter().fit(model).infer([1])
    # The extended filter gives the mode, which this skewed law has 0.4 deviations out.
    assert found.mean.values.item() == pytest.approx(mean, abs=0.5 * std)


@filters
def test_the_noise_is_its_expectation_and_points_stay_in_the_domain(kind):
    # The points at three deviations would have a negative rate.
    params = {"kappa": 8.0} if kind is sk.UnscentedKalmanFilter else {}
    model = Laws(d.Gamma(4, 1), walk, d.Poisson)
    found = kind(**params).fit(model).infer([6])
    posterior = stats.gamma(4 + 6, scale=1 / 2)
    assert found.mean.values.item() == pytest.approx(posterior.mean())
    # The best linear estimate has the conjugate variance, averaged over the counts.
    assert found.std.values.item() ** 2 == pytest.approx(2.0)


def test_the_unscented_rule_has_the_moments_of_a_square():
    model = Laws(d.Normal(3, 0.5), lambda x: d.Normal(x**2, x), lambda x: d.Normal(x))
    found = sk.UnscentedKalmanFilter().fit(model).infer([np.nan, np.nan, 80.0])
    square = stats.ncx2(1, 36, scale=0.25)
    assert found.mean.values[1, 0] == pytest.approx(square.mean())
    assert found.std.values[1, 0] ** 2 == pytest.approx(square.var() + square.mean())


@methods
def test_a_multinomial_row_is_singular_and_its_last_cell_adds_nothing(kind):
    def shares(x):
        odds = np.exp(x * [1, 0, -1])
        return d.Multinomial(200, odds / odds.sum(axis=1, keepdims=True))

    model = Laws(d.Normal(0, 0.2), walk, shares)
    y = model.simulate(20, random_state=0).observations[0]
    fitted = kind().fit(model)
    assert_same(fitted.infer(y), fitted.infer(y * [1, 1, np.nan]), 1e-3)


@filters
def test_a_diffuse_start_is_linearised_where_the_data_put_it(kind):
    class Unknown(radar.Radar):
        def initial(self):
            return d.Diffuse(4)

    y = radar.Radar().simulate(40, random_state=0).observations[0]
    found = kind().fit(Unknown()).infer(y)
    distance, bearing = y[0]
    place = distance * np.array([np.cos(bearing), np.sin(bearing)])
    assert_allclose(found.mean.values[0, ::2], place, atol=0.1)
    assert np.isinf(found.std.values[:2]).tolist() == [[False, True] * 2, [False] * 4]
    informed = kind().fit(radar.Radar()).infer(y)
    assert (np.abs(found.mean - informed.mean) < 0.1 * informed.std).values[-1].all()


@filters
def test_counts_under_a_diffuse_start(kind):
    model = Structural(Trend(0.05, 0.01) + Seasonal(4, 0.02), family="poisson")
    y = np.random.default_rng(0).poisson(np.tile([200, 300, 150, 100], 8))
    found, matched = kind().fit(model).infer(y), sk.KalmanFilter().fit(model).infer(y)
    assert_allclose(found.std, matched.std, rtol=0.1)
    gaps = ((found.mean - matched.mean) / matched.std).values
    assert np.sqrt(np.mean(gaps**2)) < 0.1
    counts = kind().fit(model).forecast(y, 3).observations.quantile(0.1)
    assert (counts % 1 == 0).all(axis=None)
    with pytest.warns(UserWarning, match="count of zero.*proper initial law"):
        kind().fit(Structural(Level(0.1), family="poisson")).transform([0, 3, 2])


@filters
def test_a_guess_of_an_unidentified_state_is_warned_of(kind):
    swinging = Laws(
        d.Diffuse(2),
        lambda x: d.Normal(x + np.sin(x[:, ::-1]), 0.1),
        lambda x: d.Normal(x[:, :1]),
    )
    product = Laws(d.Diffuse(2), walk, lambda x: d.Normal(np.exp(x).sum(1)[:, None]))
    for model in (swinging, product):
        with pytest.warns(UserWarning, match="arbitrary guess.*proper initial law"):
            kind().fit(model).transform([3.0, 3.2])


@methods
def test_several_modes_are_warned_of(kind):
    y = NonlinearGrowth().simulate(50, random_state=0).observations[0]
    with pytest.warns(UserWarning, match="(several modes|implausible).*ParticleFilter"):
        kind().fit(NonlinearGrowth()).transform(y)


@methods
def test_a_state_that_moves_only_a_variance_is_loud(kind):
    with pytest.raises(ValueError, match=r"learn nothing.*ParticleFilter"):
        kind().fit(StochasticVolatility(0.0, 0.95, 0.4))
    with pytest.warns(UserWarning, match="x2, x3.*learn nothing"):
        kind().fit(zoo.Factors())


class Doubled(d.Normal):
    def sample(self, rng, n):
        return 2 * super().sample(rng, n) - self.mean


class Shifted(d.Normal):
    def sample(self, rng, n):
        return super().sample(rng, n) + 1


@filters
def test_an_unknown_covariance_is_drawn(kind):
    y = [0.3, 1.0, -0.5]
    found = kind().fit(Laws(d.Normal(), walk, Doubled)).infer(y)
    assert_same(found, sk.KalmanFilter().fit(LocalLevel(0.1, 2.0, 0, 1)).infer(y), 0.05)


@pytest.mark.parametrize(
    ("first", "move", "seen", "reason"),
    [
        (d.Normal(), walk, lambda x: d.StudentT(2, x), "finite variance"),
        (d.Stable(1.5), walk, d.Normal, r"initial\(\).*finite variance"),
        (d.Normal(), walk, lambda x: d.Simulator(d.Normal(x).sample), "no known mean"),
        (d.Normal(), walk, Shifted, "do not average"),
        (d.Bernoulli(0.5), lambda x: d.Bernoulli(0.2 + x / 2), d.Normal, "few labels"),
        (d.Poisson(30), d.Poisson, lambda x: d.Binomial(x, 0.1), "trials are a state"),
    ],
)
def test_refusals_name_a_remedy(first, move, seen, reason):
    with pytest.raises(ValueError, match=f"{reason}.*ParticleFilter"):
        sk.UnscentedKalmanFilter().fit(Laws(first, move, seen)).transform([3, 2])


@pytest.mark.parametrize(
    "params", [{"alpha": 0}, {"beta": -1}, {"kappa": -1}, {"max_steps": 0}]
)
def test_bad_settings_are_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        sk.UnscentedKalmanFilter(**params).fit(LocalLevel(1.0, 1.0))


@pytest.mark.slow
@filters
@pytest.mark.parametrize(
    "model",
    [
        radar.Radar(),
        zoo.Population(),
        LatentAR("poisson", mean=1.0, persistence=0.9, sigma=0.2),
        LatentAR("poisson", mean=-1.0, persistence=0.9, sigma=0.5),
    ],
    ids=repr,
)
def test_a_right_model_is_seldom_warned_of(kind, model, recwarn):
    warnings.simplefilter("always")
    fitted, n_warned = kind().fit(model), 0
    for y in model.simulate(100, 100, random_state=0).observations:
        recwarn.clear()
        fitted.transform(y)
        n_warned += bool(len(recwarn))
    assert n_warned <= 1


def test_the_default_points_stay_near_on_many_states():
    model = Laws(
        d.Normal(np.zeros(30)), lambda x: d.Normal(np.exp(x / 2), 0.1), d.Normal
    )
    found = sk.UnscentedKalmanFilter(horizon=2).fit(model).infer(np.ones((2, 30)))
    assert_allclose(found.mean.values[1], stats.lognorm(0.5).mean(), rtol=1e-3)

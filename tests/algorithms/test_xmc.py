import joblib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from sksignal import (
    KalmanFilter,
    KalmanSmoother,
    Paths,
    XMCFilter,
    XMCRegressionSmoother,
)
from sksignal._algorithms.xmc.windowed.windows import UNLIMITED, Window
from sksignal.datasets import load_nile
from sksignal.distributions import Normal
from sksignal.learners import Forest, Network
from sksignal.models import (
    IntegratedRandomWalk,
    LinearGaussian,
    LocalLevel,
    MultivariateStochasticVolatility,
    NonlinearGrowth,
    StochasticVolatility,
)
from tests import zoo
from tests.oracles import Grid, excess, model_b, rms

NILE = LocalLevel(38.329, 122.877, 0, 3162)
AR = LinearGaussian(0.7, 1, 1, 1, initial_cov="stationary")
PAIR = LinearGaussian(0.7, [[1], [1]], 1, [1, 2], initial_cov="stationary")
VOLATILITY = StochasticVolatility(0.0, 0.9, 0.5)
WINDOWED = [
    "linear",
    "boosting",
    Forest(n_estimators=12, min_samples_split=50),
    Network(hidden=(24,), epochs=4),
    Ridge(),
]
IDS = ["linear", "boosting", "forest", "network", "ridge"]


def xmc(kind=XMCFilter, **params):
    return kind(**{"random_state": 0, "n_paths": 5000, **params})


@pytest.fixture(scope="module")
def growth():
    grid, paths = Grid.growth(), NonlinearGrowth().simulate(12, 1000, 1)
    return grid, paths, grid.filter(paths.observations), grid.smooth(paths.observations)


def covered(fitted, paths):
    band, x = fitted.infer(paths).interval(0.8), paths.states.reshape(-1, 1)
    return np.mean((band["lower"] < x) & (x < band["upper"]))


@pytest.mark.slow
def test_the_nile_figures():
    y = load_nile()
    holes = y.mask(y.index.isin([*range(1891, 1911), *range(1931, 1951)]))
    fitted, exact = (
        xmc(learner="linear", n_paths=50_000).fit(NILE),
        KalmanFilter().fit(NILE),
    )
    assert rms(fitted.transform(y), exact.transform(y)) < 3
    assert rms(fitted.transform(holes), exact.transform(holes)) < 6
    assert fitted.score(holes) == pytest.approx(exact.score(holes), abs=0.01)
    assert fitted.window_ - 1 <= fitted.steady_state_ < 50
    for ours, theirs in zip(fitted.forecast(y, 8), exact.forecast(y, 8), strict=True):
        assert rms(ours.interval(0.8), theirs.interval(0.8)) < 4

    ahead = xmc(n_paths=50_000, horizon=1).fit(NILE).transform(y)
    assert rms(ahead[1:], exact.transform(y)[:-1]) < 3
    levels = [0.1, 0.5, 0.9]
    smoothed = (
        xmc(XMCRegressionSmoother, n_paths=50_000, quantiles=levels).fit(NILE).infer(y)
    )
    assert (
        rms(
            smoothed.quantile(levels),
            KalmanSmoother().fit(NILE).infer(y).quantile(levels),
        )
        < 3
    )


@pytest.mark.slow
def test_a_model_that_is_not_markov():
    y, augmented = load_nile(), IntegratedRandomWalk(1.276, 137.741, 0, 3000)
    exact = KalmanSmoother().fit(augmented).transform(y)[:, :1]
    direct = xmc(
        XMCRegressionSmoother, learner="linear", n_paths=40_000, window=100
    ).fit(zoo.SmoothTrend())
    assert rms(direct.transform(y), exact) < 4
    chosen = xmc(XMCRegressionSmoother, n_paths=40_000, window=100, target="level").fit(
        augmented
    )
    assert rms(chosen.transform(y), exact) < 4
    with pytest.raises(ValueError, match="overrides simulate"):
        KalmanFilter().fit(zoo.SmoothTrend())


@pytest.mark.slow
def test_validation_rejects_the_chain_for_a_state_with_memory():
    paths = zoo.SmoothTrend(0.5, 1.0, 1.0).simulate(12, 4000, 0)
    fitted = xmc(n_paths=None).fit(Paths(paths.states, paths.observations))
    assert fitted.learner_ == "linear"
    assert (
        fitted.comparison_.loc["chain", "loss"]
        > 1.05 * fitted.comparison_.loc["linear", "loss"]
    )


def test_a_diffuse_start_follows_the_exact_convention():
    y, model = load_nile() + 1e7, LocalLevel(38.0, 123.0)
    ours, exact = (
        xmc(model=model, n_paths=20_000).fit(y).infer(y),
        KalmanFilter(model).fit(y).infer(y),
    )
    assert rms(ours.mean, exact.mean) < 3
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.5)


@pytest.mark.slow
def test_a_steady_filter_takes_any_length_and_any_gap():
    y = model_b().simulate(5000, 1, 1).observations[0]
    y[1000:1600] = np.nan
    ours, exact = (
        xmc(steady_state=12, n_paths=20_000).fit(model_b()),
        KalmanFilter().fit(model_b()),
    )
    assert ours.steady_state_ == 12
    assert rms((ours.transform(y) - exact.transform(y)) / exact.infer(y).std, 0) < 0.05
    assert_allclose(ours.infer(y).std, exact.infer(y).std, rtol=0.06)


@pytest.mark.slow
def test_a_slow_filter_gets_a_long_window():
    model = LocalLevel(0.02, 1.0, 0, 1)
    paths = model.simulate(600, 100, 1)
    fitted = xmc(n_paths=20_000).fit(model)
    assert (
        excess(
            fitted.transform(paths),
            KalmanFilter().fit(model).transform(paths),
            paths.states,
        )
        < 0.01
    )


@pytest.mark.slow
def test_the_default_is_close_to_the_exact_filter(growth):
    grid, paths, (law, log_likelihood), _ = growth
    fitted = xmc(n_paths=50_000, n_steps=12).fit(NonlinearGrowth())
    assert set(fitted.comparison_.index) == {"linear", "chain"}
    assert excess(fitted.transform(paths), grid.mean(law), paths.states) < 0.003
    assert 0.78 < covered(fitted, paths) < 0.82
    assert fitted.score(paths.observations) == pytest.approx(
        log_likelihood.mean() / 12, abs=0.01
    )
    y = paths.observations[0]
    future = grid.mean(grid.filter(np.append(y, [np.nan] * 3)[None])[0])[0, 12:]
    assert_allclose(fitted.forecast(y, 3).states.mean, future, atol=0.3)
    with pytest.raises(ValueError, match="n_steps=12"):
        fitted.transform(np.ones(13))


@pytest.mark.parametrize(
    ("learner", "bound"), [("boosting", 0.032), ("forest", 0.06), ("network", 0.04)]
)
@pytest.mark.slow
def test_each_learner_filters_the_growth_model(growth, learner, bound):
    grid, paths, (law, _), _ = growth
    fitted = xmc(learner=learner, window=4, n_paths=10_000, n_steps=12).fit(
        NonlinearGrowth()
    )
    assert excess(fitted.transform(paths), grid.mean(law), paths.states) < bound
    assert 0.77 < covered(fitted, paths) < 0.83
    assert (
        np.diff(fitted.infer(paths[:20]).quantile([0.49, 0.5, 0.51]), axis=1) >= 0
    ).all()


@pytest.mark.slow
def test_smoothing_means_medians_and_modes(growth):
    grid, paths, _, law = growth

    def estimates(loss):
        smoother = xmc(
            XMCRegressionSmoother, learner="chain", loss=loss, n_paths=None, n_steps=12
        )
        return smoother.fit(NonlinearGrowth()).transform(paths)

    mean, median, mode = map(estimates, ["mean", "median", "mode"])
    assert excess(mean, grid.mean(law), paths.states) < 0.01
    errors = [np.abs(e - paths.states) for e in (mean, median, mode, grid.median(law))]
    assert errors[1].mean() < min(1.01 * errors[3].mean(), errors[0].mean())
    assert (errors[2] < 0.3).mean() > (errors[0] < 0.3).mean() + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["linear", "chain"])
def test_fixed_lag_and_horizon(learner):
    y = AR.simulate(15, 1, 1).observations[0]
    exact = KalmanSmoother().fit(AR)
    lagged = xmc(XMCRegressionSmoother, learner=learner, lag=1, n_paths=20_000).fit(AR)
    assert_allclose(
        lagged.transform(y),
        [exact.transform(y[: t + 2])[t] for t in range(15)],
        atol=0.06,
    )
    ahead = xmc(learner=learner, horizon=2, n_paths=20_000).fit(AR)
    assert_allclose(
        ahead.transform(y), KalmanFilter(horizon=2).fit(AR).transform(y), atol=0.06
    )


@pytest.mark.parametrize(
    "kinds", [(XMCFilter, KalmanFilter), (XMCRegressionSmoother, KalmanSmoother)]
)
@pytest.mark.parametrize("learner", [*WINDOWED, "chain"], ids=[*IDS, "chain"])
@pytest.mark.slow
def test_gaps_and_mixed_frequencies(learner, kinds):
    paths = PAIR.simulate(30, 100, 1)
    y = paths.observations.copy()
    y[:, np.arange(30) % 3 > 0, 1] = y[:, [0, 7, 20, 21, 22, 23], 0] = np.nan
    windowed = {} if learner == "chain" else {"window": 4, "steady_state": 3}
    fitted = xmc(kinds[0], learner=learner, n_steps=24, **windowed).fit(PAIR)
    exact = kinds[1]().fit(PAIR)
    assert excess(fitted.transform(y), exact.transform(y), paths.states) < 0.03
    assert rms(fitted.infer(y[0]).std / exact.infer(y[0]).std, 1) < 0.2


@pytest.mark.parametrize(
    ("learner", "kind"),
    [
        ("boosting", XMCFilter),
        (Network(hidden=(32, 32)), XMCRegressionSmoother),
        pytest.param("boosting", XMCRegressionSmoother, marks=pytest.mark.slow),
        pytest.param(Network(hidden=(32, 32)), XMCFilter, marks=pytest.mark.slow),
    ],
    ids=["boosting filter", "network smoother", "boosting smoother", "network filter"],
)
@pytest.mark.slow
def test_gaps_and_a_short_series_under_a_model_that_changes(growth, learner, kind):
    grid, paths, _, _ = growth
    y = paths.observations[:300, :6].copy()
    y[:, 3] = np.nan
    exact = grid.mean(grid.filter(y)[0] if kind is XMCFilter else grid.smooth(y))
    fitted = xmc(kind, learner=learner, window=6, n_steps=8, n_paths=10_000).fit(
        NonlinearGrowth()
    )
    assert excess(fitted.transform(y), exact, paths.states[:300, :6]) < 0.15


@pytest.fixture(scope="module", params=WINDOWED, ids=IDS)
def small(request):
    return xmc(learner=request.param, window=3, n_paths=500, n_steps=12).fit(AR)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(0, 19))
def test_an_error_is_forgotten_once_it_leaves_the_window(small, seed, k):
    y = np.random.default_rng(seed).uniform(-2, 2, 20)
    changed = (
        small.transform(y) != small.transform(y + 2 * (np.arange(20) == k))
    ).ravel()
    assert not changed[:k].any()
    assert not changed[k + 3 :].any()


@given(st.integers(1, 12), st.integers(1, 12))
def test_a_smoother_s_window_holds_the_nearest_rows(n, size):
    t = np.arange(n)
    for row, slots in zip(t, Window(size, UNLIMITED).slots(t, t), strict=True):
        assert set(slots) - {-1} == set(
            sorted(t, key=lambda s: abs(s - row + 0.1))[:size]
        )


def test_targets_that_look_back_and_ahead():
    y = AR.simulate(20, 1, 1).observations[0]
    level = KalmanFilter().fit(AR).transform(y)

    def target(paths):
        return np.concatenate(
            [paths.observations[:, 2:], paths.states[:, :-2].cumsum(axis=1)], axis=2
        )

    fitted = xmc(
        learner="linear", target=target, window=20, n_steps=20, n_paths=20_000
    ).fit(AR)
    assert_allclose(fitted.transform(y)[:, :1], 0.49 * level, atol=0.15)
    assert fitted.transform(y)[5, 1] == pytest.approx(
        KalmanSmoother().fit(AR).transform(y[:6]).sum(), abs=0.15
    )


@pytest.mark.slow
def test_chosen_states_among_many_use_their_own_columns():
    distance = np.abs(np.subtract.outer(range(10), range(10)))
    model = MultivariateStochasticVolatility(0, 0.9, 1.0, 0.5**distance)
    fitted = xmc(learner="boosting", window=4, target=[2, 7], n_steps=16).fit(model)
    paths, grid = model.simulate(20, 200, 1), Grid.volatility(0, 0.9, 1.0)
    alone = grid.mean(grid.filter(paths.observations[..., 7])[0])
    assert list(fitted.get_feature_names_out()) == [
        "y2_log_variance",
        "y7_log_variance",
    ]
    assert rms(fitted.transform(paths)[..., 1], paths.states[..., 7]) < 1.05 * rms(
        alone[..., 0], paths.states[..., 7]
    )
    assert {6, 7, 8} <= set(fitted._runner.engine.data.screened_columns("states")[1])


@pytest.mark.slow
def test_the_chain_on_two_states_and_counts():
    model, rng = zoo.PredatorPrey(), np.random.default_rng(0)
    paths = model.simulate(30, 15, 1)
    exact = [zoo.bootstrap_means(model, y, 5000, rng) for y in paths.observations]
    fitted = xmc(learner="chain", n_paths=20_000, n_steps=30).fit(model)
    assert excess(fitted.transform(paths), np.array(exact), paths.states) < 0.02
    assert (
        fitted.forecast(paths.observations[0], 2).observations.quantile(0.5).round(4)
        % 1
        == 0
    ).all(axis=None)


def test_the_chain_follows_an_observation_that_changes_with_time():
    class Flipping(StochasticVolatility):
        def observation(self, x, step):
            return Normal(x * (-1) ** step.t, 1.0)

    model = Flipping(0, 0.7, 1.0)
    paths = model.simulate(6, 200, 1)
    exact = (
        KalmanFilter()
        .fit(AR)
        .transform(paths.observations * (-1) ** np.arange(6)[:, None])
    )
    fitted = xmc(learner="chain", n_steps=6, n_paths=50_000).fit(model)
    assert excess(fitted.transform(paths), exact, paths.states) < 0.01


@pytest.mark.slow
def test_tuning_mends_a_poor_setting():
    paths = VOLATILITY.simulate(20, 300, 1)
    poor = xmc(
        learner=Forest(n_estimators=4, min_samples_split=2), n_paths=1000, n_steps=16
    )
    before = poor.fit(VOLATILITY).score(paths)
    assert poor.set_params(tune=5).fit(VOLATILITY).score(paths) > before
    assert poor.learner_params_["min_samples_split"] > 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_workers_give_the_same_numbers():
    from distributed import Client, LocalCluster

    def run(n_jobs):
        fitted = xmc(
            learner="boosting", window=2, n_paths=12_000, n_steps=4, n_jobs=n_jobs
        )
        return fitted.fit(NonlinearGrowth()).transform([1.0, 9.0, 3.0, 0.5])

    alone = run(None)
    assert_array_equal(run(2), alone)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_array_equal(run(None), alone)
        assert (
            sum(
                client.run(
                    lambda dask_worker: dask_worker.state.executed_count
                ).values()
            )
            > 0
        )


def test_progress(capsys):
    xmc(verbose=1, n_paths=100).fit(AR)
    assert "Regressing" in capsys.readouterr().err


def test_data_outside_the_simulations_warn():
    with pytest.warns(UserWarning, match="outside what the model simulated"):
        xmc(learner="chain", n_paths=500).fit(VOLATILITY).transform([0.1, 1e4])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"learner": "magic"}, "learner must be one of"),
        ({"learner": "chain", "window": 3}, "window"),
        ({"window": 0}, "window"),
        ({"loss": "huber"}, "loss"),
        ({"quantiles": [0.5, 1]}, "quantiles"),
        ({"target": "level"}, "target"),
        ({"steady_state": 5}, "changes with time"),
        ({"n_paths": 10**11}, "n_paths"),
    ],
)
def test_refusals(params, message):
    with pytest.raises(ValueError, match=message):
        xmc(**params).fit(NonlinearGrowth())

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import find_peaks
from scipy.stats import kstest, poisson

from sksignal import KalmanSmoother, XMCFilter, XMCSmoother
from sksignal._algorithms.xmc.chain.points import within_intervals
from sksignal.learners import Density, ForestDensity, MixtureNetwork
from sksignal.models import (
    IntegratedRandomWalk,
    LatentAR,
    LinearGaussian,
    NonlinearGrowth,
    StableStochasticVolatility,
    StochasticVolatility,
)
from tests.oracles import Dense, Grid, excess

ONE = LinearGaussian([[0.8]], [[1]], [[1]], [[1]], [0], [[2]])
TWO = LinearGaussian(
    [[0.8, 0.2], [0, 0.5]], [[1, 1]], [[1, 0.5], [0.5, 1]], [[1]], [0, 0], np.eye(2)
)
Y = np.array([[0.5], [1.5], [-0.3], [np.nan], [2.0], [1.0], [-1.0], [0.2]])
SMALL = MixtureNetwork(hidden=(24, 24), n_components=3, epochs=4)


def smoother(**params):
    return XMCSmoother(
        **{"random_state": 0, "n_paths": 10_000, "n_steps": 16, **params}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "learner", "error"),
    [
        (ONE, "auto", 0.04),
        (TWO, "auto", 0.04),
        (ONE, "chain", 0.06),
        (TWO, SMALL, 0.2),
        (ONE, ForestDensity(min_samples_split=60), 0.3),
    ],
    ids=["one", "two", "chain", "network", "forest"],
)
def test_draws_have_the_kalman_smoother_s_moments(model, learner, error):
    params = (
        {"n_paths": 50_000}
        if isinstance(learner, str)
        else {"window": 3, "steady_state": 2, "n_paths": 5000}
    )
    draws = smoother(learner=learner, **params).fit(model).sample(Y, 30_000)
    mean, cov = Dense(model, len(Y)).given(Y)
    assert_allclose(draws.mean(axis=0), mean, atol=error)
    assert_allclose(np.cov(draws.reshape(30_000, -1).T), cov, atol=error)


def test_draws_within_intervals_follow_a_sloping_density():
    """Cells with the masses of a straight density must give that density back."""
    edges = np.linspace(0, 1, 6)
    p = np.concatenate([[0], np.diff(edges**2), [0]])
    rng = np.random.default_rng(0)
    cells = rng.choice([2, 3, 4], 100_000, p=p[2:5] / p[2:5].sum())
    means = np.linspace(-0.1, 1.1, 7)
    x, _ = within_intervals(cells, rng.random(len(cells)), edges, means, p)
    assert kstest(x[:, 0], lambda x: (x**2 - 0.04) / 0.6).pvalue > 0.001


@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_draws_of_a_vector_do_not_show_the_cells():
    """The cells are as wide as the posterior, yet its density has a single peak."""
    model = LinearGaussian(
        [[0.9, 0.5], [0, 0.8]],
        [[1, 0]],
        np.diag([0.01, 0.1]),
        [[0.1]],
        [0, 0],
        np.eye(2),
    )
    fitted = smoother(learner="chain", n_paths=4000).fit(model)
    draws = fitted.sample(Y, 100_000)
    for row in draws[:, :, 0].T:
        counts, _ = np.histogram(row, 40, np.quantile(row, [0.01, 0.99]))
        assert len(find_peaks(counts, prominence=0.1 * counts.max())[0]) == 1
    assert_allclose(draws.mean(axis=0), fitted.transform(Y), atol=0.01)


@pytest.mark.slow
def test_a_transition_without_a_density():
    model = IntegratedRandomWalk(0.3, 1.0, 0, 3)
    fitted = smoother(n_paths=50_000, n_draws=10_000).fit(model)
    level, slope = fitted.sample(Y, 10).T
    assert_allclose(np.diff(level, axis=0), slope[:-1], atol=1e-3)
    assert_allclose(
        fitted.transform(Y), KalmanSmoother().fit(model).transform(Y), atol=0.05
    )


@pytest.mark.slow
def test_the_recurrent_learner_keeps_what_the_next_state_fixes():
    model = LinearGaussian(
        [[0.5, 0.3], [1, 0]], [[1, 0]], [[1, 0], [0, 0]], [[1]], [0, 0], np.eye(2)
    )
    draws = smoother(learner="recurrent").fit(model).sample(Y, 5000)
    assert_allclose(draws[:, 1:, 1], draws[:, :-1, 0], atol=1e-4)
    assert_allclose(draws.mean(axis=0), Dense(model, len(Y)).given(Y)[0], atol=0.15)


@pytest.mark.slow
def test_the_growth_model_and_its_two_modes():
    grid, paths = Grid.growth(), NonlinearGrowth().simulate(10, 200, 1)
    law, fitted = (
        grid.smooth(paths.observations),
        smoother(n_paths=None, n_steps=10).fit(NonlinearGrowth()),
    )
    draws = np.array([fitted.sample(y, 2000) for y in paths.observations])
    assert excess(draws.mean(axis=1), grid.mean(law), paths.states) < 0.005
    bimodal = 0
    for path, row in np.ndindex(law.shape[:2]):
        density = law[path, row] / grid.widths
        peaks = find_peaks(density, prominence=0.3 * density.max())[0]
        if len(peaks) == 2:
            thirds = np.linspace(*grid.nodes[peaks], 4)[1:3]
            exact = np.interp(
                thirds, grid.nodes + grid.widths / 2, law[path, row].cumsum()
            )
            assert_allclose(
                (draws[path, :, row] < thirds).mean(axis=0), exact, atol=0.15
            )
            bimodal += 1
    assert bimodal > 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner", ["linear", "chain", SMALL], ids=["linear", "chain", "network"]
)
def test_importance_weights_mend_a_poor_fit(learner):
    model, grid, y = (
        StochasticVolatility(0, 0.8, 0.6),
        Grid.volatility(0, 0.8, 0.6),
        [0.1, -3.0, 2.5, 0.05],
    )
    exact = grid.mean(grid.smooth(np.array([y]))[0])
    poor = smoother(
        learner=learner,
        window=None if learner == "chain" else 1,
        n_paths=400,
        n_draws=40_000,
    )
    before = np.abs(poor.fit(model).transform(y) - exact).max()
    posterior = poor.set_params(importance=True).fit(model).infer(y)
    assert np.abs(posterior.mean - exact).max(axis=None) < min(before / 2, 0.06)
    assert_allclose(poor.sample(y, 5000).mean(axis=0), exact, atol=0.08)
    assert 200 < posterior.diagnostics["effective_sample_size"].iloc[0] < 40_000


def test_importance_weights_collapse_on_a_long_series():
    model = StochasticVolatility(0, 0.8, 0.6)
    fitted = smoother(learner="linear", importance=True).fit(model)
    with pytest.warns(UserWarning, match="collapsed"):
        fitted.transform(model.simulate(300, 1, 0))


@pytest.mark.slow
def test_low_memory_gives_the_same_draws_and_keeps_nothing():
    params = {"learner": SMALL, "window": 2, "n_paths": 500, "n_steps": 5}
    kept, lean = (
        smoother(low_memory=flag, **params).fit(NonlinearGrowth())
        for flag in (False, True)
    )
    assert_array_equal(
        kept.sample([0.2, 5, np.nan, 1], 20), lean.sample([0.2, 5, np.nan, 1], 20)
    )
    assert not lean._runner.engine.sampler.earlier.fitted.snapshot()


@pytest.mark.slow
def test_a_user_s_density_and_its_tuning():
    class Nearest(Density):
        def __init__(self, size=1):
            self.size = size

        def fit(self, X, y, X_val=None, y_val=None):
            from scipy.spatial import KDTree

            self.tree_, self.y_ = KDTree(np.nan_to_num(X)), y
            return self

        def sample(self, rng, X):
            rows = self.tree_.query(np.nan_to_num(X), self.size)[1].reshape(len(X), -1)
            return self.y_[
                rows[np.arange(len(X)), rng.integers(self.size, size=len(X))]
            ]

    fitted = smoother(learner=Nearest(40), tune=2, steady_state=False, n_steps=3).fit(
        ONE
    )
    assert_allclose(fitted.transform(Y[:3]), Dense(ONE, 3).given(Y[:3])[0], atol=0.35)
    assert fitted.steady_state_ is None


@pytest.mark.slow
def test_the_likelihood_compares_models_without_a_density():
    def model(alpha):
        return StableStochasticVolatility(0.0, 0.9, 0.3, alpha, 0.0)

    y = model(1.5).simulate(2000, 1, 1).observations[0].clip(-50, 50)
    scores = [
        XMCFilter(learner="chain", n_paths=5000, random_state=0).fit(model(a)).score(y)
        for a in (1.2, 1.5, 1.8)
    ]
    assert np.argmax(scores) == 1


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["chain", "boosting"])
@pytest.mark.parametrize("family", ["poisson", "gaussian_volatility"])
def test_the_likelihood_is_near_the_exact_one(family, learner):
    model, grid = LatentAR(family, 0, 0.7, 0.7), Grid.volatility(0, 0.7, 0.7)
    if family == "poisson":
        grid = Grid.autoregressive(0, 0.7, 0.7, lambda y, x: poisson.pmf(y, np.exp(x)))
    y = model.simulate(30, 30, 1).observations
    window = {"window": 4, "steady_state": 3} if learner == "boosting" else {}
    fitted = XMCFilter(
        learner=learner, n_paths=5000, n_steps=30, random_state=0, **window
    ).fit(model)
    assert fitted.score(y) == pytest.approx(grid.filter(y)[1].mean() / 30, abs=0.025)


@pytest.mark.parametrize(
    ("params", "model", "message"),
    [
        (
            {"importance": True},
            StableStochasticVolatility(0, 0.9, 0.3, 1.5, 0),
            "no density",
        ),
        (
            {"importance": True, "learner": "forest"},
            ONE,
            "ForestDensity has no density",
        ),
        (
            {"importance": True, "learner": "chain", "n_paths": 500},
            TWO,
            "one continuous state",
        ),
        ({"learner": "boosting"}, ONE, "learner must be one of"),
    ],
)
@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_refusals(params, model, message):
    with pytest.raises(ValueError, match=message):
        smoother(**params).fit(model)

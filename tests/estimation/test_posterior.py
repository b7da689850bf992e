"""Posterior draws, against quadrature."""

import pickle
from dataclasses import replace

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sksignal import (
    Free,
    KalmanFilter,
    KalmanSmoother,
    StateSpaceModel,
    XMCRegressionSmoother,
    estimate,
    sample_parameters,
)
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.posterior.diagnostics import effective_size, r_hat
from sksignal._estimation.posterior.priors import Prior
from sksignal.distributions import Bernoulli, Beta, Gamma, Normal, Simulator
from sksignal.models import (
    LinearGaussian,
    LocalLevel,
    MarkovSwitching,
    StochasticVolatility,
)

Y = LocalLevel(0.7, 1.0, 0.0, 1.0).simulate(25, random_state=0).observations[0, :, 0]
Y[7] = np.nan
LEVEL = LocalLevel(
    Free(1.0, prior=Gamma(2.0, 0.5)), Free(1.0, prior=stats.lognorm(0.5)), 0.0, 1.0
)


@pytest.fixture(scope="module")
def quadrature():
    """Return the grid, its posterior weights, and the smoothed level at each point."""
    axis = np.linspace(0.02, 3.5, 60)
    grid = np.stack(np.meshgrid(axis, axis), axis=2).reshape(-1, 2)
    t, seen = np.arange(len(Y)), ~np.isnan(Y)
    states = 1 + grid[:, 0, None, None] ** 2 * np.minimum.outer(t, t)
    rows = states[:, seen][:, :, seen] + grid[:, 1, None, None] ** 2 * np.eye(
        seen.sum()
    )
    inverse = np.linalg.inv(rows)
    log_density = -(inverse @ Y[seen] @ Y[seen] + np.linalg.slogdet(rows)[1]) / 2
    log_density += stats.gamma.logpdf(grid[:, 0], 2, scale=0.5)
    log_density += stats.lognorm.logpdf(grid[:, 1], 0.5)
    gain = states[:, :, seen] @ inverse
    variances = np.diagonal(states - gain @ states[:, seen], axis1=1, axis2=2)
    return grid, softmax(log_density), gain @ Y[seen], np.sqrt(variances)


@pytest.fixture(scope="module")
def posterior():
    return sample_parameters(LEVEL, Y, 600, random_state=0)


def assert_agrees(posterior, grid, weights):
    """Hold the means and the deviations to four Monte Carlo errors."""
    summary = posterior.summary()
    mean = weights @ grid
    std = np.sqrt(weights @ (grid - mean) ** 2)
    error = std / np.sqrt(summary["ess"])
    assert (np.abs(summary["mean"] - mean) < 4 * error).all()
    assert (np.abs(summary["std"] - std) < 4 * error).all()


@pytest.mark.slow
def test_a_local_level_agrees_with_quadrature(posterior, quadrature):
    assert posterior.method == "kalman"
    assert list(posterior.draws) == ["sigma_state", "sigma_obs"]
    assert posterior.summary()["ess"].min() > 500
    assert_agrees(posterior, *quadrature[:2])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["particle", "unscented"])
def test_other_likelihoods_agree_too(method, quadrature):
    posterior = sample_parameters(LEVEL, Y, 400, method=method, random_state=0)
    assert_agrees(posterior, *quadrature[:2])


@pytest.mark.slow
def test_volatility_agrees_with_a_grid():
    y = StochasticVolatility(0.0, 0.9, 0.5).simulate(60, random_state=0).observations[0]
    x = np.linspace(-7, 7, 281)
    persistences = np.linspace(0.005, 0.995, 100)
    log_density = stats.beta.logpdf(persistences, 8, 2)
    for i, a in enumerate(persistences):
        moves = softmax(-((x - a * x[:, None]) ** 2) / 0.5, axis=1)
        p = stats.norm.pdf(x, 0, 0.5 / np.sqrt(1 - a * a)) * (x[1] - x[0])
        for value in y:
            p = p * stats.norm.pdf(value, 0, np.exp(x / 2))
            log_density[i] += np.log(p.sum())
            p = p / p.sum() @ moves
    model = StochasticVolatility(0.0, Free(0.5, prior=Beta(8, 2)), 0.5)
    posterior = sample_parameters(model, y, 400, random_state=0)
    assert posterior.method == "particle"
    assert_agrees(posterior, persistences[:, None], softmax(log_density))
    assert posterior.infer(y, n_models=3).mean.shape == (60, 1)


class Regimes(StateSpaceModel):
    def __init__(self, stay):
        self.stay = stay

    def initial(self):
        return Bernoulli(0.5)

    def transition(self, x, step):
        return Bernoulli(np.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, step):
        return Normal(x, 0.02)


@pytest.mark.slow
def test_regimes_that_are_seen_clearly_give_a_beta_posterior():
    y = np.repeat([0.0, 1.0, 0.0], [9, 7, 5])
    posterior = sample_parameters(
        Regimes(Free(0.5, 0, 1, Beta(2, 2))), y, 300, random_state=0
    )
    assert posterior.method == "forward"
    grid = np.linspace(0, 1, 1000)
    assert_agrees(posterior, grid[:, None], softmax(stats.beta.logpdf(grid, 20, 4)))
    assert_allclose(posterior.infer(y, n_models=3).mean.iloc[:, 1], y, atol=1e-9)


class Hidden(StateSpaceModel):
    """An autoregression under noise, with neither density."""

    def __init__(self, persistence):
        self.persistence = persistence

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Simulator(lambda rng, n: rng.normal(self.persistence * x, 1.0))

    def observation(self, x, step):
        return Simulator(lambda rng, n: rng.normal(x, 0.7))


@pytest.mark.slow
def test_a_learned_likelihood_gives_nearly_the_exact_posterior():
    y = Hidden(0.6).simulate(150, random_state=0).observations[0]
    free = Free(0.3, -1, 1, Normal(0.5, 0.3))
    linear = LinearGaussian([[free]], [[1]], [[1]], [[0.49]], [0], [[1]])
    exact = sample_parameters(linear, y, 500, random_state=0).summary().iloc[0]
    posterior = sample_parameters(Hidden(free), y, 250, random_state=0)
    found = posterior.summary().iloc[0]
    assert posterior.method == "learned"
    assert found["mean"] == pytest.approx(exact["mean"], abs=0.3 * exact["std"])
    assert found["std"] == pytest.approx(exact["std"], rel=0.2)


@pytest.mark.slow
def test_states_include_the_uncertainty_of_the_parameters(posterior, quadrature):
    _, weights, means, stds = quadrature
    found = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(posterior)).infer(Y)))
    mean = weights @ means
    std = np.sqrt(weights @ (stds**2 + (means - mean) ** 2))
    assert_allclose(found.mean["level"], mean, atol=0.05)
    assert_allclose(found.std["level"], std, rtol=0.06)
    assert_allclose(found.covariance[:, 0, 0], found.std["level"] ** 2)
    upper = found.quantile(0.95)["level"].to_numpy()
    assert_allclose(weights @ stats.norm.cdf(upper, means, stds), 0.95, atol=0.015)


def test_a_prior_on_a_covariance_has_the_jacobian_of_its_factor():
    """For cov = M M' with log diagonals, the determinant is 4 m11**3 m22**2."""
    law = Normal([1.0, 0.0, 1.0], 2.0)
    free = Free(np.eye(2), prior=law)
    model = LinearGaussian(np.eye(2), np.eye(2), free, np.eye(2), [0, 0], np.eye(2))
    parameters = ParameterMap(model, np.zeros((3, 2)))
    point = np.array([0.3, -0.4, 0.2])
    expected = law.logpdf(parameters.free_values(point)) + np.log(4) + 3 * 0.3 + 2 * 0.2
    assert Prior(parameters)(point) == pytest.approx(expected.item(), abs=1e-4)


@settings(max_examples=10)
@given(st.floats(-0.3, 0.9), st.integers(0, 99))
def test_the_effective_size_of_an_autoregression(rho, seed):
    draws = lfilter(
        [1], [1, -rho], np.random.default_rng(seed).normal(size=(4, 10_000))
    )
    assert effective_size(draws) == pytest.approx(
        40_000 * (1 - rho) / (1 + rho), rel=0.3
    )
    assert r_hat(draws) < 1.02
    assert r_hat(draws + np.c_[[0, 0, 0, 2 * draws.std()]]) > 1.1
    assert r_hat(draws * [[1], [1], [1], [4]]) > 1.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_the_draws_do_not_depend_on_n_jobs():
    one, two = (
        sample_parameters(LEVEL, Y, 20, n_chains=2, random_state=0, n_jobs=n).draws
        for n in (1, 2)
    )
    assert_array_equal(one, two)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_chains_and_starts_run_on_dask_with_the_same_numbers():
    distributed = pytest.importorskip("distributed")
    regimes = np.random.default_rng(0).normal(np.repeat([0, 4, 0], 30))

    def draw():
        return sample_parameters(LEVEL, Y, 20, n_chains=2, random_state=0).draws

    def fit():
        return estimate(MarkovSwitching(), regimes, random_state=0).parameters

    for run in (draw, fit):
        alone = run()
        local = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
        with distributed.Client(**local) as client:
            with joblib.parallel_config(backend="dask"):
                assert_array_equal(run(), alone)
            counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(counts.values()) > 0


@pytest.mark.slow
def test_without_a_density_infer_names_a_remedy_that_works(posterior):
    draws = posterior.draws[["sigma_obs"]].set_axis(["persistence"], axis=1) / 2
    values = {"persistence": draws["persistence"].to_numpy()}
    model = Hidden(Free(0.3, prior=Normal(0.5, 0.3)))
    hidden = replace(
        posterior, draws=draws, model=model, method="learned", _values=values
    )
    y = Hidden(0.6).simulate(10, random_state=0).observations[0]
    with pytest.raises(ValueError, match=r"set_params.*XMCRegressionSmoother"):
        hidden.infer(y)
    row = draws.iloc[0]
    model.set_params(**row)
    found = XMCRegressionSmoother(
        model, learner="linear", random_state=0
    ).fit_transform(y)
    linear = LinearGaussian([[row.item()]], [[1]], [[1]], [[0.49]], [0], [[1]])
    assert_allclose(found, KalmanSmoother().fit(linear).transform(y), atol=0.1)


def test_summaries_print_the_digits_that_the_spread_resolves():
    y = np.random.default_rng(0).normal(1e6 + 0.25, 0.01, 40)
    offset, half = Free(1e6, prior=Normal(1e6, 10.0)), [[0.01**2 / 2]]
    model = LinearGaussian(
        [[0]], [[1]], half, half, [0], half, observation_offset=[offset]
    )
    error = 0.01 / np.sqrt(len(y))
    mean, low, high = y.mean() + error * np.array([0, -1.96, 1.96])

    def printed(text):
        line = next(s for s in text.splitlines() if s.startswith("observation_offset"))
        return np.array(line.split()[1:], dtype=float)

    found = printed(estimate(model, y).summary())
    assert_allclose(found[[0, 3, 4]], [mean, low, high], rtol=0, atol=0.05 * error)
    drawn = sample_parameters(model, y, 200, random_state=0)
    found = printed(repr(drawn))
    assert_allclose(found[[0, 2, 4]], [mean, low, high], rtol=0, atol=0.5 * error)
    summary = drawn.summary()
    assert "1000000.24" in repr(summary)
    assert "1000000.24" in summary._repr_html_()
    assert b"sksignal" not in pickle.dumps(summary)


def test_a_prior_on_the_chance_of_staying_is_not_silently_ignored():
    stay, leave = Free(0.9, prior=Beta(9, 1)), Free(0.1, prior=Beta(1, 9))
    matrix = [[stay, leave], [leave, stay]]
    model = MarkovSwitching(means=[0.0, 1.0], sigma=1.0, transition_matrix=matrix)
    with pytest.warns(UserWarning, match="its prior is ignored"):
        prior = Prior(ParameterMap(model, np.zeros((3, 1))))
    # Each coordinate is the change in a logit, whose slope is p (1 - p).
    expected = 2 * (stats.beta.logpdf(0.1, 1, 9) + np.log(0.1 * 0.9))
    assert prior(np.zeros(2)) == pytest.approx(expected, abs=1e-4)


def test_short_chains_warn():
    with pytest.warns(ConvergenceWarning, match="not mixed for sigma_state.*n_draws"):
        sample_parameters(LEVEL, Y, 15, n_chains=2, random_state=0)


def test_estimation_ignores_priors_and_clones_keep_them():
    plain = estimate(LocalLevel(Free(1.0), Free(1.0), 0.0, 1.0), Y).parameters
    assert_allclose(estimate(LEVEL, Y).parameters, plain)
    model = LocalLevel(Free(1.0, prior=Gamma(2.0, 0.5)), 1.0)
    assert clone(KalmanFilter(model)).model == model
    assert model != LocalLevel(Free(1.0, prior=Gamma(3.0, 0.5)), 1.0)


@pytest.mark.slow
def test_the_plot_shows_each_chain(posterior):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = posterior.plot()
    pyplot.close("all")
    assert_array_equal(
        axes[1, 1].lines[2].get_ydata(), posterior.draws.loc[2, "sigma_obs"]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_finds_the_same_diagnostics(posterior):
    arviz = pytest.importorskip("arviz")
    data, ours = posterior.to_arviz(), posterior.summary().loc["sigma_obs"]
    assert float(arviz.rhat(data)["sigma_obs"]) == pytest.approx(
        ours["r_hat"], abs=1e-3
    )
    assert float(arviz.ess(data)["sigma_obs"]) == pytest.approx(ours["ess"], rel=0.03)


def test_arviz_keeps_a_parameter_that_is_named_as_its_axis(posterior):
    pytest.importorskip("arviz")
    draws = posterior.draws.rename(columns={"sigma_obs": "draw"})
    kept = replace(posterior, draws=draws).to_arviz().posterior["draw_"]
    assert_array_equal(kept.values.ravel(), draws["draw"])


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LocalLevel(Free(1.0, prior=Gamma(2.0))), {}, "have none: sigma_obs"),
        (LocalLevel(Free(1.0), 1.0), {}, "have none: sigma_state"),
        (LocalLevel(1.0, 1.0), {}, "no free parameter"),
        (LocalLevel(Free(2.0, prior=Beta(2, 2)), 1.0), {}, "sigma_state starts at 2"),
        (LocalLevel(Free(2.0, prior=Normal([0, 1])), 1.0), {}, "has 2 columns"),
        (
            LinearGaussian([[Free(0.5)]], [[1]], [[1]], [[1]], [0], [[1]]),
            {},
            r"have none: transition_matrix\[0, 0\]",
        ),
        (
            StochasticVolatility(0.0, Free(0.5, prior=Beta(8, 2)), 0.5),
            {"method": "kalman"},
            "Use one of .*particle",
        ),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        sample_parameters(model, Y, **options)

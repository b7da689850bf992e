from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.stats import binom, norm, poisson
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.mlemodel import MLEModel

from sksignal import (
    Free,
    ImplicitScoreFilter,
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    ParticleSmoother,
    StateSpaceModel,
    bootstrap,
    check_residuals,
    estimate,
)
from sksignal._estimators.averaging import average_over_models
from sksignal.datasets import load_nile
from sksignal.distributions import Binomial, LinearNormal, Normal, Poisson, Simulator
from sksignal.models import (
    LatentAR,
    LinearGaussian,
    LocalLevel,
    MultivariateStochasticVolatility,
    StableStochasticVolatility,
    StochasticVolatility,
)
from tests.oracles import Grid
from tests.zoo import Population


def distance(result, values, errors):
    """Return how many of ``errors`` the estimates are from ``values``, at most."""
    return np.abs((result.parameters - values) / errors).max()


def curvature_errors(cost, theta):
    """Return the standard errors that minus a log-likelihood gives at ``theta``."""
    hessian = approx_hess3(np.asarray(theta, dtype=float), cost, epsilon=1e-3)
    return np.sqrt(np.linalg.inv(hessian).diagonal())


def maximum_of(cost, start):
    """Return the estimates, their standard errors and the log-likelihood."""
    options = {"xatol": 3e-3, "fatol": 1e-2}
    found = minimize(cost, start, method="Nelder-Mead", options=options)
    return found.x, curvature_errors(cost, found.x), -found.fun


@pytest.mark.parametrize("method", ["presmoothed", "particle", "laplace"])
@pytest.mark.slow
def test_simulated_likelihoods_find_the_kalman_maximum(method):
    y, model = load_nile()[:60], LocalLevel(Free(40.0), Free(100.0))
    exact, result = estimate(model, y), estimate(model, y, method, n_simulations=1024)
    assert (result.method, result.converged) == (method, True)
    assert distance(result, exact.parameters, exact.standard_errors) < 0.2
    assert_allclose(result.standard_errors, exact.standard_errors, rtol=0.2)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.3)
    assert (result.monte_carlo_errors < 0.2 * exact.standard_errors).all()


@pytest.mark.parametrize("method", ["auto", "particle"])
@pytest.mark.slow
def test_counts_find_the_maximum_by_quadrature(method):
    y = LatentAR("poisson", 1.0, 0.8, 0.4).simulate(120, 1, 0).observations

    def cost(theta):
        return -Grid.autoregressive(
            1.0, *theta, lambda y, x: poisson.pmf(y, np.exp(x))
        ).filter(y)[1][0]

    values, errors, log_likelihood = maximum_of(cost, [0.8, 0.4])
    result = estimate(LatentAR("poisson", mean=1.0), y[0], method, n_simulations=512)
    assert result.method == {"auto": "laplace"}.get(method, method)
    assert distance(result, values, errors) < 0.25
    assert_allclose(result.standard_errors, errors, rtol=0.1)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.5)
    assert "Monte Carlo error" in result.summary()


@pytest.mark.slow
def test_the_pound_in_any_units(reference_data):
    y = reference_data("gbp_usd.csv")
    result = estimate(StochasticVolatility(), (y - y.mean()) * 1e-4)
    published = np.array([-0.919, 0.9741, 0.1715])
    centred = (y - y.mean()).to_numpy().T
    errors = curvature_errors(
        lambda theta: -Grid.volatility(*theta).filter(centred)[1][0], published
    )
    shift = np.array([2 * np.log(1e-4), 0, 0])
    assert distance(result, published + shift, errors) < 0.25
    assert_allclose(result.standard_errors, errors, rtol=0.1)
    assert result.log_likelihood + len(y) * np.log(1e-4) == pytest.approx(
        -918.653, abs=0.5
    )


@pytest.mark.slow
def test_a_user_s_nonlinear_model_is_fitted():
    y = Population().simulate(80, 1, 0).observations[0]
    fitted = ParticleFilter(Population(Free(0.2), 0.05), n_particles=200).fit(y)
    assert fitted.estimation_.method == "particle"

    def cost(theta):
        grid = Grid(
            np.linspace(0.5, 5.5, 250),
            norm(3, 0.5).pdf,
            lambda x, t: x + theta[0] * (1 - np.exp(x) / 50),
            0.05,
            lambda y, x: poisson.pmf(y, np.exp(x)),
            invariant=True,
        )
        return -grid.filter(y.T)[1][0]

    values, errors, _ = maximum_of(cost, [0.1])
    assert distance(fitted.estimation_, [0.1], errors) < 3
    assert distance(fitted.estimation_, values, errors) < 0.25
    assert_allclose(fitted.estimation_.standard_errors, errors, rtol=0.1)


@pytest.mark.slow
def test_polio_as_a_user_writes_it(reference_data):
    class Polio(StateSpaceModel):
        def __init__(self, effects, persistence, sigma):
            self.effects, self.persistence, self.sigma = effects, persistence, sigma

        def initial(self):
            return Normal(0, self.sigma / np.sqrt(1 - self.persistence**2))

        def transition(self, x, step):
            return LinearNormal(x, self.persistence, self.sigma**2)

        def observation(self, x, step):
            return Poisson(np.exp(x + design[step.t] @ self.effects))

    t = np.arange(1, 169)
    waves = [f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)]
    design = np.column_stack([t**0, t / 1000, *waves])
    published = np.array([0.242, -3.81, 0.162, -0.482, 0.413, -0.011])
    result = estimate(
        Polio(published, Free(0.5, -1, 1), Free(0.5, low=0)),
        reference_data("polio.csv"),
    )
    assert_allclose(result.parameters, [0.627, 0.538], atol=0.075)


class Opaque(StateSpaceModel):
    def __init__(self, persistence, noise):
        self.persistence, self.noise = persistence, noise

    def initial(self):
        return Normal(0, 1)

    def transition(self, x, step):
        return Normal(self.persistence * x, 1)

    def observation(self, x, step):
        return Simulator(lambda rng, n: x + self.noise * rng.standard_cauchy((n, 1)))


class Queue(StateSpaceModel):
    """Each customer stays with some probability, others arrive, and 70% are counted."""

    def __init__(self, arrivals, stay):
        self.arrivals, self.stay = arrivals, stay

    def initial(self):
        return Poisson(6.0)

    def transition(self, x, step):
        return Simulator(
            lambda rng, n: (
                rng.binomial(x.astype(int), self.stay)
                + rng.poisson(self.arrivals, (n, 1))
            )
        )

    def observation(self, x, step):
        return Binomial(x, 0.7)


def queue_cost(y, theta):
    """Return minus the exact log-likelihood, by the forward recursion on 40 lengths."""
    k = np.arange(40)
    move = binom.pmf(k, k[:, None], theta[1]) @ poisson.pmf(k - k[:, None], theta[0])
    p, total = poisson.pmf(k, 6.0), 0.0
    for weights in binom.pmf(y, k, 0.7):
        total += np.log(p @ weights)
        p = (p * weights / (p @ weights)) @ move
    return -total


@pytest.mark.slow
def test_simulated_moments_of_counts_do_not_take_noise_for_a_slope():
    y = Queue(2.0, 0.7).simulate(200, 1, 0).observations[0]
    exact, errors, _ = maximum_of(partial(queue_cost, y), [2.0, 0.7])
    model = Queue(Free(4.0, low=0), Free(0.5, 0, 1))
    one, other = (estimate(model, y, "moments", random_state=seed) for seed in (0, 1))
    for result in (one, other):
        assert result.converged
        assert (result.standard_errors / errors).between(0.8, 2).all()
        assert distance(result, exact, result.standard_errors) < 2
    assert distance(one, other.parameters, np.sqrt(2) * one.monte_carlo_errors) < 3


@pytest.mark.slow
def test_a_mixture_of_many_ancestor_smoothers_is_not_warned_of():
    y = Queue(2.0, 0.7).simulate(300, 1, 0).observations[0]
    models = [Queue(2.0, 0.7)] * 20
    with pytest.warns(UserWarning, match="distinct particles"):
        average_over_models(models[:2], "particle", y, "states", seed=0)
    mixed = average_over_models(models, "particle", y, "states", seed=0)
    # Later rows say nothing more of the first ones, and a short series keeps its paths.
    exact = ParticleSmoother(n_particles=100_000, method="ancestors", random_state=0)
    exact = exact.fit(models[0]).infer(y[:30])
    assert (np.abs(mixed.mean[:10] - exact.mean[:10]) < 0.5 * exact.std[:10]).all(
        axis=None
    )
    assert_allclose(mixed.std[:10], exact.std[:10], rtol=0.3)


@pytest.mark.slow
def test_simulated_moments_stand_heavy_tails_and_gaps():
    y = Opaque(0.8, 0.5).simulate(600, 1, 0).observations[0]
    y[::17] = np.nan
    result = estimate(
        Opaque(Free(0.3, -1, 1), Free(2.0, low=0)), y, "moments", n_simulations=30
    )
    assert (result.method, result.converged, result.log_likelihood) == (
        "moments",
        True,
        None,
    )
    assert distance(result, [0.8, 0.5], result.standard_errors) < 3

    def cost(theta):
        grid = Grid(
            np.linspace(-9, 9, 120),
            norm.pdf,
            lambda x, t: theta[0] * x,
            1.0,
            lambda y, x: theta[1] / np.pi / (theta[1] ** 2 + (y - x) ** 2),
            invariant=True,
        )
        return -grid.filter(y.T)[1][0]

    # No estimate is more precise than that of maximum likelihood, and good statistics
    # keep a quarter of its efficiency.
    ratios = result.standard_errors / curvature_errors(cost, [0.8, 0.5])
    assert ratios.between(0.8, 2).all()
    assert (result.standard_errors < 0.1).all()


@pytest.mark.slow
def test_a_user_s_statistics():
    y = np.random.default_rng(0).normal(5, 2, 100)
    model = LinearGaussian(0, 0, 0, Free(1.0), 0, 0, observation_offset=Free(0.0))
    result = estimate(
        model, y, statistics=lambda y: [y.mean(), y.var(ddof=1)], n_simulations=400
    )
    errors = np.array([y.var(ddof=1) * np.sqrt(2 / 99), y.std() / 10])
    assert distance(result, [y.var(ddof=1), y.mean()], errors) < 0.2
    assert_allclose(result.standard_errors, errors, rtol=0.15)


def test_a_statistic_that_cannot_be_matched_is_named():
    y = np.random.default_rng(0).normal(5, 2, 20)
    model = LinearGaussian(0, 0, 0, 4.0, 0, 0, observation_offset=Free(0.0))
    with pytest.warns(UserWarning, match=r"positions \[1\] are constant"):
        estimate(model, y, statistics=lambda y: [y.mean(), len(y)], n_simulations=20)
    with pytest.raises(ValueError, match="No statistic is finite and varies"):
        estimate(model, y, statistics=len)


@pytest.mark.parametrize(
    ("model", "method", "route"),
    [
        (LocalLevel(), "auto", "kalman"),
        (MultivariateStochasticVolatility(), "auto", "closed_form"),
        (MultivariateStochasticVolatility(None, 0.9, 0.1, np.eye(2)), "quasi", "quasi"),
    ],
)
def test_n_simulations_is_not_ignored_in_silence(model, method, route):
    flow = load_nile().to_numpy()
    with pytest.warns(
        UserWarning, match=f"no effect, since method='{route}'"
    ) as caught:
        estimate(model, np.column_stack([flow, flow[::-1]]), method, n_simulations=50)
    assert len(caught) == 1


@pytest.mark.slow
def test_stable_volatility_is_recovered():
    truth = [1.0, 0.9, 0.4, 1.6, 0.3]
    y = StableStochasticVolatility(*truth).simulate(3000, 1, 0).observations[0]
    result = estimate(StableStochasticVolatility(), y, "moments", n_simulations=20)
    assert distance(result, truth, result.standard_errors) < 3

    # As above, the errors are held to those of maximum likelihood.
    ratios = result.standard_errors / curvature_errors(partial(stable_cost, y), truth)
    assert ratios.between(0.8, 2).all()


def stable_cost(y, theta):
    """Return minus the log-likelihood, by a grid and the characteristic function."""
    mean, persistence, sigma, alpha, beta = theta
    n, spacing = 2**15, 0.05
    t = 2 * np.pi * np.fft.fftfreq(n, spacing)
    skew = 1j * beta * np.sign(t) * np.tan(np.pi * alpha / 2)
    characteristic = np.exp(-(np.abs(t) ** alpha) * (1 - skew))
    density = CubicSpline(
        spacing * np.arange(-n // 2, n // 2),
        np.fft.fftshift(np.fft.fft(characteristic).real) / (n * spacing),
    )

    def observation(y, x):
        scale = np.exp(x / 2)
        return density(np.clip(y / scale, -500, 500)) / scale

    grid = Grid.autoregressive(mean, persistence, sigma, observation)
    return -grid.filter(y.T)[1][0]


class LogSquares(MLEModel):
    """Stochastic volatility's linear model, for statsmodels."""

    def __init__(self, y):
        super().__init__(np.log(y**2), k_states=1, initialization="stationary")
        self["design", 0, 0] = self["selection", 0, 0] = 1.0
        self["obs_cov", 0, 0] = np.pi**2 / 2

    def update(self, params, **kwargs):
        mean, persistence, sigma = super().update(params, **kwargs)
        self["obs_intercept", 0, 0] = mean - np.euler_gamma - np.log(2)
        self["transition", 0, 0] = persistence
        self["state_cov", 0, 0] = sigma**2


def test_quasi_likelihood_and_its_sandwich_errors_equal_statsmodels():
    truth = [-1.0, 0.9, 0.5]
    y = StochasticVolatility(*truth).simulate(500, 1, 0).observations[0]
    expected = LogSquares(y).fit(
        truth, method="nm", xtol=1e-6, maxiter=500, disp=0, cov_type="robust_approx"
    )
    result = estimate(StochasticVolatility(), y, "quasi")
    assert distance(result, expected.params, expected.bse) < 0.01
    assert_allclose(result.standard_errors, expected.bse, rtol=0.01)


@pytest.mark.slow
def test_the_closed_form_stands_zeros_and_gaps():
    cov, correlation = np.array([[0.1, 0.05], [0.05, 0.2]]), [[1, -0.5], [-0.5, 1]]
    y = (
        MultivariateStochasticVolatility([-1, 2], [0.95, 0.9], cov, correlation)
        .simulate(30_000, 1, 0)
        .observations[0]
    )
    y[::11, 0], y[::13, 1] = 0, np.nan
    result = estimate(MultivariateStochasticVolatility(), y)
    assert result.method == "closed_form"
    assert_allclose(result.model.mean, [-1, 2], atol=0.15)
    assert_allclose(result.model.persistence, [0.95, 0.9], atol=0.025)
    assert_allclose(result.model.state_cov, cov, atol=0.05)
    assert_allclose(result.model.correlation, correlation, atol=0.03)


def test_the_closed_form_is_valid_on_real_stocks(reference_data):
    model = estimate(
        MultivariateStochasticVolatility(), np.log(reference_data("stocks.csv")).diff()
    ).model
    assert (
        min(np.linalg.eigvalsh(m)[0] for m in (model.state_cov, model.correlation)) > 0
    )
    assert 0.9 < np.median(model.persistence) < 1


@pytest.mark.slow
def test_quasi_likelihood_on_four_currencies(reference_data):
    y = np.log(reference_data("four_currencies.csv")).diff().dropna()
    model = MultivariateStochasticVolatility(
        state_cov=Free(np.full(4, 0.02)), correlation=np.eye(4)
    )
    result = estimate(model, y - y.mean())
    assert result.method == "quasi"
    assert_allclose(
        result.model.persistence, [0.9912, 0.9649, 0.9947, 0.9581], atol=5e-4
    )
    assert_allclose(result.model.state_cov, [0.0070, 0.0313, 0.0049, 0.0459], atol=5e-4)


def test_a_route_that_does_not_apply_is_refused():
    with pytest.raises(
        ValueError, match="linear Gaussian model, which StochasticVolatility"
    ):
        estimate(StochasticVolatility(), np.ones(9), "kalman")


def test_progress(capsys):
    estimate(LocalLevel(), load_nile(), verbose=1)
    assert "evaluations" in capsys.readouterr().err


@pytest.mark.slow
def test_the_bootstrap_widens_the_states():
    y = load_nile()
    result, fitted = bootstrap(KalmanSmoother(), y, 40), KalmanSmoother().fit(y)
    assert_allclose(
        result.parameters.std(), fitted.estimation_.standard_errors, rtol=0.4
    )
    assert (
        result.interval().eval("lower < @fitted.estimation_.parameters < upper").all()
    )
    assert 1 < (result.states.std / fitted.infer(y).std).mean().item() < 1.4
    assert_allclose(
        bootstrap(KalmanSmoother(), y, 3, n_jobs=2).parameters, result.parameters[:3]
    )


def test_residuals_by_particles_are_the_kalman_innovations():
    y, model = load_nile(), LocalLevel(38.0, 123.0)
    exact = check_residuals(KalmanFilter().fit(model), y)
    assert_allclose(
        check_residuals(ParticleFilter(random_state=0).fit(model), y).values,
        exact.values,
        atol=0.2,
    )
    assert len(exact.plot()) == 3


def test_residuals_of_counts_tell_a_right_model_from_a_wrong_one():
    model = LatentAR("poisson", 0.5, 0.9, 0.4)
    y = model.simulate(500, 1, 0).observations[0]
    right = check_residuals(
        ParticleFilter(n_particles=2000, random_state=0).fit(model), y
    )
    frozen = ImplicitScoreFilter(
        family="poisson", learning_rate=0, persistence=0, mean=0.5
    ).fit(y)
    assert right.tests["p-value"].min() > 0.001
    assert check_residuals(frozen, y).tests.loc[("y0", "Ljung-Box"), "p-value"] < 1e-6

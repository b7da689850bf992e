import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import poisson

from sksignal import (
    Free,
    ImplicitScoreFilter,
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    StateSpaceModel,
    bootstrap,
    check_residuals,
    estimate,
)
from sksignal.datasets import load_nile
from sksignal.distributions import LinearNormal, Normal, Poisson, Simulator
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


def in_errors(result, exact):
    return np.abs((result.parameters - exact) / result.standard_errors).max()


@pytest.mark.parametrize("method", ["presmoothed", "particle", "laplace"])
def test_simulated_likelihoods_find_the_kalman_maximum(method):
    y, model = load_nile()[:60], LocalLevel(Free(40.0), Free(100.0))
    exact, result = estimate(model, y), estimate(model, y, method, n_simulations=1024)
    assert (result.method, result.converged) == (method, True)
    assert in_errors(result, exact.parameters) < 0.2
    assert_allclose(result.standard_errors, exact.standard_errors, rtol=0.2)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.3)
    assert (result.monte_carlo_errors < 0.2 * result.standard_errors).all()


@pytest.mark.parametrize("method", ["auto", "particle"])
def test_counts_find_the_maximum_by_quadrature(method):
    y = LatentAR("poisson", 1.0, 0.8, 0.4).simulate(120, 1, 0).observations

    def cost(theta):
        return -Grid.autoregressive(
            1.0, *theta, lambda y, x: poisson.pmf(y, np.exp(x))
        ).filter(y)[1][0]

    exact = minimize(
        cost, [0.8, 0.4], method="Nelder-Mead", options={"xatol": 3e-3, "fatol": 1e-2}
    )
    result = estimate(LatentAR("poisson", mean=1.0), y[0], method, n_simulations=512)
    assert result.method == {"auto": "laplace"}.get(method, method)
    assert in_errors(result, exact.x) < 0.25
    assert result.log_likelihood == pytest.approx(-exact.fun, abs=0.5)
    assert "Monte Carlo error" in result.summary()


def test_the_pound_in_any_units(reference_data):
    y = reference_data("gbp_usd.csv")
    result = estimate(StochasticVolatility(), (y - y.mean()) * 1e-4)
    assert in_errors(result, [-0.919 + 2 * np.log(1e-4), 0.9741, 0.1715]) < 0.25
    assert result.log_likelihood + len(y) * np.log(1e-4) == pytest.approx(
        -918.653, abs=0.5
    )


def test_a_user_s_nonlinear_model_is_fitted():
    y = Population().simulate(80, 1, 0).observations[0]
    fitted = ParticleFilter(Population(Free(0.2), 0.05), n_particles=200).fit(y)
    assert fitted.estimation_.method == "particle"
    assert in_errors(fitted.estimation_, [0.1]) < 3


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


def test_simulated_moments_stand_heavy_tails_and_gaps():
    y = Opaque(0.8, 0.5).simulate(600, 1, 0).observations[0]
    y[::17] = np.nan
    result = estimate(Opaque(Free(0.3, -1, 1), Free(2.0, low=0)), y, n_simulations=30)
    assert (result.method, result.converged, result.log_likelihood) == (
        "moments",
        True,
        None,
    )
    assert in_errors(result, [0.8, 0.5]) < 3
    assert (result.standard_errors < 0.1).all()


def test_a_user_s_statistics():
    y = np.random.default_rng(0).normal(5, 2, 100)
    model = LinearGaussian(0, 0, 0, Free(1.0), 0, 0, observation_offset=Free(0.0))
    result = estimate(
        model, y, statistics=lambda y: [y.mean(), y.var(ddof=1)], n_simulations=400
    )
    assert in_errors(result, [y.var(ddof=1), y.mean()]) < 0.2
    assert result.standard_errors.iloc[1] == pytest.approx(y.std() / 10, rel=0.15)


def test_stable_volatility_is_recovered():
    truth = [1.0, 0.9, 0.4, 1.6, 0.3]
    y = StableStochasticVolatility(*truth).simulate(3000, 1, 0).observations[0]
    assert (
        in_errors(estimate(StableStochasticVolatility(), y, n_simulations=20), truth)
        < 3
    )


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

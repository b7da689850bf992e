"""The routes by filters, and how "auto" chooses among them and checks them."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import binom, norm, poisson
from sklearn.exceptions import ConvergenceWarning

from sksignal import (
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    Free,
    StateSpaceModel,
    UnscentedKalmanFilter,
    estimate,
)
from sksignal.datasets import load_nile
from sksignal.distributions import (
    LinearNormal,
    Normal,
    Poisson,
    Simulator,
    WrappedNormal,
)
from sksignal.models import LatentAR, LinearGaussian, LocalLevel
from tests.oracles import Grid


class Hidden(StateSpaceModel):
    """Independent autoregressions, whose laws do not say that they are linear."""

    exog_names = ("u",)

    def __init__(self, effect=1.0, sigma=1.0, first=0.0, dim=3, declared=False):
        self.effect, self.sigma, self.first = effect, sigma, first
        self.dim, self.declared = dim, declared

    def initial(self):
        return Normal(self.first + np.zeros(self.dim), 0.5)

    def transition(self, x, step):
        push = self.effect * step.exog[0]
        if self.declared:
            eye = np.eye(self.dim)
            return LinearNormal(x, 0.7 * eye, self.sigma**2 * eye, offset=push)
        return Normal(0.7 * x + push, self.sigma)

    def observation(self, x, step):
        eye = np.eye(self.dim)
        return LinearNormal(x, eye, eye) if self.declared else Normal(x, 1.0)


def series(model, n_steps, n_series=1):
    """Return series with gaps, and their input in the last column."""
    u = np.cos(np.arange(n_steps))[:, None]
    y = model.simulate(n_steps, n_series, 0, exog=u).observations
    y[:, 5::9, 0] = np.nan
    return np.concatenate([y, np.broadcast_to(u, (n_series, n_steps, 1))], axis=2)


def assert_near(result, exact, within, rtol):
    assert result.converged
    gaps = (result.parameters - exact.parameters) / exact.standard_errors
    assert gaps.abs().max() < within
    assert_allclose(result.standard_errors, exact.standard_errors, rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "route", "within"),
    [("auto", "unscented", 0.02), ("ensemble", "ensemble", 0.25)],
)
def test_gaussian_filters_find_the_kalman_maximum(method, route, within):
    X, free = series(Hidden(), 25), (Free(0.5), Free(2.0, low=0))
    result = estimate(Hidden(*free), X, method)
    assert result.method == route
    assert_near(result, estimate(Hidden(*free, declared=True), X), within, rtol=0.1)


@pytest.mark.slow
def test_iterated_filtering_finds_the_kalman_maximum_of_a_panel():
    X = series(Hidden(first=2.0, dim=1), 20, n_series=3)
    free = Free(0.0), Free(3.0, low=0), Free(0.0)
    exact = estimate(Hidden(*free, dim=1, declared=True), X)
    result = estimate(Hidden(*free, dim=1), X, "iterated")
    assert_near(result, exact, 0.35, rtol=0.25)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.6)
    assert (result.monte_carlo_errors / exact.standard_errors).between(0.003, 0.2).all()


@pytest.mark.slow
def test_iterated_filtering_of_a_diffuse_model_that_takes_only_numbers():
    y, model = load_nile()[:40], LocalLevel(Free(40.0), Free(100.0))
    assert_near(estimate(model, y, "iterated"), estimate(model, y), 0.4, rtol=0.35)


class Immigration(StateSpaceModel):
    """A count with no upper limit, whose transition is only simulated."""

    def __init__(self, survival=0.6):
        self.survival = survival

    def initial(self):
        return Poisson(5.0)

    def transition(self, x, step):
        return Simulator(
            lambda rng, n: (
                rng.binomial(x.astype(int), self.survival) + rng.poisson(2.0, (n, 1))
            )
        )

    def observation(self, x, step):
        return Poisson(x + 0.5)

    def exact(self, y):
        k = np.arange(60)
        move = binom.pmf(k, k[:, None], self.survival) @ poisson.pmf(k - k[:, None], 2)
        p, total = poisson.pmf(k, 5), 0.0
        for t, count in enumerate(y.ravel()):
            p = (p @ move if t else p) * poisson.pmf(count, k + 0.5)
            total += np.log(p.sum())
            p /= p.sum()
        return total


def peak(log_likelihood, bounds):
    """Return the maximum of a function of one number, and its standard error."""
    top = minimize_scalar(lambda v: -log_likelihood(v), bounds=bounds).x
    sides = log_likelihood(top + 1e-3) + log_likelihood(top - 1e-3)
    return top, 1e-3 / np.sqrt(2 * log_likelihood(top) - sides)


@pytest.mark.slow
def test_whole_numbered_states_are_iterated_alike_for_any_n_jobs():
    y, model = (
        Immigration().simulate(30, 1, 0).observations[0],
        Immigration(Free(0.2, 0, 1)),
    )
    top, error = peak(lambda v: Immigration(v).exact(y), (0.1, 0.9))
    result = estimate(model, y)
    assert (result.method, result.converged) == ("iterated", True)
    assert result.model.survival == pytest.approx(top, abs=0.25 * error)
    assert result.standard_errors.item() == pytest.approx(error, rel=0.2)
    assert estimate(model, y, n_jobs=2).model.survival == result.model.survival


class Heading(StateSpaceModel):
    """An angle of which only the cosine is seen, so that its law has two modes."""

    def __init__(self, sigma=0.7):
        self.sigma = sigma

    def initial(self):
        return WrappedNormal(1.0, 1.0)

    def transition(self, x, step):
        return WrappedNormal(x, self.sigma)

    def observation(self, x, step):
        return Normal(np.cos(x), 0.15)

    def exact(self, y):
        grid, width = np.linspace(-np.pi, np.pi, 150, endpoint=False, retstep=True)
        turns = 2 * np.pi * np.arange(-2, 3)[:, None, None]
        move = width * norm.pdf(grid + turns, grid[:, None], self.sigma).sum(axis=0)
        p, total = width * norm.pdf(grid + turns[:, 0], 1.0).sum(axis=0), 0.0
        for t, value in enumerate(y.ravel()):
            p = (p @ move if t else p) * norm.pdf(value, np.cos(grid), 0.15)
            total += np.log(p.sum())
            p /= p.sum()
        return total


@pytest.mark.slow
def test_auto_leaves_the_approximations_that_are_wrong_for_an_angle():
    y, model = Heading().simulate(80, 1, 0).observations[0], Heading(Free(0.3, low=0))
    top, error = peak(lambda v: Heading(v).exact(y), (0.2, 2.0))
    result = estimate(model, y)
    assert (result.method, result.converged) == ("iterated", True)
    assert result.model.sigma == pytest.approx(top, abs=0.3 * error)
    assert result.log_likelihood == pytest.approx(Heading(top).exact(y), abs=0.6)
    with pytest.raises(ValueError, match="no angle"):
        estimate(model, y, "particle")


def test_an_estimate_under_its_start_has_not_converged():
    y = np.random.default_rng(0).normal(0, 1, 50)
    y[:2] = 2.5
    model = LinearGaussian(0, 1, 0.5, 0.5, 0, 0.5, observation_offset=Free(0.0))
    with pytest.warns(ConvergenceWarning) as caught:
        result = estimate(model, y, statistics=lambda y: y[:2].mean(), n_simulations=20)
    assert "and the starting values" in str(caught[0].message)
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1.0, 2.0])
def test_moments_warn_only_if_their_test_rejects(spread):
    y = np.random.default_rng(0).normal(5, spread, 100)
    model = LinearGaussian(0, 0, 0, 1.0, 0, 0, observation_offset=Free(4.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate(model, y, statistics=lambda y: [y.mean(), y.std()], n_simulations=20)
    assert any("do not match" in str(w.message) for w in caught) == (spread > 1)


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        (ExtendedKalmanFilter(), "extended"),
        (UnscentedKalmanFilter(alpha=0.5), "unscented"),
        (
            EnsembleKalmanFilter(n_particles=50, inflation=1.2, random_state=1),
            "ensemble",
        ),
    ],
)
def test_fit_takes_the_filter_s_own_likelihood_unless_one_is_exact(estimator, method):
    X = series(Hidden(dim=1), 15)[0]
    fitted = estimator.set_params(model=Hidden(Free(0.5), dim=1)).fit(X)
    assert fitted.estimation_.method == method
    own = fitted.infer(X).log_likelihood
    assert fitted.estimation_.log_likelihood == pytest.approx(own, abs=1e-6)
    estimator.set_params(model=Hidden(Free(0.5), dim=1, declared=True))
    assert estimator.fit(X).estimation_.method == "kalman"


@pytest.mark.slow
def test_a_named_route_warns_of_a_wrong_likelihood_and_auto_mends_it():
    dynamics = {"persistence": 0.9, "sigma": 0.25}
    y = LatentAR("poisson", mean=-0.5, **dynamics).simulate(200, random_state=0)
    y = y.observations
    model = LatentAR("poisson", **dynamics)
    with pytest.warns(UserWarning, match="not the model's.*standard errors.*'auto'"):
        assert estimate(model, y[0], method="unscented", random_state=0).converged

    found = estimate(model, y[0], random_state=0)
    step = 0.1
    below, at, above = (
        Grid.autoregressive(mean, 0.9, 0.25, lambda y, x: poisson.pmf(y, np.exp(x)))
        .filter(y)[1]
        .sum()
        for mean in found.model.mean + step * np.arange(-1, 2)
    )
    assert found.log_likelihood == pytest.approx(at, abs=0.2)
    exact_error = step / np.sqrt(2 * at - below - above)
    assert found.standard_errors["mean"] == pytest.approx(exact_error, rel=0.05)

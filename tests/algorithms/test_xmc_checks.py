"""XMC warns where its own checks fail, and only there."""

import pickle

import numpy as np
import pytest

from sksignal import ParticleFilter, StateSpaceModel, XMCFilter, XMCSmoother
from sksignal.distributions import (
    MultivariateNormal,
    Normal,
    Poisson,
    Simulator,
    Uniform,
)
from sksignal.models import LatentAR, StochasticVolatility

VOLATILITY = StochasticVolatility(mean=0.0, persistence=0.9, sigma=0.4)


class Epidemic(StateSpaceModel):
    """Reed and Frost's chain of the susceptible and the infected."""

    def initial(self):
        return Simulator(lambda rng, n: np.tile([200.0, 1.0], (n, 1)))

    def transition(self, x, step):
        def draw(rng, n):
            new = rng.binomial(x[:, 0].astype(int), -np.expm1(-0.011 * x[:, 1]))
            return np.column_stack([x[:, 0] - new, new])

        return Simulator(draw)

    def observation(self, x, step):
        return Poisson(0.8 * x[:, [1]] + 1e-6)


OUTBREAK = np.r_[1, 2, 5, 9, 18, 30, 34, 21, 9, 3, 1, np.zeros(49)]


def fit(model, kind=XMCFilter, **options):
    options = {"n_paths": 2000, "n_steps": 20, "random_state": 0} | options
    return kind(**options).fit(model)


@pytest.mark.filterwarnings("ignore:The error still falls")
@pytest.mark.parametrize("learner", ["linear", "chain"])
@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_an_epidemic_has_no_steady_state(learner):
    fitted = pickle.loads(pickle.dumps(fit(Epidemic(), learner=learner)))
    assert fitted.steady_state_ is None
    fitted.transform(OUTBREAK[:12])
    for call in (fitted.transform, lambda y: fitted.forecast(y, 1).states.mean):
        with pytest.warns(UserWarning, match="no steady state"):
            call(OUTBREAK)


def test_the_remedy_remembers_the_outbreak():
    options = {"n_steps": 60, "window": 60, "steady_state": False}
    found = fit(Epidemic(), learner="linear", **options).transform(OUTBREAK)
    right = ParticleFilter(random_state=0).fit(Epidemic()).infer(OUTBREAK)
    assert abs(found[-1, 0] - right.mean.iloc[-1, 0]) < 2 * right.std.iloc[-1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["linear", "chain", "boosting"])
def test_a_state_that_settles_has_one(learner):
    class FromRest(StochasticVolatility):
        def initial(self):
            return Normal(2.0, 0.01)

    model = FromRest(**VOLATILITY.get_params())
    fitted = fit(model, learner=learner, n_steps=30)
    assert fitted.steady_state_ is not None
    fitted.transform(model.simulate(200, random_state=1).observations[0])


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["linear", "chain", "boosting"])
def test_a_named_learner_reports_its_loss_and_coverage(learner):
    fitted = fit(VOLATILITY, learner=learner)
    loss, coverage = fitted.comparison_.loc[learner, ["loss", "coverage"]]
    paths = VOLATILITY.simulate(20, 400, random_state=1)
    errors = (fitted.transform(paths) - paths.states)[:, -6:]
    assert loss == pytest.approx(np.mean(errors**2) / paths.states.var(), rel=0.25)
    assert coverage == pytest.approx(0.8, abs=0.06)


@pytest.mark.slow
def test_the_chain_warns_where_counts_hide_that_the_state_has_left_it():
    class Fading(StateSpaceModel):
        def initial(self):
            return Normal(1.0, 0.2)

        def transition(self, x, step):
            return Normal(x, 0.05)

        def observation(self, x, step):
            return Poisson(np.exp(x))

    y = np.random.default_rng(0).poisson(np.exp(np.linspace(1.0, -0.6, 200)))
    short = fit(Fading(), learner="chain", n_paths=20_000)
    short.transform(y[:8])
    with pytest.warns(UserWarning, match="edge of what was simulated"):
        short.transform(y)
    with pytest.warns(UserWarning, match="edge of what was simulated"):
        short.forecast(y[:8], 300)
    exact = ParticleFilter(random_state=0).fit(Fading()).transform(y)
    found = fit(Fading(), learner="chain", n_paths=10_000, n_steps=200).transform(y)
    assert np.abs(found - exact).max() < 0.1


def test_a_likelihood_that_fails_its_validation_warns():
    class SharedNoise(StochasticVolatility):
        """The chain takes the columns as independent given the state."""

        def observation(self, x, step):
            return MultivariateNormal(np.hstack([x, x]), [[1, 0.95], [0.95, 1]])

    model = SharedNoise(**VOLATILITY.get_params())
    fitted = fit(model, learner="chain")
    with pytest.warns(UserWarning, match="failed its validation"):
        fitted.score(model.simulate(20, random_state=1).observations[0])


@pytest.mark.filterwarnings("ignore:.*failed its validation")
@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_a_reference_filter_that_loses_every_particle_does_not_overflow():
    class Sharp(StochasticVolatility):
        def observation(self, x, step):
            return Uniform(x - 0.005, x + 0.005)

    model = Sharp(**VOLATILITY.get_params())
    fitted = fit(model, learner="chain", n_paths=500)
    assert np.isfinite(fitted.score(model.simulate(10, random_state=1).observations[0]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_a_likelihood_below_a_particle_filter_s_warns():
    """The cells blur an epidemic's course, though less than an autoregression does."""
    y = Epidemic().simulate(12, 40, random_state=1).observations
    exact = ParticleFilter(random_state=0).fit(Epidemic()).score(y)
    with pytest.warns(UserWarning, match="failed its validation"):
        assert fit(Epidemic(), learner="chain").score(y) < exact - 0.1


@pytest.mark.filterwarnings("ignore:.*(steady state|failed its validation)")
@pytest.mark.slow
def test_counts_that_die_out_have_probabilities_under_one():
    fitted = fit(Epidemic(), learner="linear", window=3, n_steps=40)
    assert fitted.score(np.zeros(40)) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["linear", "chain"])
def test_a_row_beyond_the_validated_likelihood_warns(learner):
    model = LatentAR("poisson", mean=3.0, persistence=0.95, sigma=0.15)
    fitted = fit(model, learner=learner)
    fitted.score(np.array([8.0, 10.0]))
    with pytest.warns(UserWarning, match="position 1 is far less likely"):
        fitted.score(np.array([4.0, 90.0]))


@pytest.mark.filterwarnings("ignore:At position .* distorted")
@pytest.mark.parametrize("learner", ["chain", "network"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_drawn_epidemics_can_happen(learner):
    fitted = fit(Epidemic(), XMCSmoother, learner=learner, n_steps=12, n_paths=1000)
    draws = pickle.loads(pickle.dumps(fitted)).sample(OUTBREAK[:12], n_draws=300)
    assert draws.min() >= 0
    assert (draws == draws.round()).all()
    assert (np.diff(draws[..., 0]) <= 0).all()
    assert draws[..., 0].max() <= 200

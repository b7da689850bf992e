import pickle
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from sklearn.exceptions import ConvergenceWarning

from sksignal import Free, estimate
from sksignal._algorithms.xmc.recurrent.likelihood import (
    Coding,
    log_densities,
    train_density,
)
from sksignal._core.rows import Rows
from sksignal._estimation.learned import route as learned
from sksignal._estimation.learned.check import Check
from sksignal._estimation.learned.region import Region
from sksignal._estimation.problem import Options, Problem
from sksignal.distributions import LinearNormal, Normal, Simulator
from sksignal.models import (
    LocalLevel,
    Paths,
    StateSpaceModel,
    StochasticVolatility,
)
from tests.oracles import Grid


class Autoregression(StateSpaceModel):
    def __init__(self, mean, persistence, noise):
        self.mean, self.persistence, self.noise = mean, persistence, noise

    def initial(self):
        return Normal(0.0, 2 * self.noise)

    def transition(self, x, step):
        return LinearNormal(x, self.persistence, self.noise**2)

    def observation(self, x, step):
        return LinearNormal(x, 1.0, self.noise**2 / 4, self.mean)


class Driven(StateSpaceModel):
    """Two columns that see one state, which an input drives."""

    exog_names = ("u",)

    def __init__(self, effect, persistence, noise):
        self.effect, self.persistence, self.noise = effect, persistence, noise

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return LinearNormal(x, self.persistence, 1.0, self.effect * step.exog[0])

    def observation(self, x, step):
        return LinearNormal(x, [[1.0], [-0.5]], self.noise**2 * np.eye(2))


class Lagged(StateSpaceModel):
    """A state in continuous time, seen with an echo of the last observation."""

    n_lags = 1
    time_unit = 1.0

    def __init__(self, echo, persistence, noise):
        self.echo, self.persistence, self.noise = echo, persistence, noise

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        decay = self.persistence**step.dt
        return LinearNormal(x, decay, 1 - decay**2)

    def observation(self, x, step):
        return LinearNormal(x, 1.0, self.noise**2, np.tanh(self.echo) * step.past())


class Hidden:
    """Hides both laws of the model that it is mixed into."""

    def transition(self, x, step):
        return Simulator(super().transition(x, step).sample)

    def observation(self, x, step):
        return Simulator(super().observation(x, step).sample)


class HiddenAutoregression(Hidden, Autoregression):
    pass


class HiddenDriven(Hidden, Driven):
    pass


class HiddenLagged(Hidden, Lagged):
    pass


class HiddenVolatility(Hidden, StochasticVolatility):
    pass


class Counts(StateSpaceModel):
    """Independent Poisson counts, from a model that has no laws."""

    def __init__(self, rate):
        self.rate = rate

    def simulate(self, n_steps, n_paths=1, random_state=None, *, exog=None, index=None):
        y = np.random.default_rng(random_state).poisson(
            self.rate, (n_paths, n_steps, 1)
        )
        return Paths(np.zeros(y.shape), y.astype(float), time_invariant=True)


@contextmanager
def any_verdict():
    """For fits too short to be good, whose check may go either way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def starts(unit=1.0):
    return Free(0.0), Free(0.2, -1, 1), Free(3 * unit, low=0)


def assert_near(result, exact, model, X, most_loss):
    """Compare with the Kalman filter: the likelihood lost, and the standard errors."""
    assert (result.method, exact.method, result.converged) == (
        "learned",
        "kalman",
        True,
    )
    at_estimate = estimate(model(*result.parameters), X).log_likelihood
    assert exact.log_likelihood - at_estimate < most_loss
    assert (result.standard_errors / exact.standard_errors).between(0.75, 1.33).all()
    gaps = (result.parameters - exact.parameters).abs()
    assert (gaps < 4 * result.monte_carlo_errors).all()


def barely_trained(coding):
    rng = np.random.default_rng(0)
    p = len(coding.unit)
    coded = coding(rng.poisson(3, (5, 4, p)) * 1.0, np.ones((5, 1)), np.zeros((4, 1)))
    return train_density(iter([coded] * 4), p, 3, rng)


@pytest.mark.parametrize("differenced", [False, True])
def test_the_density_of_a_count_and_a_real_column_sums_to_one(differenced):
    unit, whole = np.array([2.0, 30.0]), np.array([True, False])
    coding = Coding(unit, 3 * unit, unit, np.full(2, differenced), whole)
    network = barely_trained(coding)
    counts, reals = np.arange(-150.0, 150), 90 * np.sinh(np.linspace(-4, 4, 151))

    def log_density(last_rows):
        first = np.broadcast_to([4.0, np.nan], last_rows.shape)
        y, places = np.array([first, last_rows]), np.zeros((len(last_rows), 1))
        coded = coding(y, np.ones((2, 1)), places)
        return log_densities(network, coded, np.array([[0.3]]))[0]

    grid = np.stack(np.meshgrid(counts, reals, indexing="ij"), axis=2).reshape(-1, 2)
    density = np.exp(log_density(grid) - log_density(np.full((1, 2), np.nan)))
    total = trapezoid(density.reshape(len(counts), -1).sum(axis=0), reals)
    assert total == pytest.approx(1, abs=2e-3)


@given(st.integers(0, 1000), st.floats(-8, 8))
def test_a_revised_region_is_the_same_in_any_units(seed, log_unit):
    rng = np.random.default_rng(seed)
    axes, root, place = rng.normal(size=(3, 3)), rng.normal(size=(3, 3)), rng.random(3)
    units, bounded = np.array([10**log_unit, 1, 1]), np.array([False, True, False])
    one, other = (
        Region(np.zeros(3), u[:, None] * axes).revised(
            place, 9 * root @ root.T, bounded
        )
        for u in (np.ones(3), units)
    )
    np.testing.assert_allclose(other.axes / units[:, None], one.axes, atol=1e-8)
    np.testing.assert_allclose(other.centre / units, one.centre, atol=1e-8)


@pytest.mark.slow
def test_counts_from_a_model_without_laws():
    y = np.random.default_rng(0).poisson(3.0, 100).astype(float)
    result = estimate(Counts(Free(200.0, low=0)), y, n_simulations=12)
    assert (result.method, result.converged) == ("learned", True)
    error = np.sqrt(y.mean() / len(y))
    assert result.parameters["rate"] == pytest.approx(y.mean(), abs=0.75 * error)
    assert result.standard_errors["rate"] == pytest.approx(error, rel=0.33)
    exact = sum(v * np.log(y.mean()) - np.log(np.arange(1, v + 1)).sum() for v in y)
    assert result.log_likelihood == pytest.approx(exact - y.sum(), abs=2)


@pytest.mark.slow
def test_a_maximum_at_the_edge_is_loud(monkeypatch):
    y = np.random.default_rng(0).poisson(3.0, (50, 1)).astype(float)
    too_high = Region(np.array([0.0]), np.array([[0.3]]))
    monkeypatch.setattr(learned, "first_region", lambda simulation: too_high)
    monkeypatch.setattr(learned, "_MAX_PILOT_ROUNDS", 0)
    monkeypatch.setattr(learned, "_MAX_FINAL_ROUNDS", 1)
    problem = Problem(Counts(Free(6.0, low=0)), [Rows(y)], Options(n_simulations=6))
    with pytest.warns(ConvergenceWarning) as caught:
        likelihood = learned.learn_likelihood(problem)
    assert "edge of its region, in rate" in str(caught[0].message)
    found = likelihood.maximum
    assert not found.converged
    assert pickle.loads(pickle.dumps(likelihood))(found.point) == pytest.approx(
        found.value, abs=1e-3
    )
    assert likelihood(np.array([0.31])) == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c, None),
        (lambda c: c._replace(scores=c.scores + 12), "score is biased for rate"),
        (lambda c: c._replace(curvatures=c.curvatures / 5), "not the variance"),
        (lambda c: c._replace(scores=c.scores * [[[2]], [[0]]]), "networks disagree"),
        (lambda c: c._replace(values=c.values + 50), "X is unlike"),
        (lambda c: c._replace(failed=0.2), "20% of the simulated series explode"),
    ],
)
def test_each_part_of_the_check(change, message):
    # The exact likelihood of a Gaussian mean, with a standard error of a quarter.
    z = np.tile(np.random.default_rng(0).standard_normal(200), (2, 1, 1))
    checked = change(Check(-(z[:, 0] ** 2) / 2, 4 * z, np.full(z.shape, 16.0), 0.0))
    best = learned.RegionMaximum(np.zeros(1), 0.0, 0.0, np.array([[16.0]]))
    found = learned.maximum_at(best, Region(np.zeros(1), np.eye(1)), checked)
    problem = Problem(Counts(Free(6.0, low=0)), [Rows(np.ones((9, 1)))], Options())
    faults = learned._faults(problem, best, found, checked)
    assert [message in fault for fault in faults] == ([True] if message else [])


def test_what_cannot_be_learned_is_refused():
    with pytest.raises(ValueError, match="no diffuse state"):
        estimate(LocalLevel(), np.arange(9.0), "learned")
    with pytest.raises(ValueError, match="no free parameters"):
        estimate(Counts(3.0), np.arange(9.0), "learned")
    with pytest.raises(ValueError, match="only whole numbers in column 0"):
        estimate(Counts(Free(3.0, low=0)), np.arange(9.0) + 0.5, "learned")


def test_too_many_parameters_go_to_moments(monkeypatch):
    monkeypatch.setattr(learned, "MOST_PARAMETERS", 0)
    y = np.random.default_rng(0).poisson(3.0, 40).astype(float)
    with pytest.warns(UserWarning, match="at most 0 free parameters"):
        result = estimate(Counts(Free(3.0, low=0)), y, n_simulations=20)
    assert result.method == "moments"


@pytest.mark.slow
def test_a_linear_model_from_a_far_start():
    y = Autoregression(50.0, 0.7, 1.0).simulate(200, 1, 0).observations[0]
    result = estimate(HiddenAutoregression(*starts()), y, n_simulations=40)
    exact = estimate(Autoregression(*starts()), y)
    assert_near(result, exact, Autoregression, y, most_loss=0.3)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=1.5)


@pytest.mark.slow
def test_two_columns_with_gaps_an_input_and_several_series():
    rng = np.random.default_rng(0)
    frames = {}
    for i, n in enumerate([60, 90, 40]):
        u = rng.standard_normal((n, 1))
        y = Driven(-1.0, 0.7, 0.8).simulate(n, 1, i, exog=u).observations[0]
        y[rng.random(y.shape) < 0.15] = np.nan
        frames[i] = pd.DataFrame(np.hstack([y, u]), columns=["a", "b", "u"])
    X = pd.concat(frames)
    result = estimate(HiddenDriven(*starts()), X)
    assert_near(result, estimate(Driven(*starts()), X), Driven, X, most_loss=0.15)


@pytest.mark.slow
def test_uneven_steps_and_a_past():
    times = pd.Index(np.cumsum(np.random.default_rng(0).exponential(1, 300) + 0.05))
    paths = Lagged(-0.5, 0.8, 0.5).simulate(300, 1, 0, index=times)
    y = pd.Series(paths.observations[0, :, 0], times)
    free = Free(0.0), Free(0.3, 0, 1), Free(2.0, low=0)
    result = estimate(HiddenLagged(*free), y, n_simulations=40)
    assert_near(result, estimate(Lagged(*free), y), Lagged, y, most_loss=0.3)


@pytest.mark.slow
def test_units_and_jobs_change_nothing():
    y = Autoregression(2.0, 0.7, 1.0).simulate(50, 1, 0).observations[0]
    with any_verdict():
        one, parallel, scaled = (
            estimate(HiddenAutoregression(*starts(u)), u * y, n_simulations=4, n_jobs=n)
            for u, n in [(1.0, 1), (1.0, 2), (1e6, 1)]
        )
    pd.testing.assert_series_equal(one.parameters, parallel.parameters)
    gaps = scaled.parameters / [1e6, 1, 1e6] - one.parameters
    assert (gaps.abs() < 0.01 * one.standard_errors).all()
    shift = len(y) * np.log(1e6)
    assert scaled.log_likelihood + shift == pytest.approx(one.log_likelihood, abs=0.01)


@pytest.mark.slow
def test_the_pound_with_both_laws_hidden(reference_data):
    y = reference_data("gbp_usd.csv").to_numpy()
    y = y - y.mean()
    result = estimate(HiddenVolatility(), y)
    assert (result.method, result.converged) == ("learned", True)
    assert Grid.volatility(*result.parameters).filter(y.T)[1][0] > -918.653 - 0.15

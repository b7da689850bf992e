"""Estimation of finite models, and ``MarkovSwitching``."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal

import sksignal as sk
from sksignal import Free, estimate
from sksignal._algorithms.hmm.exact import log_densities
from sksignal._core.rows import Rows
from sksignal._estimation.forward import _likelihood
from sksignal._estimation.problem import Options, Problem
from sksignal.distributions import Bernoulli, Normal, Poisson
from sksignal.models import MarkovSwitching

with warnings.catch_warnings(action="ignore"):  # Of the marks on their own tests.
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

RATE = np.array(fedfunds)
STAY = [[0.9, 0.1], [0.2, 0.8]]


class TwoMeans(sk.StateSpaceModel):
    def __init__(self, rise, fall, low, high, sigma):
        self.rise, self.fall = rise, fall
        self.low, self.high, self.sigma = low, high, sigma

    def initial(self):
        return Bernoulli(self.rise / (self.rise + self.fall))

    def transition(self, x, step):
        return Bernoulli(np.where(x == 0, self.rise, 1 - self.fall))

    def observation(self, x, step):
        return Normal(np.where(x == 0, self.low, self.high), self.sigma)


class ByItsLaws(MarkovSwitching):
    def observation(self, x, step):
        return super().observation(x, step)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e4)])
def test_the_federal_funds_rate_in_any_units(unit, level):
    """The figures are those of Stata's manual, as statsmodels' tests hold them."""
    found = estimate(MarkovSwitching(), level + unit * RATE)
    assert (found.method, found.converged) == ("forward", True)
    shift = len(RATE) * np.log(unit)
    assert found.log_likelihood + shift == pytest.approx(-508.63592, abs=1e-4)
    assert_allclose((found.model.means - level) / unit, [3.70877, 9.556793], rtol=1e-4)
    assert_allclose(found.standard_errors[:2] / unit, [0.1767, 0.3000], rtol=2e-3)


def test_a_model_of_one_s_own_from_a_start_that_is_a_saddle():
    chance = Free(0.5, 0, 1)
    found = estimate(TwoMeans(chance, chance, Free(5.0), Free(5.0), Free(3.0, 0)), RATE)
    assert (found.method, found.converged) == ("forward", True)
    assert found.log_likelihood == pytest.approx(-508.63592, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(not identified|on its bound|did not converge)")
def test_a_regime_that_starts_far_from_the_data_is_named():
    class TwoRates(sk.StateSpaceModel):
        def __init__(self, low, high, rise=0.1, fall=0.1):
            self.low, self.high, self.rise, self.fall = low, high, rise, fall

        def initial(self):
            return Bernoulli(0.5)

        def transition(self, x, step):
            return Bernoulli(np.where(x == 0, self.rise, 1 - self.fall))

        def observation(self, x, step):
            return Poisson(np.where(x == 1, self.high, self.low))

    y = TwoRates(2000, 2300).simulate(80, random_state=0).observations[0]
    chances = Free(0.1, 0, 1), Free(0.1, 0, 1)
    far = TwoRates(Free(1e-6, low=0), Free(2000.0, low=0), *chances)
    with pytest.warns(UserWarning, match="holds no row.*range of the data"):
        assert not estimate(far, y).converged
    found = estimate(TwoRates(Free(2100.0, low=0), Free(2200.0, low=0), *chances), y)
    assert_allclose(sorted(found.parameters[:2]), [2000, 2300], rtol=0.02)


def test_empty_rows_at_the_end_leave_the_exact_route_open():
    y = np.random.default_rng(0).normal(np.repeat([0.0, 4.0, 0.0], 15))
    padded = estimate(MarkovSwitching(order=1), np.append(y, [np.nan] * 3), "forward")
    assert_allclose(padded.parameters, estimate(MarkovSwitching(order=1), y).parameters)


@pytest.mark.slow
def test_hamilton_s_model_of_output():
    smoother = sk.HiddenMarkovSmoother(MarkovSwitching(order=4)).fit(rgnp)
    found, model = smoother.estimation_, smoother.model_
    assert found.log_likelihood == pytest.approx(-181.26339, abs=1e-4)
    peer = sm.tsa.MarkovAutoregression(rgnp, 2, 4, switching_ar=False).smooth(
        np.r_[model.transition_matrix[:, 0], model.means, model.sigma**2, model.ar],
        cov_type="none",
    )
    assert (found.log_likelihood, found.bic) == pytest.approx((peer.llf, peer.bic))
    assert_allclose(smoother.transform(rgnp)[4:], peer.smoothed_marginal_probabilities)


@pytest.mark.parametrize(
    ("model", "n_columns"),
    [
        (MarkovSwitching(3, 2, True, ["u", "v"]), 1),
        (MarkovSwitching(exog_names=["u", "v"], coefficients=Free(np.eye(2))), 1),
        (MarkovSwitching(order=1), 2),
        (MarkovSwitching(switching_variance=True), 3),
    ],
    ids=repr,
)
def test_the_shortcut_and_its_score_are_those_of_the_laws(model, n_columns):
    rng = np.random.default_rng(0)
    series = []
    for n in (25, 12):
        y = rng.normal(size=(n, n_columns))
        y[5 if model.order == 0 else -1, 0] = np.nan
        series.append(
            Rows(y, exog=rng.normal(size=(n, 2)) if model.exog_names else None)
        )
    problem = Problem(model, series, Options())
    plain = Problem(ByItsLaws(**model.get_params()), series, Options())
    point = rng.normal(0, 0.3, len(problem.start))

    def total(point):
        return log_densities(plain.process_at(point), series).sum()

    value, gradient = _likelihood(problem).with_gradient(point, np.ones(len(point)))
    assert value == pytest.approx(total(point))
    moves = 1e-5 * np.eye(len(point))
    slopes = [(total(point + move) - total(point - move)) / 2e-5 for move in moves]
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-6)


def test_regimes_are_ordered_unless_a_fixed_value_names_them():
    ordered = estimate(MarkovSwitching(means=Free([10.0, 3.0])), RATE)
    assert_allclose(ordered.model.means, [3.70877, 9.556793], rtol=1e-4)
    assert ordered.parameters["transition_matrix[0, 1]"] == pytest.approx(
        0.0179, abs=1e-4
    )
    named = estimate(MarkovSwitching(means=[9.556793, Free(3.0)]), RATE)
    assert_allclose(named.model.means, [9.556793, 3.70877], rtol=1e-4)


def test_zeros_of_the_matrix_stay():
    cycle = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]]
    truth = MarkovSwitching(3, means=[0, 4, 8], sigma=1, transition_matrix=cycle)
    y = truth.simulate(400, random_state=0).observations[0]
    found = estimate(MarkovSwitching(3, transition_matrix=Free(cycle)), y)
    assert_array_equal(found.model.transition_matrix == 0, np.equal(cycle, 0))
    assert_allclose(found.model.transition_matrix, cycle, atol=0.08)
    assert_allclose(found.model.means, [0, 4, 8], atol=0.3)


def test_a_variance_does_not_collapse_on_an_outlier():
    truth = MarkovSwitching(means=[0, 3], sigma=[1, 2], transition_matrix=STAY)
    y = truth.simulate(120, random_state=0).observations[0]
    y[60] = 12.0
    spike = MarkovSwitching(means=Free([1.0, 12.0]), sigma=Free([2.0, 0.5]))
    found = estimate(spike, y)
    assert found.converged
    assert found.model.sigma.min() > 0.5


@pytest.mark.slow
def test_tied_values_are_warned_of_and_the_remedy_works():
    y = np.r_[np.zeros(40), np.random.default_rng(0).normal(3, 1, 40)]
    with pytest.warns(UserWarning, match="collapsed|bound|converge") as caught:
        assert not estimate(MarkovSwitching(switching_variance=True), y).converged
    assert "collapsed" in str(caught[0].message)
    assert estimate(MarkovSwitching(), y).converged


def test_workers_change_nothing():
    with parallel_config("threading"):
        shared = estimate(MarkovSwitching(), RATE, n_jobs=2)
    assert_array_equal(shared.parameters, estimate(MarkovSwitching(), RATE).parameters)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_regimes": 1}, "n_regimes"),
        ({"means": [1, 2, 3]}, "means must have 2 rows"),
        ({"sigma": [1, 2, 3]}, "sigma must"),
        ({"sigma": 0}, "sigma takes"),
        ({"transition_matrix": [[0.9, 0.2], [0.1, 0.8]]}, "sum to one"),
        ({"transition_matrix": np.eye(2)}, "stationary law"),
        ({"transition_matrix": [[Free(0.9), 0.1], [0.2, 0.8]]}, "single Free entry"),
        ({"ar": [0.5]}, "order=0"),
        ({"coefficients": [1.0]}, "exog_names"),
    ],
)
def test_bad_parameters(params, message):
    values = {"means": [0, 1], "sigma": 1, "transition_matrix": STAY} | params
    with pytest.raises(ValueError, match=message):
        sk.HiddenMarkovFilter(MarkovSwitching(**values)).fit(RATE)


def test_one_sigma_cannot_switch():
    with pytest.warns(UserWarning, match="switching_variance has no effect"):
        estimate(MarkovSwitching(switching_variance=True, sigma=Free(2.0)), RATE)

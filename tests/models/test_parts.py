import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_lyapunov
from sklearn.base import clone
from statsmodels.tsa.statespace.initialization import Initialization

import sksignal as sk
from sksignal._core.process import Process
from sksignal._core.system import gaussian_start
from sksignal._parameters.protocol import starting_values
from sksignal.models import (
    ARIMA,
    AutoRegressive,
    Cycle,
    DynamicFactor,
    Level,
    Regression,
    Structural,
    Trend,
)

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

MODELS = {
    "arima": Structural(ARIMA((1, 0, 1), ar=0.6, ma=0.3, sigma=1.0), sigma_obs=0.7),
    "cycle": Structural(Cycle(8, 0.8, 0.5), sigma_obs=1.0),
    "factor": DynamicFactor(loadings=[1, -0.5], coefficients=0.7, sigma_obs=1, mean=2),
}


@pytest.mark.parametrize("damping", [0.85, 1])
def test_a_cycle_agrees_with_statsmodels(damping):
    y = np.random.default_rng(0).normal(size=60).cumsum()
    y[[3, 30, 31]] = np.nan
    peer = sm.tsa.UnobservedComponents(
        y, "llevel", cycle=True, stochastic_cycle=True, damped_cycle=True,
        use_exact_diffuse=True,
    )  # fmt: skip
    peer.ssm.initialization = start = Initialization(3)
    start.set(0, "diffuse")
    start.set((1, 3), "stationary" if damping < 1 else "diffuse")
    peer = peer.smooth([1.0, 0.09, 0.25, 2 * np.pi / 9.5, damping])
    model = Structural(Level(0.3) + Cycle(9.5, damping, 0.5), sigma_obs=1.0)
    fitted = sk.KalmanSmoother(model).fit(y)
    posterior = fitted.infer(y)
    assert posterior.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    assert_allclose(posterior.mean, peer.smoothed_state.T, atol=1e-7)
    future = fitted.forecast(y, 10).observations.interval(0.9)
    assert_allclose(future, peer.get_forecast(10).conf_int(alpha=0.1), atol=1e-6)


@pytest.mark.parametrize("period", [5, 12, 40])
def test_a_cycle_starts_near_its_period_under_a_trend(period):
    truth = Structural(Trend(0, 0.005) + Cycle(period, 0.95, 1.0), sigma_obs=1.0)
    y = truth.simulate(600, random_state=0).observations[0]
    starts = starting_values(Structural(Trend(0) + Cycle()), y)
    assert starts["cycle__period"] == pytest.approx(period, rel=0.25)


def test_an_arma_starts_near_the_truth_once_the_inputs_are_taken_out():
    truth = Structural(ARIMA((1, 1, 1), ar=0.7, ma=0.4, sigma=2.0))
    exog = np.random.default_rng(1).normal(size=(2000, 1))
    y = truth.simulate(2000, random_state=0).observations[0] + 50 * exog
    y[::50] = np.nan
    starts = starting_values(Structural(Regression("z") + ARIMA((1, 1, 1))), y, exog)
    found = np.hstack([starts[f"arima__{name}"] for name in ("ar", "ma", "sigma")])
    assert_allclose(found, [0.7, 0.4, 2.0], atol=0.1)


@pytest.mark.parametrize("y", [[1.0], [2.0] * 40, [1, np.nan] * 20, [0, 1, 3]])
def test_any_series_has_starts(y):
    model = Structural(Trend() + Cycle() + ARIMA((1, 1, 1), (0, 1, 1, 4)))
    starts = starting_values(model, np.array(y, dtype=float)[:, None])
    assert np.isfinite(np.hstack(list(starts.values()))).all()
    assert starts["arima__sigma"] > 0


@pytest.mark.parametrize(
    "part",
    [
        AutoRegressive(4, [0.9, -0.5, 0.1, 0.3], 2.0),
        ARIMA((2, 0, 1), (1, 0, 1, 5), [0.5, 0.3], 0.4, -0.8, 1.5, 2.0),
    ],
)
def test_stationary_starts_solve_the_lyapunov_equation(part):
    model = Structural(part, sigma_obs=1.0)
    matrix, _, cov = model._transition_matrices()
    expected = solve_discrete_lyapunov(matrix, cov)
    assert_allclose(gaussian_start(Process(model)).cov, expected, atol=1e-9)


def test_values_changed_in_place_take_effect():
    coefficients = np.array([0.5, 0.1])
    model = Structural(AutoRegressive(2, coefficients, 1.0), sigma_obs=1.0)
    stored = pickle.dumps(model)
    model._transition_matrices().matrix[:] = 9
    assert_array_equal(model._transition_matrices().matrix[0], [0.5, 0.1])
    assert pickle.dumps(model) == stored
    coefficients[0] = 0.2
    model.parts.sigma = 3.0
    matrix, _, cov = model._transition_matrices()
    assert (matrix[0, 0], cov[0, 0]) == (0.2, 9.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("estimator", "exact"),
    [
        (sk.ParticleFilter(n_particles=5000, random_state=0), sk.KalmanFilter),
        (
            sk.PresmoothedParticleFilter(n_particles=5000, random_state=0),
            sk.KalmanFilter,
        ),
        (sk.EnsembleKalmanFilter(n_particles=5000, random_state=0), sk.KalmanFilter),
        (sk.XMCFilter(learner="linear", n_steps=10, random_state=0), sk.KalmanFilter),
        (
            sk.ParticleSmoother(n_particles=5000, lag=9, random_state=0),
            sk.KalmanSmoother,
        ),
        (
            sk.XMCSmoother(learner="linear", n_steps=10, random_state=0),
            sk.KalmanSmoother,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_estimators_agree_with_the_kalman_methods(name, estimator, exact):
    model = MODELS[name]
    X = model.simulate(10, random_state=0).observations[0]
    expected = exact().fit(model).transform(X)
    assert_allclose(clone(estimator).fit(model).transform(X), expected, atol=0.15)


@pytest.mark.parametrize("name", MODELS)
def test_models_are_cloned_and_stored(name):
    model = MODELS[name]
    X = model.simulate(10, random_state=0).observations[0]
    fitted = sk.KalmanSmoother(model).fit(X)
    assert_array_equal(
        pickle.loads(pickle.dumps(fitted)).transform(X), fitted.transform(X)
    )
    assert clone(model) == model != clone(model).set_params(sigma_obs=3.0)

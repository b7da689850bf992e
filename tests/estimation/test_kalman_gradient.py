"""The gradient in the parameters, and the shortcuts that make it cheap."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from sksignal import Free, StateSpaceModel, estimate
from sksignal._algorithms.kalman.exact import log_densities
from sksignal._core.rows import Rows
from sksignal._estimation.kalman_likelihood import KalmanLikelihood
from sksignal._estimation.problem import Options, Problem
from sksignal.distributions import LinearNormal, Normal
from sksignal.models import (
    ARIMA,
    Cycle,
    DynamicFactor,
    Level,
    LinearGaussian,
    LocalLevel,
    Regression,
    Seasonal,
    Structural,
    Trend,
)


class WithInput(StateSpaceModel):
    """An AR(1) under noise, whose offset is some function of one input."""

    exog_names = ("u",)

    def __init__(self, effect, a, b, sigma):
        self.effect, self.a, self.b, self.sigma = effect, a, b, sigma

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return LinearNormal(x, 0.5, 0.3)

    def observation(self, x, step):
        offset = self.effect(self.a, self.b, step)
        return LinearNormal(x, 1.0, self.sigma**2, offset)


EFFECTS = {
    "affine": lambda a, b, step: a + b * step.exog[0],
    "curved input": lambda a, b, step: a * np.sin(step.t) + b * step.exog[0] ** 2,
    "branch on input": lambda a, b, step: a * step.t / 50 if step.exog[0] > 1 else b,
    "curved in both": lambda a, b, step: a * np.exp(-b * step.exog[0]),
    # At the start, b = 0.5, nothing shows that the input matters.
    "branch on parameter": lambda a, b, step: a * b + max(b - 1, 0) * step.exog[0],
}


def with_input(effect):
    return WithInput(effect, Free(1.0), Free(0.5), Free(1.0, 0))


def panel(n_columns, n_inputs, uneven=False):
    rng, series = np.random.default_rng(0), []
    for n in (40, 30):
        y = rng.normal(size=(n, n_columns)) + rng.normal(size=(n, 1))
        y[rng.random(y.shape) < 0.1] = np.nan
        exog = rng.uniform(0, 2, (n, n_inputs)) if n_inputs else None
        series.append(Rows(y, 0, rng.uniform(1, 3, n) if uneven else None, exog))
    return series


@pytest.mark.parametrize(
    ("model", "series"),
    [
        (LocalLevel(), panel(1, 0, uneven=True)),
        (Structural(Trend() + Seasonal(4) + Cycle()), panel(1, 0)),
        (Structural(ARIMA((3, 1, 2), (1, 0, 1, 4), constant=True)), panel(1, 0)),
        (Structural(Level() + Regression(["a"], None) + ARIMA((2, 0, 0))), panel(1, 1)),
        (DynamicFactor(2, order=2), panel(5, 0)),
        (DynamicFactor(1, error_order=1), panel(3, 0)),
        (LinearGaussian(), panel(2, 0)),
        (LinearGaussian(Free(0.5), 1, None, None, Free(1.0), Free(2.0)), panel(1, 0)),
        (
            LinearGaussian(
                Free(0.5), 1, initial_cov="stationary", transition_offset=Free(1.0)
            ),
            panel(1, 0),
        ),
        (with_input(EFFECTS["branch on input"]), panel(1, 1)),
    ],
)
def test_the_gradient_equals_differences_of_the_likelihood(model, series):
    problem = Problem(model, series, Options())
    k = len(problem.start)
    scales = np.full(k, 0.1)
    likelihood = KalmanLikelihood(problem, problem.start, scales, use_anchors=True)

    def plain(point):
        return log_densities(problem.process_at(point), problem.series).sum()

    point = np.random.default_rng(1).uniform(-0.1, 0.1, k)
    value, gradient = likelihood.with_gradient(point, scales)
    slopes = [(plain(point + h) - plain(point - h)) / 2e-5 for h in 1e-5 * np.eye(k)]
    assert_allclose([value, likelihood.terms(point).sum()], plain(point))
    assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "n_columns"),
    [(DynamicFactor(2), 20), (Structural(ARIMA((9, 0, 0))), 1)],
)
def test_many_parameters_are_moved_at_once(model, n_columns):
    built = []
    options = Options(on_evaluation=lambda: built.append(1))
    problem = Problem(model, panel(n_columns, 0), options)
    scales = np.full(len(problem.start), 0.1)
    likelihood = KalmanLikelihood(problem, problem.start, scales, use_anchors=True)
    built.clear()
    likelihood.with_gradient(problem.start, scales)
    assert len(built) == 2


def series_with_input(effect, n):
    """Return a frame, its steps, and the covariance of its state."""
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 2, n)
    steps = [Rows(np.empty((n, 0)), exog=u[:, None]).step(t) for t in range(n)]
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    paths = np.tril(0.5 ** np.abs(lags)) * np.sqrt(np.r_[1.0, np.full(n - 1, 0.3)])
    y = [effect(3.0, 2.0, step) for step in steps] + paths @ rng.normal(size=n)
    X = pd.DataFrame({"y": y + rng.normal(size=n), "u": u})
    return X, steps, paths @ paths.T


@pytest.mark.parametrize("name", EFFECTS)
def test_a_hand_written_law_has_the_dense_maximum(name):
    effect = EFFECTS[name]
    X, steps, state_cov = series_with_input(effect, 60)

    def cost(values):
        a, b, sigma = values
        errors = X["y"].to_numpy() - [effect(a, b, step) for step in steps]
        cov = state_cov + sigma**2 * np.eye(len(X))
        squares = errors @ np.linalg.solve(cov, errors)
        return (np.linalg.slogdet(2 * np.pi * cov)[1] + squares) / 2

    best = minimize(cost, [3.0, 2.0, 1.0])
    result = estimate(with_input(effect), X)
    assert result.converged
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(result.parameters, best.x, rtol=1e-3)


def test_a_linear_effect_is_not_evaluated_at_every_row_of_the_search():
    calls = []

    def effect(a, b, step):
        calls.append(1)
        return a + b * step.exog[0]

    X, *_ = series_with_input(EFFECTS["affine"], 300)
    estimate(with_input(effect), X)
    # A single gradient by differences would take four passes.
    assert len(calls) < 12 * len(X)

"""The backward pass against differences of the likelihood."""

import numpy as np
import pytest
from scipy.stats import nbinom
from statsmodels.tools.numdiff import approx_hess3

from sksignal import ExplicitScoreFilter, Free, ImplicitScoreFilter, families
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import EXPLICIT, IMPLICIT, Rule
from sksignal._core.rows import Rows
from sksignal._estimation.parameters import ParameterMap
from sksignal._estimation.score import _log_likelihood
from sksignal.families._protocol import traits
from sksignal.models import LatentAR


@pytest.mark.parametrize("kind", [EXPLICIT, IMPLICIT])
@pytest.mark.parametrize("initial_state", [None, Free(0.4)])
@pytest.mark.parametrize(
    ("family", "shape"),
    [
        (families.TVolatility, 6.0),
        (families.TCorrelation, 6.0),
        (families.NegativeBinomial, 4.0),
        (families.Weibull, 1.2),
        (families.LogNormal, 0.3),
    ],
)
def test_the_gradient_is_that_of_the_likelihood(family, shape, initial_state, kind):
    rng = np.random.default_rng(0)
    paths = (
        LatentAR(family(shape), 0.2, 0.9, 0.2).simulate(50, 2, 0).observations.copy()
    )
    paths[:, 9, 0] = np.nan
    series = [Rows(y, exog=rng.normal(size=(50, 3))) for y in paths]
    recursion = Recursion(
        family(Free(shape)),
        Rule(kind),
        learning_rate=Free(0.2),
        persistence=Free(0.8),
        mean=Free(0.1),
        initial_state=initial_state,
        leverage=Free(0.1) if traits(family(shape)).is_volatility else 0,
        exog_names=("a", "b", "c"),
        exog_coefficients=[Free(0.1), 0.05, Free(-0.1)],
        exog_mean=np.array([0.5, 0.0, -0.5]),
    )
    parameters = ParameterMap(recursion, paths[0])
    f = _log_likelihood(parameters, series)
    point = 0.1 * rng.normal(size=len(parameters))
    moves = 1e-5 * np.eye(len(point))
    expected = [(f(point + move) - f(point - move)) / 2e-5 for move in moves]
    total = f(point)
    value, slopes = f.with_gradient(point, np.full(len(point), 0.01))
    assert value == pytest.approx(total)
    assert slopes == pytest.approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("kind", [ExplicitScoreFilter, ImplicitScoreFilter])
def test_standardised_returns_give_the_same_fit(kind):
    # Their log variance, from which the mean starts, is zero but for rounding.
    model = LatentAR(families.TVolatility(6.0), 1.0, 0.95, 0.3)
    y = model.simulate(1000, random_state=0).observations[0]
    size = np.sqrt(np.mean(y**2)) * (1 + 1e-15)
    raw, scaled = (kind(family="t_volatility").fit(one) for one in (y, y / size))
    assert scaled.mean_ + 2 * np.log(size) == pytest.approx(raw.mean_, abs=1e-3)
    assert scaled.estimation_.standard_errors.to_numpy() == pytest.approx(
        raw.estimation_.standard_errors.to_numpy(), rel=0.01
    )


def test_a_log_normal_fit_is_the_gaussian_fit_of_the_logarithms():
    model = LatentAR(families.LogNormal(0.05), 1.0, 0.95, 0.015)
    y = model.simulate(500, random_state=0).observations[0]
    own = ImplicitScoreFilter(family="log_normal").fit(y).estimation_
    of_logs = ImplicitScoreFilter(family="gaussian_location").fit(np.log(y)).estimation_
    assert own.log_likelihood + np.log(y).sum() == pytest.approx(
        of_logs.log_likelihood, abs=1e-3
    )
    names = ["learning_rate", "persistence", "mean", "family__scale"]
    assert own.standard_errors[names].to_numpy() == pytest.approx(
        of_logs.standard_errors[names].to_numpy(), rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "name"),
    [(families.Weibull(2.0), "weibull"), (families.TVolatility(6.0), "t_volatility")],
)
def test_standard_errors_equal_those_from_values_alone(truth, name, monkeypatch):
    y = LatentAR(truth, 1.0, 0.95, 0.2).simulate(500, random_state=0).observations[0]
    by_gradients = ImplicitScoreFilter(family=name).fit(y).estimation_
    monkeypatch.setattr("sksignal._estimation.score.has_gradient", lambda _: False)
    by_values = ImplicitScoreFilter(family=name).fit(y).estimation_
    assert by_gradients.standard_errors.to_numpy() == pytest.approx(
        by_values.standard_errors.to_numpy(), rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("level", [5e3, 2e6])
def test_standard_errors_stand_a_density_whose_large_terms_cancel(level, seed):
    truth = LatentAR(families.NegativeBinomial(25.0), np.log(level), 0.95, 0.05)
    y = truth.simulate(600, random_state=seed).observations[0, :, 0]
    found = ExplicitScoreFilter(family="negative_binomial").fit(y).estimation_

    def cost(z):
        rate, persistence, mean, shape = found.parameters + z * found.standard_errors
        predicted = [mean]
        for count in y[:-1]:
            expected = np.exp(predicted[-1])
            score = shape * (count - expected) / (shape + expected)
            predicted.append(mean + persistence * (predicted[-1] + rate * score - mean))
        return -nbinom.logpmf(y, shape, shape / (shape + np.exp(predicted))).sum()

    # In units of the reported errors, the true ones should be 1.
    hessian = approx_hess3(np.zeros(4), cost, epsilon=0.02)
    assert np.sqrt(np.linalg.inv(hessian).diagonal()) == pytest.approx(1, abs=0.02)

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import Free, KalmanSmoother, estimate
from sksignal.models import DynamicFactor, LinearGaussian

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

LOADINGS = np.array([[1.0, 0], [0.5, 1.2], [-0.8, 0.6], [0.9, -0.7], [0.3, 1], [1, 1]])
LAGS = np.array([[[0.6, 0.2], [-0.1, 0.4]], [[0.1, -0.15], [0.05, 0.2]]])
SIGMA = np.linspace(0.5, 1.0, 6)
ERRORS = np.column_stack([np.linspace(-0.4, 0.6, 6), np.linspace(0.2, -0.1, 6)])
MEAN = np.arange(6.0)


def truth(n_factors=2, order=1, error_order=0):
    return DynamicFactor(
        n_factors,
        order,
        error_order,
        loadings=LOADINGS[:, :n_factors],
        coefficients=LAGS[:order, :n_factors, :n_factors] if order else None,
        sigma_obs=SIGMA,
        error_coefficients=ERRORS[:, :error_order] if error_order else None,
        mean=MEAN,
    )


def draw(model, n_rows=120):
    X = model.simulate(n_rows, random_state=0).observations[0]
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    X[30] = X[:20, 3] = np.nan
    return X


def peer_of(X, n_factors, order, error_order=0):
    return sm.tsa.DynamicFactor(
        X, k_factors=n_factors, factor_order=order, error_order=error_order
    )


@pytest.mark.parametrize("orders", [(1, 1, 0), (2, 2, 0), (1, 2, 1), (2, 1, 2)])
def test_likelihood_factors_and_forecasts_agree_with_statsmodels(orders):
    model = truth(*orders)
    X = draw(model)
    values = [model.loadings, SIGMA**2, np.hstack(list(model.coefficients))]
    values.append(ERRORS[:, : model.error_order])
    peer = peer_of(X - MEAN, *orders).smooth(
        np.concatenate([v.ravel() for v in values])
    )
    fitted = KalmanSmoother(model).fit(X)
    posterior = fitted.infer(X)
    assert posterior.log_likelihood == pytest.approx(peer.llf, abs=1e-7)
    k = model.n_factors
    assert_allclose(posterior.mean.iloc[:, :k], peer.smoothed_state[:k].T, atol=1e-7)
    future = fitted.forecast(X, 4).observations.mean
    assert_allclose(future, peer.forecast(4) + MEAN, atol=1e-7)


def test_static_factors_give_independent_rows():
    model = truth(order=0)
    X = model.simulate(20, random_state=0).observations[0]
    law = stats.multivariate_normal(MEAN, LOADINGS @ LOADINGS.T + np.diag(SIGMA**2))
    assert estimate(model, X).log_likelihood == pytest.approx(law.logpdf(X).sum())


def test_states_and_common_parts_are_named():
    model = truth(2, 2, 1)
    X = pd.DataFrame(draw(model, 40), columns=list("abcdef"))
    fitted = KalmanSmoother(model).fit(X)
    states = fitted.infer(X).mean
    assert list(states)[:5] == ["factor", "factor2", "factor_1", "factor2_1", "a_error"]
    common = fitted.infer(X, of="components").mean
    assert_allclose(common, states.iloc[:, :2] @ LOADINGS.T, atol=1e-10)


@pytest.mark.slow
def test_estimates_are_identified_and_free_of_units():
    X = draw(truth(), 1000)  # Standard errors of a rotation need a long series.
    result = estimate(DynamicFactor(2), X)
    found = result.model
    assert result.converged
    assert found.loadings[0, 1] == 0
    assert (found.loadings.diagonal() > 0).all()
    free = np.tri(6, 2, dtype=bool)
    errors = result.standard_errors.filter(like="loadings")
    assert (np.abs(found.loadings - LOADINGS)[free] < 3 * errors).all()
    units = np.array([1e6, 1e-5, 1, 30, -1, 1e3])
    scaled = estimate(DynamicFactor(2), (X + 100) * units).model
    assert_allclose(scaled.loadings / units[:, None], found.loadings, atol=1e-3)
    assert_allclose(scaled.mean / units - 100, found.mean, atol=1e-3)
    assert_allclose(scaled.coefficients, found.coefficients, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimate")
def test_default_starts_reach_the_higher_of_two_peaks_on_macroeconomic_data():
    table = sm.datasets.macrodata.load_pandas().data
    logs = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi", "m1"]
    levels = np.log(table[logs]).join(table[["tbilrate", "unemp", "realint"]])
    X = stats.zscore(levels.diff().to_numpy()[2:], ddof=1)
    peak = peer_of(X, 2, 1).fit(disp=0, maxiter=1000).llf
    noise = Free(np.ones(10), 0)
    by_hand = LinearGaussian(None, None, np.eye(2), noise, initial_cov="stationary")
    for model in (DynamicFactor(2, mean=0.0), by_hand):
        assert estimate(model, X).log_likelihood > peak - 0.01


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DynamicFactor(0), "n_factors must be"),
        (DynamicFactor(7), "only 6 columns"),
        (DynamicFactor(order=1.5), "order must be"),
        (DynamicFactor(2, loadings=np.ones((5, 2))), r"shape \(6, 2\)"),
        (DynamicFactor(2, loadings=LOADINGS.T), "loadings must have shape"),
        (DynamicFactor(sigma_obs=[1, 2]), "sigma_obs must have shape"),
        (DynamicFactor(coefficients=1.0), "must be stationary"),
        (DynamicFactor(1, 1, 1, error_coefficients=np.ones(6)), "must be stationary"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        estimate(model, draw(truth()))


@pytest.mark.parametrize("cell", [np.nan, 3.0])
def test_a_column_without_variation_is_named(cell):
    X = draw(truth())
    X[:, 2] = cell
    with pytest.raises(ValueError, match=r"\b2\b"):
        estimate(DynamicFactor(), X)

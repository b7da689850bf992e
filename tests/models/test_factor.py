import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sksignal import KalmanSmoother
from sksignal.models import DynamicFactor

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

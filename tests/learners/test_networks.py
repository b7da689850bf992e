import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksignal.learners import MixtureNetwork
from sksignal.learners._mixture import mixture_loss
from sksignal.learners._perceptron import DenseNetwork, squared_error


@pytest.mark.parametrize(
    ("loss", "n_outputs"), [(squared_error, 2), (mixture_loss, 15)]
)
def test_gradients_equal_finite_differences(loss, n_outputs):
    rng = np.random.default_rng(0)
    net, X, y = (
        DenseNetwork([3, 5, 4, n_outputs], rng),
        rng.normal(size=(7, 3)),
        rng.normal(size=(7, 2)),
    )
    net.weights = weights = 0.5 * rng.normal(size=len(net.weights))
    gradient = net.gradient(X, y, loss)

    def at(shifted):
        net.weights = shifted
        return loss(net(X), y)[0]

    slopes = [
        (at(weights + h) - at(weights - h)) / 2e-6 for h in 1e-6 * np.eye(len(weights))
    ]
    assert_allclose(gradient, slopes, atol=1e-6)


@pytest.mark.slow
def test_the_mixture_learns_two_modes_with_heavy_tails():
    rng = np.random.default_rng(0)
    X = rng.uniform(3, 6, (30_000, 1))
    y = 1e6 * (X * rng.choice([-1, 1], X.shape) + 0.5 * rng.standard_t(2, X.shape))
    fitted = MixtureNetwork(hidden=(24, 24), random_state=0).fit(X, y)
    exact = np.log(sum(stats.t.pdf(y, 2, 1e6 * s * X, 5e5) for s in (-1, 1)) / 2)
    assert fitted.logpdf(X, y).mean() == pytest.approx(exact.mean(), abs=0.03)
    assert stats.ks_2samp(fitted.sample(rng, X).ravel(), y.ravel()).statistic < 0.025

"""The laws that a chain proposes from, against posteriors that are known."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from sksignal._estimation.posterior.diagnostics import effective_size
from sksignal._estimation.posterior.metropolis import run_chain
from sksignal._estimation.posterior.proposals import Shape, StudentLaw, TiltedLaw

SKEWED = stats.loggamma(2.0)
GRID = np.linspace(-40, 40, 8001)[:, None]


def tilted_towards(log_density):
    base = StudentLaw(Shape(np.array([0.5]), np.array([[2.0]])))
    points = base.sample(np.random.default_rng(0), 100)
    excess = log_density(points[:, 0]) - base.log_density(points)
    level = np.quantile(excess, 0.8, method="nearest")
    return base, TiltedLaw(base, points, log_density(points[:, 0]), level)


# Smooth bumps cannot follow a cliff, but its impossible points must do no harm.
@pytest.mark.parametrize(("target", "gain"), [(SKEWED, 2), (stats.uniform(-1, 3), 1)])
def test_a_tilted_law_draws_from_its_own_density_and_nears_the_target(target, gain):
    base, tilted = tilted_towards(target.logpdf)
    chances = softmax(tilted.log_density(GRID))
    draws = tilted.sample(np.random.default_rng(1), 4000)[:, 0]
    test = stats.kstest(draws, lambda x: np.interp(x, GRID[:, 0], chances.cumsum()))
    assert test.pvalue > 0.001
    wanted = softmax(target.logpdf(GRID[:, 0]))
    before = np.abs(softmax(base.log_density(GRID)) - wanted).sum()
    assert np.abs(chances - wanted).sum() < before / gain


@pytest.mark.slow
def test_a_chain_is_exact_under_noise_that_varies_with_the_point():
    def log_density(point, seed):
        noise = 0.8 if point[0] > 0.4 else 0.1
        # The exponential of this error has the mean 1.
        error = np.random.default_rng(seed).normal(-(noise**2) / 2, noise)
        return (2 * point - np.exp(point)).sum() + error

    chain = run_chain(log_density, Shape(np.zeros(2), np.eye(2)), 300, 8000, seed=0)
    for draws in chain.points.T:
        size = effective_size(draws[None])
        assert size > 1500
        error = SKEWED.std() / np.sqrt(size)
        assert draws.mean() == pytest.approx(SKEWED.mean(), abs=4 * error)
        assert draws.std() == pytest.approx(SKEWED.std(), abs=4 * error)

"""The optimiser on a Gaussian sample, whose maximum and curvature are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sksignal._estimation.maximum import Maximum
from sksignal._estimation.monte_carlo import with_monte_carlo_error
from sksignal._estimation.objective import LogLikelihood
from sksignal._estimation.optimise import maximise
from sksignal._estimation.surfaces import Simulated, Smooth, WithJumps

SURFACES = [Smooth(), Simulated(), WithJumps(n_starts=2)]
every_surface = pytest.mark.parametrize(
    "surface", SURFACES, ids=lambda s: type(s).__name__
)
Y = np.random.default_rng(0).normal(3, 2, 2000)
#: The mean, and the logarithm of the standard deviation.
BOUNDED = np.array([False, True])


def gaussian(y, mean, std):
    return -np.log(std) - 0.5 * ((y - mean) / std) ** 2


def check(found, y, distance, rtol):
    errors = np.array([y.std(), 0.5**0.5]) / np.sqrt(len(y))
    assert found.converged
    assert_allclose(
        (found.point - [y.mean(), np.log(y.std())]) / errors, 0, atol=distance
    )
    assert_allclose(np.sqrt(found.cov.diagonal()), errors, rtol=rtol)


@pytest.mark.parametrize(
    ("surface", "distance", "rtol"),
    # The outer product equals the Hessian only up to the sample's kurtosis.
    [(SURFACES[0], 1e-4, 1e-4), (SURFACES[1], 0.05, 0.01), (SURFACES[2], 0.01, 0.1)],
)
def test_the_maximum_and_its_errors(surface, distance, rtol):
    f = LogLikelihood(lambda u: gaussian(Y, u[0], np.exp(u[1])))
    check(maximise(f, BOUNDED, surface), Y, distance, rtol)


@settings(max_examples=15)
@given(st.floats(-50, 50), st.floats(-4, 4))
def test_a_smooth_maximum_is_found_from_afar(shift, log_unit):
    y = (Y[:100] + shift) * np.exp(log_unit)
    f = LogLikelihood(lambda u: gaussian(y, u[0], np.exp(u[1])))
    check(maximise(f, BOUNDED, Smooth()), y, 0.02, 0.01)


def test_an_exact_gradient_saves_evaluations():
    points = []

    def terms(u):
        points.append(u)
        return gaussian(Y, u[0], np.exp(u[1]))

    def gradient(u, scales):
        z = (Y - u[0]) / np.exp(u[1])
        return terms(u).sum(), np.array([z.sum() / np.exp(u[1]), (z**2 - 1).sum()])

    maximise(LogLikelihood(terms), BOUNDED, Smooth())
    by_differences = len(points)
    points.clear()
    check(maximise(LogLikelihood(terms, gradient), BOUNDED, Smooth()), Y, 1e-4, 1e-4)
    assert len(points) < by_differences / 2


@every_surface
def test_a_maximum_on_a_bound(surface):
    f = LogLikelihood(lambda u: gaussian(Y, u[0], 3 + np.exp(u[1])))
    found = maximise(f, BOUNDED, surface)
    assert found.on_bound.tolist() == [False, True]
    assert found.point[0] == pytest.approx(Y.mean(), abs=0.01)


@every_surface
def test_a_parameter_without_effect_is_not_identified(surface):
    f = LogLikelihood(lambda u: gaussian(Y, u[0], 2.0))
    found = maximise(f, np.zeros(2, dtype=bool), surface)
    assert found.unidentified.tolist() == [False, True]


def test_a_higher_peak_is_found_beyond_a_jump():
    def terms(u):
        return gaussian(Y, u[0], np.exp(u[1])) + 2.0 * (u[1] > 1.5)

    assert maximise(LogLikelihood(terms), BOUNDED, WithJumps()).point[1] > 1.5


def test_a_seed_that_fails_leaves_the_monte_carlo_error_unknown():
    def terms(replication, point):
        return np.array([-np.inf]) if replication == 2 else replication * point

    found = Maximum.without_search(np.zeros(1), 0.0)._replace(cov=np.eye(1))
    found = with_monte_carlo_error(found, terms)
    assert np.isnan(found.monte_carlo_cov).all()
    assert found.monte_carlo_std == np.inf

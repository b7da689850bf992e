import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from sksignal._utils.derivatives import gradient_and_hessian


@given(st.integers(0, 4), st.integers(1, 4), st.booleans(), st.integers(0, 1000))
def test_a_quadratic_is_differentiated_exactly(k, dim, four_corners, seed):
    rng = np.random.default_rng(seed)
    matrix, steps = rng.normal(size=(dim, dim)), rng.normal(size=(k, dim))
    points = rng.normal(size=(3, dim))
    gradient, hessian = gradient_and_hessian(
        lambda x: ((x @ matrix) * x).sum(axis=-1),
        points,
        steps,
        four_corners=four_corners,
    )
    exact = matrix + matrix.T
    assert_allclose(gradient, points @ exact @ steps.T, atol=1e-10)
    assert_allclose(hessian, [steps @ exact @ steps.T] * 3, atol=1e-10)


@pytest.mark.parametrize("four_corners", [False, True])
def test_rosenbrock_s_function(four_corners):
    point, h = np.array([0.3, -1.2, 0.8]), 1e-4
    gradient, hessian = gradient_and_hessian(
        lambda x: rosen(x.T), point, h * np.eye(3), four_corners=four_corners
    )
    assert_allclose(gradient / h, rosen_der(point), rtol=1e-6)
    assert_allclose(hessian / h**2, rosen_hess(point), atol=1e-3)


def test_four_corners_leave_an_unseen_direction_flat():
    hessian = gradient_and_hessian(
        lambda x: np.log1p(x.sum(axis=1) ** 2),
        np.zeros(2),
        np.eye(2),
        four_corners=True,
    )[1]
    assert_allclose(hessian, np.full((2, 2), 2 * np.log(2)))

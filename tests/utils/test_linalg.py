import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sksignal._utils.linalg import cholesky_into, covariance_root


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 20]))
def test_every_route_gives_lapack_s_factor_in_any_units(seed, dim):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(3, dim, dim + 5))
    covs = draws @ draws.swapaxes(1, 2)
    expected = np.linalg.cholesky(covs)
    units = 10.0 ** rng.integers(-30, 30, size=(dim, 1))
    covs = covs * units * units.T
    assert_allclose(covariance_root(covs) / units, expected, atol=1e-10)
    assert_allclose(covariance_root(covs[0]) / units, expected[0], atol=1e-10)
    cholesky_into(covs[0], covs[0])
    assert_allclose(np.tril(covs[0]) / units, expected[0], atol=1e-10)


def test_a_direction_without_variance_gets_a_zero_column():
    root = np.array([[0.3, 0, 0, 0], [0.7, 0, 0, 0], [0, 0, 0, 0], [0.1, 0, 0, 2.0]])
    cov = root @ root.T
    assert_allclose(covariance_root(cov), root)
    assert_allclose(covariance_root(np.stack([cov, 4 * cov])), [root, 2 * root])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_variance_that_is_not_finite_does_not_pass_for_zero(value):
    with np.errstate(invalid="ignore"):
        assert np.isnan(covariance_root(np.full((1, 1), value))).all()
        assert np.isnan(covariance_root(np.full((2, 1, 1), value))).all()

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sksignal import Free, KalmanFilter, estimate
from sksignal.datasets import load_nile
from sksignal.models import IntegratedRandomWalk, LinearGaussian, LocalLevel


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_nile(unit):
    result = estimate(LocalLevel(), load_nile() * unit)
    assert_allclose((result.parameters / unit) ** 2, [1469.1, 15099], rtol=1e-4)
    assert result.log_likelihood + 99 * np.log(unit) == pytest.approx(
        -633.4646, abs=1e-4
    )
    assert result.converged


def test_nile_trend_has_the_paper_s_estimates():
    assert_allclose(
        estimate(IntegratedRandomWalk(), load_nile()).parameters,
        [1.276, 137.741],
        rtol=2e-3,
    )


@pytest.mark.filterwarnings("ignore")
def test_standard_errors_equal_statsmodels():
    y = load_nile().to_numpy() / 100
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    expected = peer.fit(
        [1.5, 0.15], method="nm", disp=0, cov_type="approx", xtol=1e-8, maxiter=500
    )
    result = estimate(LinearGaussian(1, 1), y)
    assert_allclose(result.parameters, expected.params[::-1], rtol=1e-3)
    assert_allclose(result.standard_errors, expected.bse[::-1], rtol=1e-2)


def test_estimates_ignore_leading_gaps():
    model, y = (
        LinearGaussian(Free(0.9), 1, observation_offset=900),
        load_nile().to_numpy(),
    )
    assert_allclose(
        estimate(model, np.r_[[np.nan] * 9, y]).parameters,
        estimate(model, y).parameters,
        rtol=1e-4,
    )


def test_an_observed_autoregression_gives_least_squares():
    T = np.array([[0.6, 0.2], [0, 0.5]])
    y = (
        LinearGaussian(T, 1, [[1, 0.5], [0.5, 2]], 0, initial_cov="stationary")
        .simulate(200, 1, 0)
        .observations[0]
    )
    result = estimate(LinearGaussian(None, 1, None, 0), y)
    slopes = np.linalg.lstsq(y[:-1], y[1:])[0]
    errors = y[1:] - y[:-1] @ slopes
    assert_allclose(result.model.transition_matrix, slopes.T, atol=1e-4)
    assert_allclose(result.model.transition_cov, errors.T @ errors / 199, atol=1e-4)

    entries = LinearGaussian([[Free(0.1), 0], [0, 0.5]], 1, [[Free(1), 0], [0, 2]], 0)
    result = estimate(entries, y)
    assert list(result.parameters.index) == [
        "transition_matrix[0, 0]",
        "transition_cov[0, 0]",
    ]
    assert result.parameters.iloc[0] == pytest.approx(
        y[1:, 0] @ y[:-1, 0] / (y[:-1, 0] @ y[:-1, 0]), abs=1e-4
    )


def test_a_mean_far_from_its_start_is_found():
    y = 1e9 + 1e6 * np.random.default_rng(0).normal(size=100)
    result = estimate(
        LinearGaussian(0, 0, 0, 1e12, 0, 0, observation_offset=Free(0.0)), y
    )
    assert result.parameters.iloc[0] == pytest.approx(y.mean(), rel=1e-7)
    assert result.standard_errors.iloc[0] == pytest.approx(1e5, rel=1e-3)


def test_each_column_gets_its_own_level():
    y = load_nile().to_numpy()
    model = KalmanFilter().fit(np.column_stack([y, y / 10])).model_
    assert_allclose(model.sigma_obs, [122.876, 12.2876], rtol=1e-4)


def test_an_estimate_on_its_bound_is_said_to_be():
    with pytest.warns(UserWarning, match="sigma_state is on its bound"):
        result = estimate(LocalLevel(Free(5, high=10)), load_nile())
    assert result.model.sigma_state == pytest.approx(10, abs=1e-3)
    assert "on its bound" in result.summary()


def test_parameters_that_the_data_cannot_tell_apart_are_said_to_be():
    with pytest.warns(UserWarning, match="not identified"):
        estimate(LinearGaussian(0, 1, initial_cov="stationary"), load_nile() - 900)


def test_too_few_rows():
    with pytest.raises(ValueError, match="Too few rows"):
        estimate(LocalLevel(), [1.0, 2.0])

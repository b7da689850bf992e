"""Each way in which structure saves time, against the textbook's filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from sksignal import KalmanFilter, KalmanSmoother
from sksignal._algorithms.kalman import filtering
from sksignal._algorithms.kalman.smoothing import kalman_smoother
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start
from sksignal.models import Level, LinearGaussian, Seasonal, Structural
from tests.oracles import Dense, random_linear_model


def textbook(model, y):
    """Return the filtered means and deviations, and the log-likelihood."""
    T, Q = model.transition_matrix, model.transition_cov
    x, P, means, stds, total = model.initial_mean, model.initial_cov, [], [], 0.0
    for t, row in enumerate(y):
        if t:
            x, P = T @ x + model.transition_offset, T @ P @ T.T + Q
        if (seen := ~np.isnan(row)).any():
            Z = model.observation_matrix[seen]
            F = Z @ P @ Z.T + model.observation_cov[np.ix_(seen, seen)]
            error = (row - model.observation_offset)[seen] - Z @ x
            total += multivariate_normal.logpdf(error, cov=F)
            K = np.linalg.solve(F, Z @ P).T
            x, P = x + K @ error, P - K @ F @ K.T
            P = (P + P.T) / 2
        means.append(x)
        stds.append(P.diagonal() ** 0.5)
    return np.array(means), np.array(stds), total


def check(model, y):
    means, stds, total = textbook(model, y)
    fitted = KalmanFilter().fit(model)
    posterior = fitted.infer(y)
    assert_allclose(fitted.transform(y), means, atol=1e-9)
    assert_allclose(posterior.std, stds, atol=1e-9)
    assert posterior.log_likelihood == pytest.approx(total, abs=1e-7)


@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 2), (9, 3), (2, 12)])
def test_a_steady_state_ends_at_a_gap_and_returns(m, p):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(700, p))
    y[200:203], y[400:550, 0] = np.nan, np.nan
    check(random_linear_model(rng, 1, m, p), y)


def test_sharp_cells_of_a_long_series_keep_their_digits():
    rng = np.random.default_rng(1)
    model = random_linear_model(rng, 1, 2, 2, observation_cov=np.diag([1e-4, 1]))
    y = rng.normal(size=(600, 2))
    y[rng.random(600) < 0.9, 0] = np.nan
    check(model, y)


def test_a_sparse_transition_with_lags():
    rng = np.random.default_rng(2)
    T = block_diag([[1, 1], [0, 1]], np.eye(11, k=-1), [[0.6, 0.5], [-0.5, 0.6]])
    T[2, 2:13] = -1
    noise = np.diag((rng.random(15) < 0.4) * 0.1)
    model = random_linear_model(
        rng, 1, 15, 2, transition_matrix=T, transition_cov=noise
    )
    check(model, rng.normal(size=(60, 2)))


def test_independent_blocks_in_any_order():
    rng = np.random.default_rng(3)
    parts = [random_linear_model(rng, 1, 3, 1).get_params() for _ in range(10)]
    states, columns = rng.permutation(30), rng.permutation(10)

    def joined(name):
        arrays = [part[name] for part in parts]
        whole = block_diag(*arrays) if arrays[0].ndim == 2 else np.concatenate(arrays)
        orders = [states if size == 30 else columns for size in whole.shape]
        return whole[np.ix_(*orders)]

    names = [name for name, value in parts[0].items() if np.ndim(value)]
    model = LinearGaussian(**{name: joined(name) for name in names})
    y = np.where(rng.random((8, 10)) < 0.2, np.nan, rng.normal(size=(8, 10)))
    check(model, y)
    smoothed = KalmanSmoother().fit(model).transform(y)
    assert_allclose(smoothed, Dense(model, 8).smoothed(y)[0], atol=1e-9)


@pytest.mark.filterwarnings("ignore:The estimate at row 0 comes before")
@pytest.mark.parametrize("n_empty", [3, 50, 3000])
def test_a_diffuse_state_stays_flat_as_it_decays_through_a_leading_gap(n_empty):
    model = LinearGaussian([[0.5, 0.3], [0, 0.9]], [[1, 1]], np.eye(2), 1.0)
    y = np.random.default_rng(4).normal(size=20)
    late = np.r_[np.full(n_empty, np.nan), y]
    for estimator in (KalmanFilter, KalmanSmoother):
        expected, found = (estimator().fit(model).infer(v) for v in (y, late))
        assert_allclose(found.mean[-19:], expected.mean[1:], atol=1e-7)
        assert_allclose(found.std[-19:], expected.std[1:], rtol=1e-7)


def test_a_long_pass_returns_to_python_so_that_it_can_be_interrupted(monkeypatch):
    rows_taken, run = [], filtering.run_rows

    def interrupted(system, cells, *arguments):
        rows_taken.append(len(cells.values))
        if len(rows_taken) == 8:
            raise KeyboardInterrupt  # As Python would, now that it has control.
        run(system, cells, *arguments)

    monkeypatch.setattr(filtering, "run_rows", interrupted)
    model = Structural(Level(0.1) + Seasonal(200, 0.1), sigma_obs=1.0)
    with pytest.raises(KeyboardInterrupt):
        KalmanFilter().fit(model).transform(np.zeros(100_000))
    assert sum(rows_taken) < 20_000


def test_a_long_smoother_forgets_its_diffuse_start():
    y = np.random.default_rng(5).normal(size=(2500, 1, 1))
    process = Process(LinearGaussian(1, 1, 1, 1))
    system, start = System.of(process, Rows(y[..., 0])), gaussian_start(process)
    found = kalman_smoother(system, State.initial(start), y, 0, spread=False)
    # After the first row the level is N(y[0], 1), and that row's density is a constant.
    one = np.ones((1, 1))
    later = LinearGaussian(one, one, one, one, y[0, 0], 2 * one, [0.0], [0.0])
    means, _, total = textbook(later, y[1:, 0])
    assert found.log_likelihood[0] == pytest.approx(total - np.log(2 * np.pi) / 2)
    assert found.moments.means[-1, 0, 0] == pytest.approx(means[-1, 0])

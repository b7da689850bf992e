"""The Kalman filter beside statsmodels, and its cost at scale."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from examples.benchmarks.measure import fastest, side_by_side, timed
from sksignal import KalmanFilter
from sksignal._algorithms.kalman.system import System
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import gaussian_start
from sksignal.models import LinearGaussian, Seasonal, Structural, Trend
from tests.oracles import model_b, random_linear_model

NILE = """
from sksignal import KalmanFilter
from sksignal.datasets import load_nile
KalmanFilter().fit_transform(load_nile())
"""


def statsmodels_filter(model, y):
    """Return a call that asks statsmodels for the filtered means, and nothing else."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as Peer

    process = Process(model)
    system = System.of(process, Rows(y))
    (T,), _, (Q,) = system.transition
    (Z,), _, (H,) = system.observation
    noisy = Q.any(axis=0)
    peer = Peer(len(Z), len(T), k_posdef=noisy.sum())
    peer.bind(y.copy())
    peer["design"], peer["obs_cov"], peer["transition"] = Z, H, T
    peer["selection"], peer["state_cov"] = np.eye(len(T))[:, noisy], Q[noisy][:, noisy]
    if process.diffuse.all():
        peer.initialize_diffuse()
    else:
        peer.initialize_known(*gaussian_start(process)[:2])
    peer.set_conserve_memory(memory_conserve=True)
    peer.set_conserve_memory(memory_no_filtered_mean=False)
    return lambda: peer.filter().filtered_state.T


def speed(quick):
    """Filtered means beside statsmodels, with 5% of the cells missing and with none."""
    rng = np.random.default_rng(0)

    def dense(m, p, **changes):
        offsets = {"transition_offset": 0, "observation_offset": 0}
        return random_linear_model(rng, 1, m, p, **offsets, **changes)

    seasonal = Structural(Trend(0.1, 0.01) + Seasonal(49, 0.05), sigma_obs=1.0)
    for name, model, n, p in [
        ("1 state, 1 column", dense(1, 1), 100_000, 1),
        ("4 states, 2 columns", dense(4, 2), 100_000, 2),
        ("20 states, 10 columns", dense(20, 10), 20_000, 10),
        (
            "3 states, 100 columns",
            dense(3, 100, observation_cov=np.eye(100)),
            2_000,
            100,
        ),
        ("the same with correlated noise", dense(3, 100), 2_000, 100),
        ("a trend and a season, 50 states", seasonal, 20_000, 1),
    ]:
        n = 400 if quick else n
        for missing in (0.05, 0.0):
            y = np.where(rng.random((n, p)) < missing, np.nan, rng.normal(size=(n, p)))
            ours, peer = KalmanFilter().fit(model), statsmodels_filter(model, y)
            np.testing.assert_allclose(ours.transform(y)[-1], peer()[-1], atol=1e-4)
            mine, theirs = side_by_side(partial(ours.transform, y), peer)
            fitting = fastest(KalmanFilter().fit, model)
            yield (
                f"{name}, {missing:.0%} missing: fit {1e3 * fitting:.1f} ms, then "
                f"{1e9 * mine / n:.0f} ns a row, {theirs / mine:.1f} times as fast as "
                "statsmodels"
            )


def many_series(quick):
    """Filtered means of a thousand series of two states, beside simdkalman."""
    import simdkalman

    n_series, n = (20, 50) if quick else (1000, 1000)
    T, Q, Z = [[1.0, 1], [0, 1]], np.diag([0.1, 0.01]), [[1.0, 0]]
    ours = KalmanFilter().fit(LinearGaussian(T, Z, Q, 1.0, [0, 0], np.eye(2)))
    peer = simdkalman.KalmanFilter(T, Q, Z, 1.0)

    def theirs(y):
        outputs = {"filtered": True, "smoothed": False, "states": True}
        found = peer.compute(
            y,
            0,
            np.zeros(2),
            np.eye(2),
            covariances=False,
            observations=False,
            **outputs,
        )
        return found.filtered.states.mean

    rng = np.random.default_rng(0)
    for missing in (0.0, 0.05):
        y = rng.normal(size=(n_series, n)).cumsum(axis=1)
        y[rng.random(y.shape) < missing] = np.nan
        np.testing.assert_allclose(ours.transform(y[..., None]), theirs(y), atol=1e-6)
        ratio = fastest(theirs, y, repeats=2) / fastest(ours.transform, y[..., None])
        yield f"{missing:.0%} missing: {ratio:.1f} times as fast as simdkalman"


def independent_columns(quick):
    """The cost of ten times the columns, each with a local level of its own."""
    seconds = []
    for p in (40, 400):
        y = np.random.default_rng(0).normal(size=(50 if quick else 2000, p))
        model = LinearGaussian(np.eye(p), np.eye(p), 0.1 * np.eye(p), np.eye(p))
        seconds.append(fastest(KalmanFilter().fit(model).transform, y))
    yield f"400 columns take {seconds[1] / seconds[0]:.1f} times as long as 40"


def long_series(quick):
    """A local level over ten million rows."""
    y = np.random.default_rng(0).normal(size=1000 if quick else 10_000_000)
    fitted = KalmanFilter().fit(model_b())
    yield f"{len(y):,} rows in {fastest(fitted.transform, y, repeats=1):.2f} s"


def start_up(quick):
    """A new process, with and without the cache of compiled code."""

    def seconds(*arguments, **options):
        command = [sys.executable, *arguments]
        return timed(
            subprocess.run, command, check=True, capture_output=True, **options
        )[1]

    yield f"import and the Nile filter, warm: {min(seconds('-c', NILE) for _ in range(2)):.1f} s"
    if not quick:
        root = Path(__file__).parents[2]
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(root)}
            cold = seconds(root / "examples" / "plot_nile.py", env=env, cwd=folder)
        yield f"the Nile example, with nothing compiled: {cold:.1f} s"


STUDIES = [speed, many_series, independent_columns, long_series, start_up]

"""The Kalman filter beside statsmodels, and its cost at scale."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from examples.benchmarks.measure import fastest, timed
from sksignal import KalmanFilter
from tests.oracles import model_b, random_linear_model

NILE = """
from sksignal import KalmanFilter
from sksignal.datasets import load_nile
KalmanFilter().fit_transform(load_nile())
"""


def speed(quick):
    """Transform beside statsmodels' low-level filter, 5% of cells missing."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as Peer

    for m, p, n in [(1, 1, 100_000), (4, 2, 100_000), (20, 10, 20_000)]:
        rng, n = np.random.default_rng(0), 500 if quick else n
        model = random_linear_model(
            rng, n, m, p, transition_offset=0, observation_offset=0
        )
        y = np.where(rng.random((n, p)) < 0.05, np.nan, rng.normal(size=(n, p)))
        peer = Peer(p, m)
        peer.bind(y.copy())
        peer["design"], peer["obs_cov"] = (
            model.observation_matrix,
            model.observation_cov,
        )
        peer["transition"], peer["state_cov"] = (
            model.transition_matrix,
            model.transition_cov,
        )
        peer["selection"] = np.eye(m)
        peer.initialize_known(model.initial_mean, model.initial_cov)
        ours = KalmanFilter().fit(model)
        np.testing.assert_allclose(
            ours.transform(y), peer.filter().filtered_state.T, atol=1e-6
        )
        mine = fastest(ours.transform, y)
        full, core = fastest(peer.filter, repeats=3), fastest(peer._filter, repeats=3)
        yield (
            f"{m} states, {p} series: {1e9 * mine / n:.0f} ns a row, {full / mine:.1f} times "
            f"faster than its filter(), {core / mine:.1f} than its compiled core alone"
        )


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
        yield f"the main job, cold: {cold:.1f} s"


STUDIES = [speed, long_series, start_up]

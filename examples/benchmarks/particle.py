"""Particle methods beside the ``particles`` package and Kleppe and Skaug's tables.

Set PARTICLES_PYTHON to the interpreter of an environment that has ``particles``.
"""

import json
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from examples.benchmarks.measure import fastest, real_series
from sksignal import (
    EnsembleKalmanFilter,
    KalmanFilter,
    ParticleFilter,
    ParticleSmoother,
    PresmoothedParticleFilter,
)
from sksignal.distributions import Mixture, Normal
from sksignal.models import CEV, LinearGaussian, StochasticVolatility

NIBOR_LOGS = np.array([1.570, 0.815, -1.612, 0.486, -3.739])
#: Table 3's RMSE of the PSPF, by the number of states and the observation noise.
PUBLISHED = {
    (2, 0.01): 0.310,
    (5, 0.01): 0.678,
    (10, 0.01): 1.008,
    (2, 0.1): 0.298,
    (5, 0.1): 0.662,
    (10, 0.1): 0.983,
}


def speed(quick):
    """Stochastic volatility: the bootstrap filter's moments, and backward sampling."""
    model = StochasticVolatility(0.0, 0.98, 0.15)
    y = model.simulate(10 if quick else 500, 1, 0).observations.ravel()
    for n in (1000, 10_000):
        forward = fastest(ParticleFilter(n_particles=n).fit(model).infer, y)
        backward = fastest(ParticleSmoother(n_particles=n).fit(model).sample, y, n)
        line = f"{n:,} particles: {1e9 * forward / n / len(y):.0f} ns a particle-step"
        if python := os.environ.get("PARTICLES_PYTHON"):
            with tempfile.TemporaryDirectory() as folder:
                np.save(data := Path(folder) / "y.npy", y)
                script = Path(__file__).with_name("particles_peer.py")
                peer = json.loads(
                    subprocess.check_output([python, script, data, str(n)])
                )
            line += f", {peer[0] / forward:.1f} times faster than particles; with backward sampling {peer[1] / backward:.1f} times"
        yield line


def presmoothing_cost(quick):
    """The PSPF's time over the bootstrap filter's, with one state."""
    model = CEV(*np.exp(NIBOR_LOGS), initial_mean=2.0, initial_std=0.1)
    y = model.simulate(10 if quick else 500, 1, 0).observations[0]
    for n in (2048, 10_000):
        ours, plain = (
            fastest(kind(n_particles=n, random_state=0).fit(model).infer, y)
            for kind in (PresmoothedParticleFilter, ParticleFilter)
        )
        yield f"{n:,} particles: {ours / plain:.1f} times, {1e9 * ours / n / len(y):.0f} ns a particle-step"


class MixedStart(LinearGaussian):
    """Equations 3.15 to 3.17, with the component variance 0.01 that gives Table 3."""

    def centres(self):
        d = len(self.transition_matrix)
        return np.zeros(d), np.ones(d), (-1.0) ** np.arange(1, d + 1)

    def initial(self):
        return Mixture([1 / 3] * 3, [Normal(centre, 0.1) for centre in self.centres()])

    def exact(self, y):
        parts = (
            LinearGaussian(
                **self.get_params() | {"initial_mean": c, "initial_cov": 0.01}
            )
            for c in self.centres()
        )
        return logsumexp(
            [KalmanFilter().fit(part).infer(y).log_likelihood for part in parts],
            b=1 / 3,
        )


def table_3(quick):
    """RMSE of the log-likelihood: 200 data sets for the PSPF, 40 for the others."""
    warnings.filterwarnings("ignore", ".*collapsed")
    n = 100 if quick else 10_000
    filters = {
        "PSPF": PresmoothedParticleFilter(n_particles=n, resampling="systematic"),
        "SIR": ParticleFilter(n_particles=5 * n),
        "EnKF": EnsembleKalmanFilter(n_particles=5 * n),
        "ASIR": ParticleFilter(n_particles=5 * n, proposal="auxiliary"),
        "FASIR": ParticleFilter(n_particles=5 * n, proposal="adapted"),
    }
    for (d, noise), published in PUBLISHED.items():
        model = MixedStart(0.95 * np.eye(d), 1, 0.1 + 0.2 * np.eye(d), noise**2)
        series = model.simulate(11, 1 if quick else 200, 0).observations
        series[:, 0] = np.nan  # The paper's first state is not observed.
        exact, cells = [model.exact(y) for y in series], []
        for name, estimator in filters.items():
            errors = [
                estimator.set_params(random_state=seed)
                .fit(model)
                .infer(y)
                .log_likelihood
                - exact[seed]
                for seed, y in enumerate(series[: None if name == "PSPF" else 40])
            ]
            cells.append(f"{name} {np.sqrt(np.mean(np.square(errors))):.3g}")
        yield f"d={d}, noise {noise}: {', '.join(cells)}; the paper's PSPF {published}"


def nibor(quick):
    """NIBOR at the paper's estimates: the exact log-likelihood is 1050.42."""
    if (y := real_series("nibor.csv")) is None:
        yield "the data are absent"
        return
    warnings.filterwarnings("ignore", ".*collapsed")
    y = y[:20] if quick else y

    def likelihood(logs, seed=0):
        fitted = PresmoothedParticleFilter(n_particles=2048, random_state=seed).fit(
            CEV(*np.exp(logs))
        )
        return fitted.infer(y).diagnostics["log_density"].iloc[1:].sum()

    values = [likelihood(NIBOR_LOGS, seed) for seed in range(30)]
    yield f"30 seeds: bias {np.mean(values) - 1050.42:.2f}, deviation {np.std(values, ddof=1):.2f} (the paper: 1.23)"
    jumps = [
        np.abs(
            np.diff([likelihood(NIBOR_LOGS + 5e-4 * i * axis) for i in range(11)], 2)
        ).max()
        for axis in np.eye(5)
    ]
    yield f"largest second difference along any log parameter, at spacing 5e-4: {max(jumps):.1e}"


STUDIES = [speed, presmoothing_cost, table_3, nibor]

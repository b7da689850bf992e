"""Particle methods beside the ``particles`` package and Kleppe and Skaug's tables.

Set PARTICLES_PYTHON to the interpreter of an environment that has ``particles``.
"""

import os
import subprocess
import tempfile
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from scipy.special import logsumexp

from examples.benchmarks.exact import cev_likelihood, cev_rows
from examples.benchmarks.measure import fastest, real_series, timed
from sksignal import (
    EnsembleKalmanFilter,
    KalmanFilter,
    ParticleFilter,
    ParticleSmoother,
    PresmoothedParticleFilter,
    StateSpaceModel,
)
from sksignal.distributions import Mixture, Normal
from sksignal.models import CEV, LinearGaussian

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


class Volatility(StateSpaceModel):
    """Stochastic volatility as a user would write it, so that no shortcut applies."""

    def initial(self):
        return Normal(0.0, 0.15 / np.sqrt(1 - 0.98**2))

    def transition(self, x, step):
        return Normal(0.98 * x, 0.15)

    def observation(self, x, step):
        return Normal(0.0, np.exp(x / 2))


@contextmanager
def peer_on(y):
    """Yield a function that times a task of the peer's, or None if there is no peer."""
    if not (python := os.environ.get("PARTICLES_PYTHON")):
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder) / "y.npy", y)
        command = [python, Path(__file__).with_name("particles_peer.py"), data]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, **pipes) as peer:

            def seconds(task, n):
                print(task, n, file=peer.stdin, flush=True)
                return float(peer.stdout.readline())

            yield seconds


def speed(quick):
    """Hand-written volatility: means, spreads and likelihood; then backward sampling.

    The two take turns, and each is given its least CPU time.
    """
    model = Volatility()
    y = model.simulate(10 if quick else 500, 1, 0).observations.ravel()
    with peer_on(y) as peer:
        for n in (1000, 10_000):
            smoother = ParticleSmoother(n_particles=n).fit(model)
            tasks = {
                "filtering": partial(ParticleFilter(n_particles=n).fit(model).infer, y),
                "smoothing": partial(smoother.sample, y, n),
            }
            for task, run in tasks.items():
                turns = [
                    (timed(run)[2], peer(task, n) if peer else np.nan) for _ in range(6)
                ]
                ours, theirs = np.min(turns, axis=0)
                line = f"{n:,} particles, {task}: {1e9 * ours / n / len(y):.0f} ns a particle-step"
                yield line + (
                    f", {theirs / ours:.1f} times as fast as particles" if peer else ""
                )


def many_series(quick):
    """Series of 50 rows passed together, against one at a time."""
    model = Volatility()
    series = model.simulate(50, 3 if quick else 100, 0).observations
    for n in (200, 1000):
        infer = ParticleFilter(n_particles=n, random_state=0).fit(model).infer
        turns = [
            (timed(infer, series)[2], sum(timed(infer, y)[2] for y in series))
            for _ in range(3)
        ]
        together, apart = np.min(turns, axis=0)
        yield f"{n:,} particles: {apart / together:.1f} times as fast together"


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
    """RMSE of the log-likelihood: the PSPF has 10,000 particles, the others 50,000.

    Those are the paper's numbers. The PSPF runs on 200 data sets, and the others on 40.
    """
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


def nibor_by_row(quick):
    """Where the bias on NIBOR arises: 30 seeds, against a grid."""
    if (y := real_series("nibor.csv")) is None:
        yield "the data are absent"
        return
    warnings.filterwarnings("ignore", ".*collapsed")
    y = y.to_numpy().ravel()[: 100 if quick else None]
    model = CEV(*np.exp(NIBOR_LOGS))
    exact, errors = cev_rows(model, y)
    runs = [
        PresmoothedParticleFilter(n_particles=2048, random_state=seed)
        .fit(model)
        .infer(y)
        .diagnostics["log_density"]
        .to_numpy()[1:]
        for seed in range(2 if quick else 30)
    ]
    bias = np.mean(runs, axis=0) - exact
    for i in np.argsort(-np.abs(bias))[:6]:
        yield f"row {i + 1}, {errors[i]:+.1f} deviations out: bias {bias[i]:+.2f}"
    is_jump = np.abs(errors) > 4
    is_near = np.convolve(is_jump, np.ones(3))[: len(bias)] > 0
    yield (
        f"{is_jump.sum()} rows beyond 4 deviations, with the two after each: "
        f"{bias[is_near].sum():+.2f}; the other {(~is_near).sum()}: {bias[~is_near].sum():+.2f}"
    )


def nibor(quick):
    """NIBOR at the paper's estimates, against the exact log-likelihood."""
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
    exact = cev_likelihood(NIBOR_LOGS, y)
    yield f"exact {exact:.2f}; 30 seeds: bias {np.mean(values) - exact:.2f}, deviation {np.std(values, ddof=1):.2f} (the paper: 1.23)"
    jumps = [
        np.abs(
            np.diff([likelihood(NIBOR_LOGS + 5e-4 * i * axis) for i in range(11)], 2)
        ).max()
        for axis in np.eye(5)
    ]
    yield f"largest second difference along any log parameter, at spacing 5e-4: {max(jumps):.1e}"


STUDIES = [speed, many_series, presmoothing_cost, table_3, nibor, nibor_by_row]

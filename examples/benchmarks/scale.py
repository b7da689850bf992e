"""Long streams, and how cost grows with the rows."""

import tracemalloc
import warnings

import numpy as np

import sksignal as sk
from examples.benchmarks.measure import fastest
from sksignal.models import StochasticVolatility
from tests.oracles import model_b


def peak_bytes(function, *args):
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def stream(quick):
    """A Kalman stream: the time of an update, and the memory over a million."""
    running = sk.KalmanFilter().fit(model_b()).stream()

    def feed(n):
        for _ in range(n):
            running.update(0.5)

    n = 100 if quick else 1_000_000
    yield f"{1e6 * fastest(feed, n // 100) / (n // 100):.1f} microseconds"
    yield f"peak bytes over {n // 100:,} updates {peak_bytes(feed, n // 100):,}, over {n:,} {peak_bytes(feed, n):,}"


def growth(quick):
    """The time and memory of transform on ten times the rows."""
    warnings.simplefilter("ignore")
    xmc, particles, volatility = (
        {"n_paths": 2000},
        {"n_particles": 300},
        StochasticVolatility(0.0, 0.9, 0.3),
    )
    for estimator, model, n in [
        *(
            (kind(), model_b(), 200_000)
            for kind in (
                sk.KalmanFilter,
                sk.KalmanSmoother,
                sk.ImplicitScoreFilter,
                sk.ExplicitScoreFilter,
            )
        ),
        *(
            (kind(**xmc), model_b(), 50_000)
            for kind in (sk.XMCFilter, sk.XMCRegressionSmoother)
        ),
        (sk.XMCFilter(learner="chain", **xmc), volatility, 10_000),
        (sk.XMCSmoother(n_draws=100, **xmc), model_b(), 1000),
        *(
            (kind(**particles), model_b(), 1000)
            for kind in (
                sk.ParticleFilter,
                sk.ParticleSmoother,
                sk.PresmoothedParticleFilter,
                sk.EnsembleKalmanFilter,
            )
        ),
    ]:
        n, run = 10 if quick else n, estimator.fit(model).transform
        y = np.sin(np.arange(10 * n))
        time = fastest(run, y, repeats=3) / fastest(run, y[:n], repeats=3)
        yield f"{type(estimator).__name__} on {type(model).__name__}: time {time:.1f}, memory {peak_bytes(run, y) / peak_bytes(run, y[:n]):.1f}"


STUDIES = [stream, growth]

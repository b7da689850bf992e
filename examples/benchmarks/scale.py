"""Many series, long streams, and how cost grows with the rows."""

import tracemalloc
import warnings
from contextlib import suppress

import numpy as np

import sksignal as sk
from examples.benchmarks.measure import fastest
from sksignal.models import LinearGaussian, StochasticVolatility
from tests.oracles import model_b


def peak_bytes(function, *args):
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def many_series(quick):
    """1,000 series of 1,000 rows with two states, beside simdkalman."""
    T, Z, Q, n = (
        np.array([[1.0, 1], [0, 1]]),
        np.array([[1.0, 0]]),
        np.diag([0.1, 0.01]),
        10 if quick else 1000,
    )
    model = LinearGaussian(T, Z, Q, 1, 0, 1)
    y, fitted = model.simulate(n, n, 0).observations, sk.KalmanFilter().fit(model)
    yield f"{(ours := fastest(fitted.transform, y)):.3f} s"
    with suppress(ImportError):
        import simdkalman

        def peer():
            options = {
                "smoothed": False,
                "filtered": True,
                "covariances": False,
                "observations": False,
            }
            return simdkalman.KalmanFilter(T, Q, Z, 1.0).compute(
                y[..., 0], 0, np.zeros(2), np.eye(2), **options
            )

        np.testing.assert_allclose(
            peer().filtered.states.mean, fitted.transform(y), atol=1e-6
        )
        yield f"{fastest(peer, repeats=3) / ours:.1f} times faster than simdkalman"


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


STUDIES = [many_series, stream, growth]

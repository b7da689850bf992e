"""Sizes that cannot fit are refused by name, and estimates are near what is used."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from sksignal import KalmanFilter, KalmanSmoother
from sksignal._utils.memory import check_memory
from sksignal.models import Level, LocalLevel, Seasonal, Structural

# Each call, under words of the remedy that its refusal must give.
TOO_LARGE = [
    ("steps", "KalmanFilter().fit(model).forecast(y, vast)"),
    ("steps", "KalmanFilter().fit(model).stream().forecast(vast)"),
    ("harmonics", "KalmanFilter(Structural(Seasonal(86400))).fit(y)"),
    ("harmonics", "KalmanFilter(Structural(Seasonal(1e6, harmonics=10**5))).fit(y)"),
    ("order", "KalmanFilter(Structural(AutoRegressive(10**5))).fit(y)"),
    ("dim", "Diffuse(vast)"),
    ("fewer", "KalmanFilter().fit(model).infer(long).quantile(levels)"),
    ("fewer quantiles", "ParticleFilter(quantiles=levels).fit(model).infer(long)"),
    ("fewer rows", "KalmanFilter(horizon=1).fit(seasonal).infer(long).std"),
    ("in overlapping parts", "KalmanSmoother().fit(seasonal).transform(long)"),
    ("n_steps", "model.simulate(vast)"),
    ("n_particles", "ParticleFilter(n_particles=vast).fit(model)"),
    ("n_draws", "KalmanSmoother().fit(model).sample(y, vast)"),
    ("n_draws", "XMCSmoother(n_draws=vast, **small).fit(model).transform(y)"),
    ("n_steps", "XMCFilter(n_paths=100, n_steps=10**9).fit(NonlinearGrowth())"),
    ("n_paths", "XMCFilter(n_paths=vast).fit(model)"),
    ("window", "XMCFilter(window=vast).fit(model)"),
    ("n_replications", "bootstrap(KalmanFilter(), y, vast)"),
    ("hidden", "Network(hidden=(10**6, 10**6)).fit(y[:, None], y, y[:, None], y)"),
    ("n_estimators", "Forest(n_estimators=vast).fit(y[:, None], y)"),
    *(
        ("n_simulations", f"estimate(free, y, method={method!r}, n_simulations=vast)")
        for method in ("laplace", "particle", "moments")
    ),
]

UNDER_ULIMIT = """
import resource, sys, psutil
import numpy as np
from sksignal import *
from sksignal.distributions import Diffuse
from sksignal.learners import Forest, Network
from sksignal.models import *

model, free = LocalLevel(1.0, 1.0, 0.0, 1.0), StochasticVolatility()
seasonal = Structural(Level(0.1) + Seasonal(50, 0.1), sigma_obs=1.0)
long = np.random.default_rng(0).normal(size=100_000)
y, levels, vast = long[:100], np.linspace(0.01, 0.99, 10_000), 10**10
small = {"n_paths": 500, "n_steps": 10}
limit = psutil.Process().memory_info().vms + 3 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for call in sys.argv[1:]:
    try:
        eval(call)
        print("accepted")
    except MemoryError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")
def test_sizes_that_cannot_fit_are_refused_with_a_remedy():
    command = [sys.executable, "-c", UNDER_ULIMIT, *(call for _, call in TOO_LARGE)]
    output = subprocess.check_output(command, text=True, cwd=Path(__file__).parents[2])
    for (remedy, call), message in zip(TOO_LARGE, output.splitlines(), strict=True):
        assert "would need" in message, call
        assert remedy in message.rpartition(" GB. ")[2], call


def seasonal(period):
    return Structural(Level(0.1) + Seasonal(period, 0.1), sigma_obs=1.0)


MODEL = LocalLevel(1.0, 1.0, 0.0, 1.0)
Y = np.random.default_rng(0).normal(size=3000)
WORK = {
    "paths": lambda: MODEL.simulate(20, 10_000),
    "forecast": lambda: KalmanFilter().fit(MODEL).forecast(Y, 50_000).observations.std,
    "states": lambda: KalmanFilter().fit(seasonal(100)).transform(Y[:101]),
    "horizon": lambda: KalmanFilter(horizon=1).fit(seasonal(12)).infer(Y).std,
    "smoothing": lambda: KalmanSmoother().fit(seasonal(12)).infer(Y).std,
    "draws": lambda: KalmanSmoother().fit(MODEL).sample(Y[:100], 1000),
}


@pytest.mark.filterwarnings("ignore:The estimate at row 0 comes before")
@pytest.mark.parametrize("name", WORK)
def test_estimates_are_near_the_peak_that_is_allocated(name, monkeypatch):
    WORK[name]()  # Compiling allocates too.
    estimates = []
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith("sksignal") and (
            vars(module).get("check_memory") is check_memory
        ):
            monkeypatch.setattr(
                module, "check_memory", lambda n, *_: estimates.append(n)
            )
    tracemalloc.start()
    try:
        WORK[name]()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / 2 < max(estimates) < 2 * peak

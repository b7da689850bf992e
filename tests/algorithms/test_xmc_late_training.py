"""What is trained at first use changes no result, no stored file and no fitted part."""

import pickle
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator, clone

from sksignal import XMCFilter, XMCRegressionSmoother, XMCSmoother
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.chain.model import CountedChain
from sksignal._algorithms.xmc.simulation.sources import Simulator
from sksignal._algorithms.xmc.windowed.moments import Moments
from sksignal._storage import xmc as storage
from sksignal._utils.workers import Workers
from sksignal.learners import Forest, MixtureNetwork, Network
from sksignal.models import LinearGaussian, NonlinearGrowth, StochasticVolatility

AR = LinearGaussian(0.7, 1, 1, 1, initial_cov="stationary")
VOLATILITY = StochasticVolatility(0.0, 0.9, 0.5)
NETWORK = Network(hidden=(4,), epochs=1)
MIXTURE = MixtureNetwork(hidden=(4,), epochs=1)
SMALL = {"n_paths": 100, "n_steps": 6, "random_state": 0}
Y = [0.5, 0.2, 1.0, -0.7]
GAP = [0.5, np.nan, 1.0, -0.7]

CASES = {
    "linear": (XMCFilter(window=2, **SMALL), AR),
    "chain": (XMCFilter(learner="chain", **SMALL), NonlinearGrowth()),
    "slow network": (XMCFilter(learner=NETWORK, window=2, **SMALL), VOLATILITY),
    "linear paths": (XMCSmoother(window=2, n_draws=20, **SMALL), AR),
    "slow regression smoother": (
        XMCRegressionSmoother(learner=NETWORK, window=3, **SMALL),
        NonlinearGrowth(),
    ),
    "slow density paths": (
        XMCSmoother(learner=MIXTURE, window=2, n_draws=20, **SMALL),
        VOLATILITY,
    ),
}
CALLS = [
    lambda fitted: fitted.transform(GAP),
    lambda fitted: fitted.infer(GAP).std,
    lambda fitted: fitted.score(Y),
    lambda fitted: fitted.forecast(Y, 3).states.mean,
]


@pytest.fixture(
    params=[
        pytest.param(name, marks=[pytest.mark.slow] if "slow" in name else [])
        for name in CASES
    ]
)
def fit(request):
    estimator, model = CASES[request.param]
    return lambda: clone(estimator).fit(model)


@pytest.fixture
def work(monkeypatch):
    """Count each kind of training, and let other threads catch up with its first."""
    log = []

    def watch(owner, name):
        original = getattr(owner, name)

        def watched(*args, **kwargs):
            log.append(owner.__name__)
            if log.count(owner.__name__) == 1:
                time.sleep(0.02)
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, watched)

    watch(Simulator, "__call__")
    watch(CountedChain, "of")
    watch(Moments, "regress")
    watch(Network, "fit")
    watch(MixtureNetwork, "fit")
    watch(Forest, "_grow")
    return log


def parts(value, path=""):
    """Yield the place and the hash of everything in a record, however deep."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from parts(item, f"{path}/{key}")
    elif isinstance(value, list):
        for i, item in enumerate(value):
            yield from parts(item, f"{path}/{i}")
    elif isinstance(value, BaseEstimator):
        yield path, joblib.hash(value)
    else:
        assert value is None or type(value).__module__ in ("builtins", "numpy"), path
        yield path, joblib.hash(value)


def test_use_only_adds_to_what_was_fitted(fit):
    fitted = fit()
    stored, attributes = pickle.dumps(fitted), dict(vars(fitted))
    public = joblib.hash({k: v for k, v in attributes.items() if k[0] != "_"})
    record = storage.describe(fitted._runner.engine)
    before = dict(parts(record))
    absent = joblib.hash(None)

    outputs = [call(fitted) for call in CALLS]

    after = dict(parts(storage.describe(fitted._runner.engine)))
    assert len(after) > len(before)
    assert {(k, v) for k, v in before.items() if v != absent} <= set(after.items())
    assert dict(parts(record)) == before
    assert vars(fitted).keys() == attributes.keys()
    assert all(value is attributes[name] for name, value in vars(fitted).items())
    assert joblib.hash({k: v for k, v in vars(fitted).items() if k[0] != "_"}) == public
    assert len(pickle.dumps(fitted)) == len(stored)

    loaded = pickle.loads(stored)
    for call, expected in reversed(list(zip(CALLS, outputs, strict=True))):
        assert_array_equal(call(loaded), expected)


def test_a_file_holds_no_simulated_paths():
    fitted = XMCFilter(window=3, n_paths=5000, n_steps=50, random_state=0).fit(AR)
    assert len(pickle.dumps(fitted)) < 50_000  # The paths alone take 2 MB.


def test_a_record_keeps_all_that_was_trained(fit, work):
    fitted = fit()
    outputs = [call(fitted) for call in CALLS]
    runner = fitted._runner
    record = pickle.loads(pickle.dumps(storage.describe(runner.engine)))
    assert work
    work.clear()
    runner.engine = storage.rebuild(record, runner.process, Workers())
    for call, expected in zip(CALLS, outputs, strict=True):
        assert_array_equal(call(fitted), expected)
    assert work == []


def test_threads_that_meet_at_first_use_train_once(fit, work):
    alone, shared = fit(), fit()
    work.clear()
    expected = [call(alone) for call in CALLS]
    needed = Counter(work)
    assert needed
    work.clear()

    start = threading.Barrier(2 * len(CALLS))

    def run(call):
        start.wait()
        return call(shared)

    with ThreadPoolExecutor(start.parties) as pool:
        found = list(pool.map(run, 2 * CALLS))
    for ours, theirs in zip(found, 2 * expected, strict=True):
        assert_array_equal(ours, theirs)
    assert Counter(work) == needed


def test_a_cache_forgets_past_its_size_and_survives_a_failure():
    cache = Cache(max_bytes=25_000)
    for key in range(3):
        cache.get(key, lambda: np.zeros(1000))
    assert list(cache.snapshot()) == [2]
    with pytest.raises(ZeroDivisionError):
        cache.get(3, lambda: 1 / 0)
    assert cache.get(3, lambda: np.ones(1)) == 1

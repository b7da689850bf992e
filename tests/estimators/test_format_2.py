"""What a file written today holds."""

import io
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sksignal as sk
from sksignal._utils import storage
from sksignal.models import (
    Level,
    MarkovSwitching,
    Seasonal,
    StochasticVolatility,
    Structural,
)
from tests import zoo
from tests.oracles import model_b

LAYOUT = Path(__file__).with_name(f"stored_format_{storage.FORMAT_VERSION}.txt")
Y = pd.Series([1.0, 2, np.nan, 1, 0, 1], pd.date_range("2024-01-01", periods=6))


@pytest.fixture(scope="module")
def fitted():
    volatility, sizes = (
        StochasticVolatility(0.0, 0.8, 0.5),
        {"n_paths": 200, "n_steps": 6, "random_state": 0},
    )
    counts = Structural(Level(0.1) + Seasonal(2, 0.0), "poisson")
    regimes = MarkovSwitching(means=[0, 2], sigma=1, transition_matrix=[[0.5, 0.5]] * 2)
    robust = zoo.Outliers()
    estimators = [
        sk.KalmanFilter(),
        sk.KalmanFilter(counts),
        sk.KalmanSmoother(counts),
        sk.KalmanSmoother(model_b()),
        sk.ExtendedKalmanFilter(model_b()),
        sk.UnscentedKalmanSmoother(model_b()),
        sk.HiddenMarkovFilter(regimes),
        sk.HiddenMarkovSmoother(regimes),
        *(
            sk.XMCFilter(volatility, learner=n, window=2, **sizes)
            for n in ("linear", "boosting", "forest", "network")
        ),
        *(
            sk.XMCSmoother(volatility, learner=n, n_draws=20, **sizes)
            for n in ("linear", "chain", "forest", "network")
        ),
        sk.XMCSmoother(volatility, learner="recurrent", n_draws=20, **sizes),
        sk.XMCRegressionSmoother(robust, learner="recurrent", **sizes),
        *(
            sk.ParticleFilter(model_b(), proposal=p, n_particles=50)
            for p in ("auxiliary", "adapted")
        ),
        *(
            kind(model_b(), n_particles=50)
            for kind in (
                sk.ParticleSmoother,
                sk.PresmoothedParticleFilter,
                sk.EnsembleKalmanFilter,
            )
        ),
        sk.ImplicitScoreFilter(
            family="poisson", learning_rate=0.1, persistence=0.9, horizon=1
        ),
    ]
    return [(estimator.fit(Y), estimator.transform(Y)) for estimator in estimators]


@pytest.mark.slow
def test_a_new_process_gives_equal_output(fitted, tmp_path):
    stream = fitted[0][0].stream()
    stream.update(1.0)
    joblib.dump(([estimator for estimator, _ in fitted], stream, Y), tmp_path / "in")
    script = (
        "import joblib; estimators, stream, y = joblib.load('in');"
        "joblib.dump([e.transform(y) for e in estimators] + [stream.update(2.0)], 'out')"
    )
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path!r}; {script}"],
        cwd=tmp_path,
        check=True,
    )
    expected = [output for _, output in fitted] + [stream.update(2.0)]
    for found, output in zip(joblib.load(tmp_path / "out"), expected, strict=True):
        assert_array_equal(found, output)


def test_a_newer_format_is_refused(monkeypatch):
    estimator = sk.KalmanFilter().fit(model_b())
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        stored = [pickle.dumps(estimator), pickle.dumps(estimator.stream())]
    for data in stored:
        with pytest.raises(ValueError, match=r"format version \d+.*Upgrade"):
            pickle.loads(data)


def contents(objects):
    """List the package's classes in a pickle, and the fields of its records."""
    classes, fields = set(), set()

    def walk(path, value):
        if isinstance(value, dict):
            if "method" in value and isinstance(value["method"], str):
                path = value["method"]
            for key, inner in value.items():
                is_field = isinstance(key, str) and not path.endswith("ends")
                name = f"{path}.{key}" if is_field else path
                fields.add(name)
                walk(name, inner)
        elif isinstance(value, list | tuple):
            for inner in value:
                walk(path, inner)

    class Recorder(pickle.Pickler):
        def reducer_override(self, value):
            module = getattr(value, "__module__", None) or ""
            if module.startswith("sksignal") and hasattr(value, "__qualname__"):
                classes.add(f"{module}.{value.__qualname__}")
            elif isinstance(value, storage.Stored):
                state = value.__getstate__()
                state.pop("attributes", None)
                walk(value._stored_as, state)
            return NotImplemented

    Recorder(io.BytesIO()).dump(objects)
    return classes, fields


@pytest.fixture(scope="module")
def everything(fitted):
    stream = fitted[0][0].stream()
    stream.update(1.0, "2024-01-09")
    estimated = sk.ImplicitScoreFilter(family="poisson", persistence=0.5, mean=0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Six rows are too few to estimate well.
        estimated.fit(Y)
    paths = model_b().simulate(6, 50, random_state=0)
    results = [fitted[0][0].infer(Y), fitted[0][0].forecast(Y, 2), paths]
    return [fitted, stream, estimated, results]


@pytest.mark.slow
def test_a_file_names_nothing_of_the_inside(everything):
    inside = ("sksignal._algorithms", "sksignal._core", "sksignal._storage")
    assert [name for name in contents(everything)[0] if name.startswith(inside)] == []


@pytest.mark.slow
def test_what_is_stored_changes_only_on_purpose(everything):
    found = sorted(set.union(*contents(everything)))
    assert found == LAYOUT.read_text().split(), (
        "Files of this format must stay readable: see Two promises in the architecture."
    )


@pytest.mark.slow
def test_use_does_not_grow_a_file():
    volatility = StochasticVolatility(0.0, 0.8, 0.5)
    sizes = {"n_paths": 200, "n_steps": 6, "random_state": 0}
    for estimator in (
        sk.KalmanFilter(model_b()),
        sk.ParticleFilter(volatility, n_particles=50),
        sk.XMCFilter(volatility, learner="linear", window=2, **sizes),
        sk.XMCFilter(volatility, learner="boosting", window=2, **sizes),
        sk.XMCSmoother(volatility, learner="chain", n_draws=20, **sizes),
    ):
        before = len(pickle.dumps(estimator.fit(Y)))
        estimator.infer(Y).interval(0.5)
        estimator.forecast(Y, 3).observations.interval(0.5)
        estimator.score(Y)
        assert len(pickle.dumps(estimator)) == before


def test_a_file_acts_as_the_estimator_did_when_it_was_stored():
    fitted = sk.ParticleFilter(model_b(), n_particles=50, horizon=1).fit(Y[:3])
    fitted.set_params(n_particles=7, horizon=0, model=None)
    fitted.model_.set_params(sigma_obs=9.0)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert loaded.get_params() == fitted.get_params()
    assert_array_equal(loaded.transform(Y[3:]), fitted.transform(Y[3:]))

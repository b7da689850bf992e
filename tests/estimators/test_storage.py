import io
import pickle
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sksignal as sk
from sksignal._utils import storage
from sksignal.models import Level, Seasonal, StochasticVolatility, Structural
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
    estimators = [
        sk.KalmanFilter(),
        sk.KalmanFilter(counts),
        sk.KalmanSmoother(counts),
        sk.KalmanSmoother(model_b()),
        *(
            sk.XMCFilter(volatility, learner=n, window=2, **sizes)
            for n in ("linear", "boosting", "forest", "network")
        ),
        *(
            sk.XMCSmoother(volatility, learner=n, n_draws=20, **sizes)
            for n in ("linear", "chain", "forest", "network")
        ),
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


def layout(objects):
    """List each of the package's classes in a pickle, with the attributes it stores."""
    seen = defaultdict(set)

    class Recorder(pickle.Pickler):
        def reducer_override(self, value):
            kind = type(value)
            if kind.__module__.startswith("sksignal") and not isinstance(value, int):
                names = (
                    getattr(kind, "_fields", None)
                    or getattr(kind, "__slots__", None)
                    or vars(value)
                )
                seen[f"{kind.__module__}.{kind.__name__}"].update(names)
            return NotImplemented

    Recorder(io.BytesIO()).dump(objects)
    return "".join(
        f"{name}: {' '.join(sorted(seen[name]))}".strip() + "\n"
        for name in sorted(seen)
    )


def test_what_is_stored_changes_only_with_the_format_version(fitted):
    found = layout([fitted, fitted[0][0].stream()])
    assert found == LAYOUT.read_text(), (
        "Raise FORMAT_VERSION, add a migration and its test."
    )

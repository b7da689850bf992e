"""What commit 3d48576 stored still opens, whole, and gives the same outputs."""

import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

from sksignal import learners
from sksignal._algorithms.xmc.simulation.sources import Simulator
from tests.storage import user_classes as user
from tests.storage.cases import CASES
from tests.storage.files import FOLDER, distance, load
from tests.storage.outputs import as_arrays

# The stored objects are too small to be accurate, and may rightly say so.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: The spread is the typical distance from the stored output to that of another seed.
#: Even for a single number, chance goes this far only about once in 10,000 times.
N_SPREADS = 4
LEARNERS = [
    learners.Boosting,
    learners.Forest,
    learners.ForestDensity,
    learners.MixtureNetwork,
    learners.Network,
    Ridge,
    user.GaussianDensity,
    user.LeastSquares,
]


@contextmanager
def no_training(may_simulate=False):
    def refuse(learner, *args, **kwargs):
        pytest.fail(f"{type(learner).__name__} was trained again.")

    def refuse_paths(*args):
        pytest.fail("Paths were simulated again.")

    with pytest.MonkeyPatch.context() as patch:
        for learner in LEARNERS:
            patch.setattr(learner, "fit", refuse)
        if not may_simulate:
            patch.setattr(Simulator, "__call__", refuse_paths)
        yield


def check(case, kind, outputs):
    found = as_arrays(outputs)
    with np.load(FOLDER / f"{case.name}.npz") as file:
        names = [key.split("/")[1] for key in file if key.startswith(f"{kind}/")]
        assert names
        for name in names:
            stored = file[f"{kind}/{name}"]
            assert found[name].shape == stored.shape, name
            if stored.dtype.kind == "U":
                assert_array_equal(found[name], stored, err_msg=name)
                continue
            finite = np.isfinite(stored)
            rounding = case.rounding * np.abs(stored[finite]).max(initial=0)
            if kind == "exact":
                assert_allclose(found[name], stored, 0, rounding, err_msg=name)
            else:
                assert_array_equal(found[name][~finite], stored[~finite], err_msg=name)
                allowed = N_SPREADS * file[f"spread/{kind}/{name}"] + rounding
                assert distance(found[name], stored) <= allowed, name


def stored_again(case):
    return pickle.loads(pickle.dumps(load(case)))


@pytest.mark.parametrize("read", [load, stored_again])
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=[pytest.mark.slow] if case.slow else [])
        for name, case in CASES.items()
    ],
)
def test_gives_its_stored_outputs(case, read):
    with no_training():
        loaded = read(case)
        if case.exact:
            check(case, "exact", case.exact(loaded))
        if case.draws:
            check(case, "draws", case.draws(loaded, 0))
    if case.monte_carlo:
        check(case, "monte_carlo", case.monte_carlo(loaded))


def test_every_file_has_its_case():
    expected = {case.file_name for case in CASES.values()}
    expected |= {f"{name}.npz" for name in CASES}
    assert {path.name for path in FOLDER.iterdir()} == expected


@pytest.mark.parametrize(
    ("learner", "message"), [("linear", "simulated again"), ("user", "trained again")]
)
def test_training_is_noticed(learner, message):
    case = CASES[f"xmc_never_used_{learner}"]
    guard = no_training(may_simulate=learner == "user")
    with pytest.raises(pytest.fail.Exception, match=message), guard:
        case.monte_carlo(load(case))


@pytest.mark.parametrize(
    ("name", "kind", "shift"),
    [("continued_kalman", "exact", 1e-6), ("continued_particle", "monte_carlo", 0.5)],
)
def test_a_wrong_output_is_noticed(name, kind, shift):
    case = CASES[name]
    outputs = getattr(case, kind)(load(case))
    with pytest.raises(AssertionError, match="transform"):
        check(case, kind, {"transform": outputs["transform"] + shift})

"""No argument of an XMC estimator is ignored in silence, and no subclass bypassed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from sksignal import StateSpaceModel, XMCFilter, XMCSmoother
from sksignal._algorithms.xmc.simulation import sizing
from sksignal.distributions import Normal
from sksignal.learners import Boosting, Forest, Network
from sksignal.models import LinearGaussian, LocalLevel, NonlinearGrowth

AR = LinearGaussian(0.7, 1, 1, 1, initial_cov="stationary")
SLOW = LocalLevel(0.05, 1.0, 0, 1)
SMALL = {"n_paths": 200, "n_steps": 8, "random_state": 0}


@pytest.mark.parametrize(
    ("kind", "params", "ignored"),
    [
        (XMCFilter, {"learner": "chain"}, {"tune": 3}),
        (XMCFilter, {"learner": "chain"}, {"steady_state": 4}),
        (XMCFilter, {"learner": "linear", "window": 2}, {"tune": 3}),
        (XMCFilter, {"learner": Ridge(), "window": 2}, {"tune": 3}),
        (XMCSmoother, {"learner": "chain"}, {"tune": 3}),
        (XMCSmoother, {"learner": "linear"}, {"tune": 3}),
        (XMCSmoother, {"learner": "linear"}, {"low_memory": True}),
    ],
)
def test_an_argument_without_effect_warns(kind, params, ignored):
    ((name, value),) = ignored.items()
    with pytest.warns(UserWarning, match=f"{name}={value} has no effect"):
        fitted = kind(**params, **ignored, **SMALL).fit(AR)
    plain = kind(**params, **SMALL).fit(AR)
    assert_allclose(fitted.transform([0.5, 1.0]), plain.transform([0.5, 1.0]))


@pytest.mark.slow
def test_tune_warns_when_the_chain_wins():
    estimator = XMCFilter(tune=2, n_paths=20_000, n_steps=8, random_state=0)
    with pytest.warns(UserWarning, match="tune=2 has no effect"):
        assert estimator.fit(NonlinearGrowth()).learner_ == "chain"


@pytest.mark.parametrize("name", ["n_paths", "n_steps"])
def test_sizes_beside_given_paths_warn_unless_they_agree(name):
    paths = AR.simulate(8, 200, 0)
    XMCFilter(**SMALL).fit(paths)
    with pytest.warns(UserWarning, match=f"{name}=50 has no effect"):
        XMCFilter(**SMALL | {name: 50}).fit(paths)


@pytest.mark.slow
def test_longer_paths_keep_a_given_number_or_warn(monkeypatch):
    estimator = XMCFilter(n_paths=10_000, n_steps=12, random_state=0)
    data = estimator.fit(SLOW)._runner.engine.data
    assert data.n_steps > 12
    assert data.n_paths == 10_000

    monkeypatch.setattr(sizing, "VALUE_BUDGET", 10_000 * data.n_steps)
    with pytest.warns(UserWarning, match="in place of n_paths=10000"):
        estimator.fit(SLOW)


def test_a_longer_window_mends_one_that_was_cut_short():
    estimator = XMCFilter(n_paths=3000, n_steps=20, random_state=0)
    model = LocalLevel(0.01, 1.0, 0, 1)
    paths = model.simulate(100, 100, 1)
    with pytest.warns(UserWarning, match="Set a longer window"):
        before = estimator.fit(model).score(paths)
    assert estimator.set_params(window=60).fit(model).score(paths) > before


class ShiftedForest(Forest):
    """Learns in other units than it reports, so its leaves are not its answer."""

    def fit(self, X, y, X_val=None, y_val=None):
        return super().fit(X, y + 10)

    def predict(self, X):
        return super().predict(X) - 10


def test_a_median_comes_from_a_forest_s_own_predict():
    learner = ShiftedForest(n_estimators=8, min_samples_split=50)
    sizes = SMALL | {"n_paths": 3000, "window": 1}
    y = [-1.0, 0.0, 1.0]
    median = XMCFilter(learner=learner, loss="median", **sizes).fit(AR).transform(y)
    variance = 1 / (1 - 0.7**2)
    assert_allclose(median.ravel(), variance / (variance + 1) * np.array(y), atol=0.4)


def test_the_window_is_chosen_by_a_network_s_own_fit():
    widths = set()

    class Watched(Network):
        def fit(self, X, y, X_val=None, y_val=None):
            widths.add(X.shape[1])
            return super().fit(X, y, X_val, y_val)

    XMCFilter(learner=Watched(hidden=(4,), epochs=1), **SMALL).fit(AR)
    assert {2, 4} <= widths


def test_a_subclass_with_fewer_arguments_can_be_tuned():
    class Stumps(Boosting):
        def __init__(self, min_child_samples=3):
            super().__init__(min_child_samples=min_child_samples, max_rounds=3)

    fitted = XMCFilter(learner=Stumps(), tune=1, **SMALL).fit(AR)
    assert set(fitted.learner_params_) == {"min_child_samples"}


class Drifting(StateSpaceModel):
    time_unit = 1.0

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x * np.exp(-step.dt), np.sqrt(-np.expm1(-2 * step.dt)))

    def observation(self, x, step):
        return Normal(x, 1.0)


def test_given_paths_with_uneven_steps_warn():
    xmc = XMCFilter(learner="linear", window=2)
    xmc.fit(Drifting().simulate(4, 200, 0, index=[0.0, 0.5, 1.0, 1.5]))
    with pytest.warns(UserWarning, match="uneven time steps"):
        xmc.fit(Drifting().simulate(4, 200, 0, index=[0.0, 0.1, 3.0, 3.5]))

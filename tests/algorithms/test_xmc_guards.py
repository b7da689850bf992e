import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksignal import KalmanSmoother, Paths, XMCFilter
from sksignal.models import LocalLevel
from tests.oracles import model_b

SMALL = {"n_paths": 3000, "n_steps": 25, "random_state": 0}


def test_a_target_of_the_whole_history_has_no_steady_state():
    total = XMCFilter(
        learner="linear", target=lambda p: p.states.cumsum(axis=1), **SMALL
    )
    y = np.ones(25)
    exact = KalmanSmoother().fit(model_b()).transform(y).sum()
    assert_allclose(total.fit(model_b()).transform(y)[-1], exact, atol=0.5)
    assert total.steady_state_ is None


def test_what_the_learner_cannot_hold_is_warned_of():
    with pytest.warns(UserWarning, match="diffuse start"):
        XMCFilter(learner="chain", **SMALL).fit(LocalLevel(1.0, 1.0))
    with pytest.warns(UserWarning, match="older rows are being ignored"):
        XMCFilter(**SMALL).fit(LocalLevel(0.0, 1.0, 0.0, 1.0))


def test_paths_keep_their_time_step():
    model = LocalLevel(1.0, 1.0, 0.0, 1.0, time_unit="1D")
    y = pd.Series([1.0, 2, 4], pd.date_range("2024", periods=3, freq="7D"))
    with pytest.raises(ValueError, match="even steps of 1"):
        XMCFilter(learner="linear").fit(model.simulate(8, 100, 0)).transform(y)


def test_simulate_may_call_its_parent():
    class Shifted(LocalLevel):
        def simulate(self, *args, **kwargs):
            paths = super().simulate(*args, **kwargs)
            return Paths(paths.states, paths.observations + 10)

    fitted = XMCFilter(learner="linear", **SMALL).fit(Shifted(1.0, 1.0, 0.0, 1.0))
    assert_allclose(fitted.transform([11, 12, 14]).ravel(), [0.5, 1.4, 3], atol=0.15)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sksignal import KalmanFilter, KalmanSmoother, Paths, XMCFilter
from sksignal._algorithms.xmc.recurrent.covariates import Covariates
from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._core.rows import Rows
from sksignal.models import LinearGaussian, LocalLevel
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


@pytest.mark.filterwarnings("ignore:The chain's cells are too coarse")
def test_what_the_learner_cannot_hold_is_warned_of():
    with pytest.warns(UserWarning, match="diffuse start"):
        XMCFilter(learner="chain", **SMALL).fit(LocalLevel(1.0, 1.0))
    with pytest.warns(UserWarning, match="older rows are being ignored"):
        XMCFilter(**SMALL).fit(LocalLevel(0.0, 1.0, 0.0, 1.0))


def test_a_chain_that_is_too_coarse_is_warned_of_and_the_remedy_works():
    # A stock with no noise of its own, which adds up a flow.
    move, noise = [[0.97, 1], [0, 0.7]], np.diag([0.0, 1.0])
    model = LinearGaussian(move, np.eye(2), noise, np.eye(2), [0, 0], np.diag([250, 2]))
    with pytest.warns(UserWarning, match="too coarse for state 0.*'auto'"):
        XMCFilter(learner="chain", **SMALL).fit(model)
    y = model.simulate(25, random_state=1).observations[0]
    exact = KalmanFilter().fit(model).infer(y)
    assert_allclose(XMCFilter(**SMALL).fit(model).infer(y).std, exact.std, rtol=0.1)


def test_an_exposure_far_below_the_trained_ones_is_warned_of():
    # The second input comes near zero in training, so a smaller value is no news.
    typical = np.linspace([10_000, 0.01], [50_000, 1.0], 50)
    covariates = Covariates.of(Inputs(typical, None))

    def warning(*exog):
        return covariates.warning(
            Rows(np.zeros((1, 1)), 0, None, np.array([exog])), None
        )

    assert "input 0 is 500, outside" in str(warning(500, 0.5))
    assert warning(9000, 0.0) is None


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

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sksignal import (
    KalmanFilter,
    KalmanSmoother,
    ParticleSmoother,
    Paths,
    StateSpaceModel,
    XMCFilter,
    XMCSmoother,
)
from sksignal._algorithms.xmc.recurrent.covariates import Covariates
from sksignal._algorithms.xmc.simulation.inputs import Inputs
from sksignal._core.rows import Rows
from sksignal.distributions import LogNormal, Normal, Poisson
from sksignal.models import LinearGaussian, LocalLevel
from tests.oracles import Grid, model_b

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


class Seen(StateSpaceModel):
    """An autoregression whose laws do not say whether they are linear."""

    def __init__(self, through=np.abs):
        self.through = through

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(0.8 * x, 0.6)

    def observation(self, x, step):
        return Normal(self.through(x), 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_least_squares_do_not_win_a_tie_where_the_spread_varies(seed):
    # The sign is never seen, so every learner's mean is 0.
    y = np.array([2.0, 2.0, 0.5, 1.0])
    grid = Grid.autoregressive(0.0, 0.8, 0.6, lambda y, x: norm.pdf(y, np.abs(x), 0.3))
    law = grid.filter(y[None, :, None])[0][0]
    fitted = XMCFilter(loss="mode", n_paths=5000, n_steps=25, random_state=seed)
    fitted.fit(Seen())
    assert_allclose(fitted.infer(y).std.iloc[:, 0], (law @ grid.nodes**2) ** 0.5, 0.1)
    peaks = np.abs(grid.nodes[law.argmax(axis=1)])
    assert_allclose(np.abs(fitted.transform(y)[:, 0]), peaks, atol=0.2)


@pytest.mark.slow
def test_least_squares_still_win_where_they_are_exact():
    assert XMCFilter(**SMALL).fit(Seen(np.positive)).learner_ == "linear"


def test_a_windowed_learner_s_mode_is_warned_of():
    XMCFilter(learner="linear", loss="mode", **SMALL).fit(model_b())
    with pytest.warns(UserWarning, match="rough shape.*learner='chain'"):
        XMCFilter(learner="linear", loss="mode", **SMALL).fit(Seen())


def test_the_comparison_shows_the_tuned_window(monkeypatch):
    monkeypatch.setattr(
        "sksignal._algorithms.xmc.regularisation.choice.tune", lambda *_: (None, 17)
    )
    fitted = XMCFilter(tune=1, **SMALL).fit(model_b())
    assert fitted.comparison_["window"].tolist() == [fitted.window_] == [17]


class Rate(StateSpaceModel):
    def initial(self):
        return LogNormal(0.0, 0.8)

    def transition(self, x, step):
        return LogNormal(0.8 * np.log(x), 0.5)

    def observation(self, x, step):
        return Poisson(x)


def test_importance_weights_pass_over_draws_outside_the_laws_domain():
    y = [1, 0, 2, 1]
    exact = ParticleSmoother(n_particles=50_000, random_state=0).fit(Rate()).infer(y)
    smoother = XMCSmoother(learner="linear", importance=True, n_draws=50_000, **SMALL)
    smoother.fit(Rate())
    for of in ("states", "observations"):
        assert_allclose(smoother.infer(y, of).mean, exact.mean, rtol=0.05)
    assert smoother.sample(y, 1000).min() > 0


def test_a_positive_state_s_draws_have_plausible_logarithms():
    draws = XMCSmoother(learner="linear", **SMALL).fit(Rate()).sample([0, 0, 1], 1000)
    # The logarithm's stationary deviation is 0.83.
    assert np.log(draws).min() > -10 * 0.83

"""Laws at a point of the parameters for each row."""

import numpy as np
import pytest
from scipy import stats

from sksignal import Free, StateSpaceModel
from sksignal._core.rows import Rows
from sksignal._estimation.batches import Batches
from sksignal._estimation.problem import Options, Problem
from sksignal.distributions import Normal, Simulator

ROWS = Rows(np.zeros((6, 1)))


class Drift(StateSpaceModel):
    def __init__(self, drift, sigma, style):
        self.drift, self.sigma, self.style = drift, sigma, style

    def initial(self):
        return Normal(self.drift, 1e-9)

    def transition(self, x, step):
        if self.style == "flat":
            return Simulator(
                lambda rng, n: (x[:, 0] + rng.poisson(1e4 * self.drift, n) / 1e4)[
                    :, None
                ]
            )
        if self.style == "first":  # Takes an array, and silently gets it wrong.
            drift = np.ravel(self.drift)[0]
            return Simulator(lambda rng, n: x + rng.poisson(1e4 * drift, (n, 1)) / 1e4)
        return Normal(
            x + (float(self.drift) if self.style == "number" else self.drift), 0
        )

    def observation(self, x, step):
        return Normal(x, self.sigma)


def batches_of(style):
    model = Drift(Free(1.0, low=0), Free(1.0), style)
    return Batches(Problem(model, [ROWS], Options()))


@pytest.mark.parametrize("style", ["column", "flat", "first", "number"])
def test_each_path_follows_its_own_point(style):
    batches = batches_of(style)
    assert batches.broadcasts == (style in ("column", "flat"))
    drifts = np.array([1.0, 2.0, 3.0, 2.0])
    points = np.column_stack([np.log(drifts), np.zeros(4)])
    states, _ = batches.simulate(points, ROWS, np.random.default_rng(0))
    np.testing.assert_allclose(states[..., 0], np.outer(drifts, range(1, 7)), rtol=0.03)


def test_a_refused_point_spoils_only_its_own_row():
    sigmas = np.array([0.5, -1.0, 2.0, 3.0])
    points = np.column_stack([np.zeros(4), sigmas - 1])
    x = np.array([[0.0], [1.0], [2.0], [np.nan]])
    found = batches_of("column").observation_logpdf(points, x, ROWS.step(1), np.ones(1))
    right = stats.norm.logpdf(1, [0, 2], [0.5, 2])
    np.testing.assert_allclose(found, [right[0], -np.inf, right[1], -np.inf])

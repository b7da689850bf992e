"""XMC drops the rare path that explodes, and refuses a model whose paths often do."""

import numpy as np
import pytest

from sksignal import ParticleFilter, StateSpaceModel, XMCFilter
from sksignal.distributions import Normal, Poisson


class Cubic(StateSpaceModel):
    """Stable near zero, and explosive beyond ``edge``."""

    def __init__(self, edge):
        self.edge = edge

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(np.where(np.abs(x) < self.edge, 0.6 * x, x**3), 0.8)

    def observation(self, x, step):
        return Normal(x, 1.0)


@pytest.mark.parametrize("learner", ["linear", "chain"])
def test_rare_explosions_are_dropped_with_one_warning(learner):
    y = np.sin(np.arange(20.0))
    xmc = XMCFilter(learner=learner, n_paths=8000, n_steps=20, random_state=0)
    with pytest.warns(UserWarning, match=r"0\.\d+% of the paths of Cubic") as caught:
        estimate = xmc.fit(Cubic(3.6)).transform(y)
    assert len(caught) == 1
    right = ParticleFilter(random_state=0).fit(Cubic(np.inf)).transform(y)
    assert np.abs(estimate - right).max() < 0.1


def test_a_state_that_a_law_refuses_has_exploded():
    class Counts(Cubic):
        def observation(self, x, step):
            return Poisson(np.exp(x / 2))

    xmc = XMCFilter(learner="chain", n_paths=4000, n_steps=20, random_state=0)
    with pytest.warns(UserWarning, match=r"0\.\d+% of the paths of Counts"):
        xmc.fit(Counts(3.6))
    with pytest.raises(ValueError, match="not finite"):
        xmc.fit(Counts(2.0))


def test_frequent_explosions_are_refused():
    with pytest.raises(ValueError, match="not finite"):
        XMCFilter(n_paths=2000, n_steps=20, random_state=0).fit(Cubic(2.0))

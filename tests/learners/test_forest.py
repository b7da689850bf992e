"""A forest depends on its own seed alone, and can be subclassed."""

import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sksignal import XMCFilter
from sksignal.distributions import Poisson
from sksignal.learners import ForestDensity
from sksignal.models import StochasticVolatility


class Counts(StochasticVolatility):
    """Tied features make leaves so large that their rows are drawn from."""

    def observation(self, x, step):
        return Poisson(np.exp(x / 2))


@pytest.mark.slow
def test_the_global_generator_and_n_jobs_play_no_part():
    model = Counts(mean=0.0, persistence=0.9, sigma=0.4)
    y = model.simulate(5, random_state=0).observations[0]
    options = {"learner": "forest", "window": 2, "n_paths": 1000, "n_steps": 5}
    before = random.getstate()
    found = [
        XMCFilter(**options, steady_state=False, random_state=0, n_jobs=n_jobs)
        .fit(model)
        .transform(y)
        for n_jobs in (1, 4)
    ]
    assert random.getstate() == before
    assert_array_equal(*found)


def test_a_subclass_of_the_density_may_have_parameters_of_its_own():
    class Labelled(ForestDensity):
        def __init__(self, label="mine"):
            super().__init__(n_estimators=2)
            self.label = label

    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(2, 100, 1))
    assert len(Labelled().fit(X, y).forest_.trees_.roots) == 2

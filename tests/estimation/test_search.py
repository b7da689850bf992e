import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_hess3

import sksignal as sk
from sksignal.distributions import Bernoulli, Normal
from sksignal.models import LocalLevel
from tests.oracles import model_b


@pytest.mark.parametrize("starts", [(sk.Free(1e-6), None), (sk.Free(1e-8),) * 2])
def test_a_start_far_below_the_maximum_reaches_it(starts):
    y = model_b().simulate(60, 1, 1).observations[0]
    found, best = (sk.estimate(LocalLevel(*s), y) for s in (starts, ()))
    assert_allclose(found.parameters, best.parameters, rtol=1e-3)


class Switch(sk.StateSpaceModel):
    def __init__(self, stay, size):
        self.stay, self.size = stay, size

    def initial(self):
        return Bernoulli(0.5)

    def transition(self, x, step):
        return Bernoulli(np.where(x == 1, self.stay, 1 - self.stay))

    def observation(self, x, step):
        return Normal(self.size * x, 1.0)


def switch_cost(theta, y):
    """Return minus the log-likelihood but for a constant, by the forward algorithm."""
    stay, size = theta
    transition = np.array([[stay, 1 - stay], [1 - stay, stay]])
    probabilities, cost = np.full(2, 0.5), 0.0
    for densities in np.exp(-0.5 * (y - [0, size]) ** 2):
        joint = probabilities * densities
        cost -= np.log(joint.sum())
        probabilities = joint / joint.sum() @ transition
    return cost


@pytest.mark.slow
def test_the_errors_of_a_discrete_state_are_honest():
    for y in Switch(0.9, 2.0).simulate(150, 3, 0).observations:
        found = sk.estimate(Switch(sk.Free(0.7, 0, 1), sk.Free(2.0)), y, random_state=0)
        assert (np.abs(found.parameters - [0.9, 2]) < 3.5 * found.standard_errors).all()
        # Moments are less efficient than maximum likelihood, but not by far.
        hessian = approx_hess3(found.parameters.to_numpy(), switch_cost, args=(y,))
        efficient = np.sqrt(np.linalg.inv(hessian).diagonal())
        assert (found.standard_errors < 2 * efficient).all()


@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1e4])
def test_a_family_of_ones_own_is_free_of_units(unit):
    def filtered(unit):
        return sk.ImplicitScoreFilter(
            family=lambda y, x: -np.logaddexp((y - x) / unit, (x - y) / unit),
            learning_rate=0.5 * unit**2,
            persistence=1,
            initial_state=0,
        ).fit_transform(unit * np.array([1, 2, 4]))

    assert_allclose(filtered(unit) / unit, filtered(1.0), rtol=1e-4)

"""Iterated filtering's last fit, and models that read past observations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksignal import Free, StateSpaceModel, estimate, sample_parameters
from sksignal._core.rows import Rows
from sksignal._estimation.noisy import NoisyLikelihood
from sksignal._estimation.problem import Options, Problem
from sksignal._estimation.response_surface import ResponseSurface
from sksignal.distributions import LinearNormal, Normal
from sksignal.models import LinearGaussian


class Feedback(StateSpaceModel):
    """The last observation moves the state, and the one before it the observation."""

    n_lags, presample = 2, 1.0

    def __init__(self, push=0.4, echo=-0.4):
        self.push, self.echo = push, echo

    def initial(self):
        return Normal(0.0, 0.5)

    def transition(self, x, step):
        return Normal(0.5 * x + self.push * step.past(), 0.5)

    def observation(self, x, step):
        return Normal(x + self.echo * step.past(2), 1.0)


class LinearFeedback(Feedback):
    def transition(self, x, step):
        return LinearNormal(x, 0.5, 0.25, offset=self.push * step.past())

    def observation(self, x, step):
        return LinearNormal(x, 1.0, 1.0, offset=self.echo * step.past(2))


class Augmented(StateSpaceModel):
    """``Feedback`` with the last two observations as states, so that gaps are exact."""

    def __init__(self, push, echo):
        self.push, self.echo = push, echo

    NOISE = ((0.25, 0.25, 0), (0.25, 1.25, 0), (0, 0, 0))

    def initial(self):
        return LinearNormal(
            np.array([[0, self.echo, 1.0]]), np.eye(3), np.array(self.NOISE)
        )

    def transition(self, x, step):
        matrix = [[0.5, self.push, 0], [0.5, self.push, self.echo], [0, 1, 0]]
        return LinearNormal(x, np.array(matrix), np.array(self.NOISE))

    def observation(self, x, step):
        return LinearNormal(x, np.array([[0, 1.0, 0]]), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [[], [0, 9, 10, 25]])
def test_past_observations_give_the_kalman_maximum(gaps):
    y = Feedback().simulate(40, 1, 0).observations[0]
    y[gaps] = np.nan
    exact = estimate(Augmented(Free(0.0), Free(0.0)), y, "kalman")
    result = estimate(Feedback(Free(0.0), Free(0.0)), y, "iterated")
    assert result.converged
    misses = (result.parameters - exact.parameters) / exact.standard_errors
    assert misses.abs().max() < 0.25
    assert_allclose(result.standard_errors, exact.standard_errors, rtol=0.2)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.4)


def test_a_leading_gap_that_rules_out_the_exact_route_is_named():
    y, model = Feedback().simulate(8, 1, 0).observations[0], LinearFeedback(Free(0.0))
    y[0] = np.nan
    with pytest.warns(UserWarning, match="begin X at its first observed row"):
        assert estimate(model, y, n_simulations=100).method != "kalman"
    with pytest.raises(ValueError, match="begin X at its first observed row"):
        estimate(model, y, "kalman")
    assert estimate(model, y[1:]).method == "kalman"
    y[4] = np.nan
    with pytest.raises(ValueError, match=r"which draws them\.$"):
        estimate(model, y, "kalman")


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_draws_of_parameters_name_a_leading_gap_too():
    y = Feedback().simulate(4, 1, 0).observations[0]
    y[0] = np.nan
    model = LinearFeedback(Free(0.0, prior=Normal(0.0, 1.0)))
    options = {"n_draws": 20, "n_chains": 1, "random_state": 0}
    with pytest.warns(UserWarning, match="begin X at its first observed row"):
        assert sample_parameters(model, y, **options).method == "particle"
    with pytest.raises(ValueError, match="begin X at its first observed row"):
        sample_parameters(model, y, method="kalman", **options)
    assert sample_parameters(model, y[1:], **options).method == "kalman"


class Parabola(NoisyLikelihood):
    """A noisy ridge with its top at zero, and unit errors along it, whatever its bend."""

    WIDTH, NOISE = 0.2, 0.3

    def __init__(self, bend, seed):
        model = LinearGaussian(Free(0.0), 1, 1, 1, 0, 1, observation_offset=Free(0.0))
        problem = Problem(model, [Rows(np.zeros((5, 1)))], Options(seed=seed))
        super().__init__(problem, "test")
        self.bend = bend

    def evaluate(self, point, seed):
        along, across = point.sum(), (point[0] - point[1]) / self.WIDTH
        noise = np.random.default_rng(seed).normal(0, self.NOISE)
        return noise - (along**2 + (across - self.bend * along**2) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("bend", [0.0, 1.0])
def test_the_errors_are_those_at_the_top_of_a_ridge(bend):
    errors = []
    for seed in range(20):
        f, rng = Parabola(bend, seed), np.random.default_rng(seed)
        found = ResponseSurface(f, np.full(2, 0.1), 0.0, f.NOISE, rng).maximise()
        errors.append(np.sqrt(found.cov.sum()))
    assert np.mean(errors) == pytest.approx(1.0, abs=0.08)

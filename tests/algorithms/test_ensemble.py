import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksignal import EnsembleKalmanFilter, KalmanFilter, StateSpaceModel
from sksignal.distributions import Categorical, Normal
from sksignal.models import LinearGaussian
from tests.oracles import rms
from tests.tracking import Lorenz96

PAIR = LinearGaussian(
    np.eye(2), np.eye(2), np.eye(2), np.eye(2), [0, 0], [[2, 1], [1, 2]]
)


def ensemble(**params):
    return EnsembleKalmanFilter(**{"n_particles": 100_000, "random_state": 0} | params)


@pytest.mark.slow
def test_twenty_localised_members_follow_forty_chaotic_states():
    model = Lorenz96()
    path = model.simulate(400, random_state=0)
    y, x = path.observations[0], path.states[0]
    small = ensemble(n_particles=20, inflation=1.06)
    with pytest.warns(UserWarning, match="implausible.*localisation"):
        assert rms(small.fit(model).transform(y)[100:], x[100:]) > 1
    posterior = small.set_params(localisation=model.taper(3)).fit(model).infer(y)
    assert rms(posterior.mean.values[100:], x[100:]) < 0.35


def test_a_taper_divides_the_noise_variance_for_each_state():
    taper, y = np.array([[1.0, 0.25], [0.0, 0.5]]), [[2.0, -1.0]]
    found = ensemble(localisation=taper).fit(PAIR).infer(y)
    for i, row in enumerate(taper):
        noise = np.diag(1 / row.clip(1e-12))
        exact = KalmanFilter().fit(PAIR).model_.set_params(observation_cov=noise)
        exact = KalmanFilter().fit(exact).infer(y)
        assert found.mean.iloc[0, i] == pytest.approx(exact.mean.iloc[0, i], abs=0.02)
        assert found.std.iloc[0, i] == pytest.approx(exact.std.iloc[0, i], abs=0.02)


def test_a_taper_of_ones_changes_nothing():
    y = [[2.0, -1.0], [np.nan, 1.0], [0.0, 0.5]]
    plain = ensemble(n_particles=30).fit(PAIR).transform(y)
    tapered = ensemble(n_particles=30, localisation=np.ones((2, 2))).fit(PAIR)
    assert_allclose(tapered.transform(y), plain)


def test_inflation_multiplies_the_predicted_deviations():
    model = LinearGaussian([[1]], [[1]], [[1]], [[1]], [0], [[1]])
    std = ensemble(inflation=1.5).fit(model).infer([np.nan, 0.0]).std.values[:, 0]
    predicted = 1.5**2 * 2
    assert_allclose(std**2, [1, predicted / (predicted + 1)], rtol=0.02)


class Regimes(StateSpaceModel):
    """So persistent that a trial of some hundred draws shows no switch."""

    def initial(self):
        return Categorical([0.5, 0.5])

    def transition(self, x, step):
        return Categorical(np.where(x == [0, 1], 1 - 1e-6, 1e-6))

    def observation(self, x, step):
        return Normal(x, 1.0)


@pytest.mark.parametrize(
    ("params", "model", "message"),
    [
        ({}, Regimes(), "discrete"),
        ({"inflation": 0.05}, PAIR, "inflation"),
        ({"localisation": np.ones((2, 3))}, PAIR, r"shape \(2, 2\)"),
        ({"localisation": np.full((2, 2), 2)}, PAIR, "between 0 and 1"),
    ],
)
def test_refusals(params, model, message):
    with pytest.raises(ValueError, match=message):
        ensemble(**params).fit(model)

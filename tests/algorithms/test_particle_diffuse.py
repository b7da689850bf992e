"""Diffuse starts under the Monte Carlo methods, in any units and at any level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma

import sksignal as sk
from sksignal.distributions import (
    Bernoulli,
    Diffuse,
    LinearNormal,
    Normal,
    Poisson,
    Simulator,
    StudentT,
)
from sksignal.models import LocalLevel, Structural, Trend


class Flat(sk.StateSpaceModel):
    def __init__(self, observe, slope=1.0, drift=0.0, std=0.001):
        self.observe, self.slope, self.drift, self.std = observe, slope, drift, std

    def initial(self):
        return Diffuse()

    def transition(self, x, step):
        return LinearNormal(x, self.slope, self.std**2, self.drift)

    def observation(self, x, step):
        return self.observe(x)


def last(model, y):
    fitted = sk.ParticleFilter(n_particles=20_000, random_state=0).fit(model)
    return fitted.transform(y)[-1, 0]


def test_a_slow_state_gets_the_flat_posterior():
    counts = last(Flat(lambda x: Poisson(np.exp(x))), [2, 8, 9, 7, 10, 9])
    assert counts == pytest.approx(digamma(45) - np.log(6), abs=0.03)
    found = last(Flat(lambda x: stats.norm(x, 1)), [2, 4, 5, 3, 4, 4])
    assert found == pytest.approx(22 / 6, abs=0.05)


@pytest.mark.parametrize("unit", [1e-8, 0.01, 1e8])
def test_units_and_levels_do_not_matter(unit):
    y = unit * np.array([1, -1, 0.5, 1])
    found = last(Flat(lambda x: Normal(0, np.exp(x / 2))), y)
    assert found == pytest.approx(np.log(y @ y / 2) - digamma(2), abs=0.05)
    y = unit * np.array([1, 1.1, 1.2])
    found = last(Flat(lambda x: Normal(np.exp(x), 0.1 * unit)), y)
    assert found == pytest.approx(np.log(1.1 * unit), abs=0.02)
    found = last(
        Flat(lambda x: StudentT(1, x, unit), std=unit / 1000),
        unit * np.array([1001, 1002, 1003]),
    )
    assert found / unit == pytest.approx(1002, abs=0.1)


@pytest.mark.parametrize(
    "kind", [sk.PresmoothedParticleFilter, sk.EnsembleKalmanFilter]
)
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (
            LocalLevel([1.0, 1], [1.0, 1]),
            [[1, np.nan], [2, np.nan], [3, 1000], [3, 1001]],
        ),
        (Structural(Trend(1.0, 0.5), sigma_obs=1.0), 200.0 * np.arange(6)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*before any observation")
def test_states_that_show_after_the_first_row(kind, model, y):
    exact = sk.KalmanFilter().fit(model).infer(y)
    found = kind(n_particles=5000, random_state=0).fit(model).infer(y)
    assert_allclose(found.mean.iloc[-1], exact.mean.iloc[-1], atol=0.1)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)


@pytest.mark.parametrize(("slope", "drift"), [(0.5, 0.0), (1.0, 50.0)])
def test_smoothing_after_a_leading_gap(slope, drift):
    model = Flat(lambda x: LinearNormal(x, 1, 1), slope, drift, 1.0)
    y = [np.nan] * 6 + [5, 3 + drift]
    exact = sk.KalmanSmoother().fit(model).infer(y)
    found = sk.ParticleSmoother(n_particles=20_000, random_state=0).fit(model).infer(y)
    assert_allclose(found.mean[-2:], exact.mean[-2:], atol=0.15)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)


def test_what_is_refused():
    class Switch(Flat):
        def initial(self):
            return Bernoulli(0.5)

        def transition(self, x, step):
            return Bernoulli(0.1 + 0.8 * x)

    with pytest.raises(ValueError, match="whole-numbered"):
        sk.PresmoothedParticleFilter().fit(Switch(lambda x: Normal(x, 1)))
    with pytest.raises(ValueError, match=r"observation\(\) drew shape \(3, 3\)"):
        Flat(lambda x: Simulator(lambda rng, n: x + rng.normal(size=n))).simulate(3)
    with pytest.raises(ValueError, match="initial_mean has no effect"):
        LocalLevel(1.0, 1.0, initial_mean=2.0).simulate(3)

"""A model gets the laws that it wrote, and an argument that does nothing is warned of."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sksignal import (
    EnsembleKalmanFilter,
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    ParticleSmoother,
    PresmoothedParticleFilter,
    StateSpaceModel,
)
from sksignal.distributions import LinearNormal, Normal, Simulator

SHIFT = 2.0
FILTERS = {
    "bootstrap": ParticleFilter(),
    "auxiliary": ParticleFilter(proposal="auxiliary"),
    "guided": ParticleFilter(proposal=lambda x, y, step: Normal(y, 2.0)),
    "adapted": ParticleFilter(proposal="adapted"),
    "presmoothed": PresmoothedParticleFilter(),
    "ensemble": EnsembleKalmanFilter(),
}
SMOOTHERS = {
    method: ParticleSmoother(method=method) for method in ("mcmc", "exact", "marginal")
}


class Walk(StateSpaceModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return LinearNormal(x, 1.0, 1.0)

    def observation(self, x, step):
        return LinearNormal(x, 1.0, 1.0)


class Shifted:
    def sample(self, rng, n):
        return super().sample(rng, n) + SHIFT

    def logpdf(self, value):
        return super().logpdf(np.asarray(value) - SHIFT)


class ShiftedNormal(Shifted, Normal):
    pass


class ShiftedLinear(Shifted, LinearNormal):
    pass


SHIFTED = {
    "Normal": lambda self, x, step: ShiftedNormal(x, 1.0),
    "LinearNormal": lambda self, x, step: ShiftedLinear(x, 1.0, 1.0),
}


def walk(**methods):
    return type("Variant", (Walk,), methods)()


def declared_shift(self, x, step):
    return LinearNormal(x, 1.0, 1.0, offset=SHIFT)


def fit(name, model):
    n_particles = 1000 if name in ("exact", "marginal") else 10_000
    estimator = clone((FILTERS | SMOOTHERS)[name])
    return estimator.set_params(n_particles=n_particles, random_state=0).fit(model)


def assert_agrees_with_kalman(name, model, declared, y):
    """Compare with the exact answer for the same laws, written as plain linear ones."""
    fitted = fit(name, model)
    exact = (KalmanFilter if name in FILTERS else KalmanSmoother)().fit(declared)
    error = fitted.n_particles**-0.5
    assert_allclose(fitted.transform(y), exact.transform(y), atol=8 * error)


@pytest.mark.parametrize("name", FILTERS | SMOOTHERS)
def test_a_transition_that_reads_the_time_only_at_far_states(name):
    # Each row adds 100, so the state passes 950 at row 10, beyond any probe.
    def late(self, x, step):
        if (x < 950).all():
            return LinearNormal(x, 1.0, 1.0, offset=100.0)
        return Normal(x + np.where(x < 950, 100.0, step.t), 1.0)

    def declared(self, x, step):
        return LinearNormal(x, 1.0, 1.0, offset=100.0 if step.t <= 10 else step.t)

    y = np.cumsum([0.0] + [100] * 10 + [11, 12])
    assert_agrees_with_kalman(name, walk(transition=late), walk(transition=declared), y)


@pytest.mark.parametrize("name", FILTERS)
def test_an_observation_that_reads_the_time_only_at_far_states(name):
    def rising(self, x, step):
        return LinearNormal(x, 1.0, 1.0, offset=100.0)

    def late(self, x, step):
        if (x < 950).all():
            return LinearNormal(x, 1.0, 1.0)
        return Normal(x + np.where(x < 950, 0.0, step.t / 10), 1.0)

    def declared(self, x, step):
        return LinearNormal(x, 1.0, 1.0, offset=0.0 if step.t < 10 else step.t / 10)

    model, exact = (walk(transition=rising, observation=o) for o in (late, declared))
    assert_agrees_with_kalman(name, model, exact, 100.0 * np.arange(12))


@pytest.mark.parametrize("name", ["bootstrap", "presmoothed", "ensemble"])
def test_a_transition_that_reads_the_time_as_it_draws(name):
    def lazy(self, x, step):
        return Simulator(lambda rng, n: x + step.t + rng.standard_normal(x.shape))

    def declared(self, x, step):
        return LinearNormal(x, 1.0, 1.0, offset=float(step.t))

    y = [0.0, 1.5, 3.0, 5.5]
    assert_agrees_with_kalman(name, walk(transition=lazy), walk(transition=declared), y)


@pytest.mark.parametrize("parent", SHIFTED)
@pytest.mark.parametrize("method", ["transition", "observation"])
@pytest.mark.parametrize("name", FILTERS | SMOOTHERS)
def test_a_subclass_of_a_gaussian_law_is_used_or_refused(name, method, parent):
    model = walk(**{method: SHIFTED[parent]})
    needs_gaussian = name == "adapted" or (
        method == "observation" and name in ("presmoothed", "ensemble")
    )
    if needs_gaussian:
        with pytest.raises(ValueError, match=r"needs.* Gaussian"):
            fit(name, model)
    else:
        y = [0.5, 2.0, 4.5] if method == "transition" else [2.5, 2.0, 1.5]
        assert_agrees_with_kalman(name, model, walk(**{method: declared_shift}), y)


@pytest.mark.parametrize("parent", SHIFTED)
def test_a_forecast_does_not_use_the_mean_of_a_law_s_parent(parent):
    y = [2.5, 2.0]
    ours = fit("bootstrap", walk(observation=SHIFTED[parent])).forecast(y, 1)
    exact = KalmanFilter().fit(walk(observation=declared_shift)).forecast(y, 1)
    assert_allclose(ours.observations.mean, exact.observations.mean, atol=0.08)


@pytest.mark.parametrize(
    ("estimator", "name", "default", "remedy"),
    [
        (ParticleSmoother(lag=2, method="exact"), "method", "mcmc", {"lag": None}),
        (ParticleSmoother(lag=2, method="marginal"), "method", "mcmc", {"lag": None}),
        *(
            (
                kind(ess_threshold=0, **{name: value}),
                name,
                default,
                {"ess_threshold": 1},
            )
            for kind in (ParticleFilter, ParticleSmoother)
            for name, value, default in [
                ("resampling", "residual", "systematic"),
                ("proposal", "auxiliary", "bootstrap"),
            ]
        ),
    ],
)
def test_an_argument_without_effect_is_warned_of(estimator, name, default, remedy):
    def estimates(**params):
        changed = clone(estimator).set_params(n_particles=200, random_state=0, **params)
        return changed.fit(Walk()).transform([0.5, 1.0, 0.0, 0.5])

    with pytest.warns(UserWarning, match=f"{name}=.* has no effect"):
        ignored = estimates()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(ignored, estimates(**{name: default}))
        assert not np.allclose(
            estimates(**remedy), estimates(**remedy, **{name: default})
        )

"""A subclass's own law is followed, and an argument with no effect is reported."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import (
    ExplicitScoreFilter,
    ImplicitScoreFilter,
    KalmanFilter,
    ParticleFilter,
    families,
)
from sksignal.distributions import Law, Normal, Poisson, StudentT
from sksignal.models import LatentAR, Level, LocalLevel, Structural

SHIFT = np.log(100)
COUNTS = np.array([100, 104, np.nan, 98, 120, 101])
FILTERS = [
    ImplicitScoreFilter(),
    ImplicitScoreFilter(solver="newton"),
    ExplicitScoreFilter(),
]
every_filter = pytest.mark.parametrize("tracker", FILTERS, ids=repr)


class Exposure(families.Poisson):
    """The parent's law, with the state shifted."""

    def log_density(self, y, x):
        return super().log_density(y, x + SHIFT)


class DrawnExposure(Exposure):
    def sample(self, rng, x):
        return families.Poisson().sample(rng, x + SHIFT)


def fitted(tracker, family, X, rate=0.005, mean=0.0, **params):
    params |= {"learning_rate": rate, "persistence": 0.9, "mean": mean}
    return type(tracker)(**tracker.get_params() | params | {"family": family}).fit(X)


@every_filter
def test_an_overridden_density_is_filtered(tracker):
    own = fitted(tracker, Exposure(), COUNTS)
    parent = fitted(tracker, "poisson", COUNTS, mean=SHIFT)
    assert_allclose(own.transform(COUNTS) + SHIFT, parent.transform(COUNTS), atol=1e-6)
    assert own.infer(COUNTS).log_likelihood == pytest.approx(
        parent.infer(COUNTS).log_likelihood
    )
    assert not own.stability_.guaranteed
    restored = pickle.loads(pickle.dumps(own))
    assert_allclose(restored.transform(COUNTS), own.transform(COUNTS))


@every_filter
@pytest.mark.parametrize(
    "family",
    [
        families.GaussianLocation(1e-4),
        families.TLocation(50.0, 3.0),
        families.EGB2Location(2.0, 0.3),
        families.TCorrelation(6.0),
    ],
    ids=repr,
)
def test_restating_a_density_changes_nothing(tracker, family):
    class Restated(type(family)):
        def log_density(self, y, x):
            return super().log_density(y, x)

    unit = getattr(family, "scale", 1.0)
    y = family.sample(np.random.default_rng(0), np.zeros(20))
    own, parent = (
        fitted(tracker, f, y, rate=0.7).transform(y)
        for f in (Restated(**family.get_params()), family)
    )
    assert_allclose(own / unit, parent / unit, atol=1e-4)


def test_what_rests_on_the_parent_s_density_is_refused():
    with pytest.raises(ValueError, match=r"Exposure\.sample"):
        fitted(FILTERS[0], Exposure(), COUNTS).forecast(COUNTS, 2).observations.mean  # noqa: B018
    with pytest.raises(ValueError, match=r"Exposure\.information"):
        fitted(FILTERS[2], Exposure(), COUNTS, scaling=1).transform(COUNTS)


def test_each_other_override_is_followed():
    class Clipped(families.Poisson):
        def score(self, y, x):
            return np.clip(super().score(y, x), -2, 2)

    class Stiff(families.Poisson):
        def curvature(self, y, x):
            return 3.0

    class Informed(families.Poisson):
        def information(self, x):
            return 4.0

    class Doubled(families.Poisson):
        def sample(self, rng, x):
            return 2 * super().sample(rng, x)

    def update(tracker, family, **params):
        return fitted(tracker, family, [9], rate=0.5, **params).transform([9]).item()

    assert update(FILTERS[0], Clipped()) == pytest.approx(0.5 * 2)
    assert update(FILTERS[2], Clipped()) == pytest.approx(0.5 * 2)
    assert update(FILTERS[1], Stiff()) == pytest.approx(0.5 * 8 / (1 + 0.5 * 3))
    assert update(FILTERS[2], Informed(), scaling=1) == pytest.approx(0.5 * 8 / 4)
    draws = LatentAR(Doubled(), 1.0, 0.5, 0.1).simulate(50, 1, 0).observations
    assert draws.any()
    assert (draws % 2 == 0).all()


@every_filter
def test_a_regression_follows_an_overridden_density(tracker):
    X = pd.DataFrame({"y": COUNTS, "z": [0.5, -1, 0, 0.2, 1, -0.3]})
    own = fitted(tracker, families.Regression(["z"], Exposure()), X)
    parent = fitted(tracker, families.Regression(["z"], "poisson"), X, mean=[SHIFT, 0])
    assert_allclose(own.transform(X), parent.transform(X) - [SHIFT, 0], atol=1e-6)


def test_models_follow_an_overridden_density():
    own = LatentAR(DrawnExposure(), 0.0, 0.9, 0.05)
    parent = LatentAR("poisson", SHIFT, 0.9, 0.05)
    assert_allclose(*(m.simulate(9, 1, 0).observations for m in (own, parent)))
    states = [
        ParticleFilter(n_particles=200, random_state=0).fit(m).transform(COUNTS)
        for m in (own, parent)
    ]
    assert_allclose(states[0] + SHIFT, states[1])
    levels = [
        KalmanFilter().fit(Structural(Level(0.05), f)).transform(COUNTS)
        for f in (DrawnExposure(), "poisson")
    ]
    assert_allclose(levels[0] + SHIFT, levels[1], atol=1e-3)


def test_a_vector_family_with_its_own_law_is_refused():
    class Skewed(families.TLocationScale):
        def log_density(self, y, x):
            return stats.skewnorm.logpdf(y, 2, x[0], np.exp(x[1] / 2))

    with pytest.raises(ValueError, match="Skewed defines log_density"):
        fitted(FILTERS[0], Skewed(4.0), [1.0])


def subclass(**laws):
    return type("Own", (LatentAR,), laws)("poisson", 1.0, 0.9, 0.2)


def read(model, **params):
    return ImplicitScoreFilter(learning_rate=0.1, **params).fit(model)


def test_a_subclass_s_expected_state_is_followed():
    heavy = read(
        subclass(transition=lambda self, x, step: StudentT(4, 0.1 + 0.9 * x, 0.1))
    )
    assert (heavy.persistence_, heavy.mean_, heavy.initial_state_) == (0.9, 1.0, None)
    other = read(subclass(transition=lambda self, x, step: Normal(1 + x / 2, 0.1)))
    assert (other.persistence_, other.mean_, other.initial_state_) == pytest.approx(
        (0.5, 2.0, 1.0)
    )
    assert read(subclass(initial=lambda self: Normal(3.0, 1.0))).initial_state_ == 3


class Jumps(Law):
    def __init__(self, x):
        self.x = x

    def sample(self, rng, n):
        return self.x + (rng.random((n, 1)) < 0.01)


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, x, step: Normal(np.sin(x), 0.1),
        lambda self, x, step: Normal(0.9 * x + np.sin(step.t), 0.1),
        lambda self, x, step: Normal(x + 0.1, 0.1),
        lambda self, x, step: Jumps(0.9 * x),
    ],
)
def test_dynamics_that_cannot_be_followed_are_reported(transition):
    model = subclass(transition=transition)
    with pytest.warns(UserWarning, match=r"Own\.transition.*persistence= and mean="):
        assert read(model).persistence_ == 0.9
    assert read(model, persistence=0.5, mean=0).persistence_ == 0.5


def test_an_observation_that_cannot_be_followed_is_reported():
    model = subclass(observation=lambda self, x, step: Poisson(100 * np.exp(x)))
    with pytest.warns(UserWarning, match=r"Own\.observation.*family="):
        read(model)
    assert read(model, family=Exposure()).persistence_ == 0.9
    same = subclass(observation=lambda self, x, step: Poisson(np.exp(x)))
    assert read(same).family_ == families.Poisson()


def test_arguments_with_no_effect_are_reported():
    walk = {"family": "poisson", "learning_rate": 0.1, "persistence": 1}
    with pytest.warns(UserWarning, match="mean has no effect"):
        idle = ExplicitScoreFilter(**walk, mean=5, initial_state=0).fit_transform(
            [1, 3]
        )
    assert_allclose(
        ExplicitScoreFilter(**walk, initial_state=0).fit_transform([1, 3]), idle
    )
    with pytest.warns(UserWarning, match="mean has no effect"):
        ImplicitScoreFilter(mean=5).fit(LocalLevel(1.0, 1.0))
    with pytest.warns(UserWarning, match="outside the state's bounds"):
        ImplicitScoreFilter(**walk, initial_state=5, bounds=(0, 3)).fit([1])
    started_at_mean = ImplicitScoreFilter(**walk, mean=5).fit([1])
    with pytest.warns(UserWarning, match="state_spread has no effect"):
        started_at_mean.mse_bound(1, 1, state_spread=2)
    with pytest.warns(UserWarning, match="initial_error has no effect"):
        started_at_mean.mse_bound(1, 1, initial_error=2)

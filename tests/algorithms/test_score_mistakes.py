"""Data and arguments on which a score-driven filter must be right, or say why not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import ExplicitScoreFilter, ImplicitScoreFilter, families
from sksignal.models import LatentAR

RETURNS = (
    LatentAR(families.TVolatility(4.0), 0.0, 0.9, 0.3)
    .simulate(600, 1, 0)
    .observations.ravel()
)


@pytest.mark.parametrize(
    "family",
    [families.TVolatility(5.0), families.SkewedTVolatility(5.0, 0.0)],
    ids=repr,
)
def test_a_heavy_tail_goes_on_falling_as_the_variance_vanishes(family):
    # Far out the density is proportional to the scale to the power df.
    start = stats.t.logpdf(1.5, 5, scale=np.exp(-50) * np.sqrt(3 / 5))
    x = np.array([-100.0, -299, -301, -800, -1e6])
    assert_allclose(family.log_density(1.5, x), start + 2.5 * (x + 100))
    assert_allclose(family.log_density(0.0, x), family.log_density(0.0, 0.0) - x / 2)


def test_a_few_zero_returns_change_little():
    with_zeros = np.where(np.arange(600) % 150 == 7, 0.0, RETURNS)
    nearly = np.where(with_zeros == 0, 1e-3, with_zeros)
    one, other = (
        ImplicitScoreFilter(family="t_volatility").fit(y).estimation_
        for y in (with_zeros, nearly)
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=0.01)


def test_a_variance_that_collapses_on_zeros_warns():
    halted = RETURNS.copy()
    halted[300:400] = 0.0
    tracker = ImplicitScoreFilter(family=families.TVolatility(4.0), persistence=0.99)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        tracker.fit(halted)
    assert any("variance collapses" in str(one.message) for one in caught)
    tracker.fit(np.where(halted == 0, np.nan, halted))


def test_values_by_column_are_matched_by_label():
    X = pd.DataFrame({"a": [1, 0], "b": [2, 5]})
    mean = pd.Series({"b": 1.0, "a": -9.0})
    tracker = ExplicitScoreFilter(
        family="poisson", learning_rate=0.1, persistence=0.5, mean=mean
    )
    assert tracker.fit(X).mean_.tolist() == [-9.0, 1.0]


def test_degrees_are_told_from_radians_on_many_turns():
    angles = np.random.default_rng(0).vonmises(0, 6, 100) + np.arange(100) / 5
    tracker = ExplicitScoreFilter(
        family=families.VonMises(6.0), learning_rate=0.1, persistence=1, mean=0
    ).fit(angles)
    with pytest.warns(UserWarning, match="seems to hold degrees"):
        tracker.transform(np.degrees(angles) % 360)


def test_errors_name_the_argument_at_fault():
    with pytest.raises(ValueError, match="To estimate it, give None"):
        ImplicitScoreFilter(family="t_volatility", leverage=True).fit(RETURNS)
    with pytest.raises(ValueError, match="level"):
        ImplicitScoreFilter(family=families.AsymmetricLaplace(5)).fit(RETURNS)

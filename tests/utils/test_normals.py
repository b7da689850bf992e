"""The normal draws that are made in vector lanes."""

import copy

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from sksignal._utils.random import LaneGenerator

#: A standardised statistic passes this with a chance of 6e-7.
BOUND = 5.0


def draws(seed, row, n):
    return LaneGenerator(seed, "test").at(row).standard_normal(n)


def test_draws_are_box_and_muller_on_splitmix():
    def word(k, origin=None):
        origin = word(7, rng._key) if origin is None else origin
        z = (origin + k * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    rng = LaneGenerator(0, "test").at(7)
    found = rng.standard_normal(1001)
    expected = []
    for k in range(0, 1002, 2):
        radius = np.sqrt(-2 * np.log(1 - word(k) % 2**52 / 2**52))
        angle = (word(k + 1) % 2**52 / 2**52 - 0.5) * np.pi / 2
        pair = (-1) ** (word(k + 1) >> 63) * radius * np.exp(1j * angle)
        expected += [pair.real, pair.imag][:: (-1) ** (word(k + 1) >> 62 & 1)]
    np.testing.assert_allclose(found, expected[:1001], atol=1e-10)


def test_the_body_of_the_law():
    counts = np.bincount((ndtr(draws(0, 0, 1_000_000)) * 500).astype(int))
    assert stats.chisquare(counts).pvalue > 1e-6


@pytest.mark.parametrize("n_rows", [300, pytest.param(30_000, marks=pytest.mark.slow)])
def test_both_tails(n_rows):
    """The long run expects 860 draws beyond 5 deviations on each side, and 3 beyond 6."""
    rng, n = LaneGenerator(1, "test"), 100_000
    rows = (rng.at(t).standard_normal(n) for t in range(n_rows))
    far = np.concatenate([z[np.abs(z) > 3] for z in rows])
    for level in (3, 4, 4.5, 5, 5.5, 6):
        low, high = stats.poisson(n * n_rows * ndtr(-level)).interval(1 - 1e-5)
        assert low <= (far > level).sum() <= high
        assert low <= (far < -level).sum() <= high


@pytest.mark.parametrize("between", ["rows", "seeds", "lanes", "calls"])
def test_independence(between):
    k, n = 32, 20_000
    rng = LaneGenerator(2, "test").at(0)
    z = {
        "rows": lambda: [draws(2, t, n) for t in range(k)],
        "seeds": lambda: [draws(seed, 0, n) for seed in range(k)],
        "lanes": lambda: rng.standard_normal((n, k)).T,
        "calls": lambda: [rng.standard_normal(n + 1)[:n] for _ in range(k)],
    }[between]()
    assert len(np.unique(z)) == k * n
    for values in (z, np.square(z)):
        scores = np.corrcoef(values)[np.triu_indices(k, 1)] * np.sqrt(n)
        assert np.abs(scores).max() < BOUND
        assert abs(scores.mean()) * np.sqrt(len(scores)) < BOUND


def test_single_uniform_draws():
    rng = LaneGenerator(4, "test")
    u = np.array([[rng.at(t).random(), rng.random()] for t in range(10_000)])
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-6
    pairs = np.corrcoef([u[1:, 0], u[1:, 1], u[:-1, 0]])[np.triu_indices(3, 1)]
    assert np.abs(pairs).max() < BOUND / np.sqrt(len(u))


def test_it_is_a_numpy_generator_that_restarts():
    rng = LaneGenerator(3, "test")
    assert isinstance(rng, np.random.Generator)

    def mixed():
        scipy_draw = stats.t(4).rvs(random_state=rng)
        return [
            rng.poisson(9.0),
            rng.standard_normal(),
            *rng.standard_normal(3),
            scipy_draw,
        ]

    rng.at(5)
    first = mixed()
    rng.at(6)
    assert mixed() != first
    rng.at(5)
    assert mixed() == first
    assert rng.at(5).spawn(1)[0].random() != rng.at(6).spawn(1)[0].random()
    assert copy.deepcopy(rng.at(5)).gamma(2.0) == rng.gamma(2.0)
    assert rng.standard_normal(2, dtype=np.float32).dtype == np.float32

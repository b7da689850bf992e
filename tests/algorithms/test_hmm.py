"""The hidden Markov methods, against a sum over every path."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import sksignal as sk
from sksignal import HiddenMarkovFilter, HiddenMarkovSmoother
from sksignal import distributions as d
from sksignal.models import LocalLevel, MarkovSwitching

nan = np.nan
P = np.array([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.2, 0.0, 0.8]])
STAY = [[0.9, 0.1], [0.2, 0.8]]


class Laws(sk.StateSpaceModel):
    def __init__(self, first, move, see, n_lags=None, exog_names=None, time_unit=None):
        self.first, self.move, self.see = first, move, see
        self.n_lags, self.exog_names, self.time_unit = n_lags, exog_names, time_unit

    def initial(self):
        return self.first

    def transition(self, x, step):
        return self.move(x, step)

    def observation(self, x, step):
        return self.see(x, step)


def by_matrix(x, step):
    return d.Categorical(P[x[:, 0].astype(int)])


def noisy(x, step):
    return d.Normal(x.sum(axis=1, keepdims=True), 0.7)


def three(see=noisy):
    return Laws(d.Categorical([0.5, 0.5, 0.0]), by_matrix, see)


class Step:
    def __init__(self, t, X, dt):
        self.t, self.dt, self.exog, self._X = t, dt, X[t, -1:], X

    def past(self, k=1):
        return self._X[[self.t - k], :1] if self.t >= k else np.zeros((1, 1))


def every_path(model, sizes, X, dt=None):
    """Return all paths (n_paths, n, n_states), and their log densities with the rows."""
    values = np.array(list(product(*map(range, sizes))), dtype=float)
    paths = values[np.array(list(product(range(len(values)), repeat=len(X))))]
    logs = model.initial().logpdf(paths[:, 0])
    for t, y in enumerate(X[:, :-1] if model.exog_names else X):
        step = Step(t, X, 1.0 if dt is None else dt[t])
        if t:
            logs = logs + model.transition(paths[:, t - 1], step).logpdf(paths[:, t])
        logs = logs + model.observation(paths[:, t], step).logpdf(y[None])
    return paths, logs


def probabilities(paths, logs, sizes):
    weights = np.exp(logs - logsumexp(logs))
    labels = [(j, label) for j, size in enumerate(sizes) for label in range(size)]
    return np.transpose([weights @ (paths[:, :, j] == label) for j, label in labels])


Y = np.array([[0.3], [1.9], [nan], [0.2], [2.5]])
TWO_COLUMNS = np.array([[0, 1], [nan, 2], [nan, nan], [1, nan], [2, 0]])
CASES = {
    "zeros": (three(), [3], Y),
    "counts": (three(lambda x, step: d.Poisson(1 + 2 * x)), [3], TWO_COLUMNS[:, :1]),
    "cells": (
        three(lambda x, step: d.MultivariateNormal(x * [1, 2], [[1, 0.6], [0.6, 2]])),
        [3],
        TWO_COLUMNS,
    ),
    "two switches": (
        Laws(
            d.Bernoulli([0.3, 0.6]),
            lambda x, step: d.Bernoulli(0.2 + x[:, ::-1] * [0.5, 0.7]),
            noisy,
        ),
        [2, 2],
        Y,
    ),
    "a lag, from a constant": (
        Laws(
            d.Constant([1, 0]),
            lambda x, step: d.Independent(
                d.Bernoulli(0.1 + x @ [[0.5], [0.3]]), d.Constant(x[:, :1])
            ),
            noisy,
        ),
        [2, 2],
        Y,
    ),
    "time, inputs and the past": (
        Laws(
            d.Bernoulli(0.4),
            lambda x, step: d.Bernoulli(
                stats.norm.cdf(x + step.exog - step.past() + step.t / 5)
            ),
            lambda x, step: d.StudentT(5, x + step.past() / 2 + step.exog, 1.0),
            n_lags=1,
            exog_names=["u"],
        ),
        [2],
        np.array([[0.3, 1], [1.9, 0], [-1, 1], [0.2, 1], [2.5, -1]]),
    ),
    "inputs that recur": (
        Laws(
            d.Bernoulli(0.4),
            lambda x, step: d.Bernoulli(0.1 + x / 2 + step.exog / 4),
            noisy,
            exog_names=["u"],
        ),
        [2],
        np.column_stack([Y, [1, 0, 1, 0, 1]]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_all_is_as_a_sum_over_every_path(name):
    model, sizes, X = CASES[name]
    paths, logs = every_path(model, sizes, X)
    smoother = HiddenMarkovSmoother().fit(model)
    assert_allclose(
        smoother.transform(X), probabilities(paths, logs, sizes), atol=1e-12
    )
    assert smoother.infer(X).log_likelihood == pytest.approx(logsumexp(logs))
    best = smoother.most_likely_path(X)
    assert logs[(paths == best).all(axis=(1, 2))] == pytest.approx(logs.max())

    filtered = HiddenMarkovFilter().fit(model).transform(X)
    for t in range(len(X)):
        expected = probabilities(*every_path(model, sizes, X[: t + 1]), sizes)[-1]
        assert_allclose(filtered[t], expected, atol=1e-12)

    drawn, counts = np.unique(smoother.sample(X, 20_000, 0), axis=0, return_counts=True)
    exact = np.exp(logs - logsumexp(logs))
    chances = np.array([exact[(paths == one).all(axis=(1, 2))][0] for one in drawn])
    assert chances.min() > 0
    assert_allclose(counts / 20_000, chances, atol=0.015)


def test_uneven_steps():
    model = Laws(
        d.Bernoulli(0.5),
        lambda x, step: d.Bernoulli(0.5 + (x - 0.5) * np.exp(-step.dt)),
        noisy,
        time_unit=1.0,
    )
    times = np.array([0, 0.5, 1, 4, 4.5])
    paths, logs = every_path(model, [2], Y, np.diff(times, prepend=0))
    found = HiddenMarkovSmoother().fit(model).transform(pd.Series(Y[:, 0], times))
    assert_allclose(found, probabilities(paths, logs, [2]))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), horizon=st.integers(1, 6))
def test_a_horizon_hides_the_latest_rows(seed, horizon):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((5, 1)) < 0.2, nan, rng.normal(1, 2, (5, 1)))
    found = HiddenMarkovFilter(horizon=horizon).fit(three()).transform(y)
    for t in range(len(y)):
        seen = y[: t + 1].copy()
        seen[max(t + 1 - horizon, 0) :] = nan
        expected = probabilities(*every_path(three(), [3], seen), [3])[-1]
        assert_allclose(found[t], expected, atol=1e-12)


def test_a_regime_comes_back_from_beyond_the_range_of_floats():
    """After a break there is no return, and the outlier seems to prove one."""
    model = Laws(d.Constant(0), lambda x, step: d.Bernoulli(0.1 + 0.9 * x), noisy)
    y = np.array([[0], [2000], [-1500], [-1500], [0.5]])
    paths, logs = every_path(model, [2], y)
    smoother = HiddenMarkovSmoother().fit(model)
    assert_array_equal(HiddenMarkovFilter().fit(model).transform(y)[1], [0, 1])
    assert_allclose(smoother.transform(y), probabilities(paths, logs, [2]), atol=1e-8)
    assert smoother.infer(y).log_likelihood == pytest.approx(logsumexp(logs), abs=1e-6)
    assert not smoother.sample(y, 50, 0)[:, :4].any()
    assert not smoother.most_likely_path(y).any()


def test_a_long_series_of_independent_rows():
    model = MarkovSwitching(means=[0, 2], sigma=1, transition_matrix=[[0.3, 0.7]] * 2)
    y = np.random.default_rng(0).normal(size=100_000)
    joint = stats.norm.pdf(y[:, None], [0, 2]) * [0.3, 0.7]
    posterior = HiddenMarkovSmoother().fit(model).infer(y)
    assert_allclose(posterior.mean, joint / joint.sum(axis=1, keepdims=True))
    assert posterior.log_likelihood == pytest.approx(np.log(joint.sum(axis=1)).sum())


def test_the_spread_of_the_labels():
    posterior = HiddenMarkovFilter().fit(three()).infer(Y)
    p = posterior.mean.to_numpy()
    assert list(posterior.mean) == ["x0_0", "x0_1", "x0_2"]
    assert p[0, 2] == 0
    assert_allclose(posterior.std, stats.bernoulli.std(p), atol=1e-12)
    assert_array_equal(posterior.quantile(0.7), p > 0.3)
    assert_allclose(posterior.covariance[1], np.diag(p[1]) - np.outer(p[1], p[1]))


@pytest.mark.parametrize(
    ("see", "law", "error"),
    [
        (
            lambda x, step: d.Normal(3 * x, 1 + x),
            stats.norm([0, 3, 6], [1, 2, 3]),
            1e-12,
        ),
        (lambda x, step: d.Gamma(1 + x, 2.0), stats.gamma([1, 2, 3], scale=2), 5e-3),
        (lambda x, step: d.Poisson(1 + 4 * x), stats.poisson([1, 5, 9]), 5e-3),
    ],
)
def test_the_predictive_law_is_a_mixture(see, law, error):
    fitted, y = HiddenMarkovFilter(horizon=1).fit(three(see)), [1, 4, nan, 7]
    p, found = fitted.transform(y), fitted.infer(y, of="observations")
    mean = p @ law.mean()
    assert_allclose(found.mean["y0"], mean)
    assert_allclose(found.std["y0"] ** 2, p @ (law.var() + law.mean() ** 2) - mean**2)
    assert_allclose(found.covariance.ravel(), found.std["y0"] ** 2)
    for level in (0.05, 0.6):
        q = found.quantile(level).to_numpy()
        assert ((p * law.cdf(q)).sum(axis=1) > level - error).all()
        assert ((p * law.cdf(q - 1e-9)).sum(axis=1) < level + error).all()


def test_a_subclass_that_moves_its_draws_does_not_report_its_parents_mean():
    class Shifted(d.Normal):
        def sample(self, rng, n):
            return super().sample(rng, n) + 5

        def logpdf(self, y):
            return super().logpdf(y - 5)

    def predicted(see):
        fitted = HiddenMarkovFilter(horizon=1).fit(three(see))
        return fitted.infer([5.0, 6.0, 7.5], of="observations").mean

    assert_allclose(
        predicted(lambda x, step: Shifted(x, 0.7)),
        predicted(lambda x, step: d.Normal(x + 5, 0.7)),
        atol=0.01,
    )


def test_angles_and_heavy_tails():
    bearings = three(lambda x, step: d.VonMises(np.pi - 0.2 + 0.4 * x, 50.0))
    ahead = HiddenMarkovFilter(horizon=1).fit(bearings).infer([3.0], of="observations")
    assert abs(ahead.mean.iloc[0, 0]) == pytest.approx(np.pi, abs=0.01)
    heavy = HiddenMarkovFilter().fit(three(lambda x, step: d.StudentT(1.5, x, 1.0)))
    with pytest.warns(UserWarning, match="no finite variance"):
        heavy.infer(Y, of="observations")


def hamilton(**params):
    values = {"means": [-1, 2], "sigma": [1, 0.5], "transition_matrix": STAY}
    return MarkovSwitching(order=2, ar=[0.5, -0.2], **values | params)


def test_forecasts_and_their_draws():
    fitted = HiddenMarkovFilter().fit(three())
    future = fitted.forecast(Y, 3)
    p = [fitted.transform(Y)[-1] @ np.linalg.matrix_power(P, h) for h in (1, 2, 3)]
    assert_allclose(future.states.mean, p)
    draws = future.sample(40_000, 0)[..., 0]
    labels = np.arange(3)
    assert_allclose(draws.mean(axis=0), p @ labels, atol=0.03)
    product_of_two = (p[0] * labels) @ P @ labels
    assert (draws[:, 0] * draws[:, 1]).mean() == pytest.approx(product_of_two, abs=0.05)


def test_a_forecast_feeds_its_rows_back():
    y, means = np.array([0.0, 1, 2.5, 2, -1]), np.array([-1, 2])
    smoother = HiddenMarkovSmoother().fit(hamilton())
    p = smoother.transform(y)
    deviations, law, expected = list(y - p @ means), p[-1], []
    for _ in range(3):
        law = law @ STAY
        deviations.append(0.5 * deviations[-1] - 0.2 * deviations[-2])
        expected.append(law @ means + deviations[-1])
    future = smoother.forecast(y, 3)
    assert_allclose(future.states.mean.iloc[-1], law)
    assert future.observations.mean.iloc[0, 0] == pytest.approx(expected[0])
    assert_allclose(future.observations.mean["y0"], expected, atol=0.02)
    assert future.observations.interval().shape == (3, 2)


DAYS = pd.date_range("2024-05-01", periods=9)
SERIES = pd.Series([1, 2, 0, 1, 1.5, 2, -1, 0, 2], DAYS, name="y")


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (three(), {"horizon": 3}),
        (hamilton(), {}),
        (hamilton(), {"horizon": 2}),
        (hamilton(), {"output": ["states", "observations", "innovations"]}),
    ],
)
def test_streams_folds_and_pickles_equal_one_pass(model, params):
    whole = HiddenMarkovFilter(**params).fit(model).transform(SERIES)
    stream, rows = HiddenMarkovFilter(**params).fit(model).stream(), []
    for time, y in SERIES.items():
        rows.append(stream.update(y, time))
        stream = pickle.loads(pickle.dumps(stream))
    assert_allclose(rows, whole, atol=1e-12)
    fitted = (
        HiddenMarkovFilter(model, **params).fit(SERIES[:1]).partial_fit(SERIES[1:5])
    )
    assert_allclose(pickle.loads(pickle.dumps(fitted)).transform(SERIES[5:]), whole[5:])


def test_many_series_and_dates_out_of_order():
    smoother = HiddenMarkovSmoother().fit(hamilton())
    paths = hamilton().simulate(12, 3, 0)
    for method in (smoother.transform, smoother.most_likely_path):
        assert_allclose(method(paths), [method(y) for y in paths.observations])
        assert_allclose(method(SERIES[::-1]), method(SERIES)[::-1])
    assert smoother.get_feature_names_out().tolist() == ["regime_0", "regime_1"]
    errors = smoother.transform(paths)[..., 1] - paths.states[..., 0]
    assert smoother.score(paths) == pytest.approx(-np.mean(errors**2))


@pytest.mark.slow
def test_residuals_are_standard_under_the_right_model():
    y = hamilton().simulate(600, random_state=0).observations[0]
    residuals = sk.check_residuals(HiddenMarkovFilter().fit(hamilton()), y)
    assert stats.kstest(residuals.values.iloc[:, 0], "norm").pvalue > 0.01


def test_the_particle_filter_agrees():
    y = hamilton().simulate(20, random_state=0).observations[0]
    exact = HiddenMarkovFilter().fit(hamilton()).infer(y)
    drawn = (
        sk.ParticleFilter(n_particles=20_000, random_state=0).fit(hamilton()).infer(y)
    )
    assert_allclose(drawn.mean["regime"], exact.mean["regime_1"], atol=0.03)
    assert drawn.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (LocalLevel(), Y, "needs a finite state"),
        (Laws(d.Bernoulli(0.5), lambda x, step: d.Constant(x + 1), noisy), Y, "finite"),
        (
            three(lambda x, step: d.Simulator(lambda rng, n: rng.normal(x))),
            Y,
            "density",
        ),
        (three(lambda x, step: d.Uniform(x, x + 1)), [2.5], "row 0.*impossible"),
        (hamilton(), [1, 2, nan, 1], "row 3.*missing cell.*ParticleFilter"),
        (MarkovSwitching(order=1), SERIES.mask(DAYS[3] == DAYS), "cannot integrate"),
        (CASES["time, inputs and the past"][0], [[nan, 1], [1, 1]], "hidden Markov"),
        (
            Laws(d.Bernoulli(0.5), lambda x, step: d.Constant(x * (step.t < 3)), noisy),
            Y,
            "row 3.*other outcomes",
        ),
    ],
)
def test_refusals(model, y, message):
    with pytest.raises(ValueError, match=message):
        HiddenMarkovFilter(model).fit_transform(y)


@pytest.mark.parametrize(
    "kind",
    [sk.EnsembleKalmanFilter, sk.PresmoothedParticleFilter, sk.UnscentedKalmanFilter],
)
def test_gaussian_methods_offer_the_exact_one(kind):
    with pytest.raises(ValueError, match="HiddenMarkovFilter"):
        kind().fit(hamilton())

"""A user's family is compiled as the built-in ones are."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from sksignal import ExplicitScoreFilter, Free, ImplicitScoreFilter, families
from sksignal.families import CompiledFamily
from sksignal.families._built_in import NAMES
from sksignal.families._protocol import is_compiled, traits

RETURNS = np.append(np.random.default_rng(0).standard_t(5, 200), [np.nan, 1.0])


class Returns(CompiledFamily, is_volatility=True):
    """The Student's t volatility, with every formula."""

    def __init__(self, df):
        self.df = df

    @property
    def constant(self):
        return stats.t.logpdf(0, self.df, scale=math.sqrt(1 - 2 / self.df))

    @property
    def curvature_range(self):
        return 0.0, (self.df + 1) / 8

    def log_density(self, y, x):
        u = y**2 / math.exp(x) / (self.df - 2)
        return self.constant - x / 2 - (self.df + 1) / 2 * np.log1p(u)

    def derivatives(self, y, x):
        b = 1 - 1 / (1 + y**2 / math.exp(x) / (self.df - 2))
        return (self.df + 1) * b / 2 - 0.5, (self.df + 1) * b * (1 - b) / 2

    def information(self, x):
        return self.df / (2 * self.df + 6)


class Cauchy(CompiledFamily, is_location=True):
    """A density alone, and not a log-concave one."""

    def __init__(self, scale):
        self.scale = scale

    def log_density(self, y, x):
        return -math.log(math.pi * self.scale * (1 + ((y - x) / self.scale) ** 2))


def tracker(family, kind=ImplicitScoreFilter, rate=0.3, **params):
    return kind(family=family, learning_rate=rate, persistence=0.9, mean=0, **params)


def test_every_built_in_family_of_one_state_has_a_name():
    public = {getattr(families, name) for name in families.__all__}
    compiled = {kind for kind in public if issubclass(kind, CompiledFamily)}
    assert set(NAMES.values()) == compiled - {CompiledFamily}
    assert all(f'``"{name}"``' in kind.__doc__ for name, kind in NAMES.items())


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        (ImplicitScoreFilter, {}),
        (ImplicitScoreFilter, {"solver": "newton"}),
        (ExplicitScoreFilter, {"scaling": 1}),
    ],
)
def test_restated_formulas_give_the_built_in_filter(kind, params):
    assert is_compiled(Returns(5), with_information=True)
    assert traits(Returns(5)).is_volatility
    own, built_in = (
        tracker(family, kind, **params).fit(RETURNS)
        for family in (Returns(5), families.TVolatility(5.0))
    )
    assert_allclose(own.transform(RETURNS), built_in.transform(RETURNS), atol=1e-10)
    assert own.score(RETURNS) == pytest.approx(built_in.score(RETURNS))
    assert own.stability_ == built_in.stability_


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("rate", [0.5, 30.0])
def test_a_density_alone_finds_the_highest_peak_in_any_units(unit, rate):
    y = unit * 3 * RETURNS
    # The built-in score is scaled by df scale**2 / (df + 1).
    own = tracker(Cauchy(unit), rate=rate * unit**2 / 2).fit_transform(y)
    built_in = tracker(families.TLocation(unit, 1.0), rate=rate).fit_transform(y)
    assert_allclose(own / unit, built_in / unit, atol=1e-4)


def test_a_density_alone_serves_a_regression_but_not_fisher_scaling():
    X = pd.DataFrame({"y": RETURNS[:50], "z": RETURNS[50:100]})
    fitted = ImplicitScoreFilter(
        family=families.Regression(["z"], Cauchy(1.0)),
        learning_rate=0.01,
        persistence=0,
    ).fit(X)
    assert np.isfinite(fitted.mean_).all()
    with pytest.raises(ValueError, match=r"Cauchy\.information"):
        tracker(Cauchy(1.0), ExplicitScoreFilter, scaling=1).fit_transform(RETURNS)


def test_a_free_parameter_is_estimated():
    own, built_in = (
        tracker(family).fit(RETURNS).family_.df
        for family in (Returns(Free(8.0, low=2)), families.TVolatility())
    )
    assert own == pytest.approx(built_in, rel=1e-2)


def test_two_columns_and_a_support():
    class Pair(CompiledFamily, n_columns=2, support="counts"):
        def log_density(self, y, x):
            return (y[0] + y[1]) * x - 2 * math.exp(x)

    y = np.array([[1.0, 2], [0, 4], [7, 1]])
    # Their sum is Poisson with twice the mean.
    total = tracker("poisson").set_params(mean=np.log(2)).fit_transform(y.sum(axis=1))
    assert_allclose(tracker(Pair()).fit_transform(y), total - np.log(2), atol=1e-6)
    with pytest.raises(ValueError, match="whole numbers"):
        tracker(Pair()).fit_transform(y + 0.5)


def test_copies_hold_no_address_and_follow_their_own_parameters():
    fitted = tracker(Returns(5.0)).fit(RETURNS)
    expected = fitted.transform(RETURNS)
    assert vars(fitted.family_) == {"df": 5.0}
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(RETURNS), expected)
    other = clone(fitted).set_params(family__df=9.0).fit_transform(RETURNS)
    assert_allclose(other, tracker(families.TVolatility(9.0)).fit_transform(RETURNS))


def test_an_override_of_a_user_s_compiled_family_is_followed():
    class Shifted(Returns):
        def log_density(self, y, x):
            return super().log_density(y, x + 1)

    assert not is_compiled(Shifted(5))
    assert Shifted(5).score(2.0, 0.0) == pytest.approx(Returns(5).score(2.0, 1.0))


@pytest.mark.slow
def test_a_class_with_no_file_runs_in_other_processes():
    scope = {"CompiledFamily": CompiledFamily, "math": math, "__name__": "__main__"}
    exec(
        "class Waits(CompiledFamily, support='positive'):\n"
        "    shape = 2.0\n"
        "    def log_density(self, y, x):\n"
        "        return -y * math.exp(-x) - self.shape * x\n",
        scope,
    )
    y = np.abs(RETURNS)
    own = tracker(scope["Waits"]()).fit(y)
    expected = tracker(families.Gamma(2.0)).fit_transform(y)
    for fitted in Parallel(n_jobs=2)(delayed(clone(own).fit)(y) for _ in range(2)):
        assert_allclose(fitted.transform(y), expected, atol=1e-6)
    for states in Parallel(n_jobs=2)(delayed(own.transform)(y) for _ in range(2)):
        assert_array_equal(states, own.transform(y))


def test_what_cannot_be_compiled_is_named():
    class UsesSciPy(CompiledFamily):
        def log_density(self, y, x):
            return stats.norm.logpdf(y, x)

    class OneDerivative(CompiledFamily):
        def log_density(self, y, x):
            return -((y - x) ** 2) / 2

        def derivatives(self, y, x):
            return y - x

    class ReadsAList(CompiledFamily):
        weights = (0.5, 0.5)

        def log_density(self, y, x):
            return self.weights[0] * x

    with pytest.raises(TypeError, match=r"UsesSciPy\.log_density.*subclass Family"):
        ImplicitScoreFilter(family=UsesSciPy()).fit(RETURNS)
    with pytest.raises(
        TypeError, match=r"OneDerivative\.derivatives.*and the curvature"
    ):
        OneDerivative().score(0.0, 0.0)
    with pytest.raises(TypeError, match=r"ReadsAList\.log_density.*self\.weights"):
        ImplicitScoreFilter(family=ReadsAList()).fit(RETURNS)


def test_mistakes_in_a_class_are_refused_at_once():
    def raises(self, y, x):
        raise ValueError

    density = {"log_density": lambda self, y, x: 0.0}
    with pytest.raises(TypeError, match=r"Own\.log_density cannot raise"):
        type("Own", (CompiledFamily,), {"log_density": raises})
    with pytest.raises(TypeError, match=r"Own\.score.*Define derivatives"):
        type("Own", (CompiledFamily,), density | {"score": lambda self, y, x: 0.0})
    with pytest.raises(ValueError, match="support"):
        type("Own", (CompiledFamily,), density, support="whole")

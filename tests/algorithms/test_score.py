import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sksignal import (
    ExplicitScoreFilter,
    Free,
    ImplicitScoreFilter,
    KalmanFilter,
    ParticleFilter,
    families,
)
from sksignal.models import LatentAR, LinearGaussian, NonlinearGrowth
from tests.oracles import rms

#: Each family with the factor by which its score is scaled.
FAMILIES = [
    (families.Poisson(), 1),
    (families.NegativeBinomial(4.0), 1),
    (families.Exponential(), 1),
    (families.Gamma(1.5), 1),
    (families.Weibull(1.2), 1),
    (families.GaussianVolatility(), 1),
    (families.TVolatility(6.0), 1),
    (families.GaussianCorrelation(), 1),
    (families.TCorrelation(6.0), 1),
    (families.Logistic(), 1),
    (families.PoissonQuadratic(), 1),
    (families.GaussianLocation(2.0), 4),
    (families.TLocation(0.5, 3.0), 3 * 0.25 / 4),
    (families.EGB2Location(2.0, 0.3), 4),
    (families.SkewedTVolatility(6.0, -0.4), 1),
    (families.ZeroInflatedPoisson(0.3), 1),
    (families.ZeroInflatedNegativeBinomial(4.0, 0.3), 1),
    (families.Skellam(), 1),
    (families.Beta(20.0), 1),
    (families.LogNormal(0.5), 0.25),
    (families.GeneralisedGamma(2.0, 0.8), 1),
    (families.VonMises(4.0), 0.25),
    (families.AsymmetricLaplace(0.2, 0.5), 0.25),
]
every_family = pytest.mark.parametrize(
    ("family", "factor"), FAMILIES, ids=[type(f).__name__ for f, _ in FAMILIES]
)
seeds = st.integers(0, 10**6)
quiet = pytest.mark.filterwarnings("ignore:The estimate of")


def fixed(kind, family, rate, start=0.0, persistence=1, **params):
    return kind(
        family=family,
        learning_rate=rate,
        persistence=persistence,
        mean=None if persistence == 1 else 0.5,
        initial_state=start,
        **params,
    )


def draws(family, seed, n, spread=1.5):
    rng = np.random.default_rng(seed)
    x = rng.uniform(
        0.2 if isinstance(family, families.PoissonQuadratic) else -spread,
        spread,
        (2, n),
    )
    return family.sample(rng, x[0]), x[1]


@every_family
@settings(max_examples=10)
@given(seed=seeds)
def test_derivatives_are_those_of_the_density(family, factor, seed):
    (y, x), h = draws(family, seed, 20), 1e-5
    slope = (family.log_density(y, x + h) - family.log_density(y, x - h)) / (2 * h)
    assert_allclose(family.score(y, x), factor * slope, rtol=1e-6, atol=1e-7)
    bend = (family.score(y, x - h) - family.score(y, x + h)) / (2 * h)
    assert_allclose(family.curvature(y, x), bend, rtol=1e-6, atol=1e-7)
    low, high = family.curvature_range
    assert ((low - 1e-6 <= bend) & (bend <= high + 1e-6)).all()


@every_family
def test_draws_density_law_and_information_agree(family, factor):
    x = np.full(100_000, 0.7)
    y = family.sample(np.random.default_rng(0), x)
    score = family.score(y, x)
    assert abs(score.mean()) < 4.5 * score.std() / np.sqrt(len(x))
    assert score.var() / factor == pytest.approx(family.information(0.7), rel=0.04)
    assert_allclose(
        family._law(x[:50, None]).logpdf(y[:50]), family.log_density(y[:50], x[:50])
    )


def test_densities_that_have_no_built_in_law():
    r, y = np.tanh(0.35), [0.3, -1.2]
    cov = np.array([[1, r], [r, 1]])
    assert families.GaussianCorrelation().log_density(y, 0.7) == pytest.approx(
        stats.multivariate_normal(cov=cov).logpdf(y)
    )
    assert families.TCorrelation(6).log_density(y, 0.7) == pytest.approx(
        stats.multivariate_t(shape=cov * 4 / 6, df=6).logpdf(y)
    )
    assert families.EGB2Location(2, 1).log_density(3, 1) == pytest.approx(
        stats.logistic(1, 2 * 3**0.5 / np.pi).logpdf(3)
    )


@every_family
@settings(max_examples=25)
@given(seed=seeds, log_rate=st.floats(-6, 3))
def test_the_implicit_update_is_the_global_maximiser(family, factor, seed, log_rate):
    (y, (p,)), rate = draws(family, seed, 1, spread=6), 10**log_rate
    (x,) = fixed(ImplicitScoreFilter, family, rate, p).fit_transform(y)[0]

    def penalised(x):
        return factor * family.log_density(y[0], x) - (x - p) ** 2 / (2 * rate)

    grid = np.append(
        np.linspace(max(family._state_support.low, -40), 40, 4001),
        x + np.array([-1e-4, 1e-4]),
    )
    assert (
        penalised(x) >= penalised(grid[grid >= family._state_support.low]).max() - 1e-9
    )
    assert family.log_density(y[0], x) >= family.log_density(y[0], p) - 1e-12


@pytest.mark.parametrize(
    "family", ["poisson", "exponential", "gaussian_volatility", families.Weibull(5.0)]
)
@pytest.mark.parametrize("rate", [1e-6, 1e4])
def test_extreme_rows_cannot_overflow(family, rate):
    fitted = fixed(ImplicitScoreFilter, family, rate).fit([1])
    y = np.array([1e10, 1, 1e10, 1])
    x = fitted.transform(y).ravel()
    error = rate * fitted.family_.score(y, x) - np.diff(x, prepend=0)
    assert np.abs(error / (1 + rate * fitted.family_.curvature(y, x))).max() < 1e-9


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("kind", [ImplicitScoreFilter, ExplicitScoreFilter])
@settings(max_examples=8)
@given(seed=seeds, rate=st.floats(0.05, 2), persistence=st.floats(0.1, 1))
def test_two_starts_converge_as_fast_as_promised(
    family, factor, kind, seed, rate, persistence
):
    y = draws(family, seed, 15)[0]
    first, second = (
        fixed(kind, family, rate, start, persistence).fit(y[:1]) for start in (0.3, 2.0)
    )
    tau, guaranteed, _ = first.stability_
    assert guaranteed == (tau < 1)
    if np.isinf(tau):
        least, greatest = family.curvature_range
        if kind is ExplicitScoreFilter:
            assert greatest == np.inf
        else:
            assert rate * least <= -1
    else:
        squares = (first.transform(y) - second.transform(y)).ravel() ** 2
        assert (squares[1:] <= tau * squares[:-1] * (1 + 1e-6) + 1e-20).all()


def test_known_answers():
    y = [1, 2000, 1, 1]
    assert_allclose(
        fixed(ImplicitScoreFilter, "poisson", 0.5).fit_transform(y).ravel(),
        [0, 7.593280, 2.427578, 1.225183],
        atol=1e-6,
    )
    with pytest.raises(ValueError, match=r"row 2.*ImplicitScoreFilter"):
        fixed(ExplicitScoreFilter, "poisson", 0.5).fit_transform(y)
    for scaling, step in [(0, 0.5), (0.5, 0.25), (1, 0.125)]:
        curve = (
            fixed(ExplicitScoreFilter, "poisson", 0.1, scaling=scaling)
            .fit([9])
            .impact_curve([9], np.log(4))
        )
        assert curve[9] == pytest.approx(step)
    assert fixed(ImplicitScoreFilter, "poisson", 0.5, solver="newton").fit_transform(
        [4]
    ).item() == pytest.approx(1.5 / 1.5)
    assert_allclose(
        fixed(ImplicitScoreFilter, "poisson", 0.5, bounds=(None, 3))
        .fit_transform(y)[:2]
        .ravel(),
        [0, 3],
    )


@quiet
def test_estimation_backs_away_from_divergence():
    y = [1, 2000, 1, 1, 3, 0, 2, 1]
    assert np.isfinite(
        ExplicitScoreFilter(
            family="poisson", persistence=1, initial_state=0
        ).fit_transform(y)
    ).all()


@pytest.mark.parametrize("kind", [ImplicitScoreFilter, ExplicitScoreFilter])
@pytest.mark.parametrize(
    "model",
    [
        LinearGaussian(0.9, 1, 1, 4, transition_offset=1, initial_cov="stationary"),
        LinearGaussian(
            [[1, 1], [0, 0.5]],
            [[1, 0], [1, 2]],
            [1, 0.3],
            [[2, 1], [1, 3]],
            0,
            1,
            observation_offset=[5, 0],
        ),
    ],
)
def test_on_a_linear_model_both_become_the_kalman_filter(kind, model):
    y = model.simulate(80, 1, 0).observations[0]
    for horizon in (0, 1, 3):
        ours, exact = (
            k(horizon=horizon).fit(model).transform(y) for k in (kind, KalmanFilter)
        )
        assert_allclose(ours[60:], exact[60:], atol=1e-7)


def test_the_bound_is_exact_for_an_autoregression_with_noise():
    model = LinearGaussian(0.9, 1, 1.0, 4.0, initial_cov="stationary")
    for horizon in (0, 1):
        fitted = ImplicitScoreFilter(horizon=horizon).fit(model)
        variance = (
            KalmanFilter(horizon=horizon).fit(model).infer(np.zeros(99)).std.iloc[-1, 0]
            ** 2
        )
        assert fitted.mse_bound(4.0, 1.0) == pytest.approx(variance)
        assert fitted.mse_bound(
            4.0, 1.0, n_steps=200, initial_error=50
        ) == pytest.approx(variance)
        assert fitted.optimal_learning_rate(4.0, 1.0) == pytest.approx(
            fitted.learning_rate_
        )


@pytest.mark.parametrize("kind", [ImplicitScoreFilter, ExplicitScoreFilter])
def test_errors_lie_under_their_bounds(kind):
    model = LinearGaussian(0.9, 1, 1.0, 4.0, initial_cov="stationary")
    paths, spread = model.simulate(40, 500, 0), 1 / 0.19
    errors = (
        (fitted := kind(learning_rate=0.4).fit(model)).transform(paths) - paths.states
    ) ** 2
    known, unknown = (
        fitted.mse_bound(4, 1),
        fitted.mse_bound(4, increment_variance=2 / 1.9, state_spread=spread),
    )
    assert errors[:, 20:].mean() < 1.05 * known < unknown < np.inf
    assert errors[:, 1].mean() < 1.15 * fitted.mse_bound(
        4, 1, n_steps=2, initial_error=spread
    )


def test_the_free_parameter_is_the_one_of_corollary_1():
    fitted = fixed(ImplicitScoreFilter, "poisson_quadratic", 0.25, persistence=0.9).fit(
        [1]
    )
    a, F, penalty, R2 = 1 / 1.5**2, 0.81, 4, (0.1 * 2 + 0.5) ** 2
    tau = a * F
    eps = (1 - tau) / (tau + np.sqrt(tau + tau * (1 - tau) * 4 / (penalty**2 * R2)))
    expected = (
        a
        * (4 / penalty + penalty * (1 + 1 / eps) * R2)
        / (1 - tau * (1 + eps))
        / penalty
    )
    assert fitted.mse_bound(
        4, increment_variance=0.25, state_spread=4
    ) == pytest.approx(expected, rel=1e-6)


@quiet
@pytest.mark.parametrize(
    ("kind", "family", "floor", "stable"),
    [
        (ExplicitScoreFilter, "t_location", -370.65, True),
        (ImplicitScoreFilter, "t_location", -364.40, False),
        (ExplicitScoreFilter, "egb2_location", -378.85, False),
        (ImplicitScoreFilter, "egb2_location", -369.92, True),
    ],
)
@pytest.mark.slow
def test_the_treasury_bill_spread(reference_data, kind, family, floor, stable):
    y = reference_data("tbill_spread.csv")
    fitted = kind(family=family, initial_state="first").fit(y)
    assert (
        floor
        < fitted.infer(y).log_likelihood
        == pytest.approx(fitted.estimation_.log_likelihood)
    )
    assert fitted.stability_.guaranteed == stable
    assert 0.02 < fitted.estimation_.standard_errors["persistence"] < 0.1


def test_estimates_equal_those_of_the_equivalent_arma_model():
    import statsmodels.api as sm

    y = (
        LinearGaussian(0.8, 1, 1, 1, initial_cov="stationary")
        .simulate(2000, 1, 0)
        .observations.ravel()
    )
    arma = sm.tsa.ARIMA(y, order=(1, 0, 1)).fit()
    for unit in (1e-8, 1e8):
        result = ExplicitScoreFilter().fit(unit * y).estimation_
        assert result.parameters["persistence"] == pytest.approx(
            arma.params[1], abs=0.005
        )
        assert result.standard_errors["persistence"] == pytest.approx(
            arma.bse[1], rel=0.1
        )
        assert result.parameters["family__scale"] == pytest.approx(
            unit * arma.params[3] ** 0.5, rel=0.005
        )


def test_a_user_s_family_needs_only_a_log_density():
    y = LatentAR("poisson", 1.0, 0.9, 0.3).simulate(80, 1, 0).observations[0]
    for kind in (ImplicitScoreFilter, ExplicitScoreFilter):
        own, built_in = (
            kind(family=f, persistence=0.9, mean=1.0).fit(y)
            for f in (lambda y, x: y * x - np.exp(x), "poisson")
        )
        assert_allclose(own.transform(y), built_in.transform(y), atol=2e-3)
        assert "curvature_range" in own.stability_.reason


@pytest.mark.slow
def test_a_model_sets_the_family_and_the_rate():
    model = LatentAR(families.TVolatility(6.0), 0.0, 0.97, 0.3, df=6)
    paths, fitted = model.simulate(300, 10, 0), ImplicitScoreFilter().fit(model)
    best = ParticleFilter(n_particles=500, random_state=0).fit(model).score(paths)
    assert 1.15 * best < fitted.score(paths)
    for factor in (0.3, 3):
        assert ImplicitScoreFilter(learning_rate=factor * fitted.learning_rate_).fit(
            model
        ).score(paths) < fitted.score(paths)


def test_a_learning_rate_is_searched_over_time():
    counts = pd.Series(
        LatentAR("poisson", 1.0, 0.97, 0.2).simulate(600, 1, 0).observations.ravel()
    )
    search = GridSearchCV(
        ImplicitScoreFilter(family="poisson", persistence=0.97),
        {"learning_rate": [1e-3, 0.1, 50]},
        cv=TimeSeriesSplit(3),
    )
    assert search.fit(counts).best_params_ == {"learning_rate": 0.1}


def test_columns_are_filtered_apart():
    y = LatentAR("poisson", 1.0, 0.9, 0.3).simulate(300, 2, 0).observations[..., 0].T
    y[5, 0] = np.nan
    alone = [
        ImplicitScoreFilter(family="poisson").fit_transform(column) for column in y.T
    ]
    assert_allclose(
        ImplicitScoreFilter(family="poisson").fit_transform(y), np.hstack(alone)
    )


@pytest.mark.parametrize(
    "inner",
    [families.GaussianLocation(1.0), families.Poisson(), families.Logistic(), None],
)
def test_vector_updates_equal_a_general_optimiser(inner):
    rate, p, z = (
        np.array([[0.5, 0.2], [0.2, 0.4]]),
        np.array([0.2, 0.0]),
        np.array([1, 2.0]),
    )
    if inner is None:
        family, row = families.TLocationScale(4.0), [3.0]
    else:
        family, row = families.Regression(["z"], inner), [1.0, 2.0]

    def cost(x):
        fit = (
            inner.log_density(1, z @ x)
            if inner
            else stats.t(4, x[0], np.exp(x[1] / 2)).logpdf(3)
        )
        return (x - p) @ np.linalg.solve(rate, x - p) / 2 - fit

    assert_allclose(
        fixed(ImplicitScoreFilter, family, rate, p).fit_transform([row])[0],
        minimize(cost, p).x,
        atol=1e-5,
    )
    slope = [(cost(p - h) - cost(p + h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(
        fixed(ExplicitScoreFilter, family, rate, p).fit_transform([row])[0],
        p + rate @ slope,
        atol=1e-6,
    )


@pytest.mark.slow
@quiet
def test_vector_families_are_estimated():
    rng = np.random.default_rng(0)
    z, wave = rng.normal(size=1000), np.sin(np.arange(1000) / 50)
    X = pd.DataFrame({"z": z, "y": rng.poisson(np.exp(1 + wave * z / 2))})
    fitted = ImplicitScoreFilter(
        family=families.Regression(["z"], "poisson"),
        learning_rate=Free(0.01 * np.eye(2)),
    ).fit(X)
    assert rms(fitted.transform(X)[:, 1], wave / 2) < 0.15
    assert fitted.forecast(X, 2, exog=[0.0, 0.0]).observations.mean.iloc[
        0, 0
    ] == pytest.approx(np.e, rel=0.15)
    y = 100 * (3 * wave + np.exp(-wave / 2) * rng.standard_t(5, 1000))
    x = ImplicitScoreFilter(family="t_location_scale").fit_transform(y)
    assert rms(x[:, 0], 300 * wave) < 50
    assert np.corrcoef(x[:, 1], -wave)[0, 1] > 0.6


def test_forecasts_have_the_arma_model_s_intervals():
    fitted = fixed(
        ExplicitScoreFilter, families.GaussianLocation(2.0), 0.5, persistence=0.8
    ).fit([3.0])
    future = fitted.forecast([3.0], 3)
    assert_allclose(
        future.observations.mean.iloc[:, 0], 0.5 + 0.8 ** np.arange(1, 4), atol=0.04
    )
    std = 2 * np.sqrt(np.cumsum([1, 0.4**2, 0.32**2]))
    assert_allclose(
        np.diff(future.observations.interval(0.9)).ravel(), 2 * 1.645 * std, rtol=0.03
    )
    assert fitted.plot_impact([-1, 0, 1]).lines[0].get_ydata().tolist() == [
        -0.75,
        -0.25,
        0.25,
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ImplicitScoreFilter(family="poison").fit([1]), "'poisson'"),
        (
            lambda: ImplicitScoreFilter(family="poisson").fit(
                pd.Series([1, -2, 3], name="n")
            ),
            "'n' holds -2 at row 1",
        ),
        (
            lambda: fixed(ImplicitScoreFilter, "poisson", 1).fit([1]).transform([0.5]),
            "whole numbers",
        ),
        (lambda: fixed(ImplicitScoreFilter, "poisson", -1).fit([1]), "learning_rate"),
        (
            lambda: fixed(ImplicitScoreFilter, "poisson", 1).fit([1]).infer([1]).std,
            "ParticleFilter",
        ),
        (lambda: ImplicitScoreFilter().fit(NonlinearGrowth()), "LatentAR"),
        (
            lambda: ImplicitScoreFilter(family="t_correlation").fit([1.0, 2.0]),
            "2 columns",
        ),
        (lambda: ExplicitScoreFilter(scaling=2).fit([1.0]), "scaling"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()

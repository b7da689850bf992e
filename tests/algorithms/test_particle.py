import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from sksignal import (
    EnsembleKalmanFilter,
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    ParticleSmoother,
    PresmoothedParticleFilter,
    StateSpaceModel,
)
from sksignal._algorithms.particle.bandwidth import log_variance
from sksignal._algorithms.particle.resampling import (
    SCHEMES,
    invert,
    resample,
    systematic,
)
from sksignal.distributions import (
    Mixture,
    MultivariateNormal,
    Normal,
    Simulator,
    Uniform,
)
from sksignal.models import (
    CEV,
    IntegratedRandomWalk,
    LinearGaussian,
    LocalLevel,
    NeoclassicalGrowth,
    NonlinearGrowth,
    StochasticVolatility,
)
from sksignal.models._neoclassical import solve
from tests.oracles import Dense, Grid, model_b, rms

nan = np.nan
LINEAR = LinearGaussian(
    [[0.8, 0.2], [0, 0.5]],
    [[1, 0], [1, 1]],
    [[1, 0.3], [0.3, 1]],
    [[1, 0.4], [0.4, 2]],
    [0, 1],
    np.eye(2),
)
GAPPY = np.array([[0.5, 1], [nan, 2], [nan, nan], [1, nan], [-1, 0], [0.3, 1.5]])
NIBOR = CEV(*np.exp([1.570, 0.815, -1.612, 0.486, -3.739]))


def wide_proposal(x, y, step):
    return MultivariateNormal(0.6 * x, 2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        *(ParticleFilter(resampling=scheme, ess_threshold=1) for scheme in SCHEMES),
        *(ParticleFilter(proposal=p) for p in ("auxiliary", "adapted", wide_proposal)),
        ParticleFilter(horizon=2),
        PresmoothedParticleFilter(),
        PresmoothedParticleFilter(smoothing=0, match_moments=False),
        PresmoothedParticleFilter(smoothing=1, resampling="systematic"),
        EnsembleKalmanFilter(),
    ],
    ids=lambda e: repr(e).split(" at 0x")[0],
)
def test_filters_converge_to_the_kalman_filter(estimator):
    fitted = estimator.set_params(n_particles=100_000, random_state=0).fit(LINEAR)
    kalman = KalmanFilter(horizon=estimator.horizon).fit(LINEAR)
    ours, exact = fitted.infer(GAPPY), kalman.infer(GAPPY)
    assert_allclose(ours.mean, exact.mean, atol=0.03)
    assert_allclose(ours.std, exact.std, atol=0.03)
    assert_allclose(ours.interval(0.8), exact.interval(0.8), atol=0.06)
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.04)
    ours, exact = (e.forecast(GAPPY, 2).observations for e in (fitted, kalman))
    assert_allclose(ours.interval(0.8), exact.interval(0.8), atol=0.08)


SMOOTHERS = [
    {"n_particles": 50_000},
    {"n_particles": 50_000, "method": "ancestors"},
    {"n_particles": 50_000, "lag": 5},
    {"n_particles": 3000, "method": "exact"},
    {"n_particles": 3000, "method": "marginal"},
]


@pytest.mark.slow
@pytest.mark.parametrize("params", SMOOTHERS, ids=str)
def test_smoothers_converge_to_the_kalman_smoother(params):
    fitted, error = (
        ParticleSmoother(random_state=0, **params).fit(LINEAR),
        params["n_particles"] ** -0.5,
    )
    mean, cov = Dense(LINEAR, 6).given(GAPPY)
    ours = fitted.infer(GAPPY)
    assert_allclose(ours.mean, mean, atol=9 * error)
    assert_allclose(ours.std, np.sqrt(cov.diagonal()).reshape(6, 2), atol=9 * error)
    products = (cov.diagonal(2).reshape(5, 2) + mean[:-1] * mean[1:]).sum(axis=0)
    assert_allclose(fitted.smoothed_sum(GAPPY, np.multiply), products, atol=30 * error)


def test_draws_and_a_short_lag():
    draws = (
        ParticleSmoother(random_state=0)
        .fit(LINEAR)
        .sample(GAPPY, 5000)
        .reshape(5000, -1)
    )
    assert_allclose(np.cov(draws.T), Dense(LINEAR, 6).given(GAPPY)[1], atol=0.12)
    lagged = ParticleSmoother(lag=1, random_state=0).fit(LINEAR).transform(GAPPY)
    assert_allclose(lagged, Dense(LINEAR, 6).filtered(GAPPY, -1)[0], atol=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(collapsed|distinct particles)")
@pytest.mark.parametrize(
    "estimator",
    [
        ParticleFilter(),
        ParticleFilter(proposal="auxiliary"),
        PresmoothedParticleFilter(),
        ParticleSmoother(),
        ParticleSmoother(method="ancestors"),
    ],
    ids=repr,
)
def test_convergence_on_the_growth_model(estimator):
    grid, y = Grid.growth(), NonlinearGrowth().simulate(30, 4, 1).observations
    exact = grid.mean(
        grid.filter(y)[0] if hasattr(estimator, "stream") else grid.smooth(y)
    )

    def error(n, seed):
        estimator.set_params(n_particles=n, random_state=seed)
        return rms(estimator.fit(NonlinearGrowth()).transform(y), exact)

    # One run in five of the pre-smoothed filter has twice the usual error, from a row
    # in the tail of its particles. The median of five is steady.
    seeds = range(5 if isinstance(estimator, PresmoothedParticleFilter) else 1)
    few, many = (np.median([error(n, seed) for seed in seeds]) for n in (500, 50_000))
    assert many < min(0.08, few / 2)


@pytest.mark.parametrize("proposal", ["bootstrap", "auxiliary", "adapted"])
@pytest.mark.slow
def test_the_likelihood_is_unbiased(proposal):
    model, y = model_b(sigma_state=0.5), [0.5, nan, 1.0, 0.2]
    exact = KalmanFilter().fit(model).infer(y).log_likelihood
    estimates = [
        ParticleFilter(
            n_particles=4, proposal=proposal, ess_threshold=0.8, random_state=s
        )
        .fit(model)
        .score(y)
        for s in range(500)
    ]
    ratios = np.exp(3 * np.array(estimates) - exact)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(500)


def test_weights_are_kept_when_resampling_is_skipped():
    class Fixed(StateSpaceModel):
        def initial(self):
            return Simulator(lambda rng, n: np.arange(n))

        def transition(self, x, step):
            return Normal(x, 0)

        def observation(self, x, step):
            return Uniform(
                0, 1 / np.array([[0.2, 0.6], [0.9, 0.1]])[step.t, x.astype(int)]
            )

    posterior = (
        ParticleFilter(n_particles=2, ess_threshold=0).fit(Fixed()).infer([0.5, 0.5])
    )
    assert posterior.log_likelihood == pytest.approx(np.log(0.12))
    with pytest.raises(ValueError, match=r"row 1.*impossible"):
        ParticleFilter(n_particles=2).fit(Fixed()).transform([0.5, 50])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased(scheme):
    rng, weights = np.random.default_rng(0), np.array([0.45, 0.35, 0.15, 0.05])
    counts = np.bincount(
        np.concatenate([resample(scheme, weights, rng, 4) for _ in range(10_000)])
    )
    assert_allclose(counts / 10_000, 4 * weights, atol=0.04)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.3, 1 - 2**-53]))
def test_a_particle_without_weight_is_never_drawn(seed, offset):
    weights = np.random.default_rng(seed).permutation([0.1] * 10 + [0.0] * 3)
    for picks in (
        systematic(weights, offset, 11),
        invert(weights, (np.arange(11) + offset) / 11),
    ):
        assert (weights[picks] > 0).all()


@pytest.mark.parametrize(
    "kind",
    [ParticleFilter, PresmoothedParticleFilter, EnsembleKalmanFilter, ParticleSmoother],
)
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.filterwarnings("ignore:.*before any observation")
def test_a_diffuse_start(kind, declared):
    class Plain(LocalLevel):
        def observation(self, x, step):
            return Normal(x, 1.0)

    y, smoother = np.array([nan, nan, 5, 8]) + 1e6, kind is ParticleSmoother
    exact = (
        (KalmanSmoother if smoother else KalmanFilter)().fit(LocalLevel(1, 1)).infer(y)
    )
    ours = (
        kind(n_particles=100_000, random_state=0)
        .fit((LocalLevel if declared else Plain)(1, 1))
        .infer(y)
    )
    known = slice(0 if smoother else 2, None)
    assert_allclose(ours.mean[known] - 1e6, exact.mean[known] - 1e6, atol=0.1)
    assert_allclose(ours.std, exact.std, atol=0.06)
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.06)


def test_a_diffuse_state_that_the_first_row_does_not_show():
    model, y = IntegratedRandomWalk(0.3, 1.0), [1.0, 3.0, 4.0, 7.0, 8.0]
    ours, exact = (
        e.fit(model).infer(y)
        for e in (PresmoothedParticleFilter(random_state=0), KalmanFilter())
    )
    assert_allclose(ours.mean[1:], exact.mean[1:], atol=0.05)
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.1)


def test_observations_without_noise():
    model = model_b(sigma_obs=0)
    with pytest.raises(ValueError, match="no noise"):
        ParticleFilter().fit(model)
    for estimator in (
        ParticleFilter(proposal="adapted"),
        PresmoothedParticleFilter(),
        EnsembleKalmanFilter(),
    ):
        posterior = estimator.set_params(random_state=0).fit(model).infer([1, 2, 4])
        assert_allclose(posterior.mean["level"], [1, 2, 4], atol=1e-5)
        assert_allclose(posterior.std, 0, atol=1e-5)
        assert posterior.log_likelihood == pytest.approx(-5.756816, abs=0.1)


def test_collapse_warns_with_its_row():
    with pytest.warns(UserWarning, match="row 2, the weights collapsed.*n_particles"):
        ParticleFilter(n_particles=1000, random_state=0).fit(model_b()).transform(
            [0, 0, 40]
        )


def test_filtering_holds_one_row_of_particles():
    fitted = ParticleFilter(n_particles=2000).fit(model_b())
    fitted.transform([0.0, 0.0])
    tracemalloc.start()
    fitted.transform(np.zeros(500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * 2000 * 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ParticleSmoother().fit(NeoclassicalGrowth(0.9, 0.1, 0.1)),
            "XMCSmoother",
        ),
        (
            lambda: (
                ParticleSmoother(n_particles=10**6)
                .fit(model_b())
                .transform(np.zeros(10**6))
            ),
            "lag=",
        ),
        (
            lambda: ParticleFilter(proposal="adapted").fit(NonlinearGrowth()),
            "LinearNormal",
        ),
        (
            lambda: PresmoothedParticleFilter().fit(StochasticVolatility(0, 0.9, 1)),
            "Use ParticleFilter",
        ),
        (lambda: PresmoothedParticleFilter(smoothing=2).fit(model_b()), "smoothing"),
        (lambda: ParticleFilter(n_particles=10**12).fit(model_b()), "n_particles"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "variance", "published"),
    [
        (0.5, 0.25, [0.9805, 0.9779, 0.9755]),
        (2.5, 0.25, [0.9575, 0.9734, 0.9448]),
        (5.0, 0.25, [0.8317, 0.9010, 0.5953]),
        (0.5, 0.0025, [0.9648, 0.9635, 0.9483]),
        (2.5, 0.0025, [0.9379, 0.9460, 0.8877]),
        (5.0, 0.0025, [0.7174, 0.6013, 0.4679]),
    ],
)
def test_the_published_bandwidths(y, variance, published):
    prior = Mixture([0.7, 0.3], [Normal(-0.37, 0.69), Normal(0.82, 1.1)])
    found = [
        PresmoothedParticleFilter.optimal_smoothing(prior, y, variance**0.5, 1000, c)
        for c in ("C1", "C2", "C3")
    ]
    assert_allclose(found, published, atol=5e-4)


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_safe_variance_equals_the_printed_formula(seed, b):
    rng, n = np.random.default_rng(seed), 50
    u, s = rng.normal(size=3), rng.uniform(0.1, 0.9, 3)
    g, e = 1 - b**2, (1 - b) ** 2 / n

    def density(variances):
        return multivariate_normal(cov=np.diag(variances)).pdf(u)

    F, f1 = 1 + e * s, density(1 + e * s)
    f2 = density((1 - s) / 2 + (b**2 + g / 2 + e) * s) / np.sqrt(
        np.prod(4 * np.pi * (1 - s + g * s))
    )
    f3 = density((1 - s) / 2 + (0.5 + e) * s) / (4 * np.pi) ** 1.5
    slope = (np.outer(u / F, u / F) - np.diag(1 / F)) * s
    printed = (
        f3 - f1**2 + (f2 - f3) / n + f1**2 * g**2 * np.trace(slope @ slope) / (2 * n)
    )
    assert np.exp(log_variance(u, s, b, n)) * density(np.ones(3)) ** 2 == pytest.approx(
        printed, rel=1e-6
    )


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.slow
def test_continuous_resampling_is_accurate_and_does_not_jump(d):
    y = np.random.default_rng(0).normal(size=(8, d))

    def likelihood(kind, noise, **params):
        model = LinearGaussian(
            0.8 * np.eye(d), 1, 0.5 + 0.5 * np.eye(d), noise, initial_cov="stationary"
        )
        return kind(**params).fit(model).infer(y).log_likelihood

    params = {"n_particles": 300, "resampling": "continuous", "random_state": 0}
    values = [
        likelihood(PresmoothedParticleFilter, v, **params)
        for v in 0.5 + 2e-4 * np.arange(12)
    ]
    assert np.abs(np.diff(values, 2)).max() < 1e-4
    assert values[0] == pytest.approx(likelihood(KalmanFilter, 0.5), abs=0.5)


@pytest.mark.filterwarnings("ignore:.*collapsed")
@pytest.mark.slow
def test_nibor(reference_data):
    y = reference_data("nibor.csv")
    values = [
        PresmoothedParticleFilter(n_particles=2048, random_state=s)
        .fit(NIBOR)
        .infer(y)
        .log_likelihood
        for s in range(30)
    ]
    # The exact figure leaves out the diffuse row's -log(2 pi) / 2.
    assert np.mean(values) + 0.9189 == pytest.approx(1050.42, abs=1)
    assert np.std(values, ddof=1) < 0.7


def test_a_rate_survives_below_zero():
    model = CEV(0.1, 1.0, 3.0, 0.5, 0.05, initial_mean=0.01, initial_std=0.01)
    paths = model.simulate(100, 1, 0)
    assert paths.states.min() < 0
    assert (
        rms(
            ParticleFilter(proposal="adapted", n_particles=500)
            .fit(model)
            .transform(paths),
            paths.states,
        )
        < 0.05
    )


def test_the_growth_model_s_solution():
    consumption, capital = solve(0.0, 1.0, 0.95, 0.3, 2.0, 1.0)
    for policy, published in [
        (consumption, [0.252523, 0.841743, -0.005118, -0.017060, -0.056866, -0.192144]),
        (capital, [0.419109, 1.397031, -0.007002, -0.023341, -0.077802, 0.482044]),
    ]:
        assert_allclose(
            [*policy.slopes, *policy.hessian[np.triu_indices(2)], policy.risk],
            published,
            atol=1e-6,
        )


@given(
    st.floats(0, 0.95),
    st.floats(0.85, 0.99),
    st.floats(0.2, 0.5),
    st.floats(0.5, 4),
    st.floats(0.05, 1),
)
def test_the_solution_meets_the_euler_equation_to_second_order(
    rho, beta, alpha, gamma, delta
):
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)

    def residual(size):
        consumption, capital = solve(rho, size, beta, alpha, gamma, delta)
        x = np.array([[size, -size]])
        k, a = np.full(9, capital(x)[0]), rho * x[0, 1] + size * nodes
        gross = (1 / beta - 1 + delta) * np.exp(a + (alpha - 1) * k) + 1 - delta
        growth = consumption(np.column_stack([k, a])) - consumption(x)
        return beta * weights @ (np.exp(-gamma * growth) * gross) / weights.sum() - 1

    assert abs(residual(1e-3)) < 2e-8

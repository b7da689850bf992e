"""Each family serves the models, and its parameters are recovered."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sksignal import (
    ImplicitScoreFilter,
    KalmanFilter,
    KalmanSmoother,
    ParticleFilter,
    XMCFilter,
    estimate,
    families,
)
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import IMPLICIT, Rule
from sksignal._core.rows import Rows
from sksignal._utils.angles import wrap
from sksignal.models import LatentAR, Level, Structural, Trend

#: Each family, with a typical state.
CASES = [
    (families.SkewedTVolatility(6.0, -0.3), 0.0),
    (families.ZeroInflatedPoisson(0.3), 1.5),
    (families.ZeroInflatedNegativeBinomial(4.0, 0.3), 1.5),
    (families.Skellam(), 1.0),
    (families.Beta(20.0), -1.0),
    (families.LogNormal(0.5), 1.0),
    (families.GeneralisedGamma(2.0, 1.5), 1.0),
    (families.VonMises(4.0), 3.0),
    (families.AsymmetricLaplace(0.2, 0.2), 1.0),
]
every_case = pytest.mark.parametrize(
    ("family", "centre"), CASES, ids=[type(family).__name__ for family, _ in CASES]
)


def simulated(family, centre, n):
    model = LatentAR(family, centre, 0.95, 0.15)
    return model, model.simulate(n, 1, 0).observations[0]


def on_a_grid(family, y, grid, first, persistence, sigma):
    """Return the filtered and smoothed means and the log-likelihood, by summation."""
    centre = grid.mean()
    expected = centre + persistence * (grid[:, None] - centre)
    moves = stats.norm.pdf(grid, expected, sigma) * (grid[1] - grid[0])
    densities = np.nan_to_num(np.exp(family.log_density(y, grid)), nan=1.0)
    forward, log_likelihood, predicted = [], 0.0, first
    for density in densities:
        total = predicted @ density
        log_likelihood += np.log(total)
        forward.append(predicted * density / total)
        predicted = forward[-1] @ moves
    smoothed, backward = [], np.ones(len(grid))
    for filtered, density in zip(forward[::-1], densities[::-1], strict=True):
        smoothed.append(filtered * backward / (filtered @ backward))
        backward = moves @ (density * backward)
    return np.array(forward) @ grid, np.array(smoothed[::-1]) @ grid, log_likelihood


@every_case
def test_particles_agree_with_a_grid(family, centre):
    model, y = simulated(family, centre, 30)
    y[7] = np.nan
    grid = centre + np.linspace(-3, 3, 301)
    first = stats.norm.pdf(grid, centre, 0.15 / np.sqrt(1 - 0.95**2)) * 0.02
    means, _, log_likelihood = on_a_grid(family, y, grid, first, 0.95, 0.15)
    fitted = ParticleFilter(n_particles=4000, random_state=0).fit(model)
    found = fitted.infer(y)
    assert_allclose(found.mean.to_numpy().ravel(), means, atol=0.06)
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=0.3)
    assert np.isfinite(fitted.forecast(y, 2).observations.std.to_numpy()).all()


# After a flat start, the law of a low quantile is as skewed as its noise.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At row 1, earlier rows")
@every_case
def test_the_gaussian_approximations_agree_with_a_grid(family, centre):
    _, y = simulated(family, centre, 40)
    y[7] = np.nan
    # A flat start, which for an angle spans one turn.
    grid = centre + np.linspace(-5, 5, 501)
    is_angle = isinstance(family, families.VonMises)
    first = np.abs(grid - centre) < (np.pi if is_angle else np.inf)
    filtered, smoothed, _ = on_a_grid(family, y, grid, first * 0.02, 1.0, 0.15)
    model = Structural(Level(0.15), family)
    for kind, exact, rows, allowed in [
        (KalmanFilter, filtered, slice(15, None), 0.3),
        (KalmanSmoother, smoothed, slice(None), 0.15),
    ]:
        fitted = kind().fit(model)
        found = fitted.infer(y)
        errors = found.mean.to_numpy().ravel() - exact
        errors = (wrap(errors) if is_angle else errors) / found.std.to_numpy().ravel()
        assert np.abs(errors[rows]).max() < allowed
        assert np.isfinite(fitted.forecast(y, 2).observations.mean.to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [KalmanFilter, KalmanSmoother])
@pytest.mark.parametrize("parts", [Level(0.3), Trend(0.05, 0.005)], ids=repr)
def test_a_direction_is_followed_round_the_circle_and_across_a_gap(kind, parts):
    family, x = families.VonMises(10.0), 2.5 + 0.2 * np.arange(150)
    y = family.sample(np.random.default_rng(0), x)
    y[60:85] = np.nan
    fitted = kind().fit(Structural(parts, family))
    states = fitted.transform(y)[:, 0]
    errors = wrap(states - x)[~np.isnan(y)]
    assert np.sqrt(np.mean(errors**2)) < 0.3
    ahead = fitted.forecast(y, 1).observations
    assert abs(wrap(ahead.mean.to_numpy().item() - states[-1])) < 0.3
    assert ahead.std.to_numpy().item() < 0.7


def test_a_forecast_of_a_direction_is_circular():
    model = Structural(Level(0.05), families.VonMises(10.0))
    y = np.pi + 0.1 * (-1) ** np.arange(30)
    ahead = KalmanFilter().fit(model).forecast(y, 1).observations
    assert abs(wrap(ahead.mean.to_numpy().item() - np.pi)) < 0.1
    assert ahead.std.to_numpy().item() < 0.4


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_smoothed_quantile_is_free_of_units(unit):
    y = np.random.default_rng(0).standard_normal(60)
    paths = [
        KalmanSmoother()
        .fit(Structural(Level(0.1 * u), families.AsymmetricLaplace(0.1, 0.2 * u)))
        .transform(u * y)
        / u
        for u in (1.0, unit)
    ]
    assert_allclose(*paths, atol=1e-3)


def left_free(family):
    """Return the family with nothing given but a quantile's level."""
    return type(family)(
        **{k: v for k, v in family.get_params().items() if k == "level"}
    )


def assert_recovered(result, truth):
    assert result.converged
    assert set(result.parameters.index) <= set(truth)
    for name, value in result.parameters.items():
        assert abs(value - truth[name]) < 4 * result.standard_errors[name], name
        assert result.standard_errors[name] < 0.5 * max(abs(truth[name]), 1), name


def true_values(family, **others):
    return others | {f"family__{k}": v for k, v in family.get_params().items()}


@pytest.mark.slow
@every_case
def test_a_score_driven_filter_recovers_its_parameters(family, centre):
    truth = {
        "learning_rate": float(0.15 / family.information(centre)),
        "persistence": 0.95,
        "mean": centre,
    }
    recursion = Recursion(family, Rule(IMPLICIT), **truth, initial_state=None)
    rng, x, y = np.random.default_rng(0), np.array([centre]), np.empty((1500, 1))
    for t in range(len(y)):
        y[t] = family.sample(rng, x)
        updated = recursion.run(Rows(y[[t]]), x)[1][0]
        x = centre + truth["persistence"] * (updated - centre)
    result = ImplicitScoreFilter(family=left_free(family)).fit(y).estimation_
    assert_recovered(result, true_values(family, **truth))


@pytest.mark.slow
@every_case
def test_a_latent_autoregression_is_recovered(family, centre):
    _, y = simulated(family, centre, 300)
    model = LatentAR(left_free(family))
    result = estimate(model, y, n_simulations=40)
    truth = true_values(family, mean=centre, persistence=0.95, sigma=0.15)
    for name, value in result.parameters.items():
        assert abs(value - truth[name]) < 4 * result.standard_errors[name], name


@pytest.mark.slow
@every_case
def test_xmc_learns_from_its_simulations(family, centre):
    model = LatentAR(family, centre, 0.95, 0.15)
    paths = model.simulate(20, 30, 1)
    xmc = XMCFilter(learner="linear", n_paths=2000, random_state=0).fit(model)
    prior_variance = 0.15**2 / (1 - 0.95**2)
    assert np.mean((xmc.transform(paths) - paths.states) ** 2) < 1.2 * prior_variance

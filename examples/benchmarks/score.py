"""Score-driven filters beside Donker van Heel, Lange, van Dijk and van Os (2025)."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import ortho_group

from examples.benchmarks.measure import fastest, real_series
from sksignal import ExplicitScoreFilter, Free, ImplicitScoreFilter, families
from sksignal.models import LatentAR

#: Table 1: the true family, the one estimated, and the implicit filter's MSEs. The
#: paper's figures for the gamma and the t volatility need these limits on the shapes.
TABLE_1 = [
    (families.Poisson(), "poisson", (0.146, 0.408, 1.744)),
    (families.NegativeBinomial(4.0), "negative_binomial", (0.159, 0.430, 1.681)),
    (families.Exponential(), "exponential", (0.146, 0.370, 1.064)),
    (families.Gamma(1.5), families.Gamma(Free(1.5, low=1)), (0.157, 0.481, 1.324)),
    (families.Weibull(1.2), "weibull", (0.125, 0.307, 0.797)),
    (families.GaussianVolatility(), "gaussian_volatility", (0.193, 0.506, 1.513)),
    (
        families.TVolatility(6.0),
        families.TVolatility(Free(8.0, low=3)),
        (0.226, 0.608, 1.559),
    ),
    (families.GaussianCorrelation(), "gaussian_correlation", (0.237, 0.593, 1.581)),
    (families.TCorrelation(6.0), "t_correlation", (0.251, 0.619, 1.515)),
]
KINDS = ImplicitScoreFilter, ExplicitScoreFilter


def speed(quick):
    """Nanoseconds a row through transform, and the time to estimate."""
    warnings.simplefilter("ignore")
    n = 1000 if quick else 200_000
    for family, estimated, _ in TABLE_1:
        y = (
            LatentAR(family, 0.0, 0.97, 0.15)
            .simulate(1000, n // 1000, 0)
            .observations.reshape(n, -1)
        )
        fixed = [
            kind(family=family, learning_rate=0.1, persistence=0.97, mean=0).fit(y[:9])
            for kind in KINDS
        ]
        implicit, explicit = (1e9 * fastest(one.transform, y) / n for one in fixed)
        fitting = fastest(
            ImplicitScoreFilter(family=estimated).fit, y[:1000], repeats=1
        )
        yield f"{type(family).__name__}: implicit {implicit:.0f} ns, explicit {explicit:.0f} ns; 1,000 rows estimated in {fitting:.2f} s"

    def by_root_finder(counts):
        x = 0.0
        for y in counts:
            x = brentq(
                lambda x, y, p: 0.1 * (y - np.exp(x)) - x + p, -20, 20, (y, 0.97 * x)
            )

    y = (
        LatentAR("poisson", 0.0, 0.97, 0.15)
        .simulate(n // 10, 1, 0)
        .observations.ravel()
    )
    ours = ImplicitScoreFilter(
        family="poisson", learning_rate=0.1, persistence=0.97, mean=0
    ).fit(y[:9])
    yield f"Poisson: {fastest(by_root_finder, y, repeats=1) / fastest(ours.transform, y):.0f} times faster than a loop over scipy's brentq"
    with suppress(ImportError):
        from arch import arch_model

        y = (
            LatentAR(families.TVolatility(6.0), 0.0, 0.98, 0.15)
            .simulate(5000, 1, 0)
            .observations.ravel()
        )
        peer = fastest(lambda: arch_model(y, dist="t").fit(disp="off"))
        ratios = [
            fastest(kind(family="t_volatility").fit, y, repeats=2) / peer
            for kind in KINDS
        ]
        yield "t volatility on 5,000 returns: implicit {:.1f} and explicit {:.1f} times arch's GARCH-t fit".format(
            *ratios
        )


def prediction_error(kind, family, y, x):
    try:
        fitted = kind(family=family, horizon=1).fit(y[:1000])
        return np.mean((fitted.transform(y) - x)[1000:] ** 2)
    except ValueError:
        return np.inf


def table_1(quick):
    """Prediction MSE (standard error) of 200 series; explicit divergences among 50."""
    warnings.simplefilter("ignore")
    for family, estimated, published in TABLE_1[: 1 if quick else None]:
        cells = []
        for sigma, figure in zip((0.15, 0.3, 0.6), published, strict=True):
            paths = LatentAR(family, 0.0, 0.97, sigma, df=6).simulate(
                1100 if quick else 10_000, 2 if quick else 200, 0
            )
            pairs = list(zip(paths.observations, paths.states, strict=True))
            implicit = np.array(
                [
                    prediction_error(ImplicitScoreFilter, estimated, *pair)
                    for pair in pairs
                ]
            )
            explicit = np.array(
                [
                    prediction_error(ExplicitScoreFilter, estimated, *pair)
                    for pair in pairs[:50]
                ]
            )
            cells.append(
                f"{implicit.mean():.3f} ({implicit.std() / len(pairs) ** 0.5:.3f}) vs {figure:.3f}, "
                f"diverged {(implicit > 1000).sum()} and {(explicit > 1000).sum()}"
            )
        yield f"{type(family).__name__}: {'; '.join(cells)}"


def table_2(quick):
    """The T-bill spread: the paper has -370.6, -364.4, -378.8 and -369.9."""
    warnings.simplefilter("ignore")
    if (y := real_series("tbill_spread.csv")) is None:
        yield "the data are absent"
        return
    for family in ("t_location", "egb2_location")[: 1 if quick else None]:
        for kind in KINDS[::-1]:
            fitted = kind(family=family, initial_state="first").fit(y)
            yield f"{kind.__name__}, {family}: {fitted.estimation_.log_likelihood:.3f}, contraction {fitted.stability_.coefficient:.3f}"


def least_squares(quick):
    """Section 5.1: 50 states, 100 observations, curvature from 1 to 40; MSE at row 500."""
    rng, (k, n), (n_steps, n_series) = (
        np.random.default_rng(0),
        (50, 100),
        (30, 2) if quick else (500, 200),
    )
    alpha, beta, noise = 1.0, 40.0, 100.0
    A = (
        ortho_group.rvs(n, random_state=rng)[:, :k]
        * np.linspace(alpha**0.5, beta**0.5, k)
        @ ortho_group.rvs(k, random_state=rng)
    )
    moves = rng.standard_normal((n_series, n_steps, k))
    moves /= np.linalg.norm(moves, axis=2, keepdims=True)
    moves[:, 0] *= 10
    x = moves.cumsum(axis=1)
    y = x @ A.T + rng.normal(0, np.sqrt(noise / (n * beta)), (n_series, n_steps, n))

    def tracker(kind, rate):
        return kind(
            family=families.LinearObservation(A, 1.0),
            learning_rate=rate,
            persistence=1,
            mean=0,
        ).fit(y[0, :1])

    def error(estimates):
        return ((estimates - x)[:, -1] ** 2).sum(axis=1).mean()

    best = minimize_scalar(
        lambda rate: tracker(ExplicitScoreFilter, rate).mse_bound(noise, 1),
        bounds=(1e-4, 2 / (alpha + beta)),
        method="bounded",
    )
    rates = tracker(ImplicitScoreFilter, 1.0).optimal_learning_rate(noise, 1), best.x
    for kind, rate in zip(KINDS, rates, strict=True):
        fitted = tracker(kind, rate)
        yield f"{kind.__name__}: {error(fitted.transform(y)):.2f}, under its bound {fitted.mse_bound(noise, 1):.1f}"
    # Two of the competitors are the explicit filter at other rates.
    for name, rate in {
        "Madden et al.": 2 / (alpha + beta),
        "Cutler et al., at their cap": 1 / (2 * beta),
    }.items():
        yield f"{name}: {error(tracker(ExplicitScoreFilter, rate).transform(y)):.2f}"
    momentum, ahead, estimate = (
        (beta**0.5 - alpha**0.5) / (beta**0.5 + alpha**0.5),
        0 * x[:, 0],
        0.0,
    )
    for row in y.swapaxes(0, 1):
        before, estimate = estimate, ahead + (row - ahead @ A.T) @ A / beta
        ahead = estimate + momentum * (estimate - before)
    yield f"online Nesterov: {error(estimate[:, None]):.2f}"


def poisson_links(quick):
    """Section 5.3: MSE of the updates (bound), and diverged series, out of 50."""
    warnings.simplefilter("ignore")
    phi, known = 0.98, {"family": "poisson", "persistence": 0.98, "mean": 0}
    for sigma in (0.1, 0.3, 0.5)[: 1 if quick else None]:
        paths = LatentAR("poisson", 0.0, phi, sigma).simulate(
            1100 if quick else 10_000, 2 if quick else 50, 0
        )
        variance = sigma**2 / (1 - phi**2)
        rate, root = (
            np.exp(variance / 2),
            np.exp(variance / 8),
        )  # The means of exp(x) and exp(x / 2).
        change = 2 * rate - 2 * np.exp(sigma**2 / (4 * (1 - phi)))
        filters = {
            "implicit": ImplicitScoreFilter(**known),
            "quadratic link": ImplicitScoreFilter(family="poisson_quadratic"),
        }
        filters |= {
            f"explicit {power}": ExplicitScoreFilter(scaling=power, **known)
            for power in (0, 0.5, 1)
        }
        cells = []
        for name, estimator in filters.items():
            errors, bounds = [], []
            for y, x in zip(paths.observations, paths.states, strict=True):
                fitted = estimator.fit(y[:1000])
                if name == "quadratic link":
                    x, spread = (
                        np.exp(x / 2),
                        rate + fitted.mean_**2 - 2 * fitted.mean_ * root,
                    )
                    bounds.append(
                        fitted.mse_bound(
                            4, increment_variance=change, state_spread=spread
                        )
                    )
                else:
                    bounds.append(fitted.mse_bound(rate, sigma**2))
                try:
                    errors.append(np.mean((fitted.transform(y) - x)[1000:] ** 2))
                except ValueError:
                    errors.append(np.inf)
            lost = np.sum(np.array(errors) > 1000)
            cells.append(
                f"{name} {lost} diverged"
                if lost
                else f"{name} {np.mean(errors):.3f} ({np.mean(bounds):.3g})"
            )
        yield f"sigma {sigma}: {'; '.join(cells)}"


STUDIES = [speed, table_1, table_2, least_squares, poisson_links]

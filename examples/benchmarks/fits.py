"""Whole fits of everyday linear models, beside statsmodels.

Each side builds its model, starts from its own defaults, climbs until it converges and
gives standard errors. Those of statsmodels are its default, from the outer product of
scores, which costs less than the Hessian that sksignal takes. Both treat the first state
alike, but in the daily model. Both maxima are shown as sksignal's log-likelihood, at each
side's estimates.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.signal import lfilter
from statsmodels.tsa.statespace.initialization import Initialization

from examples.benchmarks.measure import timed
from sksignal import Free, StateSpaceModel, estimate
from sksignal.distributions import Diffuse, LinearNormal
from sksignal.models import (
    ARIMA,
    Cycle,
    DynamicFactor,
    Level,
    Regression,
    Seasonal,
    Structural,
    Trend,
)

INPUTS = ["a", "b", "c"]
#: The fastest of this many fits counts. One that takes long is not repeated.
REPEATS, LONG_SECONDS = 5, 5.0


class Case(NamedTuple):
    """A series, a model of it, its peer, and the model at the peer's estimates."""

    X: Any
    model: StateSpaceModel
    peer: Callable
    translate: Callable


def arma_series(rng, n, ar, ma=()):
    shocks = rng.normal(size=n + 200)
    return lfilter(np.r_[1, ma], np.r_[1, -np.array(ar)], shocks)[200:]


def arima(X, order, seasonal=(0, 0, 0, 0), inputs=()):
    """An ARIMA, in which any regression coefficients are diffuse states."""

    def model(**values):
        part = ARIMA(order, seasonal, **values)
        return Structural(Regression(inputs) + part if inputs else part)

    def peer():
        return sm.tsa.SARIMAX(
            X["y"].to_numpy(),
            X[inputs].to_numpy() if inputs else None,
            order=order,
            seasonal_order=seasonal,
            mle_regression=not inputs,
            use_exact_diffuse=True,
        )

    def translate(values):
        ends = np.cumsum([order[0], order[2], seasonal[0], seasonal[2]])
        *lags, variance = np.split(values, ends)
        named = zip(("ar", "ma", "seasonal_ar", "seasonal_ma"), lags, strict=True)
        given = {name: lag for name, lag in named if len(lag)}
        return model(**given, sigma=np.sqrt(variance[0]))

    return Case(X, model(), peer, translate)


def ar9(rng, quick):
    """AR(9) on the yearly sunspots"""
    y = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]
    return arima(pd.DataFrame({"y": y - y.mean()}), (9, 0, 0))


def arma(rng, quick):
    """ARMA(2, 1), 500 rows"""
    y = arma_series(rng, 500, [0.9, -0.4], [0.4])
    return arima(pd.DataFrame({"y": y}), (2, 0, 1))


def airline(rng, quick):
    """The airline model, 144 rows"""
    season = np.r_[1, np.zeros(11), -1]
    ma = np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6])
    y = lfilter(ma, np.convolve([1, -1], season), rng.normal(size=144))
    return arima(pd.DataFrame({"y": y}), (0, 1, 1), (0, 1, 1, 12))


def arma_errors(rng, quick):
    """Three regressors with ARMA(1, 1) errors, 500 rows"""
    X = pd.DataFrame(rng.normal(size=(500, 3)), columns=INPUTS)
    X["y"] = X @ [1, -0.5, 0.2] + arma_series(rng, 500, [0.7], [0.3])
    return arima(X, (1, 0, 1), inputs=INPUTS)


def trend_and_cycle(rng, quick):
    """A smooth trend with a cycle, on quarterly US output"""
    y = 100 * np.log(sm.datasets.macrodata.load_pandas().data["realgdp"].to_numpy())

    def peer():
        model = sm.tsa.UnobservedComponents(
            y,
            "smooth trend",
            cycle=True,
            stochastic_cycle=True,
            damped_cycle=True,
            use_exact_diffuse=True,
        )
        start = Initialization(4)
        start.set((0, 2), "diffuse")
        start.set((2, 4), "stationary")
        model.ssm.initialization = start
        return model

    def translate(values):
        noise, slope, cycle = np.sqrt(values[:3])
        parts = Trend(0, slope) + Cycle(2 * np.pi / values[3], values[4], cycle)
        return Structural(parts, sigma_obs=noise)

    return Case(y, Structural(Trend(0) + Cycle()), peer, translate)


def two_seasons(rng, quick):
    """A level, a week and a year, on four years of days"""

    def translate(values):
        noise, level, week, year = np.sqrt(values)
        parts = Level(level) + Seasonal(7, week, 3) + Seasonal(365.25, year, 4)
        return Structural(parts, sigma_obs=noise)

    def wave(period, size, drift):
        amplitude = size + drift * rng.normal(size=(2, len(days))).cumsum(axis=1)
        angles = 2 * np.pi * days / period
        return (amplitude * [np.cos(angles), np.sin(angles)]).sum(axis=0)

    days = np.arange(400 if quick else 1461)
    y = 0.1 * rng.normal(size=len(days)).cumsum() + rng.normal(size=len(days))
    y += sum(wave(7 / j, 2 / j, 0.03) for j in (1, 2, 3))
    y += sum(wave(365.25 / j, 5 / j, 0.05) for j in (1, 2, 3, 4))

    def peer():
        seasons = [{"period": 7, "harmonics": 3}, {"period": 365.25, "harmonics": 4}]
        # Under its exact diffuse start, statsmodels ends far below the maximum here, and
        # takes longer. So it keeps its default, a wide Gaussian start.
        return sm.tsa.UnobservedComponents(y, "local level", freq_seasonal=seasons)

    parts = Level() + Seasonal(7, harmonics=3) + Seasonal(365.25, harmonics=4)
    return Case(y, Structural(parts), peer, translate)


def factors(rng, n, p):
    """One factor that follows an AR(2), under ``p`` columns with a mean of zero."""
    factor = arma_series(rng, n, [0.6, 0.2])
    Y = np.outer(factor, rng.uniform(0.3, 1, p)) + rng.normal(size=(n, p))
    Y -= Y.mean(axis=0)

    def translate(values):
        loadings, variances, lags = np.split(values, [p, 2 * p])
        return DynamicFactor(1, 2, 0, loadings, lags, np.sqrt(variances), mean=0.0)

    def peer():
        return sm.tsa.DynamicFactor(Y, k_factors=1, factor_order=2)

    return Case(Y, DynamicFactor(1, order=2, mean=0.0), peer, translate)


def factors_10(rng, quick):
    """A factor under 10 series, 300 rows"""
    return factors(rng, 300, 3 if quick else 10)


def factors_25(rng, quick):
    """A factor under 25 series, 300 rows"""
    return factors(rng, 300, 4 if quick else 25)


class LevelWithInputs(StateSpaceModel):
    exog_names = INPUTS

    def __init__(self, sigma_obs, sigma_level, effects):
        self.sigma_obs = sigma_obs
        self.sigma_level = sigma_level
        self.effects = effects

    def initial(self):
        return Diffuse(1)

    def transition(self, x, step):
        return LinearNormal(x, 1.0, self.sigma_level**2)

    def observation(self, x, step):
        return LinearNormal(x, 1.0, self.sigma_obs**2, self.effects @ step.exog)


def hand_written(rng, quick):
    """A hand-written law that reads three inputs, 500 rows"""
    X = pd.DataFrame(rng.normal(size=(500, 3)), columns=INPUTS)
    level = 0.3 * rng.normal(size=500).cumsum()
    X["y"] = X @ [1, -0.5, 0.2] + level + rng.normal(size=500)

    def peer():
        return sm.tsa.UnobservedComponents(
            X["y"].to_numpy(),
            "local level",
            exog=X[INPUTS].to_numpy(),
            use_exact_diffuse=True,
        )

    def translate(values):
        return LevelWithInputs(*np.sqrt(values[:2]), values[2:])

    model = LevelWithInputs(Free(1.0, 0), Free(1.0, 0), Free(np.zeros(3)))
    return Case(X, model, peer, translate)


BUILT_IN = [
    ar9,
    arma,
    airline,
    arma_errors,
    trend_and_cycle,
    two_seasons,
    factors_10,
    factors_25,
]


def fit_peer(case, quick=False):
    result = case.peer().fit(disp=False, maxiter=2 if quick else 2000)
    return np.asarray(result.params), result.bse


def compare(make, quick):
    """Return how many times as fast sksignal is, and a line that reports the fits."""
    case = make(np.random.default_rng(0), quick)
    with warnings.catch_warnings(action="ignore"):
        estimate(case.model, case.X)  # Compiles the kernels, or loads them.
        ours, theirs = [], []
        for _ in range(1 if quick else REPEATS):
            ours.append(timed(estimate, case.model, case.X))
            theirs.append(timed(fit_peer, case, quick))
            if theirs[-1][1] > LONG_SECONDS:
                break
        (estimates, _), result = theirs[0][0], ours[0][0]
        rival = estimate(case.translate(estimates), case.X).log_likelihood
    mine, peer = (min(run[1] for run in runs) for runs in (ours, theirs))
    return peer / mine, (
        f"{make.__doc__}: {mine:.3f} s against {peer:.3f} s, {peer / mine:.2f} times as "
        f"fast; maxima {result.log_likelihood:.4f} and {rival:.4f}; converged "
        f"{result.converged}"
    )


def built_in(quick):
    """Built-in models: sksignal's time and maximum, then those of statsmodels."""
    ratios = []
    for make in BUILT_IN:
        ratio, line = compare(make, quick)
        ratios.append(ratio)
        yield line
    yield f"geometric mean: {np.exp(np.log(ratios).mean()):.1f} times as fast"


def own_law(quick):
    """A model written by hand, beside the one that statsmodels has built in."""
    yield compare(hand_written, quick)[1]


STUDIES = [built_in, own_law]

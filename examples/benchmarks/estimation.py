"""Estimation from default starts, on real series and in repeated simulation."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import sem

from examples.benchmarks.exact import cev_likelihood, maximum, volatility_likelihood
from examples.benchmarks.measure import real_series, timed
from sksignal import Free, ParticleFilter, StateSpaceModel, XMCFilter, estimate
from sksignal.distributions import LinearNormal, Normal, Poisson, Simulator
from sksignal.models import (
    CEV,
    LocalLevel,
    MultivariateStochasticVolatility,
    NeoclassicalGrowth,
    StableStochasticVolatility,
    StochasticVolatility,
)
from tests.zoo import Lorenz96, RangeAndBearing


def listed(values, digits=2):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def with_data(name):
    """Give a study the file's frame, shortened when quick, or skip it without the file."""

    def wrap(study):
        def run(quick):
            warnings.simplefilter("ignore" if quick else "default")
            frame = real_series(name)
            yield from (
                ["the data are absent"]
                if frame is None
                else study(frame[: 40 if quick else None], quick)
            )

        run.__name__, run.__doc__ = study.__name__, study.__doc__
        return run

    return wrap


@with_data("nibor.csv")
def nibor(y, quick):
    """CEV on NIBOR; the paper's errors of the logs are 0.39, 0.40, 0.18, 0.11, 0.10."""
    estimate(CEV(5.0, 2.0, 0.2, 1.6, 0.02), y[:5])
    result, seconds, _ = timed(estimate, CEV(), y, n_simulations=64 if quick else None)
    errors = result.standard_errors / result.parameters
    logs = np.log(result.parameters)
    best, highest = maximum(cev_likelihood, y, logs, errors, quick)
    gaps = (logs - best) / errors
    yield f"{seconds:.0f} s, converged {result.converged}; errors of the logs {listed(errors)}"
    yield f"the exact maximum is {highest:.2f}, at the logs {listed(best, 3)}"
    yield f"from the exact maximum, in those errors: {listed(gaps)}"


@with_data("gbp_usd.csv")
def pound(y, quick):
    """Stochastic volatility on the pound."""
    y = y - y.mean()
    result, seconds, _ = timed(estimate, StochasticVolatility(), y)
    found, errors = result.parameters, result.standard_errors
    best, highest = maximum(volatility_likelihood, y, found, errors, quick)
    gaps = (found - best) / errors
    yield f"the exact maximum is {highest:.3f}, at {listed(best, 4)}"
    yield f"{seconds:.1f} s; from the exact maximum, in standard errors: {listed(gaps)}"


@with_data("tesla.csv")
def tesla(prices, quick):
    """Tesla by simulated moments: the paper has 1.632, 0.989, 0.140, 1.819, -0.050."""
    y = 100 * np.log(prices).diff().dropna()
    result, seconds, _ = timed(
        estimate,
        StableStochasticVolatility(),
        y - y.mean(),
        "moments",
        n_simulations=5 if quick else None,
    )
    yield f"{seconds:.0f} s: {listed(result.parameters, 3)}, with errors {listed(result.standard_errors, 3)}"


@with_data("stocks.csv")
def stocks(prices, quick):
    """64 FTSE stocks: estimate, then filter two log variances."""
    y = 100 * np.log(prices).diff()[1:]
    y = y[["AZN.L", "HSBA.L"]] if quick else y
    targets = ["AZN.L_log_variance", "HSBA.L_log_variance"]
    xmc = XMCFilter(
        MultivariateStochasticVolatility(),
        target=targets,
        n_paths=200 if quick else None,
        random_state=0,
    )
    x, seconds, _ = timed(xmc.fit_transform, y)
    proxy = np.log((y[["AZN.L", "HSBA.L"]] ** 2).ewm(span=30).mean().clip(1e-9))
    agreement = proxy.corrwith(pd.DataFrame(x, y.index, proxy.columns))
    yield f"{seconds:.0f} s by {xmc.learner_}; correlation with the log of a moving variance {listed(agreement)}"


def coverage(model, truth, n_steps, n_series, width, **options):
    warnings.simplefilter("ignore")
    results = [
        estimate(model(), y, **options)
        for y in model(*truth).simulate(n_steps, n_series, 0).observations
    ]
    inside = np.mean(
        [np.abs(r.parameters - truth) < width * r.standard_errors for r in results],
        axis=0,
    )
    noise = np.nanmedian(
        [r.monte_carlo_errors / r.standard_errors for r in results], axis=0
    )
    return (
        f"{model.__name__}, {n_series} series of {n_steps} rows: the truth within {width} errors in "
        f"{listed(inside)}; Monte Carlo over statistical error {listed(noise)}"
    )


def intervals(quick):
    """How often 95% intervals cover."""
    yield coverage(LocalLevel, [0.5, 1.0], 200, 2 if quick else 200, 1.96)
    yield coverage(
        StochasticVolatility,
        [0.0, 0.95, 0.25],
        50 if quick else 1000,
        1 if quick else 100,
        1.96,
    )


def recovery(quick):
    """Table 5 of Kleppe and Skaug, and the stable model, on simulated series."""
    options = {"n_simulations": 32} if quick else {}
    yield coverage(
        NeoclassicalGrowth,
        [0.8808, 0.1, 0.1],
        12 if quick else 250,
        1 if quick else 8,
        2,
        **options,
    )
    yield coverage(
        StableStochasticVolatility,
        [1.6, 0.97, 0.25, 1.8, 0.0],
        40 if quick else 2000,
        1 if quick else 8,
        2,
        method="moments",
        **options,
    )


class Influenza(StateSpaceModel):
    """Boys in bed in a school of 763, by the chain binomial model of King and Ionides."""

    state_names = ("susceptible", "infected", "in bed")
    #: From "Influenza in a boarding school" (British Medical Journal, 1978).
    IN_BED = (1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4)
    N_BOYS, STEPS_A_DAY, RECOVERY = 763, 12, 512 / 1540

    def __init__(self, contact, confinement, reported):
        self.contact, self.confinement, self.reported = contact, confinement, reported

    def a_day_after(self, x, rng):
        x = x.astype(int)
        for _ in range(self.STEPS_A_DAY):
            rates = (
                self.contact * x[:, 1] / self.N_BOYS,
                self.confinement,
                self.RECOVERY,
            )
            leaving = [
                rng.binomial(count, -np.expm1(-rate / self.STEPS_A_DAY))
                for count, rate in zip(x.T, rates, strict=True)
            ]
            x -= np.transpose(leaving)
            x[:, 1:] += np.transpose(leaving[:2])
        return x

    def initial(self):
        first = [self.N_BOYS - 1, 1, 0]
        return Simulator(lambda rng, n: self.a_day_after(np.tile(first, (n, 1)), rng))

    def transition(self, x, step):
        return Simulator(lambda rng, n: self.a_day_after(x, rng))

    def observation(self, x, step):
        return Poisson(self.reported * x[:, 2:] + 1e-6)


def described(result, seconds):
    return (
        f"{seconds:.1f} s by {result.method!r}, converged {result.converged}: "
        f"{listed(result.parameters, 3)}, with errors {listed(result.standard_errors, 3)}"
    )


def influenza(quick):
    """An epidemic in whole numbers; pomp's iterated filtering reaches about -74."""
    warnings.simplefilter("ignore" if quick else "default")
    y = np.array(Influenza.IN_BED[: 4 if quick else None], dtype=float)
    model = Influenza(Free(2.0, low=0), Free(1.0, low=0), Free(0.9, 0, 1))
    for seed in range(1 if quick else 3):
        options = {"n_simulations": 50 if quick else None, "random_state": seed}
        result, _, seconds = timed(estimate, model, y, **options)
        yield described(result, seconds)
        # One pass is too noisy a judge. The mean of several likelihoods is unbiased.
        passes = [
            ParticleFilter(n_particles=100 if quick else 100_000, random_state=i)
            .fit(result.model)
            .infer(y)
            .log_likelihood
            for i in range(5)
        ]
        value, error = logsumexp(passes, b=1 / len(passes)), sem(passes)
        yield f"log-likelihood there {value:.2f}, with an error of {error:.2f}"


class Tracking(RangeAndBearing):
    """Range and bearing, with the sizes of the three noises as parameters."""

    def __init__(self, manoeuvres=0.05, range_noise=1.0, bearing_noise=1.0):
        self.manoeuvres = manoeuvres
        self.range_noise, self.bearing_noise = range_noise, bearing_noise

    def transition(self, x, step):
        moves = np.kron(np.eye(2), [[1, 1], [0, 1]])
        noise = np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1]])
        return LinearNormal(x, moves, self.manoeuvres**2 * noise)

    def observation(self, x, step):
        polar = super().observation(x, step).mean
        return Normal(polar, [self.range_noise, self.bearing_noise])


class Forced(Lorenz96):
    """Lorenz-96, with its forcing as a parameter."""

    def __init__(self, forcing=8.0):
        self.forcing = forcing

    def transition(self, x, step):
        for _ in range(5):
            advection = (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1)
            x = (x + 0.01 * (advection - x + self.forcing)).clip(-20, 20)
        return Normal(x, 0.3)


def many_states(quick):
    """Range and bearing, with noises 0.05, 1 and 1; Lorenz-96, with a forcing of 8."""
    warnings.simplefilter("ignore" if quick else "default")
    starts = Free(0.1, low=0), Free(2.0, low=0), Free(2.0, low=0)
    for model, n_steps in [(Tracking(*starts), 40), (Forced(Free(6.0)), 100)]:
        y = type(model)().simulate(8 if quick else n_steps, 1, 0).observations[0]
        result, seconds, _ = timed(estimate, model, y)
        yield f"{type(model).__name__}: {described(result, seconds)}"


STUDIES = [nibor, pound, tesla, stocks, influenza, many_states, intervals, recovery]

"""The learned likelihood, on models whose densities are hidden or do not exist."""

import warnings

import numpy as np
import pandas as pd

from examples.benchmarks.estimation import listed, with_data
from examples.benchmarks.exact import maximum, volatility_likelihood
from examples.benchmarks.measure import timed
from sksignal import estimate
from sksignal.distributions import Simulator
from sksignal.models import StableStochasticVolatility, StochasticVolatility


class HiddenVolatility(StochasticVolatility):
    """Stochastic volatility, with laws that can only be drawn from."""

    def transition(self, x, step):
        mean = self.mean + self.persistence * (x - self.mean)
        return Simulator(lambda rng, n: mean + self.sigma * rng.standard_normal((n, 1)))

    def observation(self, x, step):
        return Simulator(lambda rng, n: np.exp(x / 2) * rng.standard_normal((n, 1)))


@with_data("gbp_usd.csv")
def pound(y, quick):
    """Volatility on the pound with both laws hidden; the aim is a loss under 0.15."""
    y = y - y.mean()
    result, _, seconds = timed(
        estimate, HiddenVolatility(), y, "learned", n_simulations=2 if quick else None
    )
    found, errors = result.parameters, result.standard_errors
    _, highest = maximum(volatility_likelihood, y, found, errors, quick)
    noise = result.monte_carlo_errors / result.standard_errors
    yield f"{seconds:.0f} CPU s, converged {result.converged}: {listed(result.parameters, 4)}"
    yield f"exact log-likelihood lost {highest - volatility_likelihood(found, y):.3f}"
    yield f"Monte Carlo over standard error {listed(noise)}"


def stable(quick):
    """Whole fits of the stable model; the aim is to cover its persistence in 17 of 20."""
    warnings.simplefilter("ignore")
    truth = [1.6, 0.97, 0.25, 1.8, 0.0]
    n_steps, n_series = (40, 1) if quick else (2000, 20)
    paths = StableStochasticVolatility(*truth).simulate(n_steps, n_series, 0)
    n_simulations = 2 if quick else None
    results = []
    for seed, y in enumerate(paths.observations):
        model = StableStochasticVolatility()
        result, _, seconds = timed(
            estimate,
            model,
            y,
            "learned",
            n_simulations=n_simulations,
            random_state=seed,
        )
        results.append(result)
        yield (
            f"series {seed}, {seconds:.0f} CPU s: {listed(result.parameters, 3)}, "
            f"with errors {listed(result.standard_errors, 3)}"
        )
    errors = pd.DataFrame([(r.parameters - truth) / r.standard_errors for r in results])
    yield f"{sum(r.converged for r in results)} of {n_series} fits pass their check"
    for name, covered in (errors.abs() < 1.96).sum().items():
        yield f"the 95% interval covers {name} in {covered}"


STUDIES = (pound, stable)

"""XMCSmoother, on the cases of Moussa (2025), "Simulation smoothing for state space models"."""

import warnings
from itertools import combinations

import numpy as np

from examples.benchmarks.measure import fastest, real_series, timed
from sksignal import ParticleSmoother, XMCSmoother
from sksignal.models import NonlinearGrowth, StableStochasticVolatility
from tests.oracles import Grid, excess, rms


def growth(quick):
    """The nonlinear model over 100 rows, beside the exact smoother and particles."""
    warnings.filterwarnings("ignore", ".*collapsed")
    n, model, grid = 4 if quick else 100, NonlinearGrowth(), Grid.growth()
    test = model.simulate(n, 2 if quick else 150, 1)
    exact, sizes = (
        grid.mean(grid.smooth(test.observations)),
        {"n_steps": n, "n_paths": 300 if quick else None},
    )
    costs = {}
    for name, estimator in {
        "default": XMCSmoother(**sizes),
        "particles": ParticleSmoother(n_particles=1000),
        "network": XMCSmoother(learner="network", **sizes),
        "forest": XMCSmoother(learner="forest", **sizes),
        "recurrent": XMCSmoother(learner="recurrent", **sizes),
    }.items():
        fitting = timed(estimator.set_params(random_state=0).fit, model)[2]
        estimator.sample(test.observations[0], 10)
        draws, _, drawing = timed(
            lambda e=estimator: np.array(
                [e.sample(y, 1000, i) for i, y in enumerate(test.observations)]
            )
        )
        low, high = np.quantile(draws, [0.1, 0.9], axis=1)
        costs[name] = fitting, drawing / len(test)
        yield (
            f"{name} ({getattr(estimator, 'learner_', 'no learner')}): excess {excess(draws.mean(axis=1), exact, test.states):.2%}, 80% intervals cover "
            f"{np.mean((low < test.states) & (test.states < high)):.1%}; fit {fitting:.0f} CPU s, then "
            f"{1e3 * drawing / len(test):.0f} ms for 1,000 paths of a series"
        )
    saved = costs["particles"][1] - costs["default"][1]
    yield (
        f"the default's fit pays for itself after {costs['default'][0] / saved:,.0f} series"
        if saved > 0
        else "the default's fit never pays for itself"
    )


def tesla(quick):
    """Tesla in 2021 under stable noise: the median log variance by each learner."""
    if (prices := real_series("tesla.csv")) is None:
        yield "the data are absent"
        return
    y = (
        100
        * np.log(prices["close"]).diff()["2021-01-04":"2022-01-03"][
            : 6 if quick else None
        ]
    )
    y, model = (
        y - y.mean(),
        StableStochasticVolatility(1.632, 0.989, 0.140, 1.819, -0.050),
    )
    medians, n_draws = {}, 100 if quick else 10_000
    for name, params in {
        "default": {},
        "network": {"learner": "network"},
        "forest": {"learner": "forest"},
        "network at every row": {"learner": "network", "steady_state": False},
    }.items():
        fitted = XMCSmoother(
            model, n_paths=300 if quick else None, random_state=0, **params
        )
        fitting = timed(fitted.fit, y)[2]
        fitted.sample(y, 2)
        draws, drawing, _ = timed(fitted.sample, y, n_draws)
        medians[name] = np.median(draws, axis=0)
        yield f"{name} ({fitted.learner_}): fit {fitting:.0f} CPU s, {n_draws:,} paths in {drawing:.2f} s"
        if not params:
            half, long = (
                fastest(fitted.sample, *case, repeats=2)
                for case in [(y, n_draws // 2), (np.tile(y, 2), n_draws)]
            )
            yield f"  twice the draws take {drawing / half:.1f} times as long, twice the rows {long / drawing:.1f} times"
    yield "RMS between medians: " + "; ".join(
        f"{a} and {b} {rms(medians[a], medians[b]):.3f}"
        for a, b in combinations(medians, 2)
    )


STUDIES = [growth, tesla]

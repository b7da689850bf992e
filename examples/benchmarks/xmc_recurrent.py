"""The recurrent learner beside a large particle filter, with gaps and without.

Run ``python -m examples.benchmarks.xmc_recurrent Lorenz Tanks`` for some of the models.
"""

import sys
import time

import numpy as np
import pandas as pd

from sksignal import ParticleFilter, XMCFilter
from tests import zoo
from tests.oracles import excess, rms


def cases(model, n_rows, n_series):
    """Return true states, and their series in one frame: whole, then with 20% missing."""
    rng = np.random.default_rng(1)
    states, frames = [], []
    for seed in range(n_series):
        inputs = model.inputs(n_rows, rng) if model.exog_names else None
        given = {} if inputs is None else {"exog": inputs, "index": inputs.index}
        path = model.simulate(n_rows, 1, seed, **given)
        frame = pd.DataFrame(path.observations[0]).add_prefix("y")
        frames.append(
            frame if inputs is None else frame.set_axis(inputs.index).join(inputs)
        )
        states.append(path.states[0])
    whole = pd.concat(dict(enumerate(frames)))
    gappy = whole.copy()
    observed = whole.filter(regex=r"^y\d")
    gappy[observed.columns] = observed.mask(rng.random(observed.shape) < 0.2)
    return np.concatenate(states), whole, gappy


def compare(model, n_rows, n_series, n_particles, reference=None, **settings):
    """Yield the cost of the fit and the first calls, and the accuracy of each case."""
    states, *series = cases(model, n_rows, n_series)
    if model.exog_names:
        settings["inputs"] = model.inputs(2000, np.random.default_rng(0))
    start = time.process_time()
    xmc = XMCFilter(random_state=0, **settings).fit(model)
    found = [
        (xmc.transform(X), xmc.infer(X).interval(0.8), xmc.score(X)) for X in series
    ]
    yield f"{xmc.learner_}: {time.process_time() - start:.0f} CPU s for fit and all calls"
    exact = (reference or by_particles)(model, series, n_particles)
    for name, (mean, band, score), (best, best_score) in zip(
        ["no gaps", "20% missing"], found, exact, strict=True
    ):
        covered = (band["lower"].to_numpy() <= states) & (
            states <= band["upper"].to_numpy()
        )
        yield (
            f"  {name}: excess {excess(mean, best, states):.2%}, RMSE "
            f"{rms(mean, states):.4g} against {rms(best, states):.4g}, 80% intervals "
            f"cover {covered.mean():.1%}, log-likelihood {score - best_score:+.4f} a row"
        )


def by_particles(model, series, n_particles):
    """Return the means and the log-likelihood per observed row, for each frame."""
    particles = ParticleFilter(n_particles=n_particles, random_state=0).fit(model)
    results = []
    for X in series:
        posterior = particles.infer(X)
        n_seen = X.filter(regex=r"^y\d").notna().any(axis=1).sum()
        results.append(
            (np.asarray(posterior.mean), np.sum(posterior.log_likelihood) / n_seen)
        )
    return results


#: The rows and the number of the test series, and the particles. Training paths have 100
#: rows, so 1,000 test whether the network stays right on longer series. The aim there is an
#: excess under 1%, a coverage of 77% to 83%, and a log-likelihood within 0.01 a row.
SIZES = {
    "Population": (1000, 3, 10_000),
    "Lorenz": (1000, 3, 10_000),
    "Tanks": (1000, 3, 5000),
    "RangeAndBearing": (50, 20, 30_000),
    "Lorenz96": (50, 8, 30_000),
    "PredatorPrey": (1000, 3, 5000),
    "Factors": (1000, 2, 10_000),
    "Ring": (1000, 2, 10_000),
    "Contagion": (1000, 3, 5000),
    "Outliers": (1000, 3, 10_000),
}


def recurrent(quick):
    """Models unlike the built-in ones, with inputs, a past or a wandering level."""
    for name in ["Tanks"] if quick else SIZES:
        yield name
        size, settings = (
            ((20, 2, 200), {"n_paths": 400}) if quick else (SIZES[name], {})
        )
        yield from compare(getattr(zoo, name)(), *size, **settings)


if __name__ == "__main__":
    for name in sys.argv[1:] or SIZES:
        print(name, *compare(getattr(zoo, name)(), *SIZES[name]), sep="\n")

"""Posterior draws: their calibration, and their speed beside the ``particles`` package."""

import json
import os
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.stats import chisquare

from sksignal import Free, sample_parameters
from sksignal._estimation.posterior.diagnostics import effective_size
from sksignal.distributions import Beta, Gamma, Normal
from sksignal.models import LocalLevel, StochasticVolatility

VOLATILITY_PRIORS = {
    "mean": Normal(0.0, 2.0),
    "persistence": Beta(9.0, 1.0),
    "sigma": Gamma(2.0, 0.15),
}


def ranks(model, priors, n_rows, n_series):
    """Return the rank of each true value, drawn from its prior, among 9 posterior draws."""
    rng = np.random.default_rng(0)
    free = {name: Free(law.mean.item(), prior=law) for name, law in priors.items()}
    for _ in range(n_series):
        truth = {name: law.sample(rng, 1).item() for name, law in priors.items()}
        y = model.set_params(**truth).simulate(n_rows, random_state=rng).observations[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The chains have not mixed")
            found = sample_parameters(
                model.set_params(**free), y, 90, n_chains=1, random_state=rng
            )
        yield (found.draws[list(truth)].iloc[9::10] < list(truth.values())).sum()


def calibration(quick):
    """Simulation-based calibration: under a right sampler, the ranks are uniform.

    Talts, Betancourt, Simpson, Vehtari and Gelman (2018), "Validating Bayesian inference
    algorithms with simulation-based calibration".
    """
    level = {"sigma_state": Gamma(2.0, 0.3), "sigma_obs": Gamma(4.0, 0.25)}
    cases = [
        (LocalLevel(1.0, 1.0, 0.0, 1.0), level, 30, 300),
        (StochasticVolatility(0.0, 0.9, 0.3), {"sigma": Gamma(2.0, 0.15)}, 20, 100),
    ]
    for model, priors, n_rows, n_series in cases[: 1 if quick else None]:
        found = np.array(list(ranks(model, priors, n_rows, 2 if quick else n_series)))
        for name, column in zip(priors, found.T, strict=True):
            counts = np.bincount(column, minlength=10)
            yield (
                f"{type(model).__name__} {name}: ranks {counts}, chi-squared p-value "
                f"{chisquare(counts).pvalue:.2f}"
            )


def speed(quick):
    """Effective draws a CPU second on volatility, with all tuning and warm-up counted.

    Each side runs one chain of particle marginal Metropolis-Hastings on a bootstrap filter,
    with the same data, priors, start and number of particles, and keeps 2,000 draws. One
    estimator of the effective size judges both, by their least well mixed parameter.

    Ours pays for its pilot run, the tuning of the particles and a warm-up of 400 steps, and
    then draws most proposals afresh from a fitted law. The peer is given our number of
    particles, and takes an adaptive random walk whose first 500 steps are dropped. It runs
    in the Python that PARTICLES_PYTHON names.
    """
    n_rows, n_draws = (10, 20) if quick else (200, 2000)
    y = (
        StochasticVolatility(0.0, 0.9, 0.3)
        .simulate(n_rows, random_state=0)
        .observations[0]
    )
    starts = {"mean": 0.0, "persistence": 0.8, "sigma": 0.4}
    model = StochasticVolatility(
        **{
            name: Free(starts[name], prior=law)
            for name, law in VOLATILITY_PRIORS.items()
        }
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not mixed")
        sample_parameters(model, y[:5], 10, n_chains=1, random_state=0)  # Compiles.
        start = time.process_time()
        found = sample_parameters(model, y, n_draws, n_chains=1, random_state=0)
    seconds = time.process_time() - start
    ours = found.summary()["ess"].min() / seconds
    yield f"ours: {ours:.2f} a second, over {seconds:.0f} s; {found.note}"
    if quick or "PARTICLES_PYTHON" not in os.environ:
        return
    task = {
        "y": y[:, 0].tolist(),
        "starts": starts,
        "n_particles": int(found.note.split()[0]),
        "n_iterations": n_draws * 5 // 4,
    }
    script = Path(__file__).with_name("posterior_peer.py")
    answer = subprocess.run(
        [os.environ["PARTICLES_PYTHON"], "-P", str(script)],
        input=json.dumps(task),
        capture_output=True,
        text=True,
        check=True,
    )
    peer = json.loads(answer.stdout)
    draws = {name: np.array(chain[-n_draws:]) for name, chain in peer["draws"].items()}
    theirs = min(effective_size(one[None]) for one in draws.values()) / peer["seconds"]
    yield f"particles: {theirs:.2f} a second, over {peer['seconds']:.0f} s"
    yield f"ratio {ours / theirs:.1f}"
    for name, one in draws.items():
        yield f"  mean of {name}: {found.draws[name].mean():.3f} against {one.mean():.3f}"


STUDIES = [calibration, speed]

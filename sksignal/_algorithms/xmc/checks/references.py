"""Reference predictive densities, against which a learned one is validated."""

import numpy as np
from scipy.special import logsumexp

from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._core.process import Process
from sksignal._core.rows import Step
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: The autoregression has this order, and is fitted on this many rows.
ORDER = 2
_REGRESSION_ROWS = 20_000
#: Keeps the covariance of standardised columns that repeat each other invertible.
_RIDGE = 1e-10
#: This many particles suffice for a few states, and are cheap beside a fit. With more
#: states the filter's likelihood is too low, so it cannot raise a false alarm.
_N_PARTICLES = 200
#: The log weight of an impossible particle. It is finite, so that a path whose particles
#: are all impossible can be resampled, and small enough for sums of it not to overflow.
_IMPOSSIBLE = -1e30


def by_autoregression(data: TrainingSet, y: Array) -> Array:
    """Return a Gaussian autoregression's log densities of ``y`` (n_steps, n_paths, p).

    They start at row ``ORDER``, and so have shape (n_steps - ORDER, n_paths).
    """
    paths = data.paths()
    n_paths = min(len(paths.training), _REGRESSION_ROWS // paths.n_steps + 1)
    X, responses = _lagged(paths.observations[:, :n_paths])
    coefficients = np.linalg.lstsq(X, responses, rcond=None)[0]
    errors = responses - X @ coefficients
    # With this variance added, a count's density times its spacing is at most 1.
    least = data.count_spacing**2 / (2 * np.pi) + _RIDGE
    root = np.linalg.cholesky(errors.T @ errors / len(errors) + np.diag(least))
    X, responses = _lagged(y)
    white = np.linalg.solve(root, (responses - X @ coefficients).T)
    log_density = -(white**2 + LOG_2PI).sum(axis=0) / 2 - np.log(root.diagonal()).sum()
    return log_density.reshape(-1, y.shape[1])


def _lagged(y: Array) -> tuple[Array, Array]:
    """Return the covariates and the responses of an autoregression on paths ``y``."""
    lags = [y[ORDER - k : len(y) - k] for k in range(1, ORDER + 1)]
    X = np.concatenate([np.ones_like(lags[0][..., :1]), *lags], axis=2, dtype=float)
    return X.reshape(-1, X.shape[2]), y[ORDER:].reshape(-1, y.shape[2]).astype(float)


def by_particles(data: TrainingSet, y: Array) -> Array | None:
    """Return a bootstrap filter's log densities of ``y``, from row ``ORDER`` on.

    The result is None if the model has no density, starts diffuse, or reads past
    observations.
    """
    process = data.process
    if process is None or not process.has_laws or process.simulates_itself:
        return None
    if (
        process.n_lags
        or process.diffuse.any()
        or not process.has_density("observation")
    ):
        return None
    try:
        with np.errstate(all="ignore"):
            found = _bootstrap_filters(process, data.as_observations(y), data.dt)
    except ValueError:
        return None  # A law refused a particle that had strayed.
    return found[ORDER:] + np.log(data.standardiser.observations.unit).sum()


def _bootstrap_filters(process: Process, y: Array, dt: float) -> Array:
    """Return the log predictive densities (n_steps, n_paths) of the paths ``y``.

    Each path has its own bootstrap filter, and all their particles move as one array.
    """
    n_steps, n_paths, _ = y.shape
    n = n_paths * _N_PARTICLES
    rng = make_rng(0, "yardstick")
    log_density = np.empty((n_steps, n_paths))
    x = process.initial()[0].sample(rng, n)
    for t in range(n_steps):
        if t:
            x = process.transition(x, Step(t, dt)).sample(rng, n)
        law = process.observation(x, Step(t, dt))
        log_weights = law.logpdf(y[t].repeat(_N_PARTICLES, axis=0))
        log_weights = np.nan_to_num(log_weights, nan=_IMPOSSIBLE, neginf=_IMPOSSIBLE)
        log_weights = log_weights.reshape(n_paths, -1)
        totals = logsumexp(log_weights, axis=1, keepdims=True)
        log_density[t] = totals[:, 0] - np.log(_N_PARTICLES)
        # Each path's weights sum to one, so one systematic draw resamples every path.
        weights = np.exp(log_weights - totals)
        cumulative = (weights / weights.sum(axis=1, keepdims=True)).cumsum()
        points = (np.arange(n) + rng.random()) / _N_PARTICLES
        x = x.take(np.searchsorted(cumulative, points), axis=0, mode="clip")
    return log_density

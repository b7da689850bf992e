"""Starting particles from the first observed row, where the initial law is flat."""

import numpy as np

from sksignal._algorithms.particle.matching import matched_noise
from sksignal._algorithms.particle.particles import Particles
from sksignal._core.diffuse import resolution
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._utils.derivatives import gradient_and_hessian
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal
from sksignal.distributions._protocol import Affine, as_affine

#: The flat law is a Gaussian one, around the row, this many times the noise wide.
WIDTH = 30.0
#: For Gaussian updates of a linear state, which need no particle near the data.
GAUSSIAN_WIDTH = 1e5


def start_at(
    process: Process, x: Array, row: Rows, rng: np.random.Generator, width: float
) -> tuple[Particles, float]:
    """Draw the diffuse columns of ``x`` given the first observed ``row``.

    The log density follows the Kalman methods' convention: that under a flat prior,
    less half of log(2 pi) for each diffuse state.
    """
    flags, y, step = process.diffuse, row.values[0], row.step(0)
    centre, noise = (array[flags] for array in resolution(process, row))
    point = x.mean(axis=0, keepdims=True)
    point[:, flags] = centre
    white, std = matched_noise(rng, len(x), len(centre)), width * noise
    if flags.all() and (affine := as_affine(process.observation(point, step), point)):
        x, log_density = _exactly(affine, y, centre, std, white)
        return Particles.even(x), log_density + np.log(std).sum()
    # Importance sampling from a Laplace approximation, widened to be safe.
    curvatures, axes = np.linalg.eigh(_curvature(process, point, noise, y, step))
    spreads = np.minimum(2 / np.sqrt(curvatures.clip(1e-300)), WIDTH)
    u, x = (white * spreads) @ axes.T, x.copy()
    x[:, flags] = centre + noise * u
    ratio = ((white**2).sum(axis=1) - ((u / WIDTH) ** 2).sum(axis=1)) / 2
    volume = np.log(spreads * noise).sum() - np.log(len(x))
    return Particles.weighted(
        x, process.observation(x, step).logpdf(y) + ratio + volume, row.start
    )


def _exactly(
    law: Affine, y: Array, centre: Array, std: Array, white: Array
) -> tuple[Array, float]:
    seen = ~np.isnan(y)
    loads, noise = law.matrix[seen] * std, law.cov[np.ix_(seen, seen)]
    error = (y - law.offset - law.matrix @ centre)[seen]
    total = loads @ loads.T + noise
    log_density = MultivariateNormal(0.0, total).logpdf(error)[0]
    gain = np.linalg.solve(total, loads).T
    kept = np.eye(len(centre)) - gain @ loads
    root = covariance_root(kept @ kept.T + gain @ noise @ gain.T)
    return centre + std * (gain @ error + white @ root.T), log_density


def _curvature(
    process: Process, point: Array, noise: Array, y: Array, step: Step
) -> Array:
    """Return minus the Hessian of the log density, per unit of each state's noise."""

    def log_density(x: Array) -> Array:
        return np.broadcast_to(process.observation(x, step).logpdf(y), len(x))

    moves = np.zeros((len(noise), process.n_states))
    moves[:, process.diffuse] = np.diag(noise)
    _, hessian = gradient_and_hessian(log_density, point[0], moves, four_corners=True)
    return np.where(np.isfinite(hessian), -hessian, 0.0)

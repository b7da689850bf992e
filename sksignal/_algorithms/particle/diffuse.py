"""Starting particles from the first observed row, where the initial law is flat."""

import numpy as np

from sksignal._algorithms.particle.matching import matched_noise
from sksignal._algorithms.particle.particles import Particles
from sksignal._core.diffuse import resolution
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_linear, matrices
from sksignal._utils.angles import wrapped
from sksignal._utils.derivatives import gradient_and_hessian
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions import MultivariateNormal
from sksignal.distributions._protocol import (
    Affine,
    as_affine,
    as_gaussian,
    with_gaussian_angles,
)

#: A Gaussian law around the row replaces the flat one, with a deviation of this many
#: times the noise. Wider is flatter, but leaves fewer particles near a state that only
#: later rows show.
WIDTH = 30.0
#: The width for Gaussian updates of a linear state, which need no particle near the
#: data. Its square still leaves a covariance six of its sixteen digits.
GAUSSIAN_WIDTH = 1e5
#: The proposal is this many times as wide as the Laplace approximation, since
#: importance weights are stable only if its tails cover the posterior's.
_PROPOSAL_INFLATION = 2.0
#: This replaces a curvature that is zero or negative. The spread is then ``WIDTH``.
_LEAST_CURVATURE = 1e-300
#: The width before a leading gap is this times the square root of the gap's length. It
#: is under ``WIDTH`` because no data guide these particles to the first observation.
_GAP_WIDTH = 10.0


def start_at(
    process: Process, x: Array, row: Rows, rng: np.random.Generator, width: float
) -> tuple[Particles, float]:
    """Draw the diffuse columns of ``x`` given the first observed ``row``.

    Return the particles and the row's log density. As in the Kalman methods, that is the
    log density under a flat prior, less half of log(2 pi) for each diffuse state.
    """
    flags = process.diffuse
    y = row.values[0]
    step = row.step(0)
    centre, noise = (array[flags] for array in resolution(process, row))
    point = x.mean(axis=0, keepdims=True)
    point[:, flags] = centre
    white = matched_noise(rng, len(x), len(centre))
    if flags.all() and (affine := as_affine(process.observation(point, step), point)):
        std = width * noise
        x, log_density = _kalman_update(affine, y, centre, std, white)
        return Particles.even(x), log_density + np.log(std).sum()

    # Importance sampling from a Laplace approximation, in units of the noise.
    curvatures, axes = np.linalg.eigh(_curvature(process, point, noise, y, step))
    spreads = _PROPOSAL_INFLATION / np.sqrt(curvatures.clip(_LEAST_CURVATURE))
    spreads = np.minimum(spreads, WIDTH)
    offsets = (white * spreads) @ axes.T
    x = x.copy()
    x[:, flags] = centre + noise * offsets
    log_prior = -((offsets / WIDTH) ** 2).sum(axis=1) / 2
    log_proposal = -(white**2).sum(axis=1) / 2 - np.log(spreads * noise).sum()
    log_weights = process.observation(x, step).logpdf(y) + log_prior - log_proposal
    return Particles.weighted(x, log_weights - np.log(len(x)), row.start)


def arbitrary_start(process: Process, x: Array, row: Rows) -> RowError | None:
    """Return a warning if the observation is nonlinear and hides a diffuse state.

    A state that ``row`` does not show, a velocity say, must start wide. Under a curved
    observation with additive noise no width is safe: too wide breaks a Gaussian update,
    and too narrow misses the state.
    """
    step = row.step(0)
    flags = process.diffuse
    centre, noise = resolution(process, row)
    point = np.where(flags, centre, x.mean(axis=0))
    reach = WIDTH * np.diag(noise)[flags]
    try:
        law = process.observation(
            np.vstack([point, point + reach, point - reach]), step
        )
    except ValueError:
        return None
    gaussian = as_gaussian(with_gaussian_angles(law))
    if gaussian is None or gaussian.scale is not None or len(gaussian.mean) == 1:
        return None
    changes = wrapped(
        gaussian.mean[1:] - gaussian.mean[0], process.circular("observations")
    )
    up, down = np.split(changes, 2)
    is_curved = (np.abs(up + down) > np.sqrt(gaussian.cov.diagonal())).any()
    if up.any(axis=1).all() or not is_curved:
        return None
    return RowError(
        row.start,
        "a diffuse state does not show in the first row, and the observation is nonlinear, "
        "so its particles start with an arbitrary spread that may mislead the filter. Give "
        "the model a proper initial law, or use UnscentedKalmanFilter.",
    )


def start_before_gap(
    process: Process, x: Array, rows: Rows, gap: int, rng: np.random.Generator
) -> tuple[Particles, float]:
    """Spread the diffuse columns of ``x`` at row 0, when ``gap`` rows have no data.

    They start wide around the states that would lead to the first observation. Also
    return what turns that observation's log density into the one under a flat prior.
    """
    flags = process.diffuse
    centre, noise = resolution(process, rows)
    std = _GAP_WIDTH * noise * np.sqrt(gap + 1) * flags
    if is_linear(process, "transition"):
        # The mean at the end of the gap is ``propagator @ start + drift``: invert that.
        transitions, offsets, _ = matrices(process, "transition", rows[: gap + 1])
        propagator = np.eye(process.n_states)
        drift = x.mean(axis=0)
        for t in range(1, gap + 1):
            transition = transitions[min(t, len(transitions) - 1)]
            propagator = transition @ propagator
            drift = transition @ drift + offsets[min(t, len(offsets) - 1)]
        inverse = np.linalg.pinv(propagator[np.ix_(flags, flags)])
        centre[flags] = inverse @ (centre - drift)[flags]
        stretch = np.abs(inverse.diagonal())
        std[flags] *= np.where(stretch != 0, stretch, 1.0)
    particles = Particles.even(x + centre + std * rng.standard_normal(x.shape))
    return particles, np.log(std[flags]).sum()


def _kalman_update(
    law: Affine, y: Array, centre: Array, std: Array, white: Array
) -> tuple[Array, float]:
    """Update N(centre, std**2) by ``y``; return draws, and the log density of ``y``.

    The update is that of the standardised state, with the covariance in Joseph's form.
    """
    seen = ~np.isnan(y)
    Z = law.matrix[seen] * std
    H = law.cov[np.ix_(seen, seen)]
    error = (y - law.offset - law.matrix @ centre)[seen]
    F = Z @ Z.T + H
    log_density = MultivariateNormal(0.0, F).logpdf(error)[0]
    gain = np.linalg.solve(F, Z).T
    kept = np.eye(len(centre)) - gain @ Z
    root = covariance_root(kept @ kept.T + gain @ H @ gain.T)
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

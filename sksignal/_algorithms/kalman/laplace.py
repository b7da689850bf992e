"""A linear Gaussian state under any observation density, by a Gaussian stand-in.

The stand-in matches the mode and the curvature of the smoothing law, and importance
weights correct it (Durbin and Koopman, 1997, "Monte Carlo maximum likelihood estimation
for non-Gaussian state space models"). Unlike particles, it stands many states.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.smoothing import (
    Smoothed,
    draw_deviations,
    kalman_smoother,
)
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.diffuse import noise_scale
from sksignal._core.process import Process
from sksignal._core.rows import Rows, was_read
from sksignal._core.system import gaussian_start, is_linear, matrices, stacked
from sksignal._utils.derivatives import gradient_and_hessian
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.families._location import noise_start
from sksignal.families._protocol import law_at, traits, typical_state

_MOST_STEPS = 100
#: In units of the noise: short against the density's width, long against rounding.
_DERIVATIVE_STEP = 3e-3


def has_gaussian_state(process: Process) -> bool:
    """Tell whether the state is linear and Gaussian, whatever is observed of it."""
    return is_linear(process, "transition") and gaussian_start(process) is not None


@dataclass
class SignalDensity:
    """The part of the state that the observations see, and their density given it.

    That is the whole state, unless the model declares a signal.

    Attributes
    ----------
    unit : ndarray of shape (k,)
        The size of each component's noise, which scales numerical derivatives.
    """

    process: Process
    rows: Rows
    unit: Array

    def __post_init__(self) -> None:
        self.declared = self.process.signal
        if self.declared is None:
            self.loads = np.eye(self.process.n_states)[None]
        else:
            self.loads = self.declared.loadings(self.rows)

    def of(self, x: Array) -> Array:
        """Return the signals (draws, n, k) of the paths ``x`` (draws, n, m)."""
        return (
            np.einsum(
                "dnm,nkm->dnk",
                x,
                np.broadcast_to(self.loads, (x.shape[1], *self.loads.shape[1:])),
            )
            if self.declared
            else x
        )

    def log_density(self, signals: Array) -> Array:
        """Return each row's log density, shape (draws, n)."""
        process, rows, (count, n, k) = self.process, self.rows, signals.shape
        stacked_signals, y = signals.reshape(-1, k), np.tile(rows.values, (count, 1))
        if self.declared:
            law = law_at(self.declared.family, stacked_signals)
            return law.logpdf(y).reshape(count, n)
        if process.is_same_at_every_row("observation"):
            step = process.example_step()
            result = process.observation(stacked_signals, step).logpdf(y)
            if not was_read(step):
                return result.reshape(count, n)
        result = np.zeros((count, n))
        for i in np.flatnonzero(rows.observed).tolist():
            law = process.observation(signals[:, i], rows.step(i))
            result[:, i] = law.logpdf(rows.values[i])
        return result

    def derivatives(self, signal: Array) -> tuple[Array, Array]:
        """Return the gradient (n, k) and minus the Hessian (n, k, k), per ``unit``."""
        h = _DERIVATIVE_STEP
        gradient, hessian = gradient_and_hessian(
            self.log_density, signal, h * np.diag(self.unit)
        )
        return gradient / h, -hessian / h**2

    def stand_in(self, signal: Array) -> tuple[Array, Array]:
        """Return ``root`` and ``y`` such that ``y ~ N(root @ signal, I)`` fits there."""
        slope, hessian = self.derivatives(signal)
        if not np.isfinite(hessian).all():
            raise ValueError(
                "The observation density is zero or overflows at the search for its mode."
            )
        curvatures, axes = np.linalg.eigh(hessian)
        along = np.einsum("nji,nj->ni", axes, slope)
        # Where the density is flat or convex, its slope still needs some curvature.
        sizes = np.sqrt(np.hypot(curvatures, 1e-3 * along**2))
        root = (axes * sizes[:, None]) @ axes.swapaxes(1, 2) / self.unit
        pull = np.einsum("nij,nj->ni", axes, along / np.where(sizes > 0, sizes, 1))
        y = np.einsum("nij,nj->ni", root, signal) + pull
        y[~self.rows.observed] = np.nan
        return root, y


def _log_ratios(signal: SignalDensity, root: Array, y: Array, signals: Array) -> Array:
    """Return the log of the true density over the stand-in's, shape (draws, n)."""
    errors = y - np.einsum("nij,dnj->dni", root, signals)
    return signal.log_density(signals) + 0.5 * np.nansum(errors**2 + LOG_2PI, axis=2)


def _trusted_share(
    signal: SignalDensity, root: Array, y: Array, guess: Array, step: Array
) -> Array:
    """Shorten each row's step until the true density is not far below the stand-in."""
    share = np.ones((len(guess), 1))
    for _ in range(40):
        before, after = _log_ratios(
            signal, root, y, np.stack([guess, guess + share * step])
        )
        promised = np.einsum("nij,nj->ni", root, share * step) ** 2
        if not (overshot := ~(before - after < 2 + promised.sum(axis=1) / 2)).any():
            break
        share[overshot] /= 2
    return share


class Approximation(NamedTuple):
    """The Gaussian stand-in at the mode, whose ``mode`` has shape (n, m)."""

    signal: SignalDensity
    system: System
    start: State
    smoothed: Smoothed
    root: Array
    y: Array
    mode: Array

    @classmethod
    def at_mode(
        cls, signal: SignalDensity, state: State, guess: Array
    ) -> "Approximation":
        """Run Newton's method from the signals ``guess`` (n, k); each step smooths."""
        rows, k = signal.rows, guess.shape[1]
        transition = matrices(signal.process, "transition", rows)
        for _ in range(_MOST_STEPS):
            root, y = signal.stand_in(guess)
            system = System(
                transition, stacked(root @ signal.loads, np.zeros(k), np.eye(k))
            )
            smoothed = kalman_smoother(system, state, y[..., None], rows.start, False)
            mode = np.moveaxis(smoothed.moments.means, 2, 0)
            step = signal.of(mode)[0] - guess
            if np.abs(np.einsum("nij,nj->ni", root, step)).max() < 1e-5:
                break
            guess = guess + step * _trusted_share(signal, root, y, guess, step)
        else:
            raise ValueError(
                "The mode of the states was not found: the observation density may have "
                "several. Use a particle method."
            )
        return cls(signal, system, state, smoothed, root, y, mode[0])

    def end(self) -> State:
        """Return the stand-in's state at the last row."""
        values, first = self.y[..., None], self.signal.rows.start
        return kalman_filter(
            self.system, self.start, values, first, Wanted(means=False)
        ).end

    def log_weights(self, x: Array) -> Array:
        """Return the log of the true density over the stand-in's, for each path."""
        return _log_ratios(self.signal, self.root, self.y, self.signal.of(x)).sum(
            axis=1
        )

    def draws(self, rng: np.random.Generator, n_pairs: int) -> Array:
        """Draw antithetic pairs of paths, shape (2 * n_pairs, n, m)."""
        errors = draw_deviations(
            self.system, self.start, self.y, self.signal.rows.start, rng, n_pairs
        )
        return self.mode + np.concatenate([errors, -errors])

    def log_likelihood(self, log_weights: Array) -> float:
        """Correct the stand-in's likelihood by the mean weight."""
        mean = logsumexp(log_weights) - np.log(len(log_weights))
        return float(self.smoothed.log_likelihood[0] + mean)


def first_guess(process: Process, rows: Rows) -> tuple[Array, Array]:
    """Return a signal's unit, and where to start looking for its mode."""
    if process.signal is not None:
        family = process.signal.family
        size = noise_start(rows.values) if traits(family).is_location else 0.3
        guess = np.full((len(rows), 1), typical_state(family, rows.values))
        return np.array([size]), np.where(
            traits(family).is_location & ~np.isnan(rows.values), rows.values, guess
        )
    centre, unit, _ = noise_scale(process, rows)
    return unit, np.tile(centre + process.initial()[0].mean, (len(rows), 1))

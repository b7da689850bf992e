"""A linear Gaussian state under any observation density, by Laplace's approximation.

A linear Gaussian model of pseudo-observations matches the mode and the curvature of the
smoothing law, and importance weights correct it (Durbin and Koopman, 1997, "Monte Carlo
maximum likelihood estimation for non-Gaussian state space models"). Unlike a particle
method, this works with many states.

A density with a kink has no curvature to match. Its derivatives are averaged over the
approximate law of each signal (Opper and Archambeau, 2009, "The variational Gaussian
approximation revisited"), and the weights correct that in the same way.

A diffuse state that is observed only through zeros has no mode: the likelihood rises for
ever as the signal of those rows falls. As under separation in a logistic regression, such
rows are certain in the limit and say nothing of the others, so they are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.moments import mapped, standard_deviations
from sksignal._algorithms.kalman.signal import PseudoObservations, SignalDensity
from sksignal._algorithms.kalman.smoothing import (
    Smoothed,
    draw_deviations,
    kalman_smoother,
)
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.process import Process
from sksignal._core.system import gaussian_start, is_linear, matrices, stacked
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

#: Newton's method needs a dozen steps, and one more for each factor of e that a rate falls.
_MOST_STEPS = 100
#: It has converged when no step is over this many of its row's standard deviations.
_CONVERGED = 1e-5
#: A step is halved while the true log density falls short of the approximate one by more
#: than this plus half of the step's square.
_SHORTFALL = 2.0
#: This many halvings shorten a step by a factor of 1e12.
_MOST_HALVINGS = 40
#: An observation is certain if its log probability is this close to zero. Closer still,
#: its numerical curvature would be rounding error.
_CERTAIN = 1e-5
#: The signal of such a row is diverging if it still steps by this many units.
_DIVERGING = 0.3
#: Under a kink, whole steps oscillate, so each goes only this share of the way.
_DAMPING = 0.7
#: Damped steps converge more slowly, so more of them are allowed.
_MOST_AVERAGED_STEPS = 300
#: A deviation changes by at most this factor in one such step, before damping.
_MOST_GROWTH = 2.0
#: A signal that is known exactly is still averaged over this many units.
_LEAST_SPREAD = 1e-6


def has_gaussian_state(process: Process) -> bool:
    """Tell whether the state is linear and Gaussian, whatever is observed of it."""
    return is_linear(process, "transition") and gaussian_start(process) is not None


class Approximation(NamedTuple):
    """The linear Gaussian model that has the smoothing law's mode and curvature.

    Attributes
    ----------
    mode : ndarray of shape (n, m)
    separated : ndarray of shape (n,)
        Flags the rows whose signal has no mode. There ``mode`` is a point at which the
        observation is already certain.
    """

    density: SignalDensity
    pseudo: PseudoObservations
    system: System
    start: State
    smoothed: Smoothed
    mode: Array
    separated: Array

    def end(self) -> State:
        """Return the approximating model's filtered state at the last row."""
        values = self.pseudo.values[..., None]
        first = self.density.rows.start
        wanted = Wanted(means=False)
        return kalman_filter(self.system, self.start, values, first, wanted).end

    def log_weights(self, x: Array) -> Array:
        """Return the log importance weight of each of the paths ``x`` (n_draws, n, m)."""
        ratios = _log_ratios(self.density, self.pseudo, self.density.of(x))
        return ratios[:, ~self.separated].sum(axis=1)

    def draws(self, rng: np.random.Generator, n_pairs: int) -> Array:
        """Draw antithetic pairs of paths, shape (2 * n_pairs, n, m)."""
        values = self.pseudo.values
        first = self.density.rows.start
        errors = draw_deviations(self.system, self.start, values, first, rng, n_pairs)
        return self.mode + np.concatenate([errors, -errors])

    def log_likelihood(self, log_weights: Array) -> float:
        """Return the approximating model's log-likelihood plus the log of the mean weight."""
        mean = logsumexp(log_weights) - np.log(len(log_weights))
        return float(self.smoothed.log_likelihood[0] + mean)


def at_mode(density: SignalDensity, state: State, guess: Array) -> Approximation:
    """Run Newton's method from the signals ``guess`` (n, k). Each step is a smoother."""
    transition = matrices(density.process, "transition", density.rows)
    if density.is_kinked:
        return _at_averaged_mode(density, transition, state, guess)
    for _ in range(_MOST_STEPS):
        pseudo = density.linearised(guess)
        system, smoothed = _smooth(density, pseudo, transition, state)
        mode = smoothed.moments.means[..., 0]
        step = density.of(mode[None])[0] - guess
        is_moving = np.abs(pseudo.scaled(step)).max(axis=1) >= _CONVERGED
        separated = np.zeros_like(is_moving)
        if state.diffuse is not None:
            separated = _is_separated(density, guess, step)
        if not (is_moving & ~separated).any():
            break
        guess = guess + step * _trusted_share(density, pseudo, guess, step)
    else:
        raise ValueError(
            "The mode of the states was not found. The observation density may have "
            "several, or none where zeros are observed: use a particle method. Counts over "
            "1e12 are lost in its rounding: model their logs."
        )
    if separated.any():
        pseudo.values[separated] = np.nan
        system, smoothed = _smooth(density, pseudo, transition, state)
    return Approximation(density, pseudo, system, state, smoothed, mode, separated)


def _at_averaged_mode(
    density: SignalDensity, transition: Affine, state: State, guess: Array
) -> Approximation:
    """Find the signals' means and deviations that smoothing reproduces, by iteration."""
    to_signal = stacked(density.loadings, np.zeros(1), np.zeros((1, 1)))
    observed = density.rows.observed[:, None]
    errors = np.where(observed, np.abs(density.rows.values - guess), 0.0)
    std = np.maximum(errors, density.unit)
    for _ in range(_MOST_AVERAGED_STEPS):
        pseudo = density.linearised_on_average(guess, std)
        system, smoothed = _smooth(density, pseudo, transition, state, spread=True)
        mode = smoothed.moments.means[..., 0]
        step = np.where(observed, density.of(mode[None])[0] - guess, 0.0)
        found = standard_deviations(mapped(smoothed.moments, to_signal))
        found = np.where(observed, found.clip(min=_LEAST_SPREAD * density.unit), std)
        if (np.abs(step) + np.abs(found - std) <= _CONVERGED * std).all():
            separated = np.zeros(len(guess), dtype=bool)
            return Approximation(
                density, pseudo, system, state, smoothed, mode, separated
            )
        # The averages hold for about a deviation each way. A signal that has further to
        # go keeps a deviation that wide, so that it cannot leap past the kink unseen.
        guess = guess + _DAMPING * step.clip(-std, std)
        growth = np.maximum(found, np.abs(step)) / std
        std = std * growth.clip(1 / _MOST_GROWTH, _MOST_GROWTH) ** _DAMPING
    raise ValueError(
        "No Gaussian approximation was found for the kinked observation density. Use a "
        "particle method."
    )


def _smooth(
    density: SignalDensity,
    pseudo: PseudoObservations,
    transition: Affine,
    state: State,
    spread: bool = False,
) -> tuple[System, Smoothed]:
    """Return the linear model of the pseudo-observations, and its smoothed states."""
    k = pseudo.values.shape[1]
    observation = stacked(pseudo.root @ density.loadings, np.zeros(k), np.eye(k))
    system = System(transition, observation)
    values = pseudo.values[..., None]
    return system, kalman_smoother(system, state, values, density.rows.start, spread)


def _is_separated(density: SignalDensity, guess: Array, step: Array) -> Array:
    """Flag the rows that are certain already, and whose signal still has far to go."""
    is_diverging = (np.abs(step) > _DIVERGING * density.unit).any(axis=1)
    is_diverging &= density.rows.observed
    if not is_diverging.any():
        return is_diverging
    log_densities = density.log_density(np.stack([guess, guess + step]))
    return is_diverging & (np.abs(log_densities) < _CERTAIN).all(axis=0)


def _log_ratios(
    density: SignalDensity, pseudo: PseudoObservations, signals: Array
) -> Array:
    """Return the log of the true density over the approximate one, shape (n_draws, n)."""
    return density.log_density(signals) - pseudo.log_density(signals)


def _trusted_share(
    density: SignalDensity, pseudo: PseudoObservations, guess: Array, step: Array
) -> Array:
    """Return the share (n, 1) of each row's step over which the approximation holds."""
    share = np.ones((len(guess), 1))
    for _ in range(_MOST_HALVINGS):
        ends = np.stack([guess, guess + share * step])
        before, after = _log_ratios(density, pseudo, ends)
        allowed = _SHORTFALL + (pseudo.scaled(share * step) ** 2).sum(axis=1) / 2
        overshot = ~(before - after < allowed)  # NaN counts as an overshoot.
        if not overshot.any():
            break
        share[overshot] /= 2
    return share

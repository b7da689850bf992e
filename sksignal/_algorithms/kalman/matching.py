"""Assumed density filtering: a Gaussian state, matched to each row's posterior.

The observation sees the state only through the signal ``z x``, whose predicted law is
``N(m, v)``. Quadrature gives the signal's posterior mean ``m*`` and variance ``v*``, and
the state follows by regression on the signal, with ``g = P z' / v``::

    x = x + g (m* - m)        P = P + g g' (v* - v)

See Minka (2001), "A family of algorithms for approximate Bayesian inference". Matching
discards the posterior's skewness. That is tracked separately, to warn when it matters.
"""

import math
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.moments import mapped, moments_of, standard_deviations
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.angles import TURN, wrap
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.typing import Array
from sksignal.distributions import WrappedNormal
from sksignal.families import Family
from sksignal.families._protocol import noise_scale_of, traits, typical_state

#: The nodes of the quadrature, in standard deviations: four to each, and far into the tails.
_NODES = np.linspace(-7, 7, 57)
#: The grid of nodes is too narrow if either end has this share of the largest weight.
_WEIGHT_AT_END = 1e-6
#: It narrows by at most this factor at once, so that it still spans the old spacing.
_MOST_NARROWING = 8
#: It is fine enough if it would narrow by less than this factor.
_LEAST_NARROWING = 3
#: Enough doublings and narrowings to cross the range of any link.
_MOST_GRIDS = 100
#: An angle's nodes are the midpoints of equal parts of an interval, here (-1, 1).
_ANGLE_NODES = (np.arange(128) + 0.5) / 64 - 1
#: The interval is a whole turn, or this many deviations each way if that is less. Where
#: the prediction and the row conflict, the posterior is wider than two Gaussians' would be.
_ANGLE_REACH = 24.0
#: A diffuse signal has no moments to match, and after a count of zero not even a mode. So
#: it gets a wide Gaussian law, with this deviation if it is inside a link such as exp().
_WIDE_LINKED = 3.0
#: A diffuse location gets this deviation, in units of its family's scale.
_WIDE_LOCATED = 30.0
#: An angle with this deviation is uniform once it is wrapped, to within 1e-7.
_WIDE_ANGLE = 6.0
#: The skewness that at most this many rows left is tracked. The smallest is dropped
#: first.
_MOST_SKEWS = 64
#: No law with a concave log density is more skewed than the exponential, at this value.
_MOST_SKEWNESS = 2.0

_BLANK = np.full((1, 1, 1), np.nan)
_END = Wanted(means=False)
_END_AND_DENSITY = Wanted(means=False, likelihood="total")


class Matched(NamedTuple):
    """A Gaussian state, and the skewness that was discarded on the way to it.

    Attributes
    ----------
    skews : ndarray of shape (m, any)
        The third cumulant of ``z x`` is about ``sum((z @ skews) ** 3)``.
    bias : ndarray of shape (m,)
        About how far that skewness would have moved the mean by now.
    """

    state: State
    skews: Array
    bias: Array

    @classmethod
    def of(cls, state: State) -> "Matched":
        """Return a state that is known to be Gaussian."""
        return cls(state, np.empty((len(state.cov), 0)), np.zeros(len(state.cov)))


class Update(NamedTuple):
    """The outcome of a row.

    Attributes
    ----------
    matched : Matched
    log_density : float
    error : float
        The bias of the signal's new mean, in its standard deviations.
    density_error : float
        The size of the bias of the log density.
    """

    matched: Matched
    log_density: float
    error: float = 0.0
    density_error: float = 0.0


class _Tilted(NamedTuple):
    """A signal's posterior, and the log density of the observation that gave it."""

    mean: float
    variance: float
    third_cumulant: float
    log_density: float


def predict(system: System, matched: Matched, row: int) -> Matched:
    """Move the state to ``row``, whose matrices ``system`` holds."""
    if row == 0:
        return matched
    state = matched.state
    T, c, Q = (stack[0] for stack in system.transition)
    if state.diffuse is None:
        cov = T @ state.cov @ T.T + Q
        state = State(T @ state.mean + c[:, None], (cov + cov.T) / 2)
    else:
        state = kalman_filter(system, state, _BLANK, row, _END).end
    return Matched(state, T @ matched.skews, T @ matched.bias)


def update(system: System, matched: Matched, family: Family, y: float) -> Update:
    """Condition on ``y``. The observation of ``system`` gives the signal, without noise."""
    state = matched.state
    z = system.observation.matrix[0, 0]
    if state.diffuse is None:
        mean, variance = float(z @ state.mean[:, 0]), float(z @ state.cov @ z)
    else:
        signal = mapped(moments_of(state), system.observation)
        mean, variance = signal.means.item(), standard_deviations(signal).item() ** 2
        if variance > _wide_variance(family):
            return _update_diffuse(system, matched, family, y, mean)
    if variance <= 0:
        return Update(matched, float(family.log_density(y, mean)))

    found = _tilted(family, y, mean, variance)
    gain = _gain(state, z)
    kept = found.variance / variance
    if state.diffuse is not None and kept < 1:
        # Subtracting from a huge covariance would lose its digits, so observe the
        # Gaussian pseudo-observation that has the same effect.
        noise = found.variance / (1 - kept)
        value = mean + (found.mean - mean) / (1 - kept)
        state, _ = _observe(system, state, value, noise)
    else:
        state = state._replace(
            mean=state.mean + gain[:, None] * (found.mean - mean),
            cov=state.cov + np.outer(gain, gain) * (found.variance - variance),
        )

    # The biases, to first order in the prediction's third cumulant (Edgeworth).
    limit = _MOST_SKEWNESS * variance**1.5
    third_cumulant = min(max(((z @ matched.skews) ** 3).sum(), -limit), limit)
    slope, curvature = (found.mean - mean) / variance, (1 - kept) / variance
    shift = third_cumulant * kept * (slope**2 - curvature) / 2
    bias = matched.bias + gain * (shift - (1 - kept) * (z @ matched.bias))
    return Update(
        Matched(state, _next_skews(matched.skews, z, gain, kept, found), bias),
        found.log_density,
        error=abs(z @ bias) / math.sqrt(found.variance),
        density_error=abs(third_cumulant * slope * (slope**2 - 3 * curvature) / 6),
    )


def _update_diffuse(
    system: System, matched: Matched, family: Family, y: float, mean: float
) -> Update:
    """Update a signal that is still diffuse, by a Gaussian pseudo-observation for ``y``."""
    z = system.observation.matrix[0, 0]
    wide = _wide_variance(family)
    centre = typical_state(family, np.array([[y]]))
    # Dividing by the wide law's height turns its integral into that under a flat law.
    log_height = -(LOG_2PI + math.log(wide)) / 2
    if traits(family).support.circular:
        # A diffuse angle is flat over the nearest turn.
        centre = mean + float(wrap(np.array(centre - mean)))
        log_height = -math.log(TURN)
    found = _tilted(family, y, centre, wide)
    state, log_density = _observe(system, matched.state, found.mean, found.variance)
    gain = _gain(state, z)
    skews = _next_skews(matched.skews, z, gain, 0.0, found)
    bias = matched.bias - gain * (z @ matched.bias)
    log_mass = found.log_density - log_height
    return Update(Matched(state, skews, bias), log_density + log_mass)


def _wide_variance(family: Family) -> float:
    """Return the variance of the Gaussian law that replaces a diffuse signal's."""
    if traits(family).support.circular:
        return _WIDE_ANGLE**2
    if traits(family).is_location:
        return (_WIDE_LOCATED * noise_scale_of(family)) ** 2
    return _WIDE_LINKED**2


def _observe(
    system: System, state: State, value: float, noise: float
) -> tuple[State, float]:
    """Condition on ``value ~ N(signal, noise)``, and give its log density too."""
    observation = system.observation._replace(cov=np.full((1, 1, 1), noise))
    noisy = System(system.transition, observation)
    values = np.full((1, 1, 1), value)
    found = kalman_filter(noisy, state, values, 0, _END_AND_DENSITY)
    return found.end, found.log_density.item()


def _gain(state: State, z: Array) -> Array:
    """Return the slopes of the states' regression on the signal."""
    shared = state.cov @ z
    if state.diffuse is not None:
        root = moments_of(state).roots[0]
        shared += root @ (z @ root)
    return shared / (z @ shared)


def _next_skews(
    skews: Array, z: Array, gain: Array, kept: float, found: _Tilted
) -> Array:
    """Shrink the old skewness as the update shrinks any error, and add the row's own."""
    skews = skews - np.outer(gain * (1 - kept), z @ skews)
    own = gain[:, None] * np.cbrt(found.third_cumulant)
    if skews.shape[1] < _MOST_SKEWS:
        return np.hstack([skews, own])
    sizes = np.abs(skews)
    largest = sizes.max(axis=1, keepdims=True)
    least = (sizes / np.where(largest > 0, largest, 1.0)).sum(axis=0).argmin()
    skews[:, least] = own[:, 0]
    return skews


def _tilted(family: Family, y: float, mean: float, variance: float) -> _Tilted:
    """Return the posterior ``p(y | signal) N(signal; mean, variance)``, by quadrature.

    The grid is moved, widened and narrowed until it fits the posterior. If it never
    does, the log density is NaN.
    """
    if traits(family).support.circular:
        return _tilted_angle(family, y, mean, variance)
    centre, width = mean, math.sqrt(variance)
    for _ in range(_MOST_GRIDS):
        nodes = centre + width * _NODES
        logs = family.log_density(y, nodes) - (nodes - mean) ** 2 / (2 * variance)
        weights = np.exp(logs - logs.max())
        total = weights.sum()
        centre = weights @ nodes / total
        deviations = nodes - centre
        spread = weights @ deviations**2 / total
        if max(weights[0], weights[-1]) > _WEIGHT_AT_END:
            width *= 2
        elif spread * _LEAST_NARROWING**2 < width**2:
            width = max(math.sqrt(spread), width / _MOST_NARROWING)
        else:
            mass = total * width * (_NODES[1] - _NODES[0])
            log_density = logs.max() + np.log(mass / math.sqrt(2 * math.pi * variance))
            return _Tilted(centre, spread, weights @ deviations**3 / total, log_density)
    return _Tilted(mean, variance, 0.0, math.nan)


def _tilted_angle(family: Family, y: float, mean: float, variance: float) -> _Tilted:
    """Do as ``_tilted`` for a direction, whose posterior repeats at every turn.

    The prior is wrapped, and the moments are those of the one turn around the mode.
    """
    deviation, noise = math.sqrt(variance), noise_scale_of(family)
    prior = WrappedNormal(mean, deviation)

    def log_posterior(nodes: Array) -> Array:
        return family.log_density(y, nodes) + prior.logpdf(nodes)

    # The mode lies on the short way from the mean to the observation.
    centre = mean + float(wrap(np.array(y - mean))) / 2
    reach = TURN / 4
    width = deviation * noise / math.hypot(deviation, noise)
    steps = _NODES / _NODES[-1]
    while reach > width:
        nodes = centre + reach * steps
        centre = nodes[log_posterior(nodes).argmax()]
        reach /= _MOST_NARROWING
    half = min(_ANGLE_REACH * width, TURN / 2)
    nodes = centre + half * _ANGLE_NODES
    logs = log_posterior(nodes)
    weights = np.exp(logs - logs.max())
    total = weights.sum()
    centre = weights @ nodes / total
    spread, third = (weights @ (nodes - centre) ** k / total for k in (2, 3))
    log_density = logs.max() + np.log(total * 2 * half / len(nodes))
    return _Tilted(centre, spread, third, log_density)

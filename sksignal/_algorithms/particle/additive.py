"""Observations of the form ``y = h(x) + N(0, R)``, which Gaussian updates need."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from sksignal._core.process import Process
from sksignal._core.rows import Step
from sksignal._utils.angles import around_mean, circular_mean, nearest, wrapped
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Gaussian, as_gaussian, with_gaussian_angles

#: Rounding moves a particle by 2e-16 of its size. Under this share of that size, the
#: noise, and so the updated spread, keeps less than two digits.
_LEAST_RESOLVED = 2e-14


class AdditiveObservation(NamedTuple):
    """A row and its law, without the missing cells.

    Attributes
    ----------
    y : ndarray of shape (d,)
    expected : ndarray of shape (n, d)
        Each particle's ``h(x)``.
    noise_cov : ndarray of shape (d, d)
    states : ndarray of shape (n, n_states)
        The particles. Whole turns are added to their angles and to the row's, so that
        these can be treated as ordinary numbers.
    """

    y: Array
    expected: Array
    noise_cov: Array
    states: Array


def additive_observation(
    process: Process, x: Array, y: Array, step: Step
) -> AdditiveObservation:
    """Return the law of the row ``y`` at the particles ``x``, or refuse it."""
    law = _additive_law(process, x, step)
    if law is None:
        raise RowError(
            step.t,
            "the observation noise is not additive and Gaussian. Use ParticleFilter.",
        )
    expected = law.mean
    if len(expected) != len(x):
        expected = np.repeat(expected, len(x), axis=0)
    if len(process.circular("states")) or len(process.circular("observations")):
        x, expected, y = _unwrapped(process, x, expected, y, law.cov)
    if len(y) == 1 or not np.isnan(y).any():
        return AdditiveObservation(y, expected, law.cov, x)
    seen = ~np.isnan(y)
    return AdditiveObservation(
        y[seen], expected[:, seen], law.cov[np.ix_(seen, seen)], x
    )


def _unwrapped(
    process: Process, x: Array, expected: Array, y: Array, noise_cov: Array
) -> tuple[Array, Array, Array]:
    """Return ``x``, ``expected`` and ``y`` with their angles unwrapped.

    Each circle is cut opposite a point between the prediction and the row. A Gaussian
    update is linear in the particles, so those that matter must not span the cut. One set
    of weights places all the cuts, or a state and its observation would be cut at
    different particles, and lose their correlation.
    """
    circular = process.circular("observations")
    squares = np.nan_to_num(wrapped(expected - y, circular) ** 2)
    variances = squares.mean(axis=0) + noise_cov.diagonal()
    weights = softmax(
        -0.5 * (squares / np.where(variances > 0, variances, 1)).sum(axis=1)
    )
    centre = circular_mean(expected, weights, circular)
    return (
        around_mean(x, weights, process.circular("states")),
        nearest(expected, centre, circular),
        nearest(y, centre, circular),
    )


def unresolved_start(observation: AdditiveObservation, t: int) -> RowError | None:
    """Return the warning that the first law is too wide for the noise, if it is."""
    noise = np.sqrt(observation.noise_cov.diagonal())
    is_lost = noise < _LEAST_RESOLVED * observation.expected.std(axis=0)
    if not (is_lost & (noise > 0)).any():
        return None
    return RowError(
        t,
        "the initial law is so much wider than the observation's noise that the spread "
        "is lost to rounding. Narrow it, or use Diffuse.",
    )


def has_additive_noise(process: Process) -> bool:
    """Tell whether the observation is a function of the state plus Gaussian noise."""
    # With two states, a noise that depends on the state shows as two scales.
    x = np.repeat(process.example, 2, axis=0)
    with np.errstate(all="ignore"):
        return _additive_law(process, x, process.example_step()) is not None


def _additive_law(process: Process, x: Array, step: Step) -> Gaussian | None:
    """Return the observation's law if it is Gaussian with one noise for all states."""
    given = process.observation(x, step)
    is_circular = len(process.circular("observations"))
    law = as_gaussian(with_gaussian_angles(given) if is_circular else given)
    return law if law is not None and law.scale is None else None

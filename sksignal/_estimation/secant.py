"""Least squares on simulated residuals that are noisy however short the step.

A sampler of counts, or any that rejects, uses a varying amount of random numbers. A small
change of a parameter then shifts all later draws, as another seed would. A short finite
difference takes that noise for a slope, so the search stalls and the standard errors come
out far too small. Here each difference spans several standard errors, along the principal
axes of the estimate's own covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sksignal._estimation.bounds import clip_to_bounds
from sksignal._utils.typing import Array

Residuals = Callable[[Array], Array]

#: The residuals are noisy if a second difference exceeds this share of their own Monte
#: Carlo error. Between unrelated draws it is sqrt(6) times that error.
_NOISY = 0.3
#: A difference reaches this many standard errors to either side.
_SPAN = 2.0
#: A bounded coordinate is a logarithm or a logit. No difference or step goes further.
_BOUNDED_REACH = 1.0
#: The most that an axis may grow in one round, where the residuals show no slope.
_MOST_GROWTH = 10.0
#: The search has settled once no axis changes by more than this factor, and the step is
#: within its Monte Carlo error plus this share of a standard error.
_STEADY_FACTOR = 1.5
_SHORT_STEP = 0.2
#: Noise may explain a change of this many Monte Carlo errors.
_NOISE_MARGIN = 2.0
_MOST_ROUNDS = 15
_MOST_HALVINGS = 4


class SecantFit(NamedTuple):
    """The end of a search.

    Attributes
    ----------
    point : ndarray of shape (k,)
    residuals : ndarray of shape (n_statistics,)
    jacobian : ndarray of shape (n_statistics, k)
    scales : ndarray of shape (k,)
        Roughly each coordinate's standard error, with the others held fixed.
    converged : bool
    noise_factor : float
        How much the noise of the Jacobian multiplies the Monte Carlo variance.
    """

    point: Array
    residuals: Array
    jacobian: Array
    scales: Array
    converged: bool
    noise_factor: float


def is_noisy(residuals: Residuals, point: Array, step: Array, noise: float) -> bool:
    """Tell whether the residuals are rough over a short ``step`` (k,).

    ``noise`` is the Monte Carlo error of one residual.
    """
    second = residuals(point + step) + residuals(point - step) - 2 * residuals(point)
    return bool(np.sqrt(np.mean(second**2)) > _NOISY * noise)


def secant_search(
    residuals: Residuals, point: Array, scales: Array, bounded: Array, noise: float
) -> SecantFit:
    """Take Gauss-Newton steps on long central differences, until they settle.

    The columns ``b`` of the basis ``B`` are steps of one standard error. Each round
    measures the slopes along them, and rescales the basis by what it finds::

        D = (r(x + 2 b) - r(x - 2 b)) / 4        B <- B (D'D)^-1/2
    """
    basis = np.diag(scales)
    centre = residuals(point)
    for _ in range(_MOST_ROUNDS):
        changes = [residuals(point + b) - residuals(point - b) for b in _SPAN * basis.T]
        slopes = np.transpose(changes) / (2 * _SPAN)
        jacobian = slopes @ np.linalg.inv(basis)
        growth = _growth(slopes, basis, bounded)
        basis = basis @ growth
        factors = np.linalg.norm(growth, axis=0)

        # A slope errs by noise * sqrt(2) / (2 span), and multiplies the residuals.
        noise_factor = 1 + centre @ centre / (2 * _SPAN**2)
        step_noise = noise * np.sqrt(len(point) * noise_factor)
        step = -(jacobian @ basis).T @ centre
        is_steady = (np.abs(np.log(factors)) < np.log(_STEADY_FACTOR)).all()
        is_short = np.linalg.norm(step) < _SHORT_STEP + _NOISE_MARGIN * step_noise
        point, centre = _descend(residuals, point, centre, basis @ step, bounded, noise)
        if converged := bool(is_steady and is_short):
            break
    scales = 1 / np.linalg.norm(np.linalg.inv(basis), axis=0)
    return SecantFit(point, centre, jacobian, scales, converged, float(noise_factor))


def _growth(slopes: Array, basis: Array, bounded: Array) -> Array:
    """Return the matrix (k, k) that turns the basis into steps of one standard error.

    Its columns are orthogonal. Bounded coordinates are kept within their reach.
    """
    limits = basis[bounded] * _SPAN / _BOUNDED_REACH
    _, sizes, axes = np.linalg.svd(np.vstack([slopes, limits]), full_matrices=False)
    return axes.T / np.maximum(sizes, 1 / _MOST_GROWTH)


def _descend(
    residuals: Residuals,
    point: Array,
    centre: Array,
    move: Array,
    bounded: Array,
    noise: float,
) -> tuple[Array, Array]:
    """Go as much of ``move`` as does not clearly raise the residuals' length."""
    move = move / np.abs(move[bounded] / _BOUNDED_REACH).max(initial=1.0)
    longest = np.linalg.norm(centre) + _NOISE_MARGIN * np.sqrt(2) * noise
    for _ in range(_MOST_HALVINGS):
        trial = clip_to_bounds(point + move, bounded)
        found = residuals(trial)
        if np.linalg.norm(found) <= longest:
            return trial, found
        move = move / 2
    return point, centre

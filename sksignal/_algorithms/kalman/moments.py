"""Linear maps of the state at every row at once: predictions and observations."""

import numpy as np

from sksignal._algorithms.kalman.filtering import Moments, State
from sksignal._algorithms.kalman.update import CANCELLED
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine


def mapped(moments: Moments, law: Affine) -> Moments:
    """Return the moments of ``law``'s variable, row by row."""
    means, covs, flats = moments
    transposed = law.matrix.swapaxes(1, 2)
    means = (law.matrix @ means[:, :, None])[:, :, 0] + law.offset
    if len(covs):
        covs = law.matrix @ covs @ transposed + law.cov
    if len(flats):
        size = np.abs(flats) @ np.abs(transposed[: len(flats)])
        flats = flats @ transposed[: len(flats)]
        flats[np.abs(flats) <= CANCELLED * size] = 0.0
    return Moments(means, covs, flats)


def predicted(
    moments: Moments, transition: Affine, start: State, first: bool
) -> Moments:
    """Return each row's state as predicted from the row before."""
    means, covs, flats = moments
    n = len(means)
    means = np.concatenate([start.mean[None], means[:-1]])
    if len(covs):
        covs = np.concatenate([start.cov[None], covs[:-1]])
        if start.rank:
            flats = np.concatenate([start.flat[None], flats])[:n]
    before = Moments(means, covs, flats)
    after = mapped(before, transition)
    if first:
        for old, new in zip(before, after, strict=True):
            new[:1] = old[:1]
    return after


def standard_deviations(variances: Array, flats: Array) -> Array:
    """Return the square roots, and infinity along what is not yet identified."""
    std = np.sqrt(np.maximum(variances, 0.0))
    if len(flats):
        std[: len(flats)][flats.any(axis=1)] = np.inf
    return std


def rounded_away(covs: Array, law: Affine, variances: Array) -> Array:
    """Flag the noisy ``variances`` of ``law`` that vast ``covs`` leave no digits of."""
    size = (law.matrix**2 @ covs.diagonal(axis1=1, axis2=2)[..., None])[..., 0]
    return (variances < 1e-13 * size) & (law.cov.diagonal(axis1=1, axis2=2) > 0)

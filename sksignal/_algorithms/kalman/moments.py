"""Linear maps of the state at every row at once, and the summaries of the result."""

import numpy as np

from sksignal._algorithms.kalman.diffuse import FLAT_WITHIN
from sksignal._algorithms.kalman.regression import solve
from sksignal._algorithms.kalman.state import Moments, State
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine


def mapped(moments: Moments, law: Affine) -> Moments:
    """Return the moments of ``law``'s variable, row by row."""
    means, covs, roots, flats = moments
    if len(law.matrix) == 1 and means.shape[2] == 1:
        means = (means[..., 0] @ law.matrix[0].T + law.offset)[..., None]
    else:
        means = law.matrix @ means + law.offset[..., None]
    if len(covs):
        covs = law.matrix @ covs @ law.matrix.swapaxes(1, 2) + law.cov
    if len(roots):
        roots = law.matrix[: len(roots)] @ roots
    if len(flats):
        matrix = law.matrix[: len(flats)]
        # Two seasons may each be flat along a wave that cancels in their sum.
        sizes, flats = np.abs(matrix) @ np.abs(flats), matrix @ flats
        flats[np.abs(flats) <= FLAT_WITHIN * sizes] = 0.0
    return Moments(means, covs, roots, flats)


def moments_of(state: State) -> Moments:
    """Return the law of a state, as that of a single row."""
    if state.diffuse is None:
        return Moments(state.mean[None], state.cov[None])
    basis, solution = state.diffuse.basis, solve(state.diffuse.evidence, True)
    flats, sizes = basis @ solution.null, np.abs(basis) @ np.abs(solution.null)
    flats[np.abs(flats) <= FLAT_WITHIN * sizes] = 0.0
    mean, root = state.mean + basis @ solution.mean, basis @ solution.root
    return Moments(mean[None], state.cov[None], root[None], flats[None])


def draw_state(state: State, rng: np.random.Generator, n_draws: int) -> Array:
    """Draw a state, shape (n_draws, m). It keeps its mean along what is not identified."""
    means, covs, roots, _ = moments_of(state)
    root = np.hstack([covariance_root(covs[0]), *roots])
    return means[0, :, 0] + rng.standard_normal((n_draws, root.shape[1])) @ root.T


def predicted(
    moments: Moments, transition: Affine, before: State, first: bool
) -> Moments:
    """Return each row's state as predicted from the row before.

    ``before`` is the state of the row before them or, if they are the ``first``, the
    initial law of the first.
    """
    n, _, n_series = moments.means.shape
    lead = moments_of(before)
    lead = lead._replace(means=np.repeat(lead.means, n_series, axis=2))
    if not len(moments.covs):
        lead = Moments(lead.means, moments.covs)
    earlier = Moments(*(array[:n] for array in Moments.joined([lead, moments])))
    later = mapped(earlier, transition)
    if first:
        for old, new in zip(earlier, later, strict=True):
            new[:1] = old[:1]
    return later


def standard_deviations(moments: Moments) -> Array:
    """Return them, of shape (n, dim), and infinity along what is not identified."""
    _, covs, roots, flats = moments
    variances = np.maximum(
        covs.diagonal(axis1=1, axis2=2) if covs.ndim == 3 else covs, 0
    )
    if len(roots):
        variances[: len(roots)] += np.einsum("nik,nik->ni", roots, roots)
    std = np.sqrt(variances, out=variances)
    if len(flats):
        std[: len(flats)][flats.any(axis=2)] = np.inf
    return std


def covariances(moments: Moments) -> Array:
    """Return them, of shape (n, dim, dim), and infinity along what is not identified."""
    _, covs, roots, flats = moments
    covs = covs.copy()
    if len(roots):
        covs[: len(roots)] += roots @ roots.swapaxes(1, 2)
    if len(flats):
        shared = flats @ flats.swapaxes(1, 2)
        sizes = np.sqrt(shared.diagonal(axis1=1, axis2=2))
        is_flat = np.abs(shared) > FLAT_WITHIN * sizes[:, None] * sizes[..., None]
        covs[: len(flats)][is_flat] = np.copysign(np.inf, shared[is_flat])
    return covs

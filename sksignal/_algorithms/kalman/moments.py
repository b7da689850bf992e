"""Linear maps of the state at every row at once, and the summaries of the result."""

import numpy as np

from sksignal._algorithms.kalman.diffuse import BASIS_TOLERANCE
from sksignal._algorithms.kalman.regression import solve
from sksignal._algorithms.kalman.state import Moments, State
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine


def mapped(moments: Moments, law: Affine) -> Moments:
    """Return the moments of ``matrix @ x + offset + N(0, cov)``, from those of ``x``."""
    means, covs, roots, diffuse_basis = moments
    if len(law.matrix) == 1 and means.shape[2] == 1:
        means = (means[..., 0] @ law.matrix[0].T + law.offset)[..., None]
    else:
        means = law.matrix @ means + law.offset[..., None]
    if len(covs):
        covs = law.matrix @ covs @ law.matrix.swapaxes(1, 2) + law.cov
    if len(roots):
        roots = law.matrix[: len(roots)] @ roots
    if len(diffuse_basis):
        diffuse_basis = _clean_product(law.matrix[: len(diffuse_basis)], diffuse_basis)
    return Moments(means, covs, roots, diffuse_basis)


def _clean_product(left: Array, right: Array) -> Array:
    """Return ``left @ right``, with exact zeros where its terms cancel.

    Two seasons, say, may each be diffuse along a wave that cancels in their sum.
    """
    product = left @ right
    product[np.abs(product) <= BASIS_TOLERANCE * (np.abs(left) @ np.abs(right))] = 0.0
    return product


def moments_of(state: State) -> Moments:
    """Return the law of a state, as that of a single row."""
    if state.diffuse is None:
        return Moments(state.mean[None], state.cov[None])
    basis = state.diffuse.basis
    solution = solve(state.diffuse.evidence, True)
    mean = state.mean + basis @ solution.mean
    root = basis @ solution.root
    diffuse_basis = _clean_product(basis, solution.null)
    return Moments(mean[None], state.cov[None], root[None], diffuse_basis[None])


def draw_state(state: State, rng: np.random.Generator, n_draws: int) -> Array:
    """Draw states, shape (n_draws, m). Along diffuse directions they keep the mean."""
    means, covs, roots, _ = moments_of(state)
    root = np.hstack([covariance_root(covs[0]), *roots])
    return means[0, :, 0] + rng.standard_normal((n_draws, root.shape[1])) @ root.T


def predicted(
    moments: Moments, transition: Affine, before: State, first: bool
) -> Moments:
    """Return the moments of each row's state, predicted from those of the row before.

    ``before`` is the state that precedes the rows. If they are the ``first`` of the
    series, it is instead the initial law, which is the first row's prediction as it
    stands.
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
    """Return the standard deviations (n, dim), which are infinite where diffuse."""
    _, covs, roots, diffuse_basis = moments
    variances = np.maximum(
        covs.diagonal(axis1=1, axis2=2) if covs.ndim == 3 else covs, 0
    )
    if len(roots):
        variances[: len(roots)] += np.einsum("nik,nik->ni", roots, roots)
    std = np.sqrt(variances, out=variances)
    if len(diffuse_basis):
        std[: len(diffuse_basis)][diffuse_basis.any(axis=2)] = np.inf
    return std


def covariances(moments: Moments) -> Array:
    """Return the covariances (n, dim, dim), which are infinite where diffuse."""
    _, covs, roots, diffuse_basis = moments
    covs = covs.copy()
    if len(roots):
        covs[: len(roots)] += roots @ roots.swapaxes(1, 2)
    if len(diffuse_basis):
        shared = diffuse_basis @ diffuse_basis.swapaxes(1, 2)
        sizes = np.sqrt(shared.diagonal(axis1=1, axis2=2))
        is_flat = np.abs(shared) > BASIS_TOLERANCE * sizes[:, None] * sizes[..., None]
        covs[: len(diffuse_basis)][is_flat] = np.copysign(np.inf, shared[is_flat])
    return covs

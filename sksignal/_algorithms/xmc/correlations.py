"""Small operations on covariance matrices, which all the learners share."""

import numpy as np

from sksignal._utils.typing import Array


def outer_products(values: Array) -> Array:
    """Return the outer product (..., k, k) of each vector in (..., k) with itself."""
    return values[..., :, None] * values[..., None, :]


def with_deviations(covariances: Array, std: Array) -> Array:
    """Rescale ``covariances`` (..., k, k) to the standard deviations ``std`` (..., k).

    The correlations are kept. A column with no variance is taken as uncorrelated.
    """
    own_std = np.sqrt(covariances.diagonal(axis1=-2, axis2=-1).clip(0))
    scales = outer_products(np.where(own_std > 0, own_std, np.inf))
    correlations = (covariances / scales).clip(-1, 1)
    diagonal = np.arange(std.shape[-1])
    correlations[..., diagonal, diagonal] = 1.0
    return correlations * outer_products(std)


def eigen_root(cov: Array) -> Array:
    """Return L with L L' = ``cov``, which may be singular or, by rounding, indefinite."""
    variances, axes = np.linalg.eigh((cov + cov.T) / 2)
    return axes * np.sqrt(variances.clip(0))

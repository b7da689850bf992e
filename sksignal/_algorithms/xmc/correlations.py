"""Covariances from deviations and correlations that were learned apart."""

import numpy as np

from sksignal._utils.typing import Array


def outer_products(values: Array) -> Array:
    """Return the outer product of each row of (..., k) with itself."""
    return values[..., :, None] * values[..., None, :]


def with_deviations(covariances: Array, std: Array) -> Array:
    """Return matrices (..., k, k) with the same correlations and the deviations ``std``."""
    own = np.sqrt(covariances.diagonal(axis1=-2, axis2=-1).clip(0))
    scales = outer_products(np.where(own > 0, own, np.inf))
    correlations = (covariances / scales).clip(-1, 1)
    diagonal = np.arange(std.shape[-1])
    correlations[..., diagonal, diagonal] = 1.0
    return correlations * outer_products(std)

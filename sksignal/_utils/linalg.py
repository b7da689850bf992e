"""Covariance matrices, with tolerances that are free of units."""

from functools import lru_cache
from typing import Any

import numpy as np

from sksignal._utils.checks import check_array
from sksignal._utils.typing import Array

LOG_2PI = float(np.log(2 * np.pi))


def as_covariance(name: str, value: Any, dim: int) -> Array:
    """Expand a variance or a diagonal, and check a matrix or a stack of them."""
    cov = check_array(name, value)
    if cov.ndim < 2 and cov.size in (1, dim):
        cov = np.eye(dim) * cov
    if cov.shape[-2:] != (dim, dim):
        raise ValueError(f"{name} must have shape ({dim}, {dim}); got {cov.shape}.")
    if not (_is_covariance(cov) if cov.ndim > 2 else _checked(cov.tobytes(), dim)):
        raise ValueError(
            f"{name} must be symmetric and positive semidefinite; got {value!r}."
        )
    return cov


@lru_cache(maxsize=32)
def _checked(data: bytes, dim: int) -> bool:
    return _is_covariance(np.frombuffer(data).reshape(dim, dim))


def _is_covariance(cov: Array) -> bool:
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        return False
    std = np.sqrt(variances)
    bound = std[..., :, None] * std[..., None, :]
    if (np.abs(cov) > bound * (1 + 1e-6)).any():
        return False
    correlation = cov / np.where(bound > 0, bound, 1)
    symmetric = np.abs(correlation - correlation.swapaxes(-1, -2)).max() < 1e-6
    return bool(symmetric and np.linalg.eigvalsh(correlation).min() > -1e-6)


def covariance_root(cov: Array) -> Array:
    """Return the lower Cholesky factor, with a zero column for each zero pivot.

    Unlike a root by eigenvectors it moves continuously with ``cov``, which common
    random numbers rely on. Stacks of matrices are accepted.
    """
    if cov.ndim == 2:
        return _cached_root(cov.tobytes(), len(cov))
    return _root(cov)


@lru_cache(maxsize=32)
def _cached_root(data: bytes, dim: int) -> Array:
    root = _root(np.frombuffer(data).reshape(dim, dim))
    root.flags.writeable = False
    return root


def _root(cov: Array) -> Array:
    root = np.zeros(cov.shape)
    for j in range(cov.shape[-1]):
        explained = root[..., j:, :j] @ root[..., j, :j, None]
        column = cov[..., j:, j] - explained[..., 0]
        pivot = column[..., :1]
        positive = pivot > 1e-13 * cov[..., j, j : j + 1]
        root[..., j:, j] = column / np.sqrt(np.where(positive, pivot, np.inf))
    return root

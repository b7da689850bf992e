"""Covariance matrices, with tolerances that are free of units."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from sksignal._utils.checks import check_array
from sksignal._utils.jit import lean_jit
from sksignal._utils.typing import Array

LOG_2PI = float(np.log(2 * np.pi))

#: A pivot under this share of its variance is rounding error, and counts as zero. It
#: is a few hundred times the machine epsilon, to allow for the sums behind a pivot.
_PIVOT_TOLERANCE = 1e-13
#: How far a correlation matrix may be from symmetric and semidefinite: enough for one
#: that was computed in single precision.
_CORRELATION_TOLERANCE = 1e-6
#: A matrix up to this size, that of a trend with a monthly season, is factorised by
#: the interpreter, so that the first result of a small model waits for no compiler.
_LARGEST_INTERPRETED = 13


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
    if (np.abs(cov) > bound * (1 + _CORRELATION_TOLERANCE)).any():
        return False
    correlation = cov / np.where(bound > 0, bound, 1)
    asymmetry = np.abs(correlation - correlation.swapaxes(-1, -2)).max()
    return bool(
        asymmetry < _CORRELATION_TOLERANCE
        and np.linalg.eigvalsh(correlation).min() > -_CORRELATION_TOLERANCE
    )


def _cholesky(cov: Array, root: Array) -> None:
    """Write the lower Cholesky factor of the semidefinite ``cov`` into ``root``.

    Column by column, for i >= j and with sums over k < j::

        pivot   = cov[j, j] - sum(L[j, k]**2)
        L[i, j] = (cov[i, j] - sum(L[i, k] L[j, k])) / sqrt(pivot)

    A zero pivot gives a zero column, and one that is not finite gives NaN. Only the
    lower triangles are touched, and ``root`` may be ``cov`` itself.
    """
    for j in range(len(cov)):
        divisor = 1.0
        for i in range(j, len(cov)):
            rest = cov[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                is_zero = rest - _PIVOT_TOLERANCE * abs(cov[j, j]) <= 0.0
                divisor = math.inf if is_zero else math.sqrt(rest)
            root[i, j] = rest / divisor


#: The form for compiled code, which brings its own ``root``.
cholesky_into = lean_jit(_cholesky)


def covariance_root(cov: Array) -> Array:
    """Return the lower Cholesky factor, with a zero column for each zero pivot.

    Unlike a root by eigenvectors it moves continuously with ``cov``, which common
    random numbers rely on. Stacks of matrices, (..., dim, dim), are accepted.
    """
    cov = np.asarray(cov, dtype=float)
    if cov.ndim == 2:
        return _cached_root(cov.tobytes(), len(cov))
    return _roots(cov)


@lru_cache(maxsize=32)
def _cached_root(data: bytes, dim: int) -> Array:
    root = _roots(np.frombuffer(data).reshape(dim, dim))
    root.flags.writeable = False
    return root


def _roots(cov: Array) -> Array:
    dim = cov.shape[-1]
    # A fresh copy in C order, so that one compiled version serves every caller.
    stack = np.array(cov, order="C").reshape(math.prod(cov.shape[:-2]), dim, dim)
    roots = np.zeros(stack.shape)
    if len(stack) == 1 and dim <= _LARGEST_INTERPRETED:
        _cholesky(stack[0], roots[0])
    else:
        _cholesky_of_each(stack, roots)
    return roots.reshape(cov.shape)


@lean_jit
def _cholesky_of_each(stack: Array, roots: Array) -> None:
    for i in range(len(stack)):
        cholesky_into(stack[i], roots[i])

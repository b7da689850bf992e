"""Algebra on small matrices and on particles held as (d, n), for compiled code.

A direction without variance gets a zero column in a root and a zero row in its
inverse, so that degenerate particles need no special case.
"""

import numpy as np

from sksignal._utils.jit import fast_jit
from sksignal._utils.linalg import cholesky_into
from sksignal._utils.typing import Array


@fast_jit
def product(A: Array, B: Array) -> Array:
    """Return ``A @ B``, running along the rows of ``B``."""
    result = np.zeros((len(A), B.shape[1]))
    for j in range(len(A)):
        for k in range(len(B)):
            factor = A[j, k]
            if factor != 0.0:
                for i in range(B.shape[1]):
                    result[j, i] += factor * B[k, i]
    return result


@fast_jit
def covariance(A: Array, B: Array) -> Array:
    """Return ``A @ B.T / n`` for centred rows."""
    result = np.empty((len(A), len(B)))
    for j in range(len(A)):
        for k in range(len(B)):
            total = 0.0
            for i in range(A.shape[1]):
                total += A[j, i] * B[k, i]
            result[j, k] = total / A.shape[1]
    return result


@fast_jit
def centred(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the rows of ``x`` less their weighted means, and those means."""
    result, mean = np.empty(x.shape), np.empty(len(x))
    for j in range(len(x)):
        # Summing differences from the first value leaves a constant row exactly zero.
        total = 0.0
        for i in range(x.shape[1]):
            total += weights[i] * (x[j, i] - x[j, 0])
        mean[j] = centre = x[j, 0] + total
        for i in range(x.shape[1]):
            result[j, i] = x[j, i] - centre
    return result, mean


@fast_jit
def weighted_covariance(x: Array, weights: Array) -> Array:
    """Return the covariance of centred rows under weights that sum to one."""
    result = np.empty((len(x), len(x)))
    for j in range(len(x)):
        for k in range(j + 1):
            total = 0.0
            for i in range(x.shape[1]):
                total += weights[i] * x[j, i] * x[k, i]
            result[j, k] = result[k, j] = total
    return result


@fast_jit
def lower_root(cov: Array) -> Array:
    """Return the lower Cholesky factor in a new array."""
    root = np.zeros(cov.shape)
    cholesky_into(cov, root)
    return root


@fast_jit
def inverse_lower(root: Array) -> Array:
    """Return the inverse of a lower triangular matrix."""
    inverse = np.zeros(root.shape)
    for i in range(len(root)):
        if not root[i, i] > 0.0:
            continue
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= root[i, k] * inverse[k, j]
            inverse[i, j] = rest / root[i, i]
    return inverse


@fast_jit
def sandwich(A: Array, B: Array) -> Array:
    """Return ``A @ B @ A.T``."""
    # ``covariance`` is the product with a transpose, divided by the inner size.
    return covariance(product(A, B), A) * len(B)

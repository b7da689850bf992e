"""Random numbers with exact moments, which remove most of a swarm's sampling error."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from sksignal._algorithms.particle.small import (
    centred,
    covariance,
    inverse_lower,
    lower_root,
    product,
)
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array

GOLDEN = (math.sqrt(5) - 1) / 2
_SHIFTS = 8


@fast_jit
def restore(draws: Array, mean: Array, cov: Array) -> Array:
    """Map ``draws`` (d, n) affinely, so that their moments are exactly those given."""
    moves = centred(draws, np.full(draws.shape[1], 1 / draws.shape[1]))[0]
    whiten = inverse_lower(lower_root(covariance(moves, moves)))
    result = product(product(lower_root(cov), whiten), moves)
    for j in range(len(draws)):
        for i in range(draws.shape[1]):
            result[j, i] += mean[j]
    return result


def matched_noise(
    rng: np.random.Generator, n: int, dim: int, x: Array | None = None
) -> Array:
    """Draw Gaussian noise (n, dim): exactly centred, white and uncorrelated with x."""
    others = np.empty((0, n)) if x is None else x.T
    size = len(others) + dim
    noise = rng.standard_normal((dim, n))
    if n < 4 * size:
        return noise.T
    # Whitening by a triangular factor takes each row given those above it.
    both = np.ascontiguousarray(np.vstack([others, noise]))
    return restore(both, np.zeros(size), np.eye(size))[-dim:].T


@lru_cache(maxsize=4)
def _lattices(n: int) -> Array:
    step = next(s for s in range(round(GOLDEN * n), 2 * n) if math.gcd(s, n) == 1)
    offsets = (np.arange(_SHIFTS)[:, None] + 0.5) / _SHIFTS
    table = ndtri((np.arange(n) * step % n + offsets) / n)
    table = (table - table.mean(axis=1, keepdims=True)) / table.std(
        axis=1, keepdims=True
    )
    return np.hstack([table, table])


def lattice_noise(rng: np.random.Generator, n: int) -> Array:
    """Draw Gaussian noise (n, 1) that fills the plane evenly beside sorted particles."""
    row, shift = divmod(int(rng.random() * _SHIFTS * n), n)
    return _lattices(n)[row, shift : shift + n, None]

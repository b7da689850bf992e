"""Random numbers with exact moments, which lower the particles' sampling error."""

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

#: Multiples of the golden ratio, modulo one, fill the unit interval most evenly.
GOLDEN = (math.sqrt(5) - 1) / 2
#: A lattice is tabulated at this many offsets within a stratum: several, so that rows
#: differ in their extreme draws, and few, so that the table stays small.
_N_OFFSETS = 8
#: With fewer particles than this for each matched column, the constraints would leave
#: the noise little freedom, so it stays as drawn.
_LEAST_PARTICLES_PER_COLUMN = 4


@fast_jit
def with_moments(draws: Array, mean: Array, cov: Array) -> Array:
    """Map ``draws`` (d, n) affinely, so that their moments are exactly those given."""
    d, n = draws.shape
    deviations = centred(draws, np.full(n, 1 / n))[0]
    whiten = inverse_lower(lower_root(covariance(deviations, deviations)))
    result = product(product(lower_root(cov), whiten), deviations)
    for j in range(d):
        for i in range(n):
            result[j, i] += mean[j]
    return result


def matched_noise(
    rng: np.random.Generator, n: int, dim: int, x: Array | None = None
) -> Array:
    """Draw Gaussian noise (n, dim): exactly centred, white and uncorrelated with x."""
    states = np.empty((0, n)) if x is None else x.T
    n_columns = len(states) + dim
    noise = rng.standard_normal((dim, n))
    if n < _LEAST_PARTICLES_PER_COLUMN * n_columns:
        return noise.T
    # Whitening by a triangular factor takes each row given those above it.
    both = np.ascontiguousarray(np.vstack([states, noise]))
    return with_moments(both, np.zeros(n_columns), np.eye(n_columns))[-dim:].T


def lattice_noise(rng: np.random.Generator, n: int) -> Array:
    """Draw Gaussian noise (n, 1) that fills the plane evenly beside sorted particles.

    Particle i gets the normal quantile of about ``(GOLDEN * i + U) % 1``, for one
    uniform U: a randomly shifted rank-1 lattice.
    """
    offset, shift = divmod(int(rng.random() * _N_OFFSETS * n), n)
    return _lattices(n)[offset, shift : shift + n, None]


@lru_cache(maxsize=4)
def _lattices(n: int) -> Array:
    """Return standardised normal quantiles in lattice order, a row for each offset."""
    # A stride that shares no factor with n visits each of the n strata once.
    stride = next(s for s in range(round(GOLDEN * n), 2 * n) if math.gcd(s, n) == 1)
    offsets = (np.arange(_N_OFFSETS)[:, None] + 0.5) / _N_OFFSETS
    table = ndtri((np.arange(n) * stride % n + offsets) / n)
    table = (table - table.mean(axis=1)[:, None]) / table.std(axis=1)[:, None]
    # Twice over, so that any cyclic shift is a slice.
    return np.hstack([table, table])

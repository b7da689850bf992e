"""The states of one part of a structural model, and a cache of recent ones.

A gradient changes one parameter at a time, and each of a model's three laws needs all
its blocks, so nearly every block that is asked for has just been built.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

#: The cache is emptied beyond this many blocks, or this many entries of their
#: transition matrices, which keeps it under about 50 MB.
_MOST_BLOCKS = 256
_MOST_ENTRIES = 2_000_000
#: A filter holds about this many matrices of floats, each with a row for every state.
_MATRICES_PER_FILTER = 12
_IMMUTABLE = frozenset({bool, int, float, str})


class Block(NamedTuple):
    """A part's states: how they start, how they move and how they add to the signal.

    Blocks are shared, so their arrays are copied and never written to.

    Attributes
    ----------
    names : sequence of str
        The names of the k states.
    matrix, cov : ndarray of shape (k, k)
        The transition matrix, and the covariance of its noise.
    loadings : ndarray of shape (k,)
        The weight of each state in the signal.
    diffuse : tuple of bool
        Flags for the states with a diffuse start. The others are adjacent, do not
        depend on the flagged ones, and start from their stationary law.
    stationary_cov : ndarray or None
        The covariance of that law, where the part can compute it quickly.
    """

    names: Sequence[str]
    matrix: Array
    cov: Array
    loadings: Array
    diffuse: tuple[bool, ...]
    stationary_cov: Array | None = None


def diffuse_block(
    names: Sequence[str], matrix: Array, cov: Array, loadings: Array
) -> Block:
    """Return a block whose states all start diffuse."""
    return Block(names, matrix, cov, loadings, diffuse=(True,) * len(names))


def check_n_states(k: int, remedy: str) -> None:
    """Refuse ``k`` states if a filter's k-by-k matrices cannot fit in memory."""
    n_bytes = _MATRICES_PER_FILTER * 8.0 * k * k
    check_memory(n_bytes, f"The matrices of {k:,} states", remedy)


@lru_cache
def numbered_names(name: str, k: int) -> tuple[str, ...]:
    """Return the names of ``k`` states: ``name``, ``name_1`` and so on."""
    return (name, *(f"{name}_{i}" for i in range(1, k)))


def first_unit_vector(k: int) -> Array:
    """Return the vector of length ``k`` that picks the first state."""
    vector = np.zeros(k)
    vector[0] = 1.0
    return vector


def companion(coefficients: Array) -> Array:
    """Return the transition matrix of an autoregression whose states are its lags."""
    matrix = np.eye(len(coefficients), k=-1)
    matrix[0] = coefficients
    return matrix


@lru_cache(maxsize=4)
def trigonometric_form(period: float, n_waves: int) -> tuple[Array, Array]:
    """Return a trigonometric seasonal's transition matrix, and its cov at ``sigma=1``.

    The states are the pairs ``(u, v)`` of ``Seasonal``, except that the first is the sum
    of all the ``u``, which is the seasonal effect.
    """
    angles = 2 * np.pi * np.arange(1, n_waves + 1) / period
    k = 2 * n_waves
    u = np.arange(0, k, 2)
    matrix = np.zeros((k, k))
    matrix[u, u] = matrix[u + 1, u + 1] = np.cos(angles)
    matrix[u, u + 1] = np.sin(angles)
    matrix[u + 1, u] = -np.sin(angles)
    if period == 2 * n_waves:
        k -= 1  # The fastest wave possible has no sine.
        matrix = matrix[:k, :k]
    # Change coordinates, so that the first state is the sum of the waves.
    matrix[0] = matrix[::2].sum(axis=0)
    matrix[:, 2::2] -= matrix[:, :1]
    cov = np.eye(k)
    cov[0, ::2] = cov[::2, 0] = 1.0
    cov[0, 0] = n_waves
    return matrix, cov


def block_diagonal(squares: Sequence[Array]) -> Array:
    """Return a new block-diagonal matrix, without the overhead of SciPy's."""
    if len(squares) == 1:
        return squares[0].copy()
    size = sum(map(len, squares))
    result = np.zeros((size, size))
    first = 0
    for square in squares:
        stop = first + len(square)
        result[first:stop, first:stop] = square
        first = stop
    return result


def _cache_key(value: Any) -> Hashable:
    """Return a key that is equal only for equal values of the same type."""
    kind: type = type(value)
    if kind is float or value is None:
        return value
    if kind in _IMMUTABLE or isinstance(value, np.generic):
        return (kind, value)
    if kind is np.ndarray and not value.dtype.hasobject:
        return (value.dtype, value.shape, value.tobytes())
    if kind is list or kind is tuple:
        kinds = tuple(map(type, value))
        entries = value if _IMMUTABLE.issuperset(kinds) else map(_cache_key, value)
        return (kind, kinds, *entries)
    # Any other value might change in place, so its key equals no other.
    return object()


class _RecentBlocks:
    """A cache of blocks, keyed by the values of their parts so that none is stale."""

    def __init__(self) -> None:
        self.blocks: dict[Hashable, Block] = {}
        self.n_entries = 0

    def get(self, part: Any, name: str, build: Callable[[str], Block]) -> Block:
        """Return ``build(name)``, or the block cached for a part with the same values."""
        values = vars(part)
        kind: type = type(part)
        key = (kind, name, *values, *map(_cache_key, values.values()))
        block = self.blocks.get(key)
        if block is None:
            block = build(name)
            if len(self.blocks) >= _MOST_BLOCKS or self.n_entries > _MOST_ENTRIES:
                self.blocks = {}
                self.n_entries = 0
            self.blocks[key] = block
            self.n_entries += block.matrix.size
        return block


RECENT_BLOCKS = _RecentBlocks()

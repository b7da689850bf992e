"""Products with a sparse transition matrix A, at the heart of any pass over a chain.

The exact passes and those of XMC's counted chain both use them, in double and in single
precision. A matrix is held as runs of neighbouring columns, which vectorise. Row ``i``
has the runs ``first[i]`` to ``first[i + 1]``. Run ``r`` starts at ``column[r]``, and its
probabilities are ``data[bounds[r]:bounds[r + 1]]``.
"""

import numpy as np

from sksignal._utils.jit import inlined
from sksignal._utils.typing import Array

#: The arrays ``first``, ``column``, ``bounds`` and ``data``.
Matrix = tuple[Array, Array, Array, Array]


@inlined
def add_forward(
    matrix: Matrix, p: Array, least: float, out: Array, lost: float
) -> float:
    """Add ``A' p`` to ``out``, leaving out the rows where ``p`` is at most ``least``.

    Returns ``lost`` plus the mass on rows that are empty, as a counted chain's may be.
    """
    first, column, bounds, data = matrix
    for i in range(len(p)):
        weight = p[i]
        if weight > least:
            if first[i] == first[i + 1]:
                lost += weight
            for r in range(first[i], first[i + 1]):
                start, at = np.uint64(column[r]), bounds[r]
                for k in range(bounds[r + 1] - at):
                    out[start + k] += weight * data[at + k]
    return lost


@inlined
def add_backward(matrix: Matrix, i: int, values: Array, total: float) -> float:
    """Return ``total`` plus the ``i``-th entry of ``A values``."""
    first, column, bounds, data = matrix
    for r in range(first[i], first[i + 1]):
        start, at = np.uint64(column[r]), bounds[r]
        for k in range(bounds[r + 1] - at):
            total += data[at + k] * values[start + k]
    return total

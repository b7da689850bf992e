"""A whole update of the filter's means in one compiled call, for a stream."""

import numpy as np

from sksignal._algorithms.xmc.recurrent.cell import forward
from sksignal._algorithms.xmc.recurrent.kernels import write_features
from sksignal._utils.jit import fast_jit
from sksignal._utils.typing import Array
from sksignal.learners._perceptron import activate


@fast_jit
def _affine(x: Array, matrix: Array) -> Array:
    """Return x W + b, where b is the last row of ``matrix``."""
    result = matrix[-1].copy()
    for i in range(len(x)):
        for j in range(len(result)):
            result[j] += x[i] * matrix[i, j]
    return result


@fast_jit
def update(
    z: Array,
    covariates: Array,
    summary: Array,
    entry: Array,
    feedback: Array,
    hidden: Array,
    last: Array,
) -> tuple[Array, Array]:
    """Return the next summary and the head's outputs, after the row ``z`` (1, 1, p).

    The last four arguments are the ``matrices`` of a ``RecurrentNetwork``.
    """
    n = len(summary)
    context = np.empty(n + len(entry) - 1)
    write_features(z, covariates, context[n:].reshape(1, 1, -1))
    gates = _affine(context[n:], entry).reshape(1, 1, -1)
    h = np.empty((2, 1, n))
    for j in range(n):
        h[0, 0, j] = summary[j]
    forward(gates, feedback, h, np.empty_like(gates))
    for j in range(n):
        context[j] = h[1, 0, j]
    sums = _affine(context, hidden).reshape(1, -1)
    activate(sums, np.zeros(sums.shape[1]), np.empty_like(sums))
    return h[1, 0], _affine(sums[0], last)

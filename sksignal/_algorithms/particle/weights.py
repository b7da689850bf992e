"""The kernel that turns log weights into weights."""

import math

import numpy as np

from sksignal._utils.jit import lean_jit
from sksignal._utils.lanes import bits_of, exp, from_bits, in_order, use_widest_lanes
from sksignal._utils.typing import Array

#: A weight whose log is this far under the largest, so 1e-150 of it, becomes zero. Its
#: square would be nearly denormal, and arithmetic on such numbers is slow.
_LEAST_LOG_WEIGHT = -345.0


@lean_jit
def normalise(log_weights: Array, weights: Array) -> tuple[float, float, bool]:
    """Normalise ``log_weights`` in place, and write their exponentials to ``weights``.

    Return the log of the raw weights' sum, the effective sample size, and whether any
    weight is zero. If that log is not finite, the rest means nothing.
    """
    use_widest_lanes()
    n = len(log_weights)
    # Find the largest by comparing integers, which vectorises. NaN differs from itself.
    highest = in_order(bits_of(-np.inf))
    n_undefined = 0
    for i in range(n):
        highest = max(highest, in_order(bits_of(log_weights[i])))
        n_undefined += log_weights[i] != log_weights[i]
    largest = np.nan if n_undefined else from_bits(in_order(highest))
    if not math.isfinite(largest):
        return largest, 0.0, False

    # Subtract the largest log weight, so that ``exp`` cannot overflow.
    total = squares = 0.0
    n_zeros = 0
    for i in range(n):
        exponent = log_weights[i] - largest
        is_zero = exponent < _LEAST_LOG_WEIGHT
        weight = exp(_LEAST_LOG_WEIGHT if is_zero else exponent)
        weight = 0.0 if is_zero else weight
        log_weights[i] = exponent
        weights[i] = weight
        total += weight
        squares += weight * weight
        n_zeros += is_zero

    log_total = math.log(total)
    factor = 1 / total
    for i in range(n):
        weights[i] *= factor
        log_weights[i] -= log_total
    return largest + log_total, total * total / squares, n_zeros > 0

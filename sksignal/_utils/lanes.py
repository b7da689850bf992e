"""Elementary functions that the compiler can run in vector lanes.

A call to the C library's ``exp`` or ``log`` keeps a loop scalar, and a table would need
gathers. These are polynomials and operations on bits, with no branch.
"""

import math
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from sksignal._utils.jit import inlined

_MANTISSA_BITS = 52
_LOG_2 = math.log(2)
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_BITS_OF_ONE = int(np.float64(1).view(np.int64))
_ALL_BUT_SIGN = 2**63 - 1

# Taylor coefficients, the highest first. The first term left out is under 1e-14 of the
# sum for exp, and under 1e-11 for the others, which only shape random draws.
_EXP = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ARTANH = tuple(1 / k for k in range(13, 0, -2))
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(11, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(12, -1, -2))


def _reinterpretation(source: Any, result: Any) -> Any:
    def reinterpret(_: Any, value: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], target.get_value_type(result))

        return result(source), generate

    return intrinsic(reinterpret)


def _generate_widening(_: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        # llvmlite's own ``add`` knows no attribute that has a value.
        with suppress(TypeError):
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.void(), generate


bits_of: Any = _reinterpretation(numba.float64, numba.int64)
from_bits: Any = _reinterpretation(numba.int64, numba.float64)
#: Called in a kernel, this lets it use 512-bit vectors where the processor has them.
use_widest_lanes: Any = intrinsic(_generate_widening)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for k in range(1, len(coefficients)):
        total = total * x + coefficients[k]
    return total


@inlined
def in_order(bits: int) -> int:
    """Map a float's bits to an integer that sorts as the float does, or map them back.

    The largest of many integers is found in lanes; that of many floats is not.
    """
    return bits ^ ((bits >> 63) & _ALL_BUT_SIGN)


@inlined
def fraction(bits: int) -> float:
    """Return the lowest 52 bits as a number in [0, 1)."""
    return from_bits((bits & ((1 << _MANTISSA_BITS) - 1)) | _BITS_OF_ONE) - 1.0


@inlined
def exp(x: float) -> float:
    """Return ``exp(x) = 2**k exp(x - k log(2))``, for ``|x|`` up to 700."""
    k = np.floor(x * (1 / _LOG_2) + 0.5)
    near_one = _polynomial(_EXP, x - k * _LOG_2)
    return from_bits(bits_of(near_one) + (np.int64(np.int32(k)) << _MANTISSA_BITS))


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive, finite, normal number.

    With ``x = 2**k m`` and m near one, it is ``k log(2) + 2 artanh((m - 1) / (m + 1))``.
    """
    k = (bits_of(x) - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    m = from_bits(bits_of(x) - (k << _MANTISSA_BITS))
    ratio = (m - 1.0) / (m + 1.0)
    return np.int32(k) * _LOG_2 + 2.0 * ratio * _polynomial(_ARTANH, ratio * ratio)


@inlined
def sine_and_cosine(angle: float) -> tuple[float, float]:
    """Return both, for an angle within pi / 4 of zero."""
    square = angle * angle
    return angle * _polynomial(_SINE, square), _polynomial(_COSINE, square)

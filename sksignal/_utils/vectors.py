"""Operations on short contiguous vectors, for use inside kernels.

The compiler vectorises a plain loop in strides of up to 32 numbers, after checking that
the arrays do not overlap. The rows of a covariance are about that long, so most of their
time would go on the checks and the remainder. These take four numbers at a time, and
leave it to the caller that the arrays are apart.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from sksignal._utils.jit import inlined, inner_jit
from sksignal._utils.typing import Array

_WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)


def _are_contiguous(*arrays: Any) -> bool:
    return all(a.dtype == numba.float64 and a.layout == "C" for a in arrays)


def _pointer(target: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    """Return the address of the four numbers from ``array[at]``."""
    data = target.make_array(kind)(target, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


def _generate_add_scaled(_: Any, factor: Any, vector: Any, out: Any, at: Any) -> Any:
    if not _are_contiguous(vector, out):
        return None

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        source = _pointer(target, builder, vector, values[1], values[3])
        result = _pointer(target, builder, out, values[2], values[3])
        factors = ir.Constant(_VECTOR, None)
        for lane in range(_WIDTH):
            factors = builder.insert_element(factors, values[0], ir.IntType(32)(lane))
        fused = ("contract",)
        product = builder.fmul(factors, builder.load(source, align=8), flags=fused)
        total = builder.fadd(builder.load(result, align=8), product, flags=fused)
        builder.store(total, result, align=8)

    return numba.void(numba.float64, vector, out, numba.intp), generate


def _generate_copy(_: Any, vector: Any, at: Any, out: Any, out_at: Any) -> Any:
    if not _are_contiguous(vector, out):
        return None

    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        source = _pointer(target, builder, vector, values[0], values[1])
        result = _pointer(target, builder, out, values[2], values[3])
        builder.store(builder.load(source, align=8), result, align=8)

    return numba.void(vector, numba.intp, out, numba.intp), generate


def _generate_barrier(_: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.fence("acquire", "singlethread")  # This emits no instruction.

    return numba.void(), generate


#: Called in a loop, this keeps the compiler from vectorising it. Over scattered entries it
#: would use gathers, which many processors run ten times slower than plain loads.
stay_scalar: Any = intrinsic(_generate_barrier)
_add_scaled_four: Any = intrinsic(_generate_add_scaled)
_copy_four: Any = intrinsic(_generate_copy)


@inlined
def add_scaled(factor: float, vector: Array, out: Array) -> None:
    """Add ``factor * vector`` to ``out``."""
    n = len(out)
    for block in range(n >> 2):
        _add_scaled_four(factor, vector, out, block << 2)
    if n & 2:
        i = numba.uintp(n & ~3)
        out[i] += factor * vector[i]
        out[i + numba.uintp(1)] += factor * vector[i + numba.uintp(1)]
    if n & 1:
        out[n - 1] += factor * vector[n - 1]


@inlined
def copy_range(source: Array, at: int, out: Array, out_at: int, n: int) -> None:
    """Copy ``n`` numbers. The positions count through all the rows of each array."""
    if n < _WIDTH:
        for i in range(n & 3):
            out.flat[out_at + i] = source.flat[at + i]
        return
    for block in range(n >> 2):
        _copy_four(source, at + (block << 2), out, out_at + (block << 2))
    _copy_four(source, at + n - _WIDTH, out, out_at + n - _WIDTH)


@inlined
def copy_into(source: Array, out: Array) -> None:
    """Fill ``out`` from the start of ``source``, far sooner than a slice assignment."""
    copy_range(source, 0, out, 0, out.size)


@inner_jit
def dot(a: Array, b: Array) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total

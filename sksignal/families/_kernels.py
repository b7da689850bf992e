"""How a compiled loop calls a family's formulas.

Each formula is a small compiled function of its own. A ``PackedFamily`` is a NumPy record
of their addresses and of the numbers that they read, so a loop is compiled once and serves
every family. The addresses are valid in this process only, so the record is made for one
call and never stored.

A row ``y`` always has two cells. A family of one column repeats its value in the second,
or keeps there a transform of it, such as the logarithm, which is then taken only once.
"""

from typing import Any, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array

LOG_DENSITY, SCORE, CURVATURE, INFORMATION = range(4)

#: ``exp(x)`` overflows a little above this.
MAX_EXPONENT = 700.0
#: The square of ``exp(x)`` overflows a little above this.
MAX_HALF_EXPONENT = 300.0
#: How many of its attributes a family's formulas may read.
MAX_NUMBERS = 24

PACKED_DTYPE = np.dtype(
    [
        # These come first, so that the record's own address is the formulas' ``self``.
        ("numbers", float, MAX_NUMBERS),
        # The addresses of the formulas; 0 for one that the family lacks.
        ("log_density", np.uintp),
        ("derivatives", np.uintp),
        ("information", np.uintp),
        ("implicit_update", np.uintp),
        # Whether the formulas take both cells as ``y``, or only the first.
        ("takes_pair", np.bool_),
        ("is_location", np.bool_),
        # From ``_score_scale``, ``curvature_range``, ``_unit`` and ``_largest_state``.
        ("score_scale", float),
        ("least_curvature", float),
        ("unit", float),
        ("largest_state", float),
    ],
    align=True,
)
PACKED_TYPE = numba.from_dtype(PACKED_DTYPE)
PAIR_TYPE = numba.types.UniTuple(numba.float64, 2)

PackedFamily: TypeAlias = Any
Cells: TypeAlias = tuple[float, float]


def _caller(result: Any) -> Any:
    """Return an intrinsic ``call(address, arguments)`` with the return type ``result``."""

    def call(context: Any, address: Any, arguments: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, given: Any) -> Any:
            values = cgutils.unpack_tuple(builder, given[1])
            kinds = [value.type for value in values]
            function = ir.FunctionType(target.get_value_type(result), kinds)
            pointer = builder.inttoptr(given[0], function.as_pointer())
            return builder.call(pointer, values)

        return result(address, arguments), generate

    return intrinsic(call)


_call = _caller(numba.float64)
_call_for_pair = _caller(PAIR_TYPE)


def _as_packed(context: Any, numbers: Any) -> Any:
    """Return the ``PackedFamily`` that holds a formula's ``self``, for a solver."""

    def generate(target: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.bitcast(given[0], target.get_value_type(PACKED_TYPE))

    return PACKED_TYPE(numbers), generate


as_packed: Any = intrinsic(_as_packed)

# Nothing converts the arguments of a call by address, so each is made a float here.


@inline
def log_density(family: PackedFamily, y: Cells, x: float) -> float:
    """Return the unscaled log density."""
    first, second = float(y[0]), float(y[1])
    if family.takes_pair:
        return _call(family.log_density, (family, (first, second), float(x)))
    return _call(family.log_density, (family, first, float(x)))


@inline
def derivatives(family: PackedFamily, y: Cells, x: float) -> tuple[float, float]:
    """Return the score and minus the second derivative."""
    first, second = float(y[0]), float(y[1])
    if family.takes_pair:
        return _call_for_pair(family.derivatives, (family, (first, second), float(x)))
    return _call_for_pair(family.derivatives, (family, first, float(x)))


@inline
def information(family: PackedFamily, x: float) -> float:
    """Return the expected curvature: the Fisher information, scaled as the score is."""
    if not family.information:
        return np.nan
    return _call(family.information, (family, float(x)))


@inline
def own_update(
    family: PackedFamily,
    y: Cells,
    prediction: float,
    rate: float,
    low: float,
    high: float,
) -> float:
    """Return the implicit update, from a family that has a formula for it."""
    first, second = float(y[0]), float(y[1])
    rest = float(prediction), float(rate), float(low), float(high)
    if family.takes_pair:
        return _call(family.implicit_update, (family, (first, second), *rest))
    return _call(family.implicit_update, (family, first, *rest))


@jit
def tabulate(family: PackedFamily, y: Array, x: Array, quantity: int) -> Array:
    """Return the log density, score, curvature or information at each row."""
    result = np.empty(len(x))
    for i in range(len(x)):
        cells = y[i, 0], y[i, 1]
        if quantity == LOG_DENSITY:
            result[i] = log_density(family, cells, x[i])
        elif quantity == INFORMATION:
            result[i] = information(family, x[i])
        else:
            score, curvature = derivatives(family, cells, x[i])
            result[i] = score if quantity == SCORE else curvature
    return result

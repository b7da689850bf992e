"""Compiling the formulas of a family: its methods for one observation and one state."""

import dis
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any, NamedTuple
from uuid import uuid4

import numba
import numpy as np

from sksignal.families._differences import (
    differences_for_one_cell,
    differences_for_pair,
)
from sksignal.families._kernels import MAX_NUMBERS, PACKED_TYPE, PAIR_TYPE

#: The methods that are formulas, in the order of their addresses in a ``PackedFamily``.
FORMULA_NAMES = ("log_density", "derivatives", "information", "_implicit_update")

_REMEDY = (
    "A formula takes floats, and may use math, NumPy's scalar functions, functions under "
    "numba.njit and the attributes of self that are numbers. To run it in Python "
    "instead, subclass Family."
)


class Formulas(NamedTuple):
    """A class's formulas, uncompiled, so that the class can be sent to another process.

    Attributes
    ----------
    owner : str
        The name of the class.
    functions : dict
        Those of ``FORMULA_NAMES`` that it defines.
    reads : dict
        The attributes of ``self`` that they read, each with the name of one that reads it.
    takes_pair : bool
        Whether their ``y`` is both cells of a row.
    key : str
        The same in each copy of the class, so that a process compiles it only once.
    """

    owner: str
    functions: dict[str, Callable[..., Any]]
    reads: dict[str, str]
    takes_pair: bool
    key: str


def collect(kind: type, base: type, takes_pair: bool) -> Formulas:
    """Return the formulas of the class ``kind``: those not inherited from ``base``.

    A formula that two built-in families inherit must read no attribute of ``self``. Each
    lays its attributes out differently, and Numba's cache keeps both versions under one name.
    """
    functions: dict[str, Callable[..., Any]] = {}
    reads = {}
    for name in FORMULA_NAMES:
        function: Any = getattr(kind, name, None)
        if function is getattr(base, name, None):
            continue
        label = f"{kind.__name__}.{name}"
        if not isinstance(function, FunctionType) or not function.__code__.co_argcount:
            raise TypeError(f"{label} must be a plain method, with no decorator.")
        functions[name] = function
        own_name = function.__code__.co_varnames[0]
        for before, instruction in pairwise(_instructions(function.__code__)):
            if instruction.opname == "RAISE_VARARGS":
                raise TypeError(
                    f"{label} cannot raise or assert, since a compiled filter would go "
                    "on regardless. Return -math.inf for an impossible observation, and "
                    "check parameters in __init__."
                )
            is_attribute = instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
            if is_attribute and _loads(before, own_name):
                reads[instruction.argval] = label
    if len(reads) > MAX_NUMBERS:
        raise TypeError(
            f"The formulas of {kind.__name__} read {len(reads)} attributes, and may read "
            f"{MAX_NUMBERS}. Combine some in a property, or subclass Family."
        )
    return Formulas(kind.__name__, functions, reads, takes_pair, uuid4().hex)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of the functions inside it."""
    yield from (i for i in dis.get_instructions(code) if i.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _loads(instruction: dis.Instruction, variable: str) -> bool:
    """Tell whether ``instruction`` loads ``variable`` last; some load two at once."""
    names = instruction.argval
    last = names[-1] if isinstance(names, tuple) and names else names
    is_load = "LOAD_FAST" in instruction.opname or instruction.opname == "LOAD_DEREF"
    return is_load and last == variable


def attribute_values(formulas: Formulas, family: Any) -> list[float]:
    """Return the attributes that the formulas read, padded to ``MAX_NUMBERS``."""
    values = [0.0] * MAX_NUMBERS
    for i, (name, label) in enumerate(formulas.reads.items()):
        value = getattr(family, name)
        try:
            values[i] = float(value)
        except (TypeError, ValueError):
            remedy = "To estimate it, give Free(start)." if value is None else _REMEDY
            raise TypeError(
                f"{label} needs a number for self.{name}; got {value!r}. {remedy}"
            ) from None
    return values


#: The compiled formulas of each key, with their addresses. An address is valid only
#: while its compiled formula is kept alive.
_COMPILED: dict[str, tuple[list[Any], tuple[int, ...]]] = {}
_COMPILING = threading.Lock()


def addresses(formulas: Formulas) -> tuple[int, ...]:
    """Return the address of each formula, or 0. They are compiled when first asked for."""
    if formulas.key not in _COMPILED:
        with _COMPILING:
            if formulas.key not in _COMPILED:
                compiled = [_compile(formulas, name) for name in FORMULA_NAMES]
                found = tuple(0 if one is None else one.address for one in compiled)
                _COMPILED[formulas.key] = compiled, found
    return _COMPILED[formulas.key][1]


def _compile(formulas: Formulas, name: str) -> Any:
    """Compile one formula, whose ``self`` is a record of the numbers that it reads."""
    number = numba.float64
    y = PAIR_TYPE if formulas.takes_pair else number
    function = formulas.functions.get(name)
    if function is None:
        if name != "derivatives":
            return None
        by_differences = (
            differences_for_pair if formulas.takes_pair else differences_for_one_cell
        )
        return _c_function(by_differences, PAIR_TYPE(PACKED_TYPE, y, number))
    record = numba.from_dtype(
        np.dtype([(n, float) for n in formulas.reads], align=True)
    )
    signature, usage = {
        "log_density": (number(record, y, number), "(self, y, x) and return a float"),
        "derivatives": (
            PAIR_TYPE(record, y, number),
            "(self, y, x) and return the score and the curvature",
        ),
        "information": (number(record, number), "(self, x) and return a float"),
        "_implicit_update": (
            number(record, y, number, number, number, number),
            "(self, y, prediction, rate, low, high) and return a float",
        ),
    }[name]
    try:
        return _c_function(function, signature)
    except Exception as error:  # Numba's own errors have no common base.
        raise TypeError(
            f"Numba cannot compile {formulas.owner}.{name}, for the reason shown above. "
            f"It must take {usage}. {_REMEDY}"
        ) from error


def _c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function to be called by address, and cache it if it is built in."""
    # A user's formula may have no file, or rest on globals that a cache would not watch.
    if (function.__module__ or "").startswith("sksignal."):
        with suppress(RuntimeError):  # No folder for the cache is writable.
            return numba.cfunc(signature, cache=True, error_model="numpy")(function)
    return numba.cfunc(signature, error_model="numpy")(function)

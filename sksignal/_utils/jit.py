"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract"}


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile ``function``: cached on disk, and releasing the GIL."""
    if function is None:
        return partial(jit, **options)
    options = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        **options,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return numba.njit(**options)(function)


fast_jit = jit(fastmath=_FAST, _nrt=True)
#: For a loop that allocates nothing: counting references can take most of its time.
lean_jit = jit(fastmath=_FAST, _nrt=False)
inline = jit(inline="always")

# A function that only kernels call needs no entry from Python, and compiles sooner.
_inner = partial(register_jitable, fastmath=_FAST, error_model="numpy")
inner_jit = _inner(_nrt=False)
inner_allocating_jit = _inner(_nrt=True)
#: For a few lines of a loop, where passing the arrays would cost more than the work.
inlined = _inner(_nrt=False, forceinline=True)


def _on_stack(context: Any, size: Any) -> Any:
    """Return a pointer to a constant number of floats on a kernel's stack.

    Unlike an array on the heap, the compiler can keep these in registers.
    """
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = target.get_data_type(numba.float64)
        return cgutils.alloca_once(builder, element, size=size.literal_value)

    return numba.types.CPointer(numba.float64)(size), generate


on_stack: Any = intrinsic(_on_stack)

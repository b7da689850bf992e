"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract"}


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile ``function``: cached on disk, and releasing the GIL."""
    if function is None:
        return partial(jit, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return numba.njit(**options)(function)


fast_jit = jit(fastmath=_FAST, _nrt=True)
#: For a loop that allocates nothing: counting references can take most of its time.
lean_jit = jit(fastmath=_FAST, _nrt=False)
inline = jit(inline="always")

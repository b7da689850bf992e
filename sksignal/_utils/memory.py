"""Refusing work that cannot fit in memory, before it starts."""

import os
from contextlib import suppress
from pathlib import Path


def _capacity() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse ``n_bytes`` if the machine or its container has too little."""
    if n_bytes > 1e8 and n_bytes > 0.8 * (capacity := _capacity()):
        raise TooLargeError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory, and this machine "
            f"has {capacity / 1e9:,.1f} GB. {remedy}"
        )

"""Refusing work that cannot fit in memory, before it starts."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

# Up to this many bytes the limits are not looked up, since that reads several files.
_ALWAYS_FITS = 1e8
#: Work may take this share of the memory. The rest is left for the interpreter, the
#: data and the error of the estimate.
_USABLE_SHARE = 0.8
# The file that holds a control group's limit, by the type of its file system.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}

# A number of bytes, and the words that introduce it in a message.
Limit = tuple[float, str]


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that needs more than the machine, its container or ``ulimit`` allows.

    The message begins with ``what``, the work that needs ``n_bytes``, and ends with
    ``remedy``.
    """
    if n_bytes <= _ALWAYS_FITS:
        return
    machine = (psutil.virtual_memory().total, "this machine has")
    capacity, source = min([machine, *_cgroup_limits(), *_process_limits()])
    if n_bytes > _USABLE_SHARE * capacity:
        raise TooLargeError(
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory, and {source} "
            f"{capacity / 1e9:,.1f} GB. {remedy}"
        )


def _process_limits() -> Iterator[Limit]:
    """Yield what ``ulimit`` leaves of the address space and of the data segment."""
    if sys.platform == "win32":
        return
    import resource

    for kind, usage, flag in [
        (resource.RLIMIT_AS, "vms", "-v"),
        (resource.RLIMIT_DATA, "data", "-d"),
    ]:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            # Not every system reports the size of the data segment.
            used = getattr(psutil.Process().memory_info(), usage, 0)
            yield max(limit - used, 0), f"ulimit {flag} leaves this process"


def _cgroup_limits(root: Path = Path("/")) -> Iterator[Limit]:
    """Yield the limits of this process's control group and of every group above it."""
    try:
        groups = _own_cgroups(root)
        mounts = list(_cgroup_mounts(root))
    except (OSError, ValueError):  # Only Linux has these files.
        return
    for kind, top, folder in mounts:
        group = groups.get(kind, top)
        # A container mounts only the part of the tree below its own group, ``top``.
        inside = (
            group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        )
        for level in [inside, *inside.parents]:
            # A group with no limit has no such file, or one that holds "max".
            with suppress(OSError, ValueError):
                limit = int((folder / level / _LIMIT_FILES[kind]).read_text())
                yield limit, "this container or job is limited to"


def _own_cgroups(root: Path) -> dict[str, PurePosixPath]:
    """Return the group that governs this process's memory, in each cgroup version."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _cgroup_mounts(root: Path) -> Iterator[tuple[str, PurePosixPath, Path]]:
    """Yield the type, topmost group and folder of each tree that can limit memory."""
    for line in (root / "proc/self/mountinfo").read_text(errors="replace").splitlines():
        mount, _, file_system = line.partition(" - ")
        kind, *_, options = file_system.split()
        if kind == "cgroup2" or (kind == "cgroup" and "memory" in options.split(",")):
            top, folder = mount.split()[3:5]
            yield kind, PurePosixPath(top), root / folder.lstrip("/")

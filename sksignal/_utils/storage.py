"""The format version that stamps whatever users may pickle."""

from typing import Any

#: Raise this, and migrate in ``unstamp``, whenever a pickled class changes its
#: name, its module or its attributes.
FORMAT_VERSION = 1
_KEY = "_sksignal_format"


class _Version(int):
    """Checks itself while it loads, before any class of a newer format is looked for."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return check_version, (int(self),)


def check_version(version: int) -> int:
    """Refuse a format that is newer than this release."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This object was stored in format version {version}, and this release of "
            f"sksignal reads up to version {FORMAT_VERSION}. Upgrade sksignal."
        )
    return version


def stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Return ``state`` with the format version first."""
    return {_KEY: _Version(FORMAT_VERSION), **state}


def unstamp(state: dict[str, Any]) -> dict[str, Any]:
    """Return ``state`` as this release keeps it."""
    state = dict(state)
    check_version(state.pop(_KEY))
    return state

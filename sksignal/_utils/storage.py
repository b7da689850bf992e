"""The format version that stamps whatever users may pickle."""

from typing import Any

#: Raise this, and migrate in ``unstamp``, whenever a pickled class changes its
#: name, its module or its attributes.
FORMAT_VERSION = 1
_KEY = "_sksignal_format"


def stamp(state: dict[str, Any]) -> dict[str, Any]:
    """Return ``state`` with the format version."""
    return {_KEY: FORMAT_VERSION, **state}


def unstamp(state: dict[str, Any], name: str) -> dict[str, Any]:
    """Return ``state`` as this release keeps it, or refuse a newer format."""
    state = dict(state)
    version = state.pop(_KEY)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {name} was stored in format version {version}, and this release of "
            f"sksignal reads up to version {FORMAT_VERSION}. Upgrade sksignal."
        )
    return state

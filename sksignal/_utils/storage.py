"""The hook by which an object is pickled in the format that ``_storage`` defines.

Every stored file names ``check_version`` at this address, so it must stay here.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

#: Raise this whenever a record changes in a way that the last release cannot read.
FORMAT_VERSION = 2
_VERSION_KEY = "_sksignal_format"

#: Plain containers with named fields.
Record: TypeAlias = dict[str, Any]


class Layout(NamedTuple):
    """How one kind of object is stored.

    Attributes
    ----------
    write, read : callable
        From the object's attributes to a record, and back.
    upgrade : callable
        From the attributes that format 1 stored to a record.
    """

    write: Callable[[Record], Record]
    read: Callable[[Record], Record]
    upgrade: Callable[[Record], Record]


#: The layouts by name. ``sksignal._storage`` fills this, since it cannot be imported here.
LAYOUTS: dict[str, Layout] = {}


class _Version(int):
    """A format's version, which is checked as it loads, before any newer class is sought."""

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


class Stored:
    """Pickles as a versioned record, in the layout that ``_stored_as`` names."""

    _stored_as: ClassVar[str]

    def __getstate__(self) -> Record:
        record = LAYOUTS[self._stored_as].write(dict(vars(self)))
        return {_VERSION_KEY: _Version(FORMAT_VERSION), **record}

    def __setstate__(self, state: Record) -> None:
        layout, record = LAYOUTS[self._stored_as], dict(state)
        # Format 1 stamped only estimators and streams.
        if check_version(record.pop(_VERSION_KEY, 1)) == 1:
            record = layout.upgrade(record)
        vars(self).update(layout.read(record))

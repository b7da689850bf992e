"""Telling the package's own code from a user's."""

from typing import Any


def is_built_in(definition: Any) -> bool:
    """Tell whether a class, function or method is defined in this package.

    A user's subclass is not, but a method that it inherits is.
    """
    return (getattr(definition, "__module__", None) or "").startswith("sksignal.")

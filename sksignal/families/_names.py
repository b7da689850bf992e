"""The families of one state, by name."""

from typing import Any

from sksignal.families._base import Family, FromFunction
from sksignal.families._built_in import NAMES


def as_family(family: Any) -> Family:
    """Return the family that a name, a log density or None stands for."""
    if isinstance(family, Family):
        return family
    if family is None or (isinstance(family, str) and family in NAMES):
        return NAMES[family or "gaussian_location"]()
    if callable(family) and not isinstance(family, type):
        return FromFunction(family)
    raise ValueError(
        "family must be an instance of Family, a function log_density(y, x), or one of "
        f"{', '.join(map(repr, sorted(NAMES)))}; got {family!r}."
    )

"""What the rest of the package may ask of a family.

Users subclass ``Family``, so its hooks begin with an underscore. Other packages call
the functions here, and never touch the hooks.
"""

from typing import Any, NamedTuple

from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.families._base import Family


class Traits(NamedTuple):
    """The fixed facts about a family of one state.

    Attributes
    ----------
    n_columns : int
        The number of observed columns.
    support, state_support : Support
        The values that an observation and the state can take.
    is_location : bool
        Whether the state is a location, which an observation can stand for.
    is_multimodal : bool
        Whether a filter's likelihood may have jumps or several peaks.
    """

    n_columns: int
    support: Support
    state_support: Support
    is_location: bool
    is_multimodal: bool


def traits(family: Family) -> Traits:
    """Return the fixed facts about ``family``."""
    return Traits(
        family._n_columns,
        family._support,
        family._states,
        family._location,
        family._rugged,
    )


def law_at(family: Any, x: Array) -> Law:
    """Return the law of the observations given the states ``x`` (n, n_states)."""
    return family._law(x)


def typical_state(family: Family, values: Array) -> float:
    """Return about the constant state that fits ``values`` (n, n_columns) best."""
    return family._typical_state(values)

"""What the rest of the package may ask of a model's or a family's parameters.

Users subclass both, so the hooks of ``Estimable`` begin with an underscore. Other
packages call the functions here, and never touch the hooks.
"""

from typing import Any, TypeVar

from sksignal._parameters.free import Domain, Estimable
from sksignal._utils.typing import Array

Owner = TypeVar("Owner", bound=Estimable)


def free_names(owner: Any) -> list[str]:
    """Return the names of the parameters to be estimated, nested ones included."""
    return owner._free_names()


def domain_of(owner: Estimable, name: str) -> Domain | None:
    """Return the values that a parameter can take, where its owner says."""
    return owner._domain(name)


def has_parameters(owner: Estimable) -> bool:
    """Tell whether ``owner`` has parameters that are estimated when left None."""
    return bool(owner._domains)


def starting_values(
    owner: Estimable, values: Array, exog: Array | None = None
) -> dict[str, Any]:
    """Return starts, from the data (n, n_columns), for the parameters left None.

    With the rows' inputs (n, n_inputs), a regression's effects are taken out first. A
    start is a number, an array, or an array in which ``Free`` marks the free entries.
    """
    return owner._starts_with_inputs(values, exog)


def with_values(owner: Owner, **values: Any) -> Owner:
    """Return a copy at other values, which shares what it leaves unchanged."""
    return owner._with(**values)


def check_values(owner: Estimable) -> None:
    """Refuse a parameter, of ``owner`` or of one nested in it, outside its domain."""
    owner._check_values()
    for child in owner._children().values():
        if isinstance(child, Estimable):
            check_values(child)

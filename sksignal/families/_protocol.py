"""What the rest of the package may ask of a family.

Users subclass ``Family``, so its hooks begin with an underscore. Other packages call
the functions here, and never touch the hooks.
"""

from typing import Any, NamedTuple

import numpy as np

from sksignal._utils.angles import unwrapped
from sksignal._utils.typing import Array
from sksignal.distributions import Law
from sksignal.distributions._base import Support
from sksignal.distributions._protocol import Affine
from sksignal.families._base import Family
from sksignal.families._compiled import LAW_METHODS, CompiledFamily
from sksignal.families._kernels import PackedFamily
from sksignal.families._names import as_family
from sksignal.families._vector import LinearObservation, Regression, TLocationScale

_VECTOR_FAMILIES = (LinearObservation, Regression, TLocationScale)
_IN_EVERY_UPDATE = frozenset({"log_density", "score", "curvature"})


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
    is_volatility : bool
        Whether the state is a log variance, which the sign of a return may move.
    is_kinked : bool
        Whether the log density has a kink, at which no Gaussian has its curvature.
    curvature_jumps : bool
        Whether the curvature jumps, as where two halves of a density are joined.
    """

    n_columns: int
    support: Support
    state_support: Support
    is_location: bool
    is_multimodal: bool
    is_volatility: bool
    is_kinked: bool
    curvature_jumps: bool


def traits(family: Family) -> Traits:
    """Return the fixed facts about ``family``."""
    return Traits(
        n_columns=family._n_columns,
        support=family._support,
        state_support=family._state_support,
        is_location=family._is_location,
        is_multimodal=family._is_multimodal,
        is_volatility=family._is_volatility,
        is_kinked=family._is_kinked,
        curvature_jumps=family._curvature_jumps,
    )


def law_at(family: Any, x: Array) -> Law:
    """Return the law of the observations given the states ``x`` (n, n_states)."""
    return family._law(x)


def distribution_at(family: Any, x: Array) -> Any:
    """Return each column's law at ``x`` (n, n_states) in SciPy's form, or None."""
    if isinstance(family, Family):
        return family.scipy_distribution(x)
    return family._distribution(x)


def correlations_at(family: Any, x: Array) -> Array:
    """Return the columns' correlations at ``x``, shape (n or 1, n_columns, n_columns)."""
    if isinstance(family, Family | LinearObservation):
        return family._correlations(x)
    return np.ones((1, 1, 1))


def quantile_level(family: Any) -> float | None:
    """Return the level of the quantile that the state tracks, or None if it is not one."""
    return family._quantile_level() if isinstance(family, Family) else None


def typical_state(family: Family, values: Array) -> float:
    """Return a rough estimate of a constant state, from ``values`` (n, n_columns)."""
    return family._typical_state(values)


def noise_scale_of(family: Family) -> float:
    """Return the rough size of the noise around a state that is a location."""
    return family._noise_scale()


def averaged_derivatives(
    family: Family, y: Array, x: Array, std: Array
) -> tuple[Array, Array]:
    """Return a kinked family's unscaled score and curvature, over ``N(x, std**2)``."""
    return family._averaged_derivatives(y, x, std)


def unwrap_angles(family: Family, values: Array) -> Array:
    """Return the observations (n, 1) of a location, with any angles unwrapped."""
    return unwrapped(values) if family._support.circular else values


def as_any_family(family: Any) -> Any:
    """Return the family, of one state or of several, that ``family`` stands for."""
    if isinstance(family, str) and family == "t_location_scale":
        return TLocationScale()
    parent = next((kind for kind in _VECTOR_FAMILIES if isinstance(family, kind)), None)
    if parent is None:
        return as_family(family)
    if own := [name for name in LAW_METHODS if hasattr(family, name)]:
        raise ValueError(
            f"{type(family).__name__} defines {', '.join(own)}, which a filter cannot "
            f"follow: the law of {parent.__name__} is fixed. Write your law as a Family "
            "of one state, and use it alone or inside Regression."
        )
    return family


def inner_family(family: Any) -> Any:
    """Return the family inside a ``Regression``, and any other family unchanged."""
    return family.family if isinstance(family, Regression) else family


def score_scale(family: Family) -> float:
    """Return the factor by which the score exceeds the slope of the log density."""
    return family._score_scale()


def score_and_curvature(family: Family, y: Any, x: float) -> tuple[float, float]:
    """Return the score and the curvature for one row at one state."""
    return family._derivatives(y, x)


def is_compiled(family: Any, *, with_information: bool = False) -> bool:
    """Tell whether compiled formulas give the family's density and its derivatives.

    They do not for a plain ``Family``, nor for a subclass that overrides one of those.
    """
    if not isinstance(family, CompiledFamily) or family._formulas is None:
        return False
    if with_information and (
        "information" in family._overridden
        or "information" not in family._formulas.functions
    ):
        return False
    return family._overridden.isdisjoint(_IN_EVERY_UPDATE)


def kernel_arguments(
    family: CompiledFamily, values: Array
) -> tuple[PackedFamily, Array]:
    """Return a compiled family and its rows (n, n_columns) as the kernels take them.

    The first holds addresses in this process, so it must not be stored.
    """
    return family._packed(), family._cells(values)


def observation_matrices(family: LinearObservation) -> Affine:
    """Return the checked matrix, offset and covariance of the noise."""
    return family._affine()


def design_matrix(family: Regression, exog: Array | None) -> Array:
    """Return each row's regressors, shape (n, n_states)."""
    return family._design(exog)

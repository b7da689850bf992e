"""Parameters that are left to be estimated."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar

import joblib
import numpy as np
from numpy.typing import ArrayLike

from sksignal._parameters.named import Parameterized
from sksignal._utils.checks import check_array
from sksignal._utils.typing import Array
from sksignal.distributions._base import REAL, Support
from sksignal.distributions._foreign import as_law


@dataclass(frozen=True, eq=False)
class Free:
    """Marks a parameter, or one entry of a matrix, as to be estimated.

    Parameters
    ----------
    start : float or array-like
        Where the search starts, strictly between the bounds. An array frees all its
        entries; a covariance of a built-in model stays positive semidefinite.
    low, high : float, optional
        Bounds, in addition to those that a built-in model knows.
    prior : Law, optional
        For :func:`sksignal.sample_parameters`: a law of the parameter on its own scale,
        cut at the bounds. For an array it has one column, which serves every entry, or
        one for each. :func:`sksignal.estimate` ignores it.

    See Also
    --------
    sksignal.estimate : Estimates the free parameters of a model.
    sksignal.StateSpaceModel : In a model of your own, only ``Free`` marks a parameter.

    Examples
    --------
    >>> from sksignal import Free
    >>> from sksignal.models import LocalLevel
    >>> LocalLevel(sigma_state=Free(10.0, high=50), sigma_obs=100.0)
    LocalLevel(sigma_state=Free(10.0, high=50), sigma_obs=100)
    """

    start: ArrayLike
    low: float | None = None
    high: float | None = None
    prior: Any = None

    def __post_init__(self) -> None:
        start = check_array("The start of Free", self.start)
        too_low = self.low is not None and (start <= self.low).any()
        too_high = self.high is not None and (start >= self.high).any()
        if too_low or too_high:
            raise ValueError(f"{self!r} must start strictly between its bounds.")
        if self.prior is not None:
            as_law(self.prior, "The prior of Free")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Free)
            and (self.low, self.high) == (other.low, other.high)
            and np.array_equal(self.start, other.start)
            and _same_law(self.prior, other.prior)
        )

    def __hash__(self) -> int:
        return hash((self.low, self.high))

    def __repr__(self) -> str:
        others = {"low": self.low, "high": self.high, "prior": self.prior}
        shown = "".join(f", {k}={v!r}" for k, v in others.items() if v is not None)
        return f"Free({self.start!r}{shown})"


def _same_law(a: Any, b: Any) -> bool:
    """Compare two laws by content, so that a cloned ``Free`` equals its original."""
    return a is b or joblib.hash(a) == joblib.hash(b)


class Matrix(Enum):
    """The domains that tie a matrix's entries together."""

    COVARIANCE = "covariance"
    CORRELATION = "correlation"
    #: Each row holds probabilities that sum to one.
    STOCHASTIC = "stochastic"


Domain = Support | Matrix
STATIONARY = Support(-1, 1, open=True)


def holds_free(value: Any) -> bool:
    """Tell whether ``value`` is ``Free`` or has a ``Free`` entry."""
    if isinstance(value, list | tuple):
        return any(map(holds_free, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return any(map(holds_free, value.flat))
    return isinstance(value, Free)


def first_values(value: Any) -> Array:
    """Return a parameter as floats, with each ``Free`` at its start."""

    def unmarked(entry: Any) -> Any:
        if isinstance(entry, Free):
            return entry.start
        return [unmarked(inner) for inner in entry] if holds_free(entry) else entry

    return check_array("A parameter", unmarked(value))


class Estimable(Parameterized):
    """An object whose parameters may be free."""

    #: The parameters that are free when left None, and the values they can take.
    _domains: ClassVar[dict[str, Domain]] = {}

    def _starts(self, values: Array) -> dict[str, Any]:
        """Return starts, taken from the data, for the parameters left None."""
        return {
            f"{prefix}__{name}": start
            for prefix, child in self._children().items()
            if isinstance(child, Estimable)
            for name, start in child._starts(values).items()
        }

    def _starts_with_inputs(self, values: Array, exog: Array | None) -> dict[str, Any]:
        """Return the starts, given the rows' inputs too."""
        return self._starts(values)

    def _domain(self, name: str) -> Domain | None:
        """Return the values that a parameter can take, or None if it declares none."""
        prefix, _, rest = name.partition("__")
        child = self._children().get(prefix) if rest else None
        if isinstance(child, Estimable):
            return child._domain(rest)
        return self._domains.get(name)

    def _free_names(self) -> list[str]:
        """Return the parameters that hold a ``Free``, or have a domain and are None."""
        return [
            name
            for name, value in self.get_params().items()
            if holds_free(value) or (value is None and self._domain(name) is not None)
        ]

    def _check_values(self) -> None:
        """Check all parameters once, so that the laws need not at every row."""
        for name in self._domains:
            self._value(name)

    def _value(self, name: str) -> Array:
        """Return a parameter as floats, checked against its domain."""
        label = f"{type(self).__name__}: {name}"
        value = check_array(label, getattr(self, name))
        domain = self._domains.get(name, REAL)
        if domain is REAL or not isinstance(domain, Support):
            return value
        if domain.excludes(value).any():
            raise ValueError(f"{label} takes {domain}; got {getattr(self, name)!r}.")
        return value

    def _number(self, name: str) -> float:
        """Return a parameter that is one number, checked against its domain."""
        value = getattr(self, name)
        domain = self._domains.get(name, REAL)
        # A search reads parameters at every point, so a valid float skips the full check.
        is_float = type(value) is float and math.isfinite(value)
        if (
            is_float
            and isinstance(domain, Support)
            and domain.low < value < domain.high
        ):
            return value
        array = self._value(name)
        if array.size != 1:
            raise ValueError(
                f"{type(self).__name__}: {name} must be one number; got {value!r}."
            )
        return array.item()

"""The base class of all laws, and that of the laws with independent columns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sksignal._utils.typing import Array

Size = tuple[int, int]


class Support(NamedTuple):
    """The set of values that a variable or a parameter can take.

    Attributes
    ----------
    low, high : float
        The ends of the interval.
    integer : bool
        Whether only whole numbers are allowed.
    open : bool
        Whether both ends are excluded.
    circular : bool
        Whether the values are angles, so that those ``2 pi`` apart are the same.
    """

    low: float = -np.inf
    high: float = np.inf
    integer: bool = False
    open: bool = False
    circular: bool = False

    def excludes(self, values: Array) -> Array:
        """Flag the values that lie outside the support. NaN is not flagged."""
        outside = values <= self.low if self.open else values < self.low
        if self.high < np.inf:
            outside |= values >= self.high if self.open else values > self.high
        if self.integer:
            outside |= values > np.floor(values)
        return outside

    def __str__(self) -> str:
        left = "(" if self.open or np.isinf(self.low) else "["
        right = ")" if self.open or np.isinf(self.high) else "]"
        kind = "whole numbers" if self.integer else "numbers"
        return f"{kind} in {left}{self.low:g}, {self.high:g}{right}"


REAL = Support()
POSITIVE = Support(0, open=True)
NON_NEGATIVE = Support(0)
COUNTS = Support(0, integer=True)
UNIT = Support(0, 1)
CIRCLE = Support(circular=True)

#: How far from one probabilities may sum, which allows for single precision.
PROBABILITY_TOLERANCE = 1e-6


def circular_columns(supports: Sequence[Support]) -> Array:
    """Return the positions of the columns that are angles."""
    return np.flatnonzero([support.circular for support in supports])


class Law(ABC):
    """A distribution over rows of ``dim`` columns, or a batch of ``n`` of them.

    Subclass it to write a law of your own. Only ``sample`` is required. The methods that
    need ``logpdf`` or ``mean`` raise an error if the law does not define it.

    See Also
    --------
    Simulator : Makes a law of a function that draws, with no subclass.
    Independent, Mixture : Build a law from others.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.distributions import Law
    >>> class Sign(Law):
    ...     def sample(self, rng, n):
    ...         return rng.choice([-1.0, 1.0], size=(n, 1))
    >>> Sign().sample(np.random.default_rng(0), 3).shape
    (3, 1)
    """

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw one value for each row.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all randomness.
        n : int
            The number of rows. The law's parameters have either one row or ``n``.

        Returns
        -------
        ndarray of shape (n, dim)
            The draws.
        """

    def logpdf(self, value: ArrayLike) -> Array:
        """Return the log density of each row.

        Parameters
        ----------
        value : array-like of shape (dim,) or (n, dim)
            The point at which to evaluate it. A cell that is NaN is integrated out.

        Returns
        -------
        ndarray of shape (n,)
            The log density, or the log probability for a discrete law.
        """
        raise ValueError(
            f"{type(self).__name__} has no density. XMCFilter works without one."
        )

    @property
    def mean(self) -> Array:
        """The expectation, of shape ``(n, dim)``, or ``(1, dim)`` if rows share it."""
        raise ValueError(
            f"{type(self).__name__} has no known mean. XMCFilter works without one."
        )

    @property
    def _dim(self) -> int | None:
        """The number of columns, where it is known without drawing."""
        return None

    @property
    def _has_density(self) -> bool:
        return type(self).logpdf is not Law.logpdf

    def _supports(self, dim: int) -> list[Support]:
        """Return the values that each of the ``dim`` columns can take."""
        return [REAL] * dim

    def _resultant_length(self) -> Array:
        """Return the mean resultant length of each angle, and 0 in other columns."""
        return np.zeros(self.mean.shape)

    def _per_row(self, n: int) -> Self:
        """Return the law with its 1-D parameters of length ``n`` read as one per row."""
        return self


def as_rows(value: ArrayLike, dim: int) -> Array:
    """Return ``value`` with shape ``(n, dim)``."""
    rows = np.asarray(value, dtype=float)
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if dim == 1 else rows.reshape(1, -1)
    if rows.shape[1] != dim:
        raise ValueError(f"The law has {dim} columns; got a value with {rows.shape}.")
    return rows


class Elementwise(Law):
    """A law with independent columns, whose parameters broadcast to ``(n, dim)``.

    A subclass passes its parameters to this constructor by name. ``_draw``,
    ``_log_density`` and ``_expectation`` receive them as arrays, in that same order.
    """

    #: The values that each parameter can take. One that is not listed takes any.
    _domains: ClassVar[dict[str, Support]] = {}
    _support: Support = REAL

    def __init__(self, **parameters: ArrayLike) -> None:
        # The smallest value of each parameter that has a domain.
        self._least: dict[str, float] = {}
        self._parameters = {
            name: self._checked(name, value) for name, value in parameters.items()
        }

    @abstractmethod
    def _draw(self, rng: np.random.Generator, size: Size, *args: Any) -> Array:
        """Return draws of shape ``size``."""

    @abstractmethod
    def _log_density(self, y: Array, *args: Any) -> Array:
        """Return the log density of each cell inside the support."""

    @abstractmethod
    def _expectation(self, *args: Any) -> Array:
        """Return the mean, in any shape that broadcasts."""

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        draws = self._draw(rng, (n, self._dim), *self._parameters.values())
        return np.asarray(draws, dtype=float)

    def logpdf(self, value: ArrayLike) -> Array:
        y = as_rows(value, self._dim)
        with np.errstate(all="ignore"):
            cells = self._log_density(y, *self._parameters.values())
        if self._support is not REAL and (outside := self._support.excludes(y)).any():
            cells = np.where(outside, -np.inf, cells)
        if (missing := np.isnan(y)).any():
            cells = np.where(missing, 0.0, cells)
        return cells[:, 0] if cells.shape[1] == 1 else cells.sum(axis=1)

    @property
    def mean(self) -> Array:
        mean = self._expectation(*self._parameters.values())
        return np.broadcast_to(mean, np.broadcast_shapes(mean.shape, (1, self._dim)))

    @property
    def _dim(self) -> int:
        dim = -1
        for parameter in self._parameters.values():
            if parameter.ndim and parameter.shape[-1] > dim:
                dim = parameter.shape[-1]
        return 1 if dim < 0 else dim

    def _supports(self, dim: int) -> list[Support]:
        return [self._support] * dim

    def _per_row(self, n: int) -> Self:
        law = copy(self)
        law._parameters = {
            name: value[:, None] if value.shape == (n,) else value
            for name, value in self._parameters.items()
        }
        return law

    def _checked(self, name: str, value: ArrayLike) -> Array:
        """Return a parameter as floats, checked against its domain."""
        array = np.asarray(value, dtype=float)
        if array.ndim > 2:
            raise ValueError(
                f"{type(self).__name__}: {name} must broadcast to (n, dim); got shape "
                f"{array.shape}."
            )
        if (domain := self._domains.get(name)) is None:
            return array
        # Laws are built at every row, and most domains need only the smallest value.
        # ``argmin`` finds it, or a NaN, in a fraction of the time that ``min`` takes.
        least = array.item(array.argmin() if array.ndim else 0)
        self._least[name] = least
        if least > domain.low and domain.high == np.inf and not domain.integer:
            return array
        if (outside := domain.excludes(array)).any():
            raise ValueError(
                f"{type(self).__name__}: {name} takes {domain}; got "
                f"{array[outside].flat[0]:g}."
            )
        return array

    def __repr__(self) -> str:
        shown = (
            f"{name}={p:g}" if p.ndim == 0 else f"{name}=<array {p.shape}>"
            for name, p in self._parameters.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

"""Laws made of other laws."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from sksignal._utils.checks import check_array
from sksignal._utils.typing import Array
from sksignal.distributions._base import (
    CIRCLE,
    PROBABILITY_TOLERANCE,
    REAL,
    Law,
    Support,
    as_rows,
)
from sksignal.distributions._foreign import as_law


def _side_by_side(blocks: list[Array]) -> Array:
    """Join blocks of columns, each with one row or with n."""
    n = max(map(len, blocks))
    return np.hstack([np.broadcast_to(block, (n, block.shape[1])) for block in blocks])


class _Composite(Law):
    """A law that holds other laws."""

    def __init__(self, laws: Sequence[Any]) -> None:
        name = type(self).__name__
        if not len(laws):
            raise ValueError(f"{name} needs at least one law.")
        self._laws = [as_law(law, f"Each part of {name}") for law in laws]

    @property
    def _has_density(self) -> bool:
        return all(law._has_density for law in self._laws)

    def _per_row(self, n: int) -> Self:
        whole = copy(self)
        whole._laws = [law._per_row(n) for law in self._laws]
        return whole


class Independent(_Composite):
    """Independent laws, side by side in columns.

    The density is the product ``p(y) = p_1(y_1) p_2(y_2) ...`` of those of the laws.

    Parameters
    ----------
    *laws : Law
        The laws, in the order of their columns.

    See Also
    --------
    MultivariateNormal : Gaussian columns that are correlated.
    Mixture : One of several laws for the same columns.

    Examples
    --------
    >>> from sksignal.distributions import Independent, Normal, Poisson
    >>> Independent(Normal(1.0, 0.5), Poisson(3.0)).mean
    array([[1., 3.]])
    """

    def __init__(self, *laws: Any) -> None:
        super().__init__(laws)

    @property
    def _dim(self) -> int | None:
        dims = [law._dim or 0 for law in self._laws]
        return sum(dims) if all(dims) else None

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.hstack([law.sample(rng, n) for law in self._laws])

    def logpdf(self, value: ArrayLike) -> Array:
        if not self._has_density:
            return super().logpdf(value)
        # A law that does not state its number of columns is taken to have one.
        ends = np.cumsum([law._dim or 1 for law in self._laws])
        blocks = np.split(as_rows(value, ends[-1]), ends[:-1], axis=1)
        terms = [law.logpdf(y) for law, y in zip(self._laws, blocks, strict=True)]
        return np.sum(np.broadcast_arrays(*terms), axis=0)

    @property
    def mean(self) -> Array:
        return _side_by_side([law.mean for law in self._laws])

    def _resultant_length(self) -> Array:
        return _side_by_side([law._resultant_length() for law in self._laws])

    def _supports(self, dim: int) -> list[Support]:
        if sum(law._dim or 1 for law in self._laws) != dim:
            return super()._supports(dim)
        return [s for law in self._laws for s in law._supports(law._dim or 1)]


class Mixture(_Composite):
    """One of several laws, picked at random for each row.

    The density is ``p(y) = weights[0] p_0(y) + weights[1] p_1(y) + ...``.

    Parameters
    ----------
    weights : array-like of shape (n_laws,) or (n, n_laws)
        The probability of each component. They sum to one.
    laws : sequence of Law
        The components, all with the same number of columns.

    See Also
    --------
    StudentT : Heavy tails from a single law.
    Independent : Several laws, each for its own columns.

    Examples
    --------
    >>> from sksignal.distributions import Mixture, Normal
    >>> Mixture([0.75, 0.25], [Normal(0.0, 1.0), Normal(4.0, 1.0)]).mean
    array([[1.]])
    """

    def __init__(self, weights: ArrayLike, laws: Sequence[Any]) -> None:
        self._weights = np.atleast_2d(check_array("weights", weights))
        super().__init__(laws)
        if (
            self._weights.shape[1] != len(laws)
            or (self._weights < 0).any()
            or np.abs(self._weights.sum(axis=1) - 1).max() > PROBABILITY_TOLERANCE
        ):
            raise ValueError(
                f"weights must be {len(laws)} probabilities that sum to one; got "
                f"{weights!r}."
            )

    @property
    def _dim(self) -> int | None:
        return max(law._dim or 0 for law in self._laws) or None

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        edges = np.cumsum(self._weights, axis=1)[:, :-1]
        picks = (rng.random((n, 1)) >= edges).sum(axis=1)
        draws = [law.sample(rng, n) for law in self._laws]
        if len({draw.shape for draw in draws}) > 1:
            raise ValueError("The laws of a Mixture must have equally many columns.")
        return np.stack(draws)[picks, np.arange(n)]

    def logpdf(self, value: ArrayLike) -> Array:
        terms = np.broadcast_arrays(*(law.logpdf(value) for law in self._laws))
        with np.errstate(divide="ignore"):
            return logsumexp(np.stack(terms, axis=1) + np.log(self._weights), axis=1)

    @property
    def mean(self) -> Array:
        means = np.stack(np.broadcast_arrays(*(law.mean for law in self._laws)), axis=1)
        weights = self._weights[:, :, None]
        mean = (weights * means).sum(axis=1)
        is_angle = [support.circular for support in self._supports(mean.shape[1])]
        if not any(is_angle):
            return mean
        return np.where(is_angle, np.angle(self._mean_unit_vector()), mean)

    def _resultant_length(self) -> Array:
        return np.abs(self._mean_unit_vector())

    def _mean_unit_vector(self) -> Array:
        """Return ``E[exp(i y)]`` for each column that is an angle, and 0 for others."""
        parts = (law._resultant_length() * np.exp(1j * law.mean) for law in self._laws)
        vectors = np.stack(np.broadcast_arrays(*parts), axis=1)
        return (self._weights[:, :, None] * vectors).sum(axis=1)

    def _supports(self, dim: int) -> list[Support]:
        first, *others = (law._supports(dim) for law in self._laws)
        if all(supports == first for supports in others):
            return first
        # A column is an angle if any component says so, since another may be uniform
        # clutter, whose law is not marked as circular.
        columns = zip(first, *others, strict=True)
        return [CIRCLE if CIRCLE in column else REAL for column in columns]

"""The categorical and multinomial laws, and the point mass."""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy

from sksignal._utils.typing import Array
from sksignal.distributions._base import (
    COUNTS,
    PROBABILITY_TOLERANCE,
    Elementwise,
    Law,
    Size,
    Support,
    as_rows,
)


def _as_probabilities(owner: str, probabilities: ArrayLike) -> Array:
    """Return checked probabilities (1 or n, k), each row scaled to sum to one."""
    p = np.atleast_2d(np.asarray(probabilities, dtype=float))
    if p.ndim > 2 or not p.size:
        raise ValueError(
            f"{owner}: probabilities must have shape (k,) or (n, k); got {p.shape}."
        )
    # A probability computed as one minus the others may round to just under zero.
    is_non_negative = p.min(axis=1) > -PROBABILITY_TOLERANCE
    is_valid = is_non_negative & (abs(p.sum(axis=1) - 1) < PROBABILITY_TOLERANCE)
    if not is_valid.all():
        raise ValueError(
            f"{owner}: each row of probabilities must be non-negative and sum to one; got "
            f"{p[is_valid.argmin()]}. Include the category that takes the rest."
        )
    p = np.maximum(p, 0.0)
    return p / p.sum(axis=1, keepdims=True)


class Categorical(Law):
    """One of the labels 0 to k - 1, in a single column.

    The label ``j`` has the probability ``probabilities[j]``.

    Parameters
    ----------
    probabilities : array-like, broadcast to (n, k)
        Each row sums to one. For a Markov chain with the transition matrix ``P``, they
        are ``P[x[:, 0].astype(int)]``.

    See Also
    --------
    Bernoulli : Two labels.
    Multinomial : How many of several draws fall on each label.

    Examples
    --------
    >>> from sksignal.distributions import Categorical
    >>> Categorical([0.5, 0.25, 0.25]).logpdf(2).round(4)
    array([-1.3863])
    """

    def __init__(self, probabilities: ArrayLike) -> None:
        self._probabilities = _as_probabilities("Categorical", probabilities)

    @property
    def _dim(self) -> int:
        return 1

    def _supports(self, dim: int) -> list[Support]:
        return [Support(0, self._probabilities.shape[1] - 1, integer=True)]

    def sample(self, rng: Generator, n: int) -> Array:
        edges = self._probabilities.cumsum(axis=1)
        points = rng.random((n, 1)) * edges[:, -1:]
        return (points >= edges[:, :-1]).sum(axis=1, keepdims=True, dtype=float)

    def logpdf(self, value: ArrayLike) -> Array:
        y = as_rows(value, 1)
        p = self._probabilities
        is_label = y == np.arange(p.shape[1])
        with np.errstate(divide="ignore"):
            return np.where(np.isnan(y[:, 0]), 0.0, np.log((p * is_label).sum(axis=1)))

    @property
    def mean(self) -> Array:
        p = self._probabilities
        return (p @ np.arange(p.shape[1]))[:, None]


class Multinomial(Law):
    """How many of ``count`` independent draws fall in each of k categories.

    It has k columns, which sum to ``count``::

        P(y) = count! prod_j(probabilities[j]**y[j] / y[j]!)

    Missing cells are pooled into one category, which holds the remaining draws.

    Parameters
    ----------
    count : array-like of shape (), (n,) or (n, 1)
        The number of draws, such as the size of a compartment.
    probabilities : array-like, broadcast to (n, k)
        Each row sums to one. For the flows out of a compartment, include a category for
        those who stay.

    See Also
    --------
    Binomial : The first of two categories.
    Categorical : The label of a single draw.

    Examples
    --------
    >>> from sksignal.distributions import Multinomial
    >>> Multinomial(100, [0.9, 0.07, 0.03]).mean.round()
    array([[90.,  7.,  3.]])
    """

    def __init__(self, count: ArrayLike, probabilities: ArrayLike) -> None:
        counts = np.asarray(count, dtype=float)
        if counts.ndim > 2 or counts.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"Multinomial: count must have shape (), (n,) or (n, 1); got {counts.shape}."
            )
        self._count = counts.reshape(-1, 1)
        if (outside := COUNTS.excludes(self._count) | np.isnan(self._count)).any():
            raise ValueError(
                f"Multinomial: count takes {COUNTS}; got {self._count[outside][0]:g}."
            )
        self._probabilities = _as_probabilities("Multinomial", probabilities)

    @property
    def _dim(self) -> int:
        return int(self._probabilities.shape[1])

    def _supports(self, dim: int) -> list[Support]:
        return [COUNTS] * dim

    def sample(self, rng: Generator, n: int) -> Array:
        count = np.broadcast_to(self._count[:, 0].astype(np.int64), n)
        return rng.multinomial(count, self._probabilities).astype(float)

    def logpdf(self, value: ArrayLike) -> Array:
        y = as_rows(value, self._dim)
        p = self._probabilities
        count = self._count[:, 0]
        missing = np.isnan(y)
        y = np.where(missing, 0.0, y)
        rest = count - y.sum(axis=1)
        with np.errstate(all="ignore"):
            seen = (xlogy(y, p) - gammaln(y + 1)).sum(axis=1)
            unseen = xlogy(rest, (p * missing).sum(axis=1)) - gammaln(rest + 1)
            log_mass = gammaln(count + 1) + seen + unseen
        return np.where(COUNTS.excludes(y).any(axis=1) | (rest < 0), -np.inf, log_mass)

    @property
    def mean(self) -> Array:
        return self._count * self._probabilities


class Constant(Elementwise):
    """A value that is known exactly, such as a first state or a state without noise.

    Its ``logpdf`` is that of a point mass: 0 at ``value``, and minus infinity elsewhere.
    The Kalman methods treat it as a Gaussian law with zero variance.

    Parameters
    ----------
    value : array-like, broadcast to (n, dim)
        The value.

    See Also
    --------
    Independent : Puts known columns beside random ones.
    Diffuse : A first state of which nothing is known.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.distributions import Constant
    >>> Constant([762, 1]).sample(np.random.default_rng(0), 1)
    array([[762.,   1.]])
    """

    def __init__(self, value: ArrayLike) -> None:
        super().__init__(value=value)

    def _draw(self, rng: Generator, size: Size, value: Array) -> Array:
        return np.broadcast_to(value, size).copy()

    def _log_density(self, y: Array, value: Array) -> Array:
        return np.where(y == value, 0.0, -np.inf)

    def _expectation(self, value: Array) -> Array:
        return value

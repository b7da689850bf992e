"""The map between an object's free values and the optimiser's point.

The point is unconstrained, and zero at the starting values. A bounded value moves in
proportion to its distance from the bound, so the search is the same in any units.
"""

import math
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import expit, logit

from sksignal._parameters.free import Domain, Estimable, Free, Matrix, holds_free
from sksignal._parameters.polynomials import FreePolynomial, Stationary
from sksignal._parameters.protocol import (
    domain_of,
    free_names,
    starting_values,
    with_values,
)
from sksignal._parameters.stochastic import FreeStochastic
from sksignal._utils.linalg import as_covariance, covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._base import REAL, Support

#: A bounded coordinate this far from zero counts as at its bound. The distance left is
#: exp(-25), or 1e-11, of that at the start, which rounding can still tell from none.
LIMIT = 25.0
#: The step of the delta method, in standard errors: short, since the map is exact.
_DELTA_STEP = 1e-4
#: The step of the Jacobian in ``unfold``, in the logit of a partial autocorrelation,
#: which has no units. Its error only scales the gradient, and leaves the maximum where
#: it is.
_UNFOLDING_STEP = 1e-6

Owner = TypeVar("Owner", bound=Estimable)


def _constrain(u: float, start: float, low: float, high: float) -> float:
    """Return the value between ``low`` and ``high`` that the coordinate ``u`` stands for.

    ::

        no bound      value = start + |start| u           (|start| is 1 for a start of 0)
        low only      value = low + (start - low) exp(u)
        high only     value = high - (high - start) exp(-u)
        both          logit(share) = logit(start's share) + u,  of the way from low to high
    """
    if low == -np.inf and high == np.inf:
        return start + (abs(start) or 1.0) * u
    u = min(max(u, -LIMIT), LIMIT)
    if high == np.inf:
        return low + (start - low) * math.exp(u)
    if low == -np.inf:
        return high - (high - start) * math.exp(-u)
    return low + (high - low) * expit(logit((start - low) / (high - low)) + u)


def _constrain_many(u: Array, start: float, low: float, high: float) -> Array:
    """Return what ``_constrain`` does for an array. On one float, that one is faster."""
    if low == -np.inf and high == np.inf:
        return start + (abs(start) or 1.0) * u
    u = u.clip(-LIMIT, LIMIT)
    if high == np.inf:
        return low + (start - low) * np.exp(u)
    if low == -np.inf:
        return high - (high - start) * np.exp(-u)
    return low + (high - low) * expit(logit((start - low) / (high - low)) + u)


class _FreeEntries:
    """A parameter whose entries are each fixed, or free within bounds of their own.

    Attributes
    ----------
    mask : boolean ndarray, in the shape of the parameter
        The entries that have a coordinate: of a symmetric matrix, only the lower ones.
    bounded : boolean ndarray of shape (n_coordinates,)
    """

    def __init__(self, name: str, value: Any, domain: Domain) -> None:
        entries = _as_entries(value)
        is_free = [isinstance(entry, Free) for entry in entries.flat]
        numbers = [e.start if isinstance(e, Free) else e for e in entries.flat]
        self.mask = np.array(is_free).reshape(entries.shape)
        self.initial = np.array(numbers, dtype=float).reshape(entries.shape)
        self.symmetric = isinstance(domain, Matrix) and entries.ndim == 2
        if self.symmetric:
            # An entry may be marked Free on either side of the diagonal.
            self.initial = as_covariance(
                f"The start of {name}", self.initial, len(entries)
            )
            entries = np.where(self.mask, entries, entries.T)
            self.mask = np.tril(self.mask | self.mask.T)

        bounds = [
            _tightest_bounds(entries[tuple(index)], self._support(domain, index))
            for index in np.argwhere(self.mask)
        ]
        self.low, self.high = np.transpose(bounds).astype(float)
        self.start = self.initial[self.mask]
        if ((self.start <= self.low) | (self.start >= self.high)).any():
            raise ValueError(
                f"{name} must start strictly inside its range; got {value!r}."
            )
        self.bounded = np.isfinite(self.low) | np.isfinite(self.high)
        # Python's own floats are faster, one at a time, than NumPy's.
        self._settings = [a.tolist() for a in (self.start, self.low, self.high)]

    def _support(self, domain: Domain, index: Array) -> Support:
        """Return the values that the model allows the entry at ``index``."""
        if isinstance(domain, Support):
            return domain
        is_variance = not self.symmetric or index[0] == index[1]
        if is_variance:
            return Support(0)
        return Support(-1, 1) if domain is Matrix.CORRELATION else REAL

    def value(self, coordinates: Array) -> Array:
        """Return the whole parameter, with its free entries at ``coordinates``."""
        free = list(map(_constrain, coordinates.tolist(), *self._settings))
        if self.initial.ndim == 0:
            return np.array(free[0])
        result = self.initial.copy()
        result[self.mask] = free
        return np.tril(result) + np.tril(result, -1).T if self.symmetric else result

    def values(self, coordinates: Array) -> Array:
        """Return the parameter at each row of ``coordinates``, along a first axis."""
        if self.symmetric:
            return np.array([self.value(row) for row in coordinates])
        result = np.tile(self.initial.ravel(), (len(coordinates), 1))
        free = list(map(_constrain_many, coordinates.T, *self._settings))
        result[:, self.mask.ravel()] = np.transpose(free)
        return result.reshape(-1, *self.initial.shape)


def _as_entries(value: Any) -> Array:
    """Return an array of objects, each a number or the ``Free`` of a single entry."""
    if not isinstance(value, Free):
        return np.array(value, dtype=object)
    starts = np.asarray(value.start, dtype=float)
    entries = np.empty(starts.shape, dtype=object)
    for index in np.ndindex(starts.shape):
        entries[index] = Free(float(starts[index]), value.low, value.high)
    return entries


def _tightest_bounds(free: Free, support: Support) -> tuple[float, float]:
    low = support.low if free.low is None else max(free.low, support.low)
    high = support.high if free.high is None else min(free.high, support.high)
    return low, high


class _FreeCovariance:
    """A whole covariance or correlation matrix, kept positive definite.

    With the Cholesky factor ``L`` of the start, the matrix is ``(L M) (L M)'``. The
    coordinates fill the lower triangle of ``M``, and are logarithms on its diagonal. For
    a correlation matrix that diagonal stays 1, and the rows of ``L M`` get unit length.
    ``mask`` and ``bounded`` are as for :class:`_FreeEntries`.
    """

    def __init__(self, name: str, start: Array, domain: Matrix) -> None:
        dim = len(start)
        self.root = covariance_root(as_covariance(name, start, dim))
        if not self.root.diagonal().all():
            raise ValueError(f"The start of {name} must be positive definite.")
        self.is_correlation = domain is Matrix.CORRELATION
        self.mask = np.tri(dim, k=-1 if self.is_correlation else 0, dtype=bool)
        self.bounded = np.eye(dim, dtype=bool)[self.mask]

    def value(self, coordinates: Array) -> Array:
        """Return the matrix at ``coordinates``."""
        positive = np.exp(np.clip(coordinates, -LIMIT, LIMIT))
        multiplier = np.eye(len(self.root))
        multiplier[self.mask] = np.where(self.bounded, positive, coordinates)
        factor = self.root @ multiplier
        if self.is_correlation:
            factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return factor @ factor.T


_Transform = _FreeEntries | _FreeCovariance | FreePolynomial | FreeStochastic


def _transform(name: str, value: Any, domain: Domain) -> _Transform:
    """Return the map of one parameter from its coordinates."""
    if domain is Matrix.STOCHASTIC:
        return FreeStochastic(name, value, LIMIT)
    if isinstance(value, Free) and value.low is None and value.high is None:
        start = np.asarray(value.start, dtype=float)
        if isinstance(domain, Matrix) and start.ndim == 2:
            return _FreeCovariance(name, start, domain)
        if isinstance(domain, Stationary) and start.ndim == 1 and len(start) > 1:
            return FreePolynomial(name, start, domain)
    return _FreeEntries(name, value, domain)


def _labels(name: str, mask: Array) -> list[str]:
    if mask.ndim == 0:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.argwhere(mask)]


class ParameterMap(Generic[Owner]):
    """The free parameters of a model, a family or a score-driven recursion.

    Parameters
    ----------
    owner : Estimable
    values : ndarray of shape (n_rows, n_columns)
        The data, which give the starts of the parameters left None.
    exog : ndarray of shape (n_rows, n_inputs), optional
        The inputs of those rows.

    Attributes
    ----------
    labels : list of str
        The name of each coordinate, such as ``transition_cov[1, 0]``.
    bounded : boolean ndarray of shape (n_coordinates,)
        The coordinates that reach a bound at plus or minus ``LIMIT``.
    """

    def __init__(self, owner: Owner, values: Array, exog: Array | None = None) -> None:
        self.owner = owner
        given = owner.get_params()
        names = free_names(owner)
        needs_starts = any(given[name] is None for name in names)
        starts = starting_values(owner, values, exog) if needs_starts else {}

        self.labels: list[str] = []
        self._transforms: dict[str, _Transform] = {}
        self._slices: dict[str, slice] = {}
        bounded: list[bool] = []
        for name in names:
            value = starts[name] if given[name] is None else given[name]
            # A model marks the entries itself where it estimates only some of them.
            if not holds_free(value):
                value = Free(value)
            transform = _transform(name, value, domain_of(owner, name) or REAL)
            first = len(self.labels)
            self.labels += _labels(name, transform.mask)
            self._transforms[name] = transform
            self._slices[name] = slice(first, len(self.labels))
            bounded.extend(transform.bounded)
        self.bounded = np.array(bounded, dtype=bool)
        self._autoregressions = [
            name
            for name, transform in self._transforms.items()
            if isinstance(transform, FreePolynomial) and transform.sign > 0
        ]

    def __len__(self) -> int:
        return len(self.labels)

    def build(self, point: Array, unfolded: bool = False) -> Owner:
        """Return a copy of the owner with the values at ``point``.

        ``unfolded`` says that the point is one that ``unfold`` gave, or is near one.
        """
        values = {}
        for name, transform in self._transforms.items():
            own = point[self._slices[name]]
            is_value = unfolded and name in self._autoregressions
            value = own.copy() if is_value else transform.value(own)
            values[name] = value if value.ndim else float(value)
        return with_values(self.owner, **values)

    def values_at(self, points: Array) -> dict[str, Array]:
        """Return each parameter at all the ``points`` (n, k), along a first axis."""
        values = {}
        for name, transform in self._transforms.items():
            own = points[:, self._slices[name]]
            if isinstance(transform, _FreeEntries):
                values[name] = transform.values(own)
            else:
                values[name] = np.array([transform.value(row) for row in own])
        return values

    def whole_values(self, point: Array) -> dict[str, Array]:
        """Return each free parameter at ``point``, with any fixed entries."""
        return {
            name: transform.value(point[self._slices[name]])
            for name, transform in self._transforms.items()
        }

    def marks(self) -> Iterator[tuple[str, Free | None, slice]]:
        """Yield the label, the ``Free`` and the coordinates of each ``Free`` in the owner.

        A parameter that was left None is yielded too, with None for its ``Free``.
        """
        given = self.owner.get_params()
        for name, own in self._slices.items():
            if given[name] is None or isinstance(given[name], Free):
                yield name, given[name], own
                continue
            entries = _as_entries(given[name])
            indices = np.argwhere(self._transforms[name].mask)
            for at, index in enumerate(indices, own.start):
                entry = entries[tuple(index)]
                # An entry of a symmetric matrix may be marked above the diagonal.
                free = entry if isinstance(entry, Free) else entries.T[tuple(index)]
                yield self.labels[at], free, slice(at, at + 1)

    def unfold(self, point: Array) -> tuple[Array, Array]:
        """Put the coefficients of each autoregression in place of its coordinates.

        Returns that vector (k,), and its Jacobian (k, k) in the point. One coordinate
        moves all the coefficients, while one coefficient may move a single entry of a
        matrix, so the model's Jacobian is sparser in the coefficients. Moving averages
        keep their coordinates: their maximum can lie on the boundary, where a step in
        the coefficients is refused.
        """
        unfolded, jacobian = point.copy(), np.eye(len(point))
        for name in self._autoregressions:
            own, value = self._slices[name], self._transforms[name].value
            unfolded[own] = value(point[own])
            moves = _UNFOLDING_STEP * np.eye(own.stop - own.start)
            changes = [value(point[own] + move) - unfolded[own] for move in moves]
            jacobian[own, own] = np.transpose(changes) / _UNFOLDING_STEP
        return unfolded, jacobian

    def free_values(self, point: Array) -> Array:
        """Return the free values at ``point``, in the order of ``labels``."""
        values = np.empty(len(self))
        for name, transform in self._transforms.items():
            own = self._slices[name]
            values[own] = transform.value(point[own])[transform.mask]
        return values

    def on_bound_of_zero(self, point: Array) -> Array:
        """Flag (k,) the free values that have reached a bound of zero.

        Such a value is tiny rather than zero, and still shrinks by a factor of e or more
        for each unit of its coordinate. A value at any other bound has stopped changing.
        """
        at_limit = self.bounded & (np.abs(point) >= LIMIT)
        if not at_limit.any():
            return at_limit
        inside = np.where(at_limit, np.sign(point) * (LIMIT - 1), point)
        values = np.abs(self.free_values(point))
        return at_limit & (2 * values < np.abs(self.free_values(inside)))

    def chain_rule(self, point: Array, slopes: dict[str, Array], step: float) -> Array:
        """Turn derivatives along whole parameters into a gradient at ``point``.

        The map is differenced over ``step``. Its error only scales the gradient.
        """
        gradient = np.empty(len(self))
        for name, transform in self._transforms.items():
            own = self._slices[name]
            centre = transform.value(point[own])
            for i in range(own.start, own.stop):
                moved = point.copy()
                moved[i] += step
                change = transform.value(moved[own]) - centre
                gradient[i] = np.vdot(slopes[name], change) / step
        return gradient

    def standard_errors(self, point: Array, cov: Array) -> Array:
        """Carry a covariance of the point over to the values, by the delta method.

        With the map's Jacobian ``J`` and ``cov = R R'``, the errors are the lengths of
        the rows of ``J R``. They are NaN if ``cov`` is.
        """
        if np.isnan(cov).any():
            return np.full(len(self), np.nan)
        if not cov.any():
            return np.zeros(len(self))
        changes = [
            self.free_values(point + move) - self.free_values(point - move)
            for move in _DELTA_STEP * covariance_root(cov).T
        ]
        return np.linalg.norm(changes, axis=0) / (2 * _DELTA_STEP)

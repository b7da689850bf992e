"""The map between an object's free values and the optimiser's vector.

The vector is zero at the starts. A bounded value moves in proportion to its distance
from the bound, so the search is the same in any units.
"""

from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import expit, logit

from sksignal._parameters.free import Domain, Estimable, Free, Matrix
from sksignal._parameters.protocol import (
    domain_of,
    free_names,
    starting_values,
    with_values,
)
from sksignal._utils.linalg import as_covariance, covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._base import REAL, Support

#: A bounded coordinate is at its bound, for all purposes, this far from zero.
LIMIT = 25.0
Owner = TypeVar("Owner", bound=Estimable)


def _labels(name: str, mask: Array) -> list[str]:
    if mask.ndim == 0:
        return [name]
    return [f"{name}[{', '.join(map(str, at))}]" for at in np.argwhere(mask)]


class _Entries:
    """Entries that are each free within bounds, among others that are fixed."""

    def __init__(self, name: str, value: Any, domain: Domain) -> None:
        if isinstance(value, Free):
            free = np.frompyfunc(lambda start: Free(start, value.low, value.high), 1, 1)
            cells = np.array(free(np.asarray(value.start, float)), dtype=object)
        else:
            cells = np.array(value, dtype=object)
        self.mask = np.array([isinstance(c, Free) for c in cells.flat]).reshape(
            cells.shape
        )
        self.symmetric = isinstance(domain, Matrix) and cells.ndim == 2
        self.fixed = np.array(
            [c.start if isinstance(c, Free) else c for c in cells.flat], dtype=float
        ).reshape(cells.shape)
        if self.symmetric:
            self.fixed = as_covariance(f"The start of {name}", self.fixed, len(cells))
            cells = np.where(self.mask, cells, cells.T)
            self.mask = np.tril(self.mask | self.mask.T)
        self.labels = _labels(name, self.mask)
        self.start = self.fixed[self.mask]
        self.low, self.high = np.array(
            [
                _bounds(cells[tuple(at)], self._support(domain, at))
                for at in np.argwhere(self.mask)
            ]
        ).T
        if ((self.start <= self.low) | (self.start >= self.high)).any():
            raise ValueError(
                f"{name} must start strictly inside its range; got {value!r}."
            )
        self.bounded = np.isfinite(self.low) | np.isfinite(self.high)

    def _support(self, domain: Domain, at: Array) -> Support:
        if isinstance(domain, Support):
            return domain
        if not self.symmetric or at[0] == at[1]:
            return Support(0)
        return Support(-1, 1) if domain is Matrix.CORRELATION else REAL

    def value(self, u: Array) -> Array:
        if not self.fixed.ndim:
            return np.array(_move(u[0], self.start[0], self.low[0], self.high[0]))
        result = self.fixed.copy()
        result[self.mask] = list(map(_move, u, self.start, self.low, self.high))
        return np.tril(result) + np.tril(result, -1).T if self.symmetric else result


def _bounds(free: Free, support: Support) -> tuple[float, float]:
    low = support.low if free.low is None else max(free.low, support.low)
    return low, support.high if free.high is None else min(free.high, support.high)


def _move(u: float, start: float, low: float, high: float) -> float:
    if low == -np.inf and high == np.inf:
        return start + (abs(start) or 1.0) * u
    u = min(max(u, -LIMIT), LIMIT)
    if high == np.inf:
        return low + (start - low) * np.exp(u)
    if low == -np.inf:
        return high - (high - start) * np.exp(-u)
    return low + (high - low) * expit(logit((start - low) / (high - low)) + u)


class _Factored:
    """A whole covariance or correlation matrix, moved through its Cholesky factor."""

    def __init__(self, name: str, start: Array, domain: Matrix) -> None:
        self.root = covariance_root(as_covariance(name, start, len(start)))
        if not self.root.diagonal().all():
            raise ValueError(f"The start of {name} must be positive definite.")
        self.normalised = domain is Matrix.CORRELATION
        self.mask = np.tri(len(start), k=-self.normalised, dtype=bool)
        self.labels = _labels(name, self.mask)
        self.bounded = np.eye(len(start), dtype=bool)[self.mask]

    def value(self, u: Array) -> Array:
        move = np.eye(len(self.root))
        move[self.mask] = np.where(self.bounded, np.exp(np.clip(u, -LIMIT, LIMIT)), u)
        factor = self.root @ move
        if self.normalised:
            factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        return factor @ factor.T


def _block(name: str, value: Any, domain: Domain) -> _Entries | _Factored:
    whole = isinstance(value, Free) and np.ndim(value.start) == 2
    if isinstance(domain, Matrix) and whole and (value.low, value.high) == (None, None):
        return _Factored(name, np.asarray(value.start, dtype=float), domain)
    return _Entries(name, value, domain)


class ParameterMap(Generic[Owner]):
    """The free parameters of ``owner``, with starts from the data ``values``."""

    def __init__(self, owner: Owner, values: Array) -> None:
        self.owner, self.blocks = owner, {}
        params, names = owner.get_params(), free_names(owner)
        starts = (
            starting_values(owner, values)
            if any(params[n] is None for n in names)
            else {}
        )
        for name in names:
            value = Free(starts[name]) if params[name] is None else params[name]
            self.blocks[name] = _block(name, value, domain_of(owner, name) or REAL)
        blocks = self.blocks.values()
        self.labels = [label for block in blocks for label in block.labels]
        self.bounded = np.array([b for block in blocks for b in block.bounded], bool)
        self._ends = np.cumsum([len(block.labels) for block in blocks]).tolist()

    def __len__(self) -> int:
        return len(self.labels)

    def _values(self, u: Array) -> dict[str, Array]:
        parts = zip(self.blocks.items(), self._ends, strict=True)
        return {
            name: block.value(u[end - len(block.labels) : end])
            for (name, block), end in parts
        }

    def build(self, u: Array) -> Owner:
        """Return a copy of the owner with the values at ``u``."""
        values = {k: v if v.ndim else float(v) for k, v in self._values(u).items()}
        return with_values(self.owner, **values)

    def natural(self, u: Array) -> Array:
        """Return the free values at ``u``, in the order of ``labels``."""
        values = self._values(u).items()
        return np.concatenate([[], *(v[self.blocks[k].mask] for k, v in values)])

    def standard_errors(self, u: Array, cov: Array) -> Array:
        """Carry a covariance of ``u`` over to the values, by the delta method."""
        if not cov.any():
            return np.zeros(len(u))
        root = covariance_root(cov)
        slopes = [
            self.natural(u + 1e-4 * r) - self.natural(u - 1e-4 * r) for r in root.T
        ]
        return np.sqrt(np.sum(np.square(slopes), axis=0)).reshape(len(u)) / 2e-4

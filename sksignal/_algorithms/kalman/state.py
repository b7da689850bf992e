"""The law of the state, at one row and at many."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.regression import Evidence
from sksignal._core.system import Start
from sksignal._utils.typing import Array

#: The relative error that rounding may leave in the lanes of a diffuse start. Slow waves
#: and regressors far from zero are told apart only just above it.
ROUNDING = 1e-11


class Diffuse(NamedTuple):
    """The part ``basis @ delta`` of a state, where ``delta`` began with a flat law.

    Attributes
    ----------
    basis : ndarray of shape (m, k)
    evidence : Evidence
        What has been observed of ``delta``.
    tolerance : float
        The relative error of the basis, which grows with the rows.
    log_volume : float
        What changes of the basis owe the log-likelihood, at the next observation.
    """

    basis: Array
    evidence: Evidence
    tolerance: float = ROUNDING
    log_volume: float = 0.0

    @property
    def is_unobserved(self) -> bool:
        """Whether ``delta`` is still wholly flat."""
        return not (self.evidence.n_constraints[0] or self.evidence.triangle.any())


class State(NamedTuple):
    """``N(mean, cov)`` plus a diffuse part, if any. ``mean`` has a lane for each series."""

    mean: Array
    cov: Array
    diffuse: Diffuse | None = None

    @classmethod
    def initial(cls, start: Start) -> "State":
        """Return the state at the first row, before it is observed."""
        mean = np.array(start.mean, dtype=float)[:, None]
        if not (k := int(start.diffuse.sum())):
            return cls(mean, start.cov)
        basis = np.zeros((len(mean), k))
        basis[np.flatnonzero(start.diffuse), np.arange(k)] = 1.0
        return cls(mean, start.cov, Diffuse(basis, Evidence.none(k)))

    def for_series(self, n_series: int) -> "State":
        """Return one series' state for each of several, in arrays that may be changed."""
        mean, diffuse = self.mean.repeat(n_series, axis=1), self.diffuse
        if diffuse is not None:
            evidence = diffuse.evidence
            if n_series == 1:
                evidence = Evidence(*[array.copy() for array in evidence])
            else:
                evidence = evidence.for_series(n_series)
            diffuse = diffuse._replace(evidence=evidence)
        return State(mean, self.cov.copy(), diffuse)


_NO_MATRICES = np.empty((0, 0, 0))


class Moments(NamedTuple):
    """The law of a vector at each row.

    Its covariance is ``covs + roots @ roots'``, and it is flat along ``flats``. Those two
    cover only the leading rows that are diffuse. A vast root keeps its digits where its
    square would not.

    Attributes
    ----------
    means : ndarray of shape (n, dim, n_series)
    covs : ndarray of shape (n, dim, dim), or (n, dim) for the variances alone
        Empty, with the two others, if no spread was asked for.
    roots, flats : ndarray of shape (n_diffuse_rows, dim, any)
    """

    means: Array
    covs: Array = _NO_MATRICES
    roots: Array = _NO_MATRICES
    flats: Array = _NO_MATRICES

    @classmethod
    def joined(cls, parts: list["Moments"]) -> "Moments":
        """Return the moments of consecutive runs of rows as one."""
        if len(parts) == 1:
            return parts[0]
        means, covs, roots, flats = zip(*parts, strict=True)
        return cls(
            concatenated(means), concatenated(covs), _stack(roots), _stack(flats)
        )


def concatenated(parts: tuple[Array, ...]) -> Array:
    """Concatenate arrays that may be empty, and then of any shape."""
    filled = [part for part in parts if len(part)]
    return np.concatenate(filled) if filled else parts[0]


def _stack(parts: tuple[Array, ...]) -> Array:
    """Concatenate stacks of matrices, giving the narrower ones columns of zeros."""
    filled = [part for part in parts if len(part)]
    if not filled:
        return _NO_MATRICES
    width = max(part.shape[2] for part in filled)
    whole, at = np.zeros((sum(map(len, filled)), filled[0].shape[1], width)), 0
    for part in filled:
        whole[at : at + len(part), :, : part.shape[2]] = part
        at += len(part)
    return whole

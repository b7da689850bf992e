"""The law of the state, at one row and at many."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.regression import Evidence
from sksignal._core.system import Start
from sksignal._utils.typing import Array

#: The relative error that rounding may leave in the basis of a diffuse start. It cannot
#: be much larger, or slow seasonal waves and regressors far from zero would seem
#: collinear.
ROUNDING = 1e-11


class Diffuse(NamedTuple):
    """The part ``basis @ delta`` of a state, where ``delta`` began with a flat law.

    Attributes
    ----------
    basis : ndarray of shape (m, k)
    evidence : Evidence
        The regression that holds what has been observed of ``delta``.
    tolerance : float
        The relative error of the basis, which grows with the rows.
    log_volume : float
        The log determinant of the changes of basis made in a leading gap. It is added
        to the log-likelihood at the next observation.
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
    """The law of the state at one row: ``N(mean, cov)`` plus a diffuse part, if any.

    Attributes
    ----------
    mean : ndarray of shape (m, n_series)
    cov : ndarray of shape (m, m)
    diffuse : Diffuse or None
    """

    mean: Array
    cov: Array
    diffuse: Diffuse | None = None

    @classmethod
    def initial(cls, start: Start) -> "State":
        """Return the state at the first row, before it is observed."""
        mean = np.array(start.mean, dtype=float)[:, None]
        k = int(start.diffuse.sum())
        if k == 0:
            return cls(mean, start.cov)
        basis = np.zeros((len(mean), k))
        basis[np.flatnonzero(start.diffuse), np.arange(k)] = 1.0
        return cls(mean, start.cov, Diffuse(basis, Evidence.none(k)))

    def for_series(self, n_series: int) -> "State":
        """Return a copy of one series' state, repeated for ``n_series`` series."""
        diffuse = self.diffuse
        if diffuse is not None:
            evidence = diffuse.evidence
            if n_series == 1:
                evidence = Evidence(*[array.copy() for array in evidence])
            else:
                evidence = evidence.for_series(n_series)
            diffuse = diffuse._replace(evidence=evidence)
        return State(self.mean.repeat(n_series, axis=1), self.cov.copy(), diffuse)


_NO_MATRICES = np.empty((0, 0, 0))


class Moments(NamedTuple):
    """The law of a vector at each row.

    Its covariance is ``covs + roots @ roots'``, and its law is flat along the columns
    of ``diffuse_basis``. The roots hold the uncertainty of a diffuse start. They are
    kept apart because they can be so large that adding their square would round
    ``covs`` away.

    Attributes
    ----------
    means : ndarray of shape (n, dim, n_series)
    covs : ndarray of shape (n, dim, dim), or (n, dim) for the variances alone
        Empty, as are the next two, if no spread was asked for.
    roots, diffuse_basis : ndarray of shape (n_diffuse_rows, dim, any)
        These cover only the leading rows, at which the state is diffuse.
    """

    means: Array
    covs: Array = _NO_MATRICES
    roots: Array = _NO_MATRICES
    diffuse_basis: Array = _NO_MATRICES

    @classmethod
    def joined(cls, parts: list["Moments"]) -> "Moments":
        """Return the moments of consecutive runs of rows as one."""
        if len(parts) == 1:
            return parts[0]
        means, covs, roots, diffuse_basis = zip(*parts, strict=True)
        return cls(
            concatenated(means),
            concatenated(covs),
            _stack(roots),
            _stack(diffuse_basis),
        )


def concatenated(parts: tuple[Array, ...]) -> Array:
    """Concatenate arrays, skipping the empty ones, whose shapes need not match."""
    filled = [part for part in parts if len(part)]
    return np.concatenate(filled) if filled else parts[0]


def _stack(parts: tuple[Array, ...]) -> Array:
    """Concatenate stacks of matrices, giving the narrower ones columns of zeros."""
    filled = [part for part in parts if len(part)]
    if not filled:
        return _NO_MATRICES
    width = max(part.shape[2] for part in filled)
    stacked = np.zeros((sum(map(len, filled)), filled[0].shape[1], width))
    at = 0
    for part in filled:
        stacked[at : at + len(part), :, : part.shape[2]] = part
        at += len(part)
    return stacked

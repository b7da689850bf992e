"""Least squares from a matrix of moments.

With S the covariance of the covariates y and the responses x together,

    slopes = S_yy^-1 S_yx,    error covariance = S_xx - S_xy slopes.

A pattern of gaps only selects rows and columns of S, so it needs no new simulation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, pinvh

from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._utils.typing import Array

#: Moments are accumulated over this many paths at once, to bound the float64 copies.
CHUNK_PATHS = 10_000
#: A covariate is taken as collinear if the others leave less than this share of its
#: variance unexplained, which is near the rounding of float64 sums.
_COLLINEAR = 1e-13
#: With k covariates and n rows, estimation adds about k / n to the squared error, so
#: more rows than these gain little. Wide regressions get fewer, to bound the n k**2
#: multiplications.
_MAX_POOLED_ROWS = 400_000
_MAX_PRODUCTS = 4e10


@dataclass(frozen=True)
class LeastSquaresFit:
    """A fitted regression, with the covariance of its errors."""

    slopes: Array
    intercept: Array
    cov: Array

    @cached_property
    def std(self) -> Array:
        """The standard deviations of the errors."""
        return np.sqrt(self.cov.diagonal().clip(0))

    @property
    def nbytes(self) -> int:
        """The memory that the fit takes."""
        return self.slopes.nbytes + self.cov.nbytes

    def predict(self, X: Array) -> Array:
        """Return the fitted values for covariates of shape (..., n_cells)."""
        return X @ self.slopes + self.intercept


class Span(NamedTuple):
    """Rows of the paths: those at ``offsets`` from each of the ``times``."""

    times: tuple[int, ...]
    offsets: tuple[int, ...]

    def gather(
        self, paths: PathArrays, of: str, numbers: range
    ) -> Iterator[tuple[Array, Array]]:
        """Yield matrices of covariates and responses, a chunk of paths at a time."""
        for t in self.times:
            rows = t + np.array(self.offsets, dtype=int)
            for start in range(numbers.start, numbers.stop, CHUNK_PATHS):
                chunk = slice(start, min(start + CHUNK_PATHS, numbers.stop))
                responses = paths.responses_at(of, t, chunk).astype(float)
                X = paths.observations[rows, chunk].swapaxes(0, 1)
                yield X.reshape(len(responses), -1).astype(float), responses


class Moments(NamedTuple):
    """The means and covariances of a span's cells, followed by the responses."""

    mean: Array
    cov: Array
    n_rows: int

    @classmethod
    def of(cls, chunks: Iterator[tuple[Array, Array]]) -> "Moments":
        """Accumulate chunks of covariates and responses.

        The sums are taken around the first chunk's mean, to avoid cancellation.
        """
        shift: Any = None
        total = gram = n_rows = 0
        for chunk in map(np.hstack, chunks):
            if shift is None:
                shift = chunk.mean(axis=0)
            chunk -= shift
            total = total + chunk.sum(axis=0)
            gram = gram + chunk.T @ chunk
            n_rows += len(chunk)
        mean = np.divide(total, n_rows)
        return cls(shift + mean, gram / n_rows - np.outer(mean, mean), n_rows)

    @property
    def nbytes(self) -> int:
        """The memory that the moments take."""
        return self.cov.nbytes

    def regress(self, cells: Array, n_responses: int) -> LeastSquaresFit:
        """Regress the responses, which are the last columns, on the columns ``cells``."""
        responses = slice(-n_responses, None)
        cross = self.cov[cells, responses]
        slopes = _solve(self.cov[np.ix_(cells, cells)], cross)
        intercept = self.mean[responses] - self.mean[cells] @ slopes
        cov = self.cov[responses, responses] - cross.T @ slopes
        degrees_of_freedom = max(self.n_rows - len(cells) - 1, 1)
        return LeastSquaresFit(
            slopes, intercept, cov * self.n_rows / degrees_of_freedom
        )

    def loss(self, cells: Array, fit: LeastSquaresFit) -> Array:
        """Return each response's mean squared error here, under a fit to other rows."""
        n_responses = len(fit.intercept)
        # An error is this combination of all the columns, less the intercept.
        weights = np.zeros((len(self.mean), n_responses))
        weights[cells] = -fit.slopes
        weights[-n_responses:] = np.eye(n_responses)
        bias = self.mean @ weights - fit.intercept
        return (weights * (self.cov @ weights)).sum(axis=0) + bias**2


def _solve(gram: Array, cross: Array) -> Array:
    """Solve the normal equations, by a pseudo-inverse if the covariates are collinear."""
    if not len(gram):
        return cross
    try:
        root = cho_factor(gram, check_finite=False)
        if not (root[0].diagonal() ** 2 < _COLLINEAR * gram.diagonal()).any():
            return cho_solve(root, cross, check_finite=False)
    except LinAlgError:
        pass
    return pinvh(gram, rtol=_COLLINEAR) @ cross


def affordable_rows(n_covariates: int) -> float:
    """Return how many rows a regression should pool."""
    return min(_MAX_POOLED_ROWS, _MAX_PRODUCTS / max(n_covariates, 1) ** 2)


def pooled_times(
    paths: PathArrays, back: int, ahead: int, n_rows: float
) -> tuple[int, ...]:
    """Return enough times to give ``n_rows`` rows, from the second half of the paths.

    The rows from ``back`` before each time to ``ahead`` after it lie within the paths.
    """
    last = paths.n_steps - 1 - ahead
    first = min(max(back, paths.n_steps // 2), last)
    count = int(np.clip(n_rows // len(paths.training), 1, last - first + 1))
    return tuple(np.linspace(last, first, count).round().astype(int).tolist())

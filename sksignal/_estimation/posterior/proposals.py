"""Laws close to the posterior, for the proposals of an independence sampler.

A draw from such a law q is accepted with the chance
``min(1, p(new) q(old) / (p(old) q(new)))``. So any q leaves the posterior p exact, q need
not be normalised, and the nearer it is to p, the nearer the draws are to independent.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from sksignal._utils.typing import Array

#: Tails this heavy cover those of most posteriors, in the unbounded coordinates.
_DEGREES = 5
#: The log of a tilt stays between these. The floor keeps the heavy tails wherever the
#: regression is wrong, and the ceiling bounds the cost of drawing by rejection.
_LEAST_TILT, _MOST_TILT = -3.0, 2.0
#: The regression's targets are clipped this far beyond those limits, so that very
#: unlikely and impossible points do not dominate the fit.
_MARGIN = 2.0
#: The regression uses at most this many points, since its cost is their number cubed.
_MOST_POINTS = 500
#: Leave-one-out validation chooses among these ridge penalties. The smallest suits an
#: exact likelihood, and the largest leaves almost no tilt.
_PENALTIES = np.logspace(-3, 3, 13)
#: Candidates are drawn this many at a time, which spreads NumPy's overhead.
_N_CANDIDATES = 200


class Shape(NamedTuple):
    """A rough mean (k,) and covariance (k, k) of the posterior."""

    mean: Array
    cov: Array


class StudentLaw:
    """Student's t law, with the centre and the scale of a shape."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self.root = np.linalg.cholesky(shape.cov)
        self._inverse_root = solve_triangular(
            self.root, np.eye(len(self.root)), lower=True
        )

    def standardised(self, points: Array) -> Array:
        """Return ``points`` (n, k) in the coordinates where the shape is a unit ball."""
        return (points - self.shape.mean) @ self._inverse_root.T

    def log_density(self, points: Array) -> Array:
        """Return the log densities of ``points`` (n, k), up to a constant."""
        distances = (self.standardised(points) ** 2).sum(axis=1)
        return -(_DEGREES + len(self.root)) / 2 * np.log1p(distances / _DEGREES)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Return ``n`` independent points."""
        z = rng.standard_normal((n, len(self.root)))
        z *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES, (n, 1)))
        return self.shape.mean + z @ self.root.T


class TiltedLaw:
    """A t law, bent towards a posterior that is skewed, curved or shaped like a funnel.

    ::

        q(u) = t(u) exp(r(u))

    The tilt r is a ridge regression of ``log p - log t`` on Gaussian kernels, one at each
    point where p was evaluated. A rejected point says as much about p as an accepted one,
    and the regression averages out the noise of an estimated likelihood. Far from all the
    points r is zero, which leaves the t law's tails.

    Parameters
    ----------
    base : StudentLaw
    points, values : ndarray of shapes (n, k) and (n,)
        Where the log posterior density was evaluated, and what it was.
    level : float
        The usual ``log p - log t`` under the posterior, at which the tilt is zero.
    """

    def __init__(
        self, base: StudentLaw, points: Array, values: Array, level: float
    ) -> None:
        from sklearn.linear_model import RidgeCV  # It is slow to import.

        points = points[-_MOST_POINTS:]
        values = values[-_MOST_POINTS:]
        self._base = base
        self._centres = base.standardised(points)
        excess = values - base.log_density(points) - level
        excess = excess.clip(_LEAST_TILT - _MARGIN, _MOST_TILT + _MARGIN)
        regression = RidgeCV(_PENALTIES, fit_intercept=False)
        self._coefficients = regression.fit(self._kernels(points), excess).coef_

    def _kernels(self, points: Array) -> Array:
        # The squared distance between two draws grows as the number of coordinates.
        distances = cdist(self._base.standardised(points), self._centres, "sqeuclidean")
        return np.exp(-distances / (2 * points.shape[1]))

    def _tilt(self, points: Array) -> Array:
        fitted = self._kernels(points) @ self._coefficients
        return fitted.clip(_LEAST_TILT, _MOST_TILT)

    def log_density(self, points: Array) -> Array:
        """Return the log densities of ``points`` (n, k), up to a constant."""
        return self._base.log_density(points) + self._tilt(points)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Return ``n`` independent points, by rejection from the t law."""
        kept: list[Array] = []
        while len(kept) < n:
            candidates = self._base.sample(rng, _N_CANDIDATES)
            chances = np.exp(self._tilt(candidates) - _MOST_TILT)
            kept.extend(candidates[rng.random(_N_CANDIDATES) < chances])
        return np.array(kept[:n])

"""A ridge of the log-likelihood that bends, and coordinates in which it is straight.

Where the data fix the sum of two variances better than its parts, the ridge is a curve in
their logarithms. A straight line soon leaves it and falls steeply, so a quadratic that
spans a few standard errors makes them too small. A move ``d`` along the ridge ends at::

    d + bend (along'd)^2,    with  along'bend = 0

This map has a unit Jacobian at zero, so it leaves the curvature at the top as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import f as f_distribution

from sksignal._utils.typing import Array

#: A bend is kept only if an F test at this level finds it, since a bend that is fitted
#: to noise understates the curvature.
_LEVEL = 0.01


class Ridge(NamedTuple):
    """The vectors ``along`` and ``bend`` of the map, in the optimiser's coordinates."""

    along: Array
    bend: Array

    @classmethod
    def straight(cls, k: int) -> "Ridge":
        """Return the map that changes nothing, in ``k`` coordinates."""
        return cls(np.zeros(k), np.zeros(k))

    @classmethod
    def fit(
        cls,
        moves: Array,
        basis: Array,
        residuals: Callable[[Array], Array],
        degrees_of_freedom: int,
    ) -> "Ridge":
        """Return the ridge under which a quadratic fits the passes at ``moves`` best.

        The columns of ``basis`` are about a standard error long. ``residuals`` maps
        straightened moves to the residuals of the quadratic, which have the given
        ``degrees_of_freedom``.
        """
        k = len(basis)
        if k == 1:
            return cls.straight(k)
        # The ridge is the longest principal axis, once each coordinate is divided by its
        # standard error given the others.
        inverse = np.linalg.inv(basis)
        axes = np.linalg.svd(np.linalg.norm(inverse, axis=0)[:, None] * basis)[2]
        along, across = axes[0] @ inverse, axes[1:] @ basis.T

        def misfit(bend: Array) -> Array:
            return residuals(cls(along, bend @ across).straighten(moves))

        best = least_squares(misfit, np.zeros(k - 1))
        before = (residuals(moves) ** 2).sum()
        after = (best.fun**2).sum()
        n_left = degrees_of_freedom - (k - 1)
        least_gain = (
            f_distribution.isf(_LEVEL, k - 1, n_left) * (k - 1) * after / n_left
        )
        is_bent = before - after > least_gain
        return cls(along, best.x @ across) if is_bent else cls.straight(k)

    def follow(self, moves: Array) -> Array:
        """Return where straight ``moves`` (..., k) end if they follow the ridge."""
        return moves + np.multiply.outer((moves @ self.along) ** 2, self.bend)

    def straighten(self, moves: Array) -> Array:
        """Undo ``follow``."""
        return moves - np.multiply.outer((moves @ self.along) ** 2, self.bend)

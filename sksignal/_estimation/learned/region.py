"""The part of the parameter space in which a likelihood is learned."""

from dataclasses import dataclass

import numpy as np

from sksignal._estimation.bounds import clip_to_bounds
from sksignal._utils.typing import Array

#: A region extends this many standard errors to each side. That covers a posterior's
#: mass, and is narrow enough for a small network to learn.
REACH = 4.0
#: A bounded coordinate is a logarithm or a logit. It reaches no further than this, since
#: the likelihood is flat towards the bound, and its standard error says little there.
BOUNDED_REACH = 2.5
#: One revision scales an axis by a factor between these, since its evidence is local.
_FACTOR_LIMITS = (1 / 3, 2.0)
#: A point on the edge may lie this far outside it after rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Region:
    """The optimiser's points ``centre + axes @ u``, for a *place* u in [-1, 1]^k.

    Attributes
    ----------
    centre : ndarray of shape (k,)
    axes : ndarray of shape (k, k)
        Column i lies along coordinate i, tilted by its correlations with the others.
    """

    centre: Array
    axes: Array

    @property
    def widths(self) -> Array:
        """About how far the region reaches in each coordinate."""
        return np.asarray(np.linalg.norm(self.axes, axis=1))

    def points(self, places: Array) -> Array:
        """Return the points at ``places`` of shape (..., k)."""
        return self.centre + places @ self.axes.T

    def places(self, points: Array) -> Array:
        """Return the places of ``points`` of shape (..., k)."""
        return np.linalg.solve(self.axes, (points - self.centre).T).T

    def contains(self, points: Array) -> Array:
        """Tell whether each of the ``points`` (..., k) lies in the region."""
        return np.asarray((np.abs(self.places(points)) <= 1 + _ROUNDING).all(axis=-1))

    def revised(self, place: Array, information: Array, bounded: Array) -> "Region":
        """Return the region around ``place``, given the ``information`` about places."""
        values, vectors = np.linalg.eigh(information)
        smallest, largest = _FACTOR_LIMITS
        precisions = (values / REACH**2).clip(largest**-2, smallest**-2)
        root = self.axes @ vectors / np.sqrt(precisions)
        widths = np.linalg.norm(root, axis=1)

        # The symmetric root of the correlations is the same in any units and order.
        left, singular, _ = np.linalg.svd(root / widths[:, None])
        widths = np.where(bounded, np.minimum(widths, BOUNDED_REACH), widths)
        axes = widths[:, None] * (left * singular) @ left.T
        return Region(clip_to_bounds(self.points(place), bounded), axes)

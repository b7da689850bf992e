"""What a search for a maximum returns."""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array


class Maximum(NamedTuple):
    """Where a search ended, in the optimiser's coordinates.

    Attributes
    ----------
    point : ndarray of shape (k,)
    value : float
    cov : ndarray of shape (k, k)
        The covariance of the estimate; zero along directions that have none.
    converged : bool
    on_bound, unidentified : boolean ndarray of shape (k,)
    monte_carlo_cov : ndarray of shape (k, k), optional
        The covariance of ``point`` over seeds, for a route that simulates.
    monte_carlo_std : float
        The standard deviation of ``value`` over seeds.
    scales : ndarray of shape (k,), optional
        About the standard error of each coordinate, with the others held fixed.
    """

    point: Array
    value: float
    cov: Array
    converged: bool
    on_bound: Array
    unidentified: Array
    monte_carlo_cov: Array | None = None
    monte_carlo_std: float = 0.0
    scales: Array | None = None

    @classmethod
    def without_search(cls, point: Array, value: float) -> "Maximum":
        """Return a point that is taken as it is, with no covariance."""
        k = len(point)
        no_flags = np.zeros(k, dtype=bool)
        return cls(point, value, np.zeros((k, k)), True, no_flags, no_flags)

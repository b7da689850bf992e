"""Joint laws, read from the simulated rows that fell in each cell.

The counted chain keeps only the marginal law of each column. The dependence between the
columns is taken from the paths again, when it is asked for.
"""

import numpy as np
from scipy.sparse import csr_array

from sksignal._algorithms.xmc.correlations import outer_products
from sksignal._utils.typing import Array


def mixture_covariances(p: Array, visited: Array, values: Array) -> Array:
    """Return the covariances (n, k, k) of ``values`` (..., k) under ``p`` (n, n_cells).

    ``visited`` holds the cell of each row of the values.
    """
    cells = visited.ravel().astype(np.intp)
    values = values.reshape(-1, values.shape[-1]).astype(float)
    counts = np.bincount(cells, minlength=p.shape[1])
    places = cells, np.arange(len(cells))
    average = csr_array((1 / counts[cells], places), (p.shape[1], len(cells)))
    p = p * (counts > 0)
    p /= p.sum(axis=1, keepdims=True)
    squares = [p @ (average @ (values * column[:, None])) for column in values.T]
    return np.stack(squares, axis=1) - outer_products(p @ (average @ values))


class Donors:
    """Simulated rows, sorted by their cell, from which to draw one in a given cell."""

    def __init__(self, visited: Array, n_cells: int) -> None:
        cells = visited.ravel()
        self._order = cells.argsort(kind="stable")
        self._counts = np.bincount(cells, minlength=n_cells)
        self._starts = self._counts.cumsum() - self._counts

    def draw(self, cells: Array, rng: np.random.Generator) -> Array:
        """Return the flat position of a row in each of ``cells``.

        An empty cell borrows from the next, since neighbours have nearby numbers.
        """
        within = (rng.random(len(cells)) * self._counts[cells]).astype(np.intp)
        return self._order.take(self._starts[cells] + within, mode="clip")

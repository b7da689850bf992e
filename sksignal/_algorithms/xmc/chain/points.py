"""From drawn cells to continuous states, whose density is smooth across the cells."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.model import CountedChain, Filtered
from sksignal._algorithms.xmc.chain.moments import BinMoments
from sksignal._algorithms.xmc.chain.passes import smooth
from sksignal._utils.jit import inner_jit, jit
from sksignal._utils.typing import Array

#: Gaussians with their cells' own variance leave ripples of 40% between the centres.
#: With this many times that variance, the ripples are under 2%.
_WIDENING = 3.0
#: Keeps a column without variance from dividing by zero.
_TINY = 1e-300


class SmoothedRow(NamedTuple):
    """The law of one row's cells given the whole series, and the moments of their means.

    Attributes
    ----------
    p : ndarray of shape (n_cells,)
    mean, variance : ndarray of shape (n_states,)
    correlation : ndarray of shape (n_states,)
        That of each state with itself at the next row; zero at the last.
    """

    p: Array
    mean: Array
    variance: Array
    correlation: Array


def smoothed_laws(chain: CountedChain, laws: Filtered, start: int) -> Iterator[Array]:
    """Yield each row's law (n_cells,) given the whole series, from the last row."""
    mass = laws.filtered[-1].astype(float)
    for i in reversed(range(len(laws.filtered))):
        p = mass / mass.sum()
        yield p
        if i:
            mass = _step_back(chain, laws, start, i - 1, p / laws.predicted[i])


def smoothed_rows(
    chain: CountedChain, laws: Filtered, start: int
) -> Iterator[SmoothedRow]:
    """Yield the smoothed law and moments of each row, from the last to the first."""
    centres = chain.targets.mean
    backward = reversed(range(len(laws.filtered)))
    later = None
    for i, p in zip(backward, smoothed_laws(chain, laws, start), strict=True):
        mean = p @ centres
        variance = p @ (centres - mean) ** 2
        correlation = np.zeros_like(mean)
        if later is not None:
            # The step back is linear, so it also takes expectations of the next state.
            ratio = later.p / laws.predicted[i + 1]
            total = _step_back(chain, laws, start, i, ratio).sum()
            expected = [
                _step_back(chain, laws, start, i, ratio * deviations)
                for deviations in (centres - later.mean).T
            ]
            covariance = (np.transpose(expected) * (centres - mean)).sum(axis=0)
            scale = total * np.sqrt(variance * later.variance) + _TINY
            correlation = (covariance / scale).clip(-1, 1)
        later = SmoothedRow(p, mean, variance, correlation)
        yield later


def _step_back(
    chain: CountedChain, laws: Filtered, start: int, i: int, ratio: Array
) -> Array:
    """Return ``filtered[i] * (A @ ratio)``, with A the moves out of row ``i``."""
    out = np.empty_like(laws.filtered[i])
    ratio = ratio.astype(np.float32)
    smooth(chain.transitions, start + i + 1, laws.filtered[i], ratio, out)
    return out.astype(float)


def around_centres(
    cells: Array, noise: Array, moments: BinMoments, row: SmoothedRow
) -> Array:
    """Spread each cell's draws over a Gaussian that overlaps its neighbours.

    With the cell's mean c and variance v, and the row's mean m, the states are

        x = m + a (c + sqrt(3 v) noise - m),

    where a < 1 takes the added variance out again (Liu and West, 2001, "Combined
    parameter and state estimation in simulation-based filtering").
    """
    within = row.p @ moments.variance
    shrinkage = np.sqrt(
        (row.variance + within) / (row.variance + _WIDENING * within + _TINY)
    )
    centre, variance = moments.mean[cells], moments.variance[cells]
    spread = centre + np.sqrt(_WIDENING * variance) * noise
    return np.where(variance > 0, row.mean + shrinkage * (spread - row.mean), centre)


@jit
def within_intervals(
    cells: Array, u: Array, edges: Array, means: Array, p: Array | None
) -> tuple[Array, Array]:
    """Place uniform numbers ``u`` in the cells; return the points and their log density.

    The points have shape (n, 1), and their densities are conditional on the cells. The
    outer two cells have exponential tails. Within the others the density is flat if
    ``p`` is None. If ``p`` holds the cells' probabilities, it slopes so as to meet its
    neighbours.
    """
    x = np.empty((len(cells), 1))
    log_density = np.empty(len(cells))
    for i, cell in enumerate(cells):
        if cell == 0 or cell == len(edges):
            position = -np.log1p(-u[i])
            density = 1 - u[i]
        else:
            left = 1.0
            if p is not None:
                below = p[cell - 1] / abs(_width(cell - 1, edges, means)) + _TINY
                own = p[cell] / _width(cell, edges, means) + _TINY
                above = p[cell + 1] / abs(_width(cell + 1, edges, means)) + _TINY
                left = 2 * (below + own) / (below + 2 * own + above)
            right = 2 - left
            # The inverse distribution function of a line from left to right on (0, 1).
            density = np.sqrt(left**2 + (right**2 - left**2) * u[i])
            position = 2 * u[i] / (left + density + _TINY)
        width = _width(cell, edges, means)
        x[i, 0] = edges[max(cell - 1, 0)] + width * position
        log_density[i] = np.log(density / abs(width))
    return x, log_density


@inner_jit
def _width(cell: int, edges: Array, means: Array) -> float:
    """Return a cell's width, or an outer cell's mean less its edge, with its sign."""
    if cell == 0:
        return means[0] - edges[0]
    if cell == len(edges):
        return means[-1] - edges[-1]
    return edges[cell] - edges[cell - 1]

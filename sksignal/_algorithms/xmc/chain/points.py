"""From drawn cells to continuous states, whose density is smooth across the cells."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.xmc.chain.model import CountedChain, Filtered
from sksignal._algorithms.xmc.chain.moments import BinMoments
from sksignal._algorithms.xmc.chain.passes import smooth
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


def smoothed_rows(
    chain: CountedChain, laws: Filtered, start: int
) -> Iterator[SmoothedRow]:
    """Yield the smoothed law and moments of each row, from the last to the first."""
    centres = chain.targets.mean

    def step_back(i: int, ratio: Array) -> Array:
        out = np.empty_like(laws.filtered[i])
        ratio = ratio.astype(np.float32)
        smooth(chain.transitions, start + i + 1, laws.filtered[i], ratio, out)
        return out.astype(float)

    later = None
    for i in reversed(range(len(laws.filtered))):
        if later is None:
            mass = laws.filtered[i].astype(float)
        else:
            ratio = later.p / laws.predicted[i + 1]
            mass = step_back(i, ratio)
        p = mass / mass.sum()
        mean = p @ centres
        variance = p @ (centres - mean) ** 2
        correlation = np.zeros_like(mean)
        if later is not None:
            # The step back is linear, so it also takes expectations of the next state.
            expected = [step_back(i, ratio * d) for d in (centres - later.mean).T]
            covariance = (np.transpose(expected) * (centres - mean)).sum(axis=0)
            scale = mass.sum() * np.sqrt(variance * later.variance) + _TINY
            correlation = (covariance / scale).clip(-1, 1)
        later = SmoothedRow(p, mean, variance, correlation)
        yield later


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


def within_intervals(
    cells: Array, u: Array, edges: Array, means: Array, p: Array | None = None
) -> tuple[Array, Array]:
    """Place uniform numbers ``u`` in the cells; return the points and their log density.

    The points have shape (n, 1), and their densities are conditional on the cells. The
    outer two cells have exponential tails. Within the others the density is flat or, if
    the cells' probabilities ``p`` are given, slopes so as to meet its neighbours.
    """
    starts = np.append(edges[0], edges)
    # An outer cell's width is its tail's mean, which is negative for the first.
    widths = np.concatenate(
        [[means[0] - edges[0]], np.diff(edges), [means[-1] - edges[-1]]]
    )
    left = right = np.ones(len(cells))
    if p is not None:
        height = p / np.abs(widths) + _TINY
        at_edges = np.pad((height[:-1] + height[1:]) / 2, 1, mode="edge")
        left = 2 * at_edges[cells] / (at_edges[cells] + at_edges[cells + 1])
        right = 2 - left
    # The inverse distribution function of a line from ``left`` to ``right`` on (0, 1).
    density = np.sqrt(left**2 + (right**2 - left**2) * u)
    position = 2 * u / (left + density + _TINY)
    outer = (cells == 0) | (cells == len(edges))
    position[outer] = -np.log1p(-u[outer])
    density[outer] = 1 - u[outer]
    x = starts[cells] + widths[cells] * position
    return x[:, None], np.log(density / np.abs(widths[cells]))

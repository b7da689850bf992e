"""Figures of drawn paths, as returned by a smoother's ``sample``. They need matplotlib.

For a fan of intervals, see :meth:`sksignal.Posterior.plot`.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from sksignal._series.plots import panels, time_axis
from sksignal._utils.checks import check_array
from sksignal._utils.typing import Array

__all__ = ["plot_joint", "plot_marginal", "plot_paths"]


def _of_state(draws: ArrayLike, state: int) -> Array:
    array = check_array("draws", draws)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"draws must have shape (n_draws, n_steps, n_states); got {array.shape}."
        )
    return array if array.ndim == 2 else array[..., state]


def _density(points: Array, n_bins: int) -> tuple[list[Array], Array]:
    """Return the bins' centres and a smoothed histogram of ``points`` (n, d)."""
    low, high = np.quantile(points, [0.001, 0.999], axis=0)
    margin = np.where(high > low, 0.1 * (high - low), 0.5)
    counts, edges = np.histogramdd(
        points,
        n_bins,
        list(zip(low - margin, high + margin, strict=True)),
        density=True,
    )
    # Narrower than the usual rules, which would merge a smoother's modes.
    width = 0.06 * n_bins * len(points) ** (-1 / (4 + points.shape[1]))
    return [(e[1:] + e[:-1]) / 2 for e in edges], gaussian_filter(counts, width)


def plot_paths(
    draws: ArrayLike,
    index: Any = None,
    *,
    state: int = 0,
    n_paths: int = 200,
    ax: Any = None,
) -> Any:
    """Plot some of the paths, and the mean of all.

    Parameters
    ----------
    draws : array-like of shape (n_draws, n_steps, n_states)
    index : pandas Index of length n_steps, optional
        The times.
    state : int, default=0
        Which state.
    n_paths : int, default=200
        How many paths to show.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.plotting import plot_paths
    >>> draws = np.random.default_rng(0).normal(size=(500, 20, 1)).cumsum(axis=1)
    >>> len(plot_paths(draws, n_paths=10).lines)
    11
    """
    paths, (ax,) = _of_state(draws, state), panels(ax, 1)
    times = time_axis(pd.Index(range(paths.shape[1]) if index is None else index), ax)
    lines = ax.plot(
        times,
        paths[:n_paths].T,
        color="C0",
        alpha=min(0.6, 0.03 + 5 / n_paths),
        linewidth=0.8,
    )
    lines[0].set_label("drawn paths")
    ax.plot(times, paths.mean(axis=0), color="black", label="mean")
    ax.set_ylabel("state")
    ax.legend().legend_handles[0].set_alpha(1)
    return ax


def plot_marginal(
    draws: ArrayLike,
    row: int,
    *,
    state: int = 0,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the density of one state at one row.

    Parameters
    ----------
    draws : array-like of shape (n_draws, n_steps, n_states)
    row, state : int
        Their positions.
    label : str, optional
        The curve's entry in a legend.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.plotting import plot_marginal
    >>> plot_marginal(np.random.default_rng(0).normal(size=(500, 9, 1)), 3).get_xlabel()
    'state at row 3'
    """
    ((x,), density), (ax,) = (
        _density(_of_state(draws, state)[:, [row]], 400),
        panels(ax, 1),
    )
    ax.plot(x, density, label=label)
    ax.set(xlabel=f"state at row {row}", ylabel="density")
    if label is not None:
        ax.legend()
    return ax


def plot_joint(
    draws: ArrayLike, rows: tuple[int, int], *, state: int = 0, ax: Any = None
) -> Any:
    """Plot one state's draws at two rows, under the contours of their joint density.

    Parameters
    ----------
    draws : array-like of shape (n_draws, n_steps, n_states)
    rows : (int, int)
        The rows on the horizontal and the vertical axis.
    state : int, default=0
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.plotting import plot_joint
    >>> plot_joint(np.random.default_rng(0).normal(size=(500, 9, 1)), (3, 4)).get_ylabel()
    'state at row 4'
    """
    points, (ax,) = (
        _of_state(draws, state)[:, list(rows)],
        panels(ax, 1, figsize=(4.5, 4)),
    )
    (x, y), density = _density(points, 120)
    ax.plot(*points[:3000].T, ".", color="C0", alpha=0.25, markersize=2)
    ax.contour(
        x,
        y,
        density.T,
        density.max() * np.array([0.05, 0.2, 0.5, 0.8]),
        colors="black",
        linewidths=0.7,
    )
    ax.set(
        xlabel=f"state at row {rows[0]}",
        ylabel=f"state at row {rows[1]}",
        xlim=x[[0, -1]],
        ylim=y[[0, -1]],
    )
    return ax

"""Figures of drawn paths, as returned by a smoother's ``sample``. They need matplotlib.

For a fan of intervals, see :meth:`sksignal.Posterior.plot`.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from sksignal._series.plots import panels, time_axis
from sksignal._utils.checks import check_array, check_int
from sksignal._utils.typing import Array

__all__ = ["plot_joint", "plot_marginal", "plot_paths"]

#: A density is drawn between these quantiles, so that no outlier sets the axes, with a
#: margin of this share of the range. Draws that are all equal get a fixed margin.
_RANGE_QUANTILES = (0.001, 0.999)
_MARGIN_SHARE = 0.1
_CONSTANT_MARGIN = 0.5
#: The bandwidth, as a share of the range, before Scott's factor ``n**(-1 / (4 + d))``.
#: It is narrower than the usual rules, which would merge a smoother's modes.
_BANDWIDTH_SHARE = 0.06
#: Enough bins along each axis for a curve, and for contours, to look smooth.
_CURVE_BINS = 400
_CONTOUR_BINS = 120
#: Contours are drawn at these shares of the highest density.
_CONTOUR_SHARES = np.array([0.05, 0.2, 0.5, 0.8])
#: More points than this would merge into a blot.
_MAX_POINTS = 3000
#: The paths share a total opacity, so that many do not merge into a blot. Each stays
#: visible, and lighter than the mean.
_TOTAL_OPACITY = 5
_MIN_OPACITY = 0.03
_MAX_OPACITY = 0.6


def _of_state(draws: ArrayLike, state: int) -> Array:
    """Return the draws of one state, of shape (n_draws, n_steps)."""
    array = check_array("draws", draws)
    if array.ndim not in (2, 3):
        raise ValueError(
            f"draws must have shape (n_draws, n_steps, n_states); got {array.shape}."
        )
    return array if array.ndim == 2 else array[..., state]


def _density(points: Array, n_bins: int) -> tuple[list[Array], Array]:
    """Return the bins' centres and a smoothed histogram of ``points`` (n, d)."""
    n_points, dim = points.shape
    low, high = np.quantile(points, _RANGE_QUANTILES, axis=0)
    margin = np.where(high > low, _MARGIN_SHARE * (high - low), _CONSTANT_MARGIN)
    limits = list(zip(low - margin, high + margin, strict=True))
    histogram, edges = np.histogramdd(points, n_bins, limits, density=True)
    bandwidth = _BANDWIDTH_SHARE * n_bins * n_points ** (-1 / (4 + dim))
    centres = [(e[1:] + e[:-1]) / 2 for e in edges]
    return centres, gaussian_filter(histogram, bandwidth)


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
        The paths, as from a smoother's ``sample``.
    index : pandas Index of length n_steps, optional
        The times of the rows; by default their positions.
    state : int, default=0
        The position of the state.
    n_paths : int, default=200
        How many paths to show.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The panel that was drawn on.

    See Also
    --------
    sksignal.Posterior.plot : A fan of intervals, where each row has one mode.
    plot_marginal : The density at one row.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.plotting import plot_paths
    >>> draws = np.random.default_rng(0).normal(size=(500, 20, 1)).cumsum(axis=1)
    >>> len(plot_paths(draws, n_paths=10).lines)
    11
    """
    paths = _of_state(draws, state)
    n_paths = check_int("n_paths", n_paths)
    (ax,) = panels(ax, 1)
    times = time_axis(pd.Index(range(paths.shape[1]) if index is None else index), ax)
    opacity = min(_MAX_OPACITY, _MIN_OPACITY + _TOTAL_OPACITY / n_paths)
    lines = ax.plot(times, paths[:n_paths].T, color="C0", alpha=opacity, linewidth=0.8)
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
        The paths, as from a smoother's ``sample``.
    row : int
        The position of the row.
    state : int, default=0
        The position of the state.
    label : str, optional
        The curve's entry in a legend.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The panel that was drawn on.

    See Also
    --------
    plot_joint : How the state at two rows varies together.
    plot_paths : Whole paths.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.plotting import plot_marginal
    >>> plot_marginal(np.random.default_rng(0).normal(size=(500, 9, 1)), 3).get_xlabel()
    'state at row 3'
    """
    points = _of_state(draws, state)[:, [row]]
    (x,), density = _density(points, _CURVE_BINS)
    (ax,) = panels(ax, 1)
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
        The paths, as from a smoother's ``sample``.
    rows : (int, int)
        The rows on the horizontal and the vertical axis.
    state : int, default=0
        The position of the state.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
        The panel that was drawn on.

    See Also
    --------
    plot_marginal : The density at one row.
    plot_paths : Whole paths.

    Examples
    --------
    >>> import numpy as np
    >>> from sksignal.plotting import plot_joint
    >>> plot_joint(np.random.default_rng(0).normal(size=(500, 9, 1)), (3, 4)).get_ylabel()
    'state at row 4'
    """
    points = _of_state(draws, state)[:, list(rows)]
    (ax,) = panels(ax, 1, figsize=(4.5, 4))
    (x, y), density = _density(points, _CONTOUR_BINS)
    ax.plot(*points[:_MAX_POINTS].T, ".", color="C0", alpha=0.25, markersize=2)
    levels = density.max() * _CONTOUR_SHARES
    ax.contour(x, y, density.T, levels, colors="black", linewidths=0.7)
    ax.set(
        xlabel=f"state at row {rows[0]}",
        ylabel=f"state at row {rows[1]}",
        xlim=x[[0, -1]],
        ylim=y[[0, -1]],
    )
    ax.locator_params(axis="x", nbins=5)  # The labels of small units are long.
    return ax

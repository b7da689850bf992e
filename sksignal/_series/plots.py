"""Figures. matplotlib is imported when the first is drawn."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation

from sksignal._utils.angles import TURN
from sksignal._utils.typing import Array


def panels(ax: Any, n: int, n_columns: int = 1, **options: Any) -> Any:
    """Return ``n`` rows of axes in one flat array: the caller's, or a new figure's."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "Plots need matplotlib: pip install matplotlib."
            ) from None
        options = {"sharex": True, "figsize": (8, 1.2 + 2.2 * n), **options}
        ax = plt.subplots(n, n_columns, layout="constrained", **options)[1]
    if len(axes := np.ravel(ax)) != n * n_columns:
        raise ValueError(
            f"ax must hold {n * n_columns} axes, one for each panel; got {len(axes)}."
        )
    return axes


def time_axis(index: pd.Index, ax: Any) -> pd.Index:
    """Label the horizontal axis, and return the times as matplotlib takes them."""
    if index.nlevels > 1:
        raise ValueError("A plot shows one series: infer that series on its own.")
    ax.set_xlabel(index.name or "time")
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def plot_bands(
    mean: pd.DataFrame,
    bands: dict[float, pd.DataFrame],
    ax: Any,
    label: str,
    circular: Array,
) -> Any:
    """Draw each column of ``mean`` inside its bands."""
    axes = panels(ax, mean.shape[1])
    times = time_axis(mean.index, axes[-1])
    for j, (panel, name) in enumerate(zip(axes, mean.columns, strict=True)):
        centre = mean[name].to_numpy()
        shifts = _turns(centre) if j in circular else [0.0]
        colour = None
        for shift in shifts:
            is_first = colour is None
            (line,) = panel.plot(
                times, centre + shift, color=colour, label=label if is_first else None
            )
            colour = line.get_color()
            for rank, level in enumerate(sorted(bands, reverse=True)):
                panel.fill_between(
                    times,
                    bands[level]["lower"][name].to_numpy() + shift,
                    bands[level]["upper"][name].to_numpy() + shift,
                    color=colour,
                    alpha=0.18 + 0.06 * rank,
                    linewidth=0,
                    label=f"{100 * level:g}% interval" if is_first else None,
                )
        if len(shifts) > 1:
            panel.set_ylim(-np.pi, np.pi)
        panel.set_ylabel(str(name))
    axes[0].legend()
    return axes[0] if len(axes) == 1 else axes


def _turns(angles: Array) -> list[Any]:
    """Return the shifts that make an angle leave at one edge and enter at the other.

    Each shift makes the series continuous and puts some part of it on (-pi, pi]. It is
    NaN elsewhere, but for the row on either side of that part.
    """
    turns = np.round((np.unwrap(angles) - angles) / TURN)
    if not turns.any():
        return [0.0]
    shifts = []
    for turn in np.unique(turns):
        is_shown = binary_dilation(turns == turn)
        shifts.append(np.where(is_shown, TURN * (turns - turn), np.nan))
    return shifts

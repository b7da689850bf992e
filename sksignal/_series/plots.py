"""Figures. matplotlib is imported when the first is drawn."""

from typing import Any

import numpy as np
import pandas as pd


def panels(ax: Any, n: int, **options: Any) -> Any:
    """Return ``n`` axes: the caller's, or those of a new figure."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "Plots need matplotlib: pip install matplotlib."
            ) from None
        options = {"sharex": True, "figsize": (8, 1.2 + 2.2 * n), **options}
        return plt.subplots(n, squeeze=False, layout="constrained", **options)[1][:, 0]
    if len(axes := np.ravel(ax)) != n:
        raise ValueError(f"ax must hold {n} axes, one for each panel; got {len(axes)}.")
    return axes


def time_axis(index: pd.Index, ax: Any) -> pd.Index:
    """Label the horizontal axis, and return the times as matplotlib takes them."""
    if index.nlevels > 1:
        raise ValueError("A plot shows one series: infer that series on its own.")
    ax.set_xlabel(index.name or "time")
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def plot_bands(
    mean: pd.DataFrame, bands: dict[float, pd.DataFrame], ax: Any, label: str
) -> Any:
    """Draw each column of ``mean`` inside its bands."""
    axes = panels(ax, mean.shape[1])
    times = time_axis(mean.index, axes[-1])
    for panel, name in zip(axes, mean.columns, strict=True):
        (line,) = panel.plot(times, mean[name].to_numpy(), label=label)
        for rank, level in enumerate(sorted(bands, reverse=True)):
            panel.fill_between(
                times,
                bands[level]["lower"][name].to_numpy(),
                bands[level]["upper"][name].to_numpy(),
                color=line.get_color(),
                alpha=0.18 + 0.06 * rank,
                linewidth=0,
                label=f"{100 * level:g}% interval",
            )
        panel.set_ylabel(str(name))
    axes[0].legend()
    return axes[0] if len(axes) == 1 else axes

"""What all figures share. matplotlib is imported when the first is drawn."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

#: A figure's size, in inches. Up to two panels have their full height. More are flatter, so
#: that half a dozen still fit on a page: each gets the least height, and all share the rest.
_WIDTH = 8.0
_MARGIN = 1.2
_PANEL_HEIGHT = 2.2
_SHARED_HEIGHT = 2.4
_LEAST_HEIGHT = 1.0


def panels(ax: Any, n: int, n_columns: int = 1, **options: Any) -> Any:
    """Return ``n`` rows of axes in one flat array: the caller's, or a new figure's."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise ImportError(
                "Plots need matplotlib: pip install matplotlib."
            ) from None
        height = _MARGIN + min(_PANEL_HEIGHT * n, _SHARED_HEIGHT + _LEAST_HEIGHT * n)
        options = {"sharex": True, "figsize": (_WIDTH, height), **options}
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
    label_axis(ax.xaxis, index.name or "time")
    times = plottable_times(index)
    if isinstance(times, pd.DatetimeIndex) and not ax.xaxis.have_units():
        # Matplotlib's usual labels are whole dates, which run into each other.
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        locator = AutoDateLocator(times.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, times.tz))
    return times


def plottable_times(index: pd.Index) -> pd.Index:
    """Return an index as matplotlib takes it."""
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def label_axis(axis: Any, name: Any) -> None:
    """Label an axis with a name, in which a dollar sign does not begin a formula."""
    axis.set_label_text(str(name))
    # This setting outlives the text, and the caller's own label may be a formula.
    if "$" in str(name):
        axis.label.set_parse_math(False)


def legend(ax: Any, handles: Sequence[Any], names: Iterable[Any]) -> None:
    """Add a legend of plain text: matplotlib would drop a name that begins with ``_``."""
    texts = ax.legend(handles, ["name"] * len(handles)).get_texts()
    for text, name in zip(texts, names, strict=True):
        text.set(text=str(name), parse_math=False)

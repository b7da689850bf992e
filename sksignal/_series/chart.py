"""The figure of a posterior: estimates inside their bands, beside the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation

from sksignal._series.plots import (
    label_axis,
    legend,
    panels,
    plottable_times,
    time_axis,
)
from sksignal._utils.angles import TURN
from sksignal._utils.typing import Array

#: An estimate is on a column's scale if its squared error is at most this many times the
#: column's variance. The ratio is 1 for a constant level, and far more for a log variance
#: or a slope.
_SAME_SCALE = 1.05
#: More columns than this share one panel, so that they do not crowd out the estimates.
_MOST_DATA_PANELS = 3
#: Up to this many rows the data are marked by dots. More would merge.
_MOST_DOTS = 300
#: The room above 1 and below 0 on a probability's panel, which keeps the line in sight.
_MARGIN = 0.05
_DATA_COLOUR = "0.45"
#: The opacity of the widest band, what each narrower one adds, and that of a regime.
_BAND_OPACITY = 0.18
_OPACITY_STEP = 0.12
_REGIME_OPACITY = 0.2


@dataclass(frozen=True)
class Chart:
    """What is drawn of one series. Every frame is in the order of time.

    Attributes
    ----------
    mean : DataFrame
        The estimates, with NaN where they are not identified.
    bands : dict of (DataFrame, DataFrame)
        For each probability, the lower and the upper ends.
    angles : list
        The columns of ``mean`` that are circular.
    data : DataFrame
        The observations, or those that led up to a forecast. It may have no columns.
    panel_of : dict
        For a column of ``data``, the column of ``mean`` on whose panel it is drawn.
    regimes : DataFrame or None
        The probabilities of exclusive labels, of which the likeliest shades the data.
    probabilities : list
        The columns of ``mean`` that are probabilities, which are drawn from 0 to 1.
    signal : Series or None
        The sum of the components, where it estimates the one column of ``data``.
    """

    mean: pd.DataFrame
    bands: dict[float, tuple[pd.DataFrame, pd.DataFrame]]
    angles: list[Any]
    data: pd.DataFrame
    panel_of: dict[Any, Any]
    regimes: pd.DataFrame | None = None
    probabilities: Sequence[Any] = ()
    signal: pd.Series | None = None

    def draw(self, ax: Any, label: str) -> Any:
        """Draw on ``ax``, or on a new figure, and return the estimates' axes.

        Only a new figure has room for panels of the data and of the remainder.
        """
        groups = self._data_panels() if ax is None else []
        has_remainder = ax is None and self.signal is not None
        n_estimates = self.mean.shape[1]
        axes = panels(ax, len(groups) + n_estimates + has_remainder)
        estimate_axes = axes[len(groups) : len(groups) + n_estimates]
        times = time_axis(self.mean.index, axes[-1])

        for panel, columns in zip(axes, groups, strict=False):
            self._draw_data(panel, columns)
            label_axis(panel.yaxis, columns[0] if len(columns) == 1 else "observed")
            if self.regimes is not None:
                _shade(panel, times, self.regimes, has_legend=panel is axes[0])
        for panel, name in zip(estimate_axes, self.mean.columns, strict=True):
            self._draw_estimate(panel, times, name, label)
            if followed := [c for c, by in self.panel_of.items() if by == name]:
                self._draw_data(panel, followed)
            label_axis(panel.yaxis, name)
        if self.regimes is None or not groups:
            estimate_axes[0].legend()
        if has_remainder:
            self._draw_signal(axes[0], axes[-1], times)
        return estimate_axes[0] if n_estimates == 1 else estimate_axes

    def _data_panels(self) -> list[list[Any]]:
        """Return the columns of each panel that shows only data."""
        columns = [
            column for column in self.data.columns if column not in self.panel_of
        ]
        if len(columns) > _MOST_DATA_PANELS:
            return [columns]
        return [[column] for column in columns]

    def _draw_data(self, panel: Any, columns: list[Any]) -> None:
        values = self.data[columns].to_numpy()
        is_sparse = len(values) <= _MOST_DOTS or np.isnan(values).mean() > 0.5
        style = ".-" if is_sparse else "-"
        lines = panel.plot(
            plottable_times(self.data.index),
            values,
            "." if self.angles else style,  # A line would cross the panel at pi.
            color=_DATA_COLOUR,
            linewidth=0.5,
            markersize=4,
            zorder=0.5,
        )
        lines[0].set_label("observed")

    def _draw_estimate(self, panel: Any, times: Any, name: Any, label: str) -> None:
        centre = self.mean[name].to_numpy()
        shifts = _turns(centre) if name in self.angles else [0.0]
        colour = None
        for shift in shifts:
            is_first = colour is None
            (line,) = panel.plot(
                times,
                centre + shift,
                color=colour,
                marker="o" if len(centre) == 1 else None,
                label=label if is_first else None,
            )
            colour = line.get_color()
            for rank, level in enumerate(sorted(self.bands, reverse=True)):
                lower, upper = self.bands[level]
                if name in lower:
                    panel.fill_between(
                        times,
                        lower[name].to_numpy() + shift,
                        upper[name].to_numpy() + shift,
                        color=colour,
                        alpha=min(_BAND_OPACITY + _OPACITY_STEP * rank, 1),
                        linewidth=0,
                        label=f"{100 * level:g}% interval" if is_first else None,
                    )
        if len(shifts) > 1:
            panel.set_ylim(-np.pi, np.pi)
        elif name in self.probabilities:
            panel.set_ylim(-_MARGIN, 1 + _MARGIN)

    def _draw_signal(self, top: Any, bottom: Any, times: Any) -> None:
        """Draw the sum of the components on the ``top`` panel, and the remainder below."""
        assert self.signal is not None
        # It lies under the data, which it would hide where it fits them closely.
        top.plot(
            times,
            self.signal.to_numpy(),
            linewidth=2.5,
            alpha=0.5,
            zorder=0,
            label="sum of the components",
        )
        top.legend()
        remainder = self.data.iloc[:, 0].to_numpy() - self.signal.to_numpy()
        bottom.plot(times, remainder, ".", color=_DATA_COLOUR, markersize=3)
        bottom.axhline(0, color="black", linewidth=0.6)
        bottom.set_ylabel("remainder")


def chart_of(
    of: str,
    *,
    mean: pd.DataFrame,
    std: pd.DataFrame | None,
    intervals: dict[float, pd.DataFrame],
    angles: list[Any],
    data: pd.DataFrame | None,
    columns: Sequence[Any] | None,
) -> Chart:
    """Decide what goes on which panel, for the states, observations or components."""
    chosen = _chosen(mean.columns, columns)
    data = pd.DataFrame() if data is None else data.dropna(axis=1, how="all")

    # A probability says all that is known of a label, so it needs no band.
    indicators = [] if std is None else _indicators(mean, std)
    bands = {}
    for level, interval in intervals.items():
        mean = mean.mask(np.isinf(interval["lower"]))
        lower, upper = (
            interval[end].drop(columns=indicators) for end in ("lower", "upper")
        )
        bands[level] = lower, upper
    chart = Chart(
        mean[chosen], bands, angles, data, panel_of={}, probabilities=indicators
    )

    if of == "observations":
        shown = [name for name in chosen if name in data]
        return replace(chart, data=data[shown], panel_of={name: name for name in shown})
    if not data.index.equals(mean.index):  # The data are the rows before a forecast.
        return chart
    if of == "components":
        signal = mean.sum(axis=1, skipna=False)
        is_sum = data.shape[1] == 1 and _closest_estimates(data, signal.to_frame())
        return replace(chart, signal=signal if is_sum else None)
    if indicators:
        return replace(chart, regimes=_regimes(mean[indicators]))
    return replace(chart, panel_of=_closest_estimates(data, mean[chosen]))


def _chosen(names: pd.Index, columns: Sequence[Any] | None) -> list[Any]:
    """Return the argument ``columns`` as a list, which by default holds all the ``names``."""
    if columns is None:
        return list(names)
    chosen = [columns] if isinstance(columns, str) else list(columns)
    if not chosen or not set(chosen) <= set(names):
        raise ValueError(f"columns must be among {list(names)}; got {columns!r}.")
    return chosen


def _closest_estimates(data: pd.DataFrame, mean: pd.DataFrame) -> dict[Any, Any]:
    """Return the estimate that follows each column best, if any is on its scale."""
    closest = {}
    for column, y in zip(data.columns, data.to_numpy().T, strict=True):
        errors = pd.DataFrame((mean.to_numpy() - y[:, None]) ** 2).mean()
        if errors.min() <= _SAME_SCALE * pd.Series(y).var():
            closest[column] = mean.columns[errors.argmin()]
    return closest


def _indicators(mean: pd.DataFrame, std: pd.DataFrame) -> list[Any]:
    """Return the states that are only ever 0 or 1.

    Those are the ones whose variance is ``p (1 - p)``, where ``p`` is their mean.
    """
    p, variance = mean.to_numpy(), std.to_numpy() ** 2
    is_indicator = np.isclose(variance, p * (1 - p), rtol=1e-4, atol=1e-12).all(axis=0)
    return list(mean.columns[is_indicator & (variance > 0).any(axis=0)])


def _regimes(probabilities: pd.DataFrame) -> pd.DataFrame:
    """Return the probabilities of the first finite state's labels.

    Those are the leading columns that sum to 1. A lone indicator is paired with its opposite.
    """
    is_complete = np.isclose(probabilities.to_numpy().cumsum(axis=1), 1).all(axis=0)
    if is_complete.any():
        return probabilities.iloc[:, : is_complete.argmax() + 1]
    name = probabilities.columns[0]
    return pd.DataFrame(
        {f"not {name}": 1 - probabilities[name], name: probabilities[name]}
    )


def _shade(panel: Any, times: Any, regimes: pd.DataFrame, has_legend: bool) -> None:
    """Shade each row in the colour of its likeliest regime, up to the next row."""
    likeliest = regimes.to_numpy().argmax(axis=1)
    shades = [
        panel.fill_between(
            times,
            0,
            likeliest == k,
            step="post",
            transform=panel.get_xaxis_transform(),
            color=f"C{k}",
            alpha=_REGIME_OPACITY,
            linewidth=0,
        )
        for k in range(regimes.shape[1])
    ]
    if has_legend:
        legend(panel, shades, regimes.columns)


def _turns(angles: Array) -> list[Any]:
    """Return the shifts that make an angle leave at one edge and enter at the other.

    Each shift makes the series continuous and puts some part of it on (-pi, pi]. It is
    NaN elsewhere, but for the row on either side of that part.
    """
    angles = np.nan_to_num(angles)
    turns = np.round((np.unwrap(angles) - angles) / TURN)
    if not turns.any():
        return [0.0]
    shifts = []
    for turn in np.unique(turns):
        is_shown = binary_dilation(turns == turn)
        shifts.append(np.where(is_shown, TURN * (turns - turn), np.nan))
    return shifts

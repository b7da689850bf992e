"""One or many series, read from the caller's table, and results laid out like it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sksignal._calendar.calendar import Calendar, choose_peers
from sksignal._calendar.clock import Clock
from sksignal._calendar.times import as_times
from sksignal._core.inputs import read_exog
from sksignal._core.paths import Paths
from sksignal._series.cells import as_floats, as_table
from sksignal._series.columns import Schema
from sksignal._series.index import check_date_column, check_panel_levels, sort_times
from sksignal._utils.angles import looks_like_degrees
from sksignal._utils.errors import warn
from sksignal._utils.typing import Array
from sksignal.distributions._base import REAL, Support


@dataclass(slots=True)
class Series:
    """One series, in the order of time.

    Attributes
    ----------
    values : ndarray of shape (n_steps, n_observations)
    exog : ndarray of shape (n_steps, n_inputs) or None
    calendar : Calendar or None
        None if the rows have no times.
    key : hashable
        The series' label in a panel, and None for a lone series.
    positions : ndarray of shape (n_steps,) or None
        Where each row is in the caller's table. None if the order is the same.
    """

    values: Array
    exog: Array | None = None
    calendar: Calendar | None = None
    key: Hashable = None
    positions: Array | None = None

    @property
    def times(self) -> pd.Index | None:
        """The time of each row, if the rows have any."""
        return None if self.calendar is None else self.calendar.times

    def label(self, i: int) -> str:
        """Name the ``i``-th row for a message."""
        row = f"row {i if self.times is None else self.times[i]}"
        return row if self.key is None else f"{row} of series {self.key!r}"


@dataclass
class Panel:
    """The series in a table.

    Attributes
    ----------
    series : list of Series
    labels : tuple or None
        The table's column labels.
    observed : list
        The label, or else the position, of each observed column.
    given_index : pandas Index or None
        The caller's index.
    stacked : bool
        Whether the table had three dimensions.
    numbered : bool
        Whether it was a frame with the default column labels.
    """

    series: list[Series]
    labels: tuple[Hashable, ...] | None = None
    observed: Sequence[Hashable] = ()
    given_index: pd.Index | None = None
    stacked: bool = False
    numbered: bool = False

    @cached_property
    def index(self) -> pd.Index:
        """The index that results are labelled with."""
        first = self.series[0]
        if self.given_index is not None:
            return self.given_index
        times = pd.RangeIndex(len(first.values)) if first.times is None else first.times
        if not self.stacked:
            return times
        keys = range(len(self.series))
        return pd.MultiIndex.from_product([keys, times], names=["series", "time"])

    @property
    def observed_names(self) -> list[Hashable]:
        """The labels of the observed columns, with ``y0`` for position 0 and so on."""
        if self.labels is not None:
            return list(self.observed)
        return [f"y{name}" if isinstance(name, int) else name for name in self.observed]

    def gather(self, parts: Sequence[Array]) -> Array:
        """Put one array per series into the caller's order of rows."""
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if self.series[0].positions is None:
            return whole
        positions = np.concatenate([np.asarray(s.positions) for s in self.series])
        if (positions[1:] > positions[:-1]).all():
            return whole
        result = np.empty_like(whole)
        result[positions] = whole
        return result

    def check_observed(self) -> None:
        """Refuse a column from which nothing can be estimated."""
        seen = np.any([(~np.isnan(s.values)).any(axis=0) for s in self.series], axis=0)
        if not seen.all():
            raise ValueError(
                f"Column {self.observed[seen.argmin()]!r} is missing in every row, so "
                "nothing can be estimated from it. Drop it, or give all parameters values."
            )

    def check_support(self, supports: Sequence[Support]) -> None:
        """Refuse values that the model cannot produce."""
        for j, support in enumerate(supports):
            if support == REAL:
                continue
            for series in self.series:
                if (outside := support.excludes(series.values[:, j])).any():
                    i = int(outside.argmax())
                    raise ValueError(
                        f"Column {self.observed[j]!r} holds {series.values[i, j]:g} at "
                        f"{series.label(i)}, but the model observes {support}. Correct "
                        "it, mark it as NaN, or choose another model."
                    )
            if support.circular and looks_like_degrees(self.series[0].values[:, j]):
                warn(
                    f"Column {self.observed[j]!r} seems to hold degrees, and the model "
                    "observes radians. Convert it with np.radians."
                )


def read_panel(X: Any, schema: Schema) -> Panel:
    """Read a series, a 3-D array, ``Paths`` or a frame indexed by (series, time)."""
    if isinstance(X, Paths):
        return _read_paths(X, schema)
    table, indexed = as_table(X)
    _refuse_empty(table.shape)
    labels, numbered = _column_labels(table, schema, getattr(X, "ndim", 2) == 1)
    table, names = _select_columns(table, labels, schema)
    index = getattr(table, "index", None) if indexed else None
    values = as_floats(table)
    series = _split(values, index, schema.clock)
    n_observed = len(names) - len(schema.inputs)
    if np.isinf(values).any() or np.isnan(values[..., n_observed:]).any():
        _refuse_cells(series, names, n_observed)
    for one in series:
        if schema.inputs:
            one.exog = one.values[:, n_observed:]
            one.values = np.ascontiguousarray(one.values[:, :n_observed])
        if schema.clock.time_unit is not None and one.times is None:
            raise ValueError(
                f"The model has time_unit={schema.clock.time_unit!r}, so X needs a pandas "
                "index of times. Pass one, or leave time_unit unset."
            )
    return Panel(
        series,
        labels,
        observed=names[:n_observed],
        given_index=index,
        stacked=values.ndim == 3,
        numbered=numbered,
    )


def _column_labels(
    table: pd.DataFrame | Array, schema: Schema, is_1d: bool
) -> tuple[tuple[Hashable, ...] | None, bool]:
    """Return the labels to match by, if any, and whether they are 0, 1 and so on."""
    if not isinstance(table, pd.DataFrame):
        return None, False
    labels = tuple(table.columns)
    numbered = labels == tuple(range(len(labels)))
    is_positional = numbered and not set(labels) & set(schema.fitted or ())
    # A lone Series cannot be mistaken for another column, whatever its name.
    is_lone = is_1d and len(schema.observed) == 1 and not schema.inputs
    return (None if is_positional or is_lone else labels), numbered


def _select_columns(
    table: pd.DataFrame | Array, labels: tuple[Hashable, ...] | None, schema: Schema
) -> tuple[pd.DataFrame | Array, list[Any]]:
    """Return the observed columns and then the inputs, with their labels or positions."""
    width = table.shape[-1]
    try:
        columns = schema.select(labels, width)
    except ValueError:
        if not schema.declared:
            as_floats(table)  # A stray column of dates or text has a better message.
        raise
    if columns != list(range(width)):
        if isinstance(table, pd.DataFrame):
            check_date_column(table, schema.clock)
            table = table.iloc[:, columns]
        else:
            table = table[..., columns]
    return table, list(getattr(table, "columns", columns))


def _read_paths(paths: Paths, schema: Schema) -> Panel:
    """Read the observations of simulated paths, which all share their times and inputs."""
    bare = Schema(schema.owner, n_observed=schema.n_observed)
    panel = read_panel(paths.observations, bare)
    times = None if paths.index is None else as_times(pd.Index(paths.index))
    exog = None
    if schema.inputs:
        exog = read_exog(paths.exog, schema.inputs, paths.shape[1], times)
    calendar = None if times is None else schema.clock.calendar(times)
    for series in panel.series:
        series.exog, series.calendar = exog, calendar
    return panel


def _split(values: Array, index: pd.Index | None, clock: Clock) -> list[Series]:
    """Split the cells of a table into its series, and put each in the order of time."""
    if values.ndim == 3:
        return [Series(path, key=i) for i, path in enumerate(values)]
    if index is None:
        return [Series(values)]
    if isinstance(index, pd.MultiIndex) and index.nlevels > 1:
        return _split_panel(values, index, clock)
    times, order = sort_times(index)
    calendar = None if times is None else clock.calendar(times)
    in_order = values if order is None else values[order]
    return [Series(in_order, calendar=calendar, positions=order)]


def _split_panel(values: Array, index: pd.MultiIndex, clock: Clock) -> list[Series]:
    """Split a frame that is indexed by (series, time)."""
    check_panel_levels(index)
    keys, groups = _rows_by_series(index)
    time_codes = index.codes[1]
    patterns = [time_codes.take(rows).tobytes() for rows in groups]
    # Series at the same times share one reading of them, and one calendar.
    readings: dict[bytes, tuple[pd.Index | None, Array | None]] = {}
    all_times = index.get_level_values(1)
    for key, rows, pattern in zip(keys, groups, patterns, strict=True):
        if pattern not in readings:
            try:
                readings[pattern] = sort_times(all_times[rows])
            except ValueError as error:
                raise ValueError(f"Series {key!r}: {error}") from None
    dated = {name: times for name, (times, _) in readings.items() if times is not None}
    peers = choose_peers(list(dated.values()))
    calendars = {name: clock.calendar(times, peers) for name, times in dated.items()}
    series = []
    for key, rows, pattern in zip(keys, groups, patterns, strict=True):
        if (order := readings[pattern][1]) is not None:
            rows = rows[order]
        own = values.take(rows, axis=0)
        series.append(
            Series(own, calendar=calendars.get(pattern), key=key, positions=rows)
        )
    return series


def _rows_by_series(index: pd.MultiIndex) -> tuple[list[Hashable], list[Array]]:
    """Return the keys in the order in which they first appear, and the rows of each."""
    codes = index.codes[0]
    order = codes.argsort(kind="stable")
    by_code = codes.take(order)
    changes = np.flatnonzero(by_code[1:] != by_code[:-1]) + 1
    groups = [order[a:b] for a, b in pairwise([0, *changes.tolist(), len(order)])]
    groups.sort(key=lambda rows: rows[0])
    firsts = index.take([rows[0] for rows in groups])
    return firsts.get_level_values(0).tolist(), groups


def _refuse_empty(shape: tuple[int, ...]) -> None:
    if 0 in shape:
        what = "feature" if shape[-1] == 0 and shape[0] else "sample"
        raise ValueError(
            f"X is empty: it has 0 {what}(s) (shape={shape}) while a minimum of 1 is "
            "required. If it came from a file, check the separator and the header."
        )


def _refuse_cells(series: list[Series], names: list[Any], n_observed: int) -> None:
    """Refuse the first cell that is infinite, or that is a missing input."""
    for one in series:
        bad = np.isinf(one.values)
        bad[:, n_observed:] |= np.isnan(one.values[:, n_observed:])
        if bad.any():
            i, j = np.argwhere(bad)[0]
            remedy = (
                "Replace infinite values by NaN to treat them as missing."
                if j < n_observed
                else "It is an input of the model, and must be finite: fill it."
            )
            raise ValueError(
                f"Column {names[j]!r} holds {one.values[i, j]} at {one.label(i)}. {remedy}"
            )

"""Series on every kind of calendar, and what must hold of them for any estimator."""

import warnings
from copy import copy
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from numpy.testing import assert_allclose

ZONES = [None, "UTC", "America/New_York", "Australia/Lord_Howe"]
FREQUENCIES = ["D", "B", "W-WED", "MS", "ME", "BME", "QS", "YE", "h", "15min", "15th"]
#: Starts just before the clocks change, a leap day and a new year.
STARTS = [
    "2024-03-06",
    "2024-03-09 22:00",
    "2024-11-02 23:00",
    "2023-12-29",
    "2024-02-26",
]
N_FUTURE = 6


class Case(NamedTuple):
    """A grid's times, with the next few, and which of the first have a row."""

    frequency: str
    times: pd.Index
    present: np.ndarray
    convert: object

    @property
    def complete(self):
        n = len(self.present)
        values = np.sin(np.arange(n) * 1.3) + np.arange(n) % 2
        return pd.Series(np.where(self.present, values, np.nan), self.index(slice(n)))

    @property
    def sparse(self):
        values = self.complete.to_numpy()[self.present]
        return pd.Series(values, self.index(np.flatnonzero(self.present)))

    @property
    def future(self):
        return self.times[len(self.present) :]

    def index(self, rows):
        # Through a list, so that no freq is left to tell the grid.
        return self.convert(pd.Index(list(self.times[rows])))


def grid_times(frequency, start, zone, n):
    start = pd.Timestamp(start)
    if frequency not in ("h", "15min"):
        start = start.normalize()
    if frequency == "15th":
        months = pd.date_range(start, periods=n, freq="MS") + pd.Timedelta(days=14)
        return months.tz_localize(zone)
    return pd.date_range(start, periods=n, freq=frequency, tz=zone)


def as_arrow(index):
    return pd.Index(pd.Series(index).convert_dtypes(dtype_backend="pyarrow"))


@st.composite
def cases(draw, shortest=1, longest=24):
    """Draw a calendar whose absent times do not make it look like another."""
    n = draw(st.integers(shortest, longest))
    frequency = draw(st.sampled_from([*FREQUENCIES, "numbers", "M", "Q"]))
    start, convert = draw(st.sampled_from(STARTS)), pd.Index
    if frequency == "numbers":
        times = pd.Index(1990 + np.arange(n + N_FUTURE))
    elif frequency in ("M", "Q"):
        times = pd.period_range(start, periods=n + N_FUTURE, freq=frequency)
    else:
        zone = draw(st.sampled_from(ZONES))
        times = grid_times(frequency, start, zone, n + N_FUTURE)
        kinds = [pd.Index, as_arrow, lambda index: index.as_unit("s")]
        if zone is None and frequency not in ("h", "15min"):
            kinds.append(lambda index: pd.Index(index.date))
        convert = draw(st.sampled_from(kinds))
    present = np.ones(n, dtype=bool)
    # The first three rows show the step, and no two neighbours, as a weekend, are absent.
    for row in draw(st.sets(st.integers(3, n - 2), max_size=3)) if n > 4 else ():
        present[row] = not (present[row - 1] and present[row + 1])
    return Case(frequency, times, present, convert)


def check_absent_rows_are_missing(fitted, case):
    expected = fitted.transform(case.complete.to_numpy())[case.present]
    assert_allclose(fitted.transform(case.sparse), expected, atol=1e-9)


def check_any_split_is_one_pass(estimator, series, cuts, first_call="fit"):
    """Feed four parts to fit, partial_fit, a stream and, after all three, transform."""
    whole = estimator.transform(series)
    first, second, third = sorted(cuts)
    fitted = getattr(copy(estimator), first_call)(series.iloc[:first])
    if second > first:
        fitted.partial_fit(series.iloc[first:second])
    stream = fitted.stream()
    for row in range(second, third):
        found = stream.update(series.iloc[row], series.index[row])
        assert_allclose(found, whole[row], atol=1e-9)
        fitted.partial_fit(series.iloc[[row]])
    if third < len(series):
        assert_allclose(fitted.transform(series.iloc[third:]), whole[third:], atol=1e-9)


def check_forecast_dates(fitted, case):
    """Return whether the forecast had dates at all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The times of X do not say")
        index = fitted.forecast(case.sparse, N_FUTURE).states.mean.index
    if index.name == "steps_ahead":
        return False
    assert list(index) == list(case.future)
    return True

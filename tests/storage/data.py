"""The series behind the stored outputs, from NumPy's frozen legacy generator."""

import numpy as np
import pandas as pd

_generator = np.random.RandomState(0)
NOISE = _generator.normal(size=(200, 8))
SIGNAL = np.sin(np.arange(200) / 4)
LONG = SIGNAL + 0.6 * NOISE[:, 0]
Y = LONG[:30]
SHORT = LONG[:6]
COLUMNS = SIGNAL[:, None] + 0.6 * NOISE
COUNTS = _generator.poisson(np.exp(1 + SIGNAL)).astype(float)
RETURNS = np.exp(SIGNAL[:, None]) * NOISE[:, :2]
GAP = np.where(np.arange(12) == 7, np.nan, Y[:12])

DAYS = pd.date_range("2020-01-01", periods=30, name="day")
UNEVEN = DAYS[0] + pd.to_timedelta(np.cumsum(1 + np.arange(30) % 3), unit="D")


def dated(values=Y, index=DAYS):
    return pd.DataFrame({"y": values[: len(index)]}, index)


def with_inputs():
    return dated().assign(price=NOISE[:30, 1])


def panel(rows):
    series = {"a": dated().iloc[rows], "b": dated(COLUMNS[:, 1]).iloc[rows]}
    return pd.concat(series, names=["unit"])

"""
Filtering as rows arrive
========================

A stream takes one row at a time, and continues where the fitted series ended. Here it
watches a thermometer. Its innovations are the one-step errors divided by their standard
deviations, so a large one marks a reading that the model did not expect.
"""

import matplotlib.pyplot as plt
import pandas as pd

from sksignal import KalmanFilter
from sksignal.models import LocalLevel

hours = pd.date_range("2024-05-01", periods=400, freq="h", name="hour")
model = LocalLevel(0.1, 0.5, initial_mean=20.0, initial_std=1.0)
readings = pd.Series(model.simulate(400, random_state=0).observations.ravel(), hours)
readings.iloc[[310, 365]] += [3.0, -2.5]
history, live = readings[:280], readings[280:]

stream = KalmanFilter(output=["states", "innovations"]).fit(history).stream()
rows = [stream.update(value, time) for time, value in live.items()]
found = pd.DataFrame(rows, live.index, ["level", "score"])
alarms = live[found["score"].abs() > 3.5]

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.plot(live, ".", color="0.6", label="reading")
ax.plot(found["level"], label="level")
ax.plot(alarms, "o", color="C3", label="alarm")
stream.forecast(24).observations.plot(ax=ax, label="forecast")
ax.set_ylabel("temperature (°C)")
ax.legend(ncols=5)

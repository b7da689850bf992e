"""
A decomposition and a forecast
==============================

Carbon dioxide at Mauna Loa, as a trend plus a season, with its gaps left as they are.
"""

import matplotlib.pyplot as plt

from sksignal import KalmanSmoother
from sksignal.datasets import load_co2
from sksignal.models import Seasonal, Structural, Trend

co2 = load_co2()
smoother = KalmanSmoother(Structural(Trend() + Seasonal(12, sigma=0))).fit(co2)
print(smoother.estimation_.summary())
states, future = smoother.infer(co2), smoother.forecast(co2, steps=60)

figure, (level, slope, season) = plt.subplots(
    3, figsize=(9, 7), height_ratios=[2, 1, 1], sharex=True, layout="constrained"
)
level.plot(co2, color="0.6", linewidth=0.8, label="observed")
level.plot(states.mean["level"], label="level")
future.observations.plot(ax=level, label="forecast")
level.set(xlabel="", ylabel="CO$_2$ (ppm)")
band = 12 * states.interval(0.9)
slope.plot(12 * states.mean["slope"])
slope.fill_between(co2.index, band["lower", "slope"], band["upper", "slope"], alpha=0.2)
slope.set_ylabel("slope (ppm a year)")
season.plot(states.mean["seasonal"], linewidth=0.8)
season.set(xlabel="year", ylabel="season (ppm)")

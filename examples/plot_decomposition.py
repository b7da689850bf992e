"""
A decomposition and a forecast
==============================

Carbon dioxide at Mauna Loa rises from year to year, and swings with the growing season
of the northern hemisphere. A structural model writes the series as a trend, a season and
noise, and the Kalman smoother tells them apart. The five missing months need no filling.
"""

# %%
# The model is a sum of parts. Here the season is fixed by ``sigma=0``, and ``fit``
# estimates the standard deviations that are left unset.

import matplotlib.pyplot as plt

from sksignal import KalmanSmoother
from sksignal.datasets import load_co2
from sksignal.models import Seasonal, Structural, Trend

co2 = load_co2()
smoother = KalmanSmoother(Structural(Trend() + Seasonal(12, sigma=0))).fit(co2)
print(smoother.estimation_.summary())

# %%
# One line draws the whole decomposition. The rest only adds the units.

axes = smoother.infer(co2, of="components").plot()
for panel in axes[0].figure.axes:
    panel.set_ylabel(f"{panel.get_ylabel()} (ppm)")

# %%
# The forecast continues the trend and the season for five years. Its interval widens,
# because the level and its slope both keep drifting.

ax = smoother.forecast(co2, steps=60).plot()
ax.set_ylabel("CO2 (ppm)")

# %%
# The slope is a state, but not a component: it reaches the series only through the level.
# It is measured in ppm a month.

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
smoother.infer(co2).plot(ax=ax, columns=["slope"])
ax.set_ylabel("slope (ppm a month)")

# %%
# The season spans about 6 ppm in each year. The rise beneath it has quickened, from some
# 0.08 ppm a month around 1960 to 0.13 around 2000, although the slope at any one time is
# known only to within about 0.03.

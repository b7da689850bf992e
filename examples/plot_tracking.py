"""
The speed and heading of a hurricane
====================================

In September 2004, Hurricane Jeanne turned a full loop in the Atlantic before it struck
Florida. We have only its positions, rounded to a tenth of a degree and unevenly spaced
in time. The unscented smoother recovers its speed and its heading from them.
"""

# %%
# The storm moves along its heading, while the speed and the heading take random walks.
# The sine and the cosine make the model nonlinear. ``WrappedNormal`` declares that the
# heading is an angle, and ``time_unit`` makes ``step.dt`` the hours since the last row.

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import DateFormatter

from sksignal import Free, StateSpaceModel, UnscentedKalmanSmoother
from sksignal.datasets import load_hurricane
from sksignal.distributions import Constant, Independent, Normal, WrappedNormal

KM_PER_DEGREE = 111.2


class Storm(StateSpaceModel):
    """Speed is in km/h, and the heading in radians clockwise from north."""

    state_names = ("longitude", "latitude", "speed", "heading")
    observation_names = ("longitude", "latitude")
    time_unit = "1h"

    def __init__(self, sigma_speed, sigma_heading, sigma_position):
        self.sigma_speed = sigma_speed
        self.sigma_heading = sigma_heading
        self.sigma_position = sigma_position

    def initial(self):
        # The storm starts near the Lesser Antilles, and heads roughly west.
        return Independent(
            Normal([-60.0, 16.0, 15.0], [1.0, 1.0, 5.0]), WrappedNormal(-np.pi / 2, 0.5)
        )

    def transition(self, x, step):
        longitude, latitude, speed, heading = np.hsplit(x, 4)
        distance = speed * step.dt / KM_PER_DEGREE
        east = distance * np.sin(heading) / np.cos(np.radians(latitude))
        north = distance * np.cos(heading)
        return Independent(
            Constant(longitude + east),
            Constant(latitude + north),
            Normal(speed, self.sigma_speed * np.sqrt(step.dt)),
            WrappedNormal(heading, self.sigma_heading * np.sqrt(step.dt)),
        )

    def observation(self, x, step):
        return Normal(x[:, :2], self.sigma_position)


# %%
# ``fit`` estimates the three noises by the unscented filter's likelihood.

track = load_hurricane()
model = Storm(Free(1.0, low=0), Free(0.1, low=0), Free(0.05, low=0))
smoother = UnscentedKalmanSmoother(model).fit(track)
print(smoother.estimation_.summary())

# %%
# The map shows the positions, and the other panels show the two states that were never
# observed. As a check, the dots give the speed from each position to the next.

states = smoother.infer(track)

moves = KM_PER_DEGREE * (track.shift(-1) - track)
east = moves["longitude"] * np.cos(np.radians(track["latitude"]))
hours = track.index.to_series().diff().shift(-1).dt.total_seconds() / 3600
raw_speed = np.hypot(east, moves["latitude"]) / hours

figure, axes = plt.subplot_mosaic(
    [["map", "speed"], ["map", "heading"]], figsize=(11, 5), layout="constrained"
)
chart = axes["map"]
chart.plot(states.mean["longitude"], states.mean["latitude"], label="smoothed")
chart.plot(track["longitude"], track["latitude"], ".", color="0.3", label="reported")
for day in (16, 19, 22, 26, 28):
    position = track.loc[f"2004-09-{day} 00:00"]
    chart.annotate(f"{day} Sep", position, (8, 3), textcoords="offset points")
chart.set(xlabel="longitude (degrees east)", ylabel="latitude (degrees north)")
chart.set_aspect(1 / np.cos(np.radians(track["latitude"].mean())))
chart.legend()

states.plot(ax=[axes["speed"], axes["heading"]], columns=["speed", "heading"])
axes["speed"].plot(raw_speed, ".", color="0.3", label="between positions")
axes["speed"].set_ylabel("speed (km/h)")
axes["speed"].legend()
axes["heading"].set_yticks(np.linspace(-np.pi, np.pi, 5), ["S", "W", "N", "E", "S"])
axes["heading"].set_xlabel("day of September 2004")
for name in ("speed", "heading"):
    axes[name].xaxis.set_major_formatter(DateFormatter("%d"))

# %%
# Jeanne slowed to under 10 km/h in its loop. Its heading turned clockwise through a whole
# circle, which is why the line leaves the panel at the top and returns at the bottom. It
# then ran west to Florida at about 20 km/h, and was fastest on 28 September, as it turned
# northeast over land. The bands rest on a linear approximation, so take them as rough
# where the storm turns sharply.

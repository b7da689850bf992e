"""
The level of the Nile
=====================

Estimate a local level model for the river's annual flow, then filter it twice: exactly,
with the Kalman filter, and by simulation and regression, with the XMC filter.
"""

import matplotlib.pyplot as plt
import numpy as np

from sksignal import KalmanFilter, XMCFilter
from sksignal.datasets import load_nile
from sksignal.models import LocalLevel

flow = load_nile()

kalman = KalmanFilter(LocalLevel()).fit(flow)
print(kalman.estimation_.summary())

xmc = XMCFilter(kalman.model_, random_state=0).fit(flow)
exact, learned = kalman.infer(flow), xmc.infer(flow)
gap = np.sqrt(((exact.mean - learned.mean) ** 2).to_numpy().mean())
print(
    f"\nXMC ({xmc.learner_}, window {xmc.window_}) is within RMS {gap:.2f} of the Kalman "
    f"filter,\nwhose own standard deviation is {exact.std['level'].iloc[-1]:.1f}."
)

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
exact.plot(0.9, ax=ax, label="Kalman filter")
ax.plot(learned.mean, "--", color="C1", label="XMC filter")
ax.set(title="The Nile at Aswan", ylabel="annual flow (10⁸ m³)")
ax.legend(ncols=4)
figure.savefig("nile.png", dpi=120)
print("Saved nile.png")

"""
Tuning on simulated paths
=========================

Each row of ``Paths`` is a whole simulated path with its true states, so scikit-learn's
searches can split and score them as they are. Here we tune XMC's window, the number of
past rows on which it regresses. A longer window holds more information, but has more
coefficients to learn, so it pays only if there are enough paths.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV

from sksignal import KalmanFilter, XMCFilter
from sksignal.models import LocalLevel

model = LocalLevel(0.2, 1.0, initial_mean=0.0, initial_std=3.0)
paths = model.simulate(n_steps=60, n_paths=3000, random_state=0)
windows = [2, 3, 5, 8, 12, 20, 30, 40]

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for n_paths in (100, 3000):
    search = GridSearchCV(XMCFilter(learner="linear"), {"window": windows}, cv=3)
    scores = search.fit(paths[:n_paths]).cv_results_["mean_test_score"]
    exact = KalmanFilter().fit(model).score(paths[:n_paths])
    ax.plot(
        windows, 100 * (np.sqrt(scores / exact) - 1), "o-", label=f"{n_paths:,} paths"
    )
ax.set(xlabel="window (rows)", ylabel="RMSE in excess of the Kalman filter's (%)")
ax.legend()

"""
Where the bootstrap filter fails
================================

When the observations are much less noisy than the state, few particles land near them,
and the bootstrap filter's estimate of the likelihood becomes useless. The pre-smoothed
filter first spreads each particle into a Gaussian, which the observation then updates
exactly. The model is a local level, so the Kalman filter gives the true likelihood.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

from sksignal import KalmanFilter, ParticleFilter, PresmoothedParticleFilter
from sksignal.models import LocalLevel

warnings.filterwarnings("ignore", ".*weights collapsed")
noises = np.geomspace(1e-4, 1, 9)

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for kind in (ParticleFilter, PresmoothedParticleFilter):
    errors = []
    for noise in noises:
        model = LocalLevel(1.0, noise, initial_mean=0.0, initial_std=1.0)
        y = model.simulate(100, random_state=0).observations[0]
        exact = KalmanFilter().fit(model).infer(y).log_likelihood
        runs = [
            kind(n_particles=1000, random_state=seed).fit(model) for seed in range(5)
        ]
        errors.append(
            np.mean([abs(run.infer(y).log_likelihood - exact) for run in runs])
        )
    ax.loglog(noises, errors, "o-", label=kind.__name__)
ax.set(
    xlabel="observation noise over state noise",
    ylabel="mean error of the log-likelihood",
)
ax.legend()

"""
Where the bootstrap filter fails
================================

When observations are much sharper than the state's noise, few particles land near
them and the bootstrap filter's likelihood falls apart. Pre-smoothing repairs that from
the same draws.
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

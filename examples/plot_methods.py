"""
Seven methods on one nonlinear model
====================================

The model is written once, and each method takes what it needs from it. In this growth
model we observe the square of the state, which hides its sign. The ensemble filter's
update is linear in the observation, so it cannot weigh the two signs and has the largest
error. The smoothers do best, because later rows reveal the sign.
"""

import matplotlib.pyplot as plt
import numpy as np

import sksignal as sk
from sksignal.models import NonlinearGrowth

model = NonlinearGrowth()
paths = model.simulate(n_steps=50, n_paths=20, random_state=0)
methods = [
    sk.XMCFilter(n_steps=50),
    sk.ParticleFilter(),
    sk.PresmoothedParticleFilter(),
    sk.EnsembleKalmanFilter(),
    sk.XMCRegressionSmoother(n_steps=50),
    sk.XMCSmoother(n_steps=50),
    sk.ParticleSmoother(),
]

figure, (course, errors) = plt.subplots(
    1, 2, figsize=(11, 4), width_ratios=[3, 2], layout="constrained"
)
for method in methods:
    method.set_params(random_state=0).fit(model)
    color = "C0" if hasattr(method, "stream") else "C2"
    errors.barh(type(method).__name__, np.sqrt(-method.score(paths)), color=color)
errors.invert_yaxis()
errors.set(xlabel="RMSE over 20 paths", title="Filters (blue) and smoothers (green)")

methods[0].infer(paths.observations[0]).plot(ax=course, label="XMCFilter")
course.plot(paths.states[0], "k.", label="true state")
course.set(ylabel="state", ylim=(-25, 28))
course.legend(ncols=3, loc="upper center")

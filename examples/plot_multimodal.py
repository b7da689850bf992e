"""
Paths with several modes
========================

Where the data leave two stories open, a mean and a band tell neither. Drawn paths do.
"""

import matplotlib.pyplot as plt
import numpy as np

from sksignal import XMCSmoother
from sksignal.models import NonlinearGrowth
from sksignal.plotting import plot_joint, plot_marginal, plot_paths

model = NonlinearGrowth()
smoother = XMCSmoother(n_steps=30, random_state=0).fit(model)

# Of some simulated series, take the one that leaves a state most in doubt.
candidates = model.simulate(30, 100, random_state=0).observations
doubt = smoother.infer(candidates).std.to_numpy().reshape(100, 30)[:, 1:-3]
series, row = np.unravel_index(doubt.argmax(), doubt.shape)
draws, row = smoother.sample(candidates[series], n_draws=20_000), row + 1

figure, axes = plt.subplot_mosaic("aa;bc", figsize=(9, 6.5), layout="constrained")
plot_paths(draws, ax=axes["a"])
plot_marginal(draws, row, ax=axes["b"])
plot_joint(draws, (row - 1, row), ax=axes["c"])

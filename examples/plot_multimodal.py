"""
Paths with several modes
========================

The growth model observes the square of its state, so the data sometimes fit a path near
zero about as well as a negative one. The mean then lies between the two, where the state
hardly ever is, and an interval hides the gap. Drawn paths show both possibilities.

The top panel shows the draws. Below it are the law of the most uncertain row, and its
joint law with the row before.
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

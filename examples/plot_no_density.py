"""
A model with no density
=======================

Returns with stable noise are easy to simulate, but their density has no closed form, so
a particle filter cannot weigh its particles. ``XMCSmoother`` needs only the simulations.
It draws whole paths of the log variance, and any function of a path, such as the
volatility, follows from them. The series is simulated, so the true volatility is known.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksignal import XMCSmoother
from sksignal.models import StableStochasticVolatility
from sksignal.plotting import plot_paths

model = StableStochasticVolatility(
    mean=0.0, persistence=0.98, sigma=0.2, alpha=1.7, beta=0.0
)
days = pd.bdate_range("2024-01-01", periods=260, name="day")
truth = model.simulate(len(days), random_state=0)
returns = pd.Series(truth.observations.ravel(), days)

smoother = XMCSmoother(n_paths=30_000, random_state=0).fit(model)
volatility = np.exp(smoother.sample(returns, n_draws=2000) / 2)

figure, (top, middle, bottom) = plt.subplots(
    3, figsize=(9, 7), sharex=True, layout="constrained"
)
top.plot(returns, color="0.3", linewidth=0.8)
top.set_ylabel("return (%)")
smoother.infer(returns).plot([0.5, 0.9], ax=middle)
middle.set(xlabel="", ylabel="log variance")
plot_paths(volatility, days, n_paths=40, ax=bottom)
bottom.plot(days, np.exp(truth.states.ravel() / 2), color="C1", label="true")
bottom.set_ylabel("volatility")
bottom.legend(ncols=3)

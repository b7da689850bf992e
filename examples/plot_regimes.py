"""
Recessions as a hidden regime
=============================

Hamilton (1989) proposed that an economy switches between two regimes, each with its own
mean rate of growth. Nobody observes the regime, but the hidden Markov smoother gives its
exact probability in each quarter. Here it sees only the growth of US output.
"""

# %%
# ``fit`` estimates the two means, the noise and the chances of switching. The regimes are
# ordered by their means, so ``regime_0`` is the one of low growth.

import matplotlib.pyplot as plt
import numpy as np

from sksignal import HiddenMarkovFilter, HiddenMarkovSmoother
from sksignal.datasets import load_us_macro
from sksignal.models import MarkovSwitching

economy = load_us_macro()
growth = 100 * np.log(economy["gdp"]).diff().dropna()

smoother = HiddenMarkovSmoother(MarkovSwitching(n_regimes=2)).fit(growth)
print(smoother.estimation_.summary())

# %%
# ``plot`` shades each quarter by its likeliest regime. The two probabilities sum to one,
# so we draw only the first.

regimes = smoother.infer(growth)
ax = regimes.plot(columns=["regime_0"])
ax.set_ylabel("probability of regime_0")
ax.figure.axes[0].set_ylabel("growth (% a quarter)")

# %%
# A regime that is kept with probability :math:`p` lasts :math:`1 / (1 - p)` quarters on
# average.

stay = np.diag(smoother.model_.transition_matrix)
print("Mean durations in quarters:", (1 / (1 - stay)).round(1))

# %%
# The smoother has hindsight. The filter uses only the quarters up to its own, although
# its parameters still come from the whole series. Unemployment, which neither has seen,
# is an independent check.

filtered = HiddenMarkovFilter().fit(smoother.model_).infer(growth)

figure, (top, bottom) = plt.subplots(
    2, figsize=(8, 5), sharex=True, layout="constrained"
)
top.plot(regimes.mean["regime_0"].to_timestamp(), label="smoother")
top.plot(filtered.mean["regime_0"].to_timestamp(), linewidth=0.8, label="filter")
top.set_ylabel("probability of regime_0")
top.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
bottom.plot(economy["unemployment"].to_timestamp(), color="0.3")
bottom.set(xlabel="quarter", ylabel="unemployment (%)")

# %%
# Unemployment climbs in each of the seven spells of the low regime. It also climbed in
# 2001, when output hardly fell and the smoothed probability stayed under one half. The
# filter tends to see a recession later than the smoother, and is more easily stirred by a
# single weak quarter.

"""
Value at risk for crude oil
===========================

The 1% value at risk is the return below which tomorrow's should fall only one day in a
hundred. A score-driven filter gives it from the returns so far. We estimate the filter on
the price of oil up to 2006, and then roll it through twelve years that it has not seen.
"""

# %%
# The state is the log variance of Student's t returns, which makes this the
# Beta-t-EGARCH model of Harvey (2013). ``leverage=None`` estimates how much more a fall
# raises the variance than a rise does. Under ``horizon=1``, each day's result uses only
# the days before it.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

from sksignal import ExplicitScoreFilter, check_residuals
from sksignal.datasets import load_oil

returns = 100 * np.log(load_oil()).diff().dropna()
past, later = returns[:"2006"], returns["2007":]

tracker = ExplicitScoreFilter(family="t_volatility", leverage=None, horizon=1).fit(past)
print(tracker.estimation_.summary())

# %%
# The value at risk is a quantile of the observations' predictive law. The later series
# begins where the fitted one ends, so the filter carries on from its last state.

value_at_risk = tracker.infer(later, of="observations").quantile(0.01).squeeze()
breaches = later[later < value_at_risk]

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.plot(later, color="0.7", linewidth=0.5, label="return")
ax.plot(value_at_risk, linewidth=1, label="1% value at risk")
ax.plot(breaches, ".", color="C3", label=f"{len(breaches)} breaches")
ax.set(xlabel="day", ylabel="daily return of WTI crude (%)")
ax.legend(ncols=3)

# %%
# Kupiec's test asks whether the breaches are as frequent as promised, and
# Christoffersen's whether one makes the next more likely. A small p-value speaks against
# the model.

print(check_residuals(tracker, later).coverage([0.01, 0.05]).round(3).to_string())

# %%
# In practice the parameters are estimated again from time to time. Here each year is
# predicted from a fit to all the years before it.

n_breaches = {}
for year in range(2007, 2019):
    known = returns.loc[: str(year - 1)]
    test = returns.loc[str(year)]
    predicted = clone(tracker).fit(known).infer(test, of="observations")
    n_breaches[year] = (test < predicted.quantile(0.01).squeeze()).sum()
print(pd.Series(n_breaches).to_frame("breaches").T.to_string())
print(f"In all {sum(n_breaches.values())}, where {0.01 * len(later):.0f} are expected.")

# %%
# The value at risk moves between about 4% in the calm of 2014 and 15% in the crisis of
# 2008. Over the twelve years the breaches are about as many as promised, and neither test
# rejects. Yet they gather in the years when the price fell steeply, which Christoffersen's
# test cannot see, since it looks only one day back. A shorter memory does not help: fits to
# only the last seven years give 42 breaches.

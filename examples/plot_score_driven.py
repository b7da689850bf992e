"""
Robust and implicit score-driven filters
========================================

A Student's t family shrugs off outliers. And after a large count, the implicit update
moves toward the observation without passing it, where the explicit one overshoots.
"""

import matplotlib.pyplot as plt
import numpy as np

from sksignal import ExplicitScoreFilter, ImplicitScoreFilter

rng = np.random.default_rng(0)
level = 3 * np.sin(np.arange(300) / 25)
y = level + 0.5 * rng.standard_t(1.8, 300)

figure, (robust, impact) = plt.subplots(
    1, 2, figsize=(11, 4), width_ratios=[3, 2], layout="constrained"
)
robust.plot(y, ".", color="0.7", label="observed")
for family in ("gaussian_location", "t_location"):
    robust.plot(ImplicitScoreFilter(family=family).fit_transform(y), label=family)
robust.set(xlabel="time", ylabel="level", ylim=(-9, 9))
robust.legend(ncols=3)

counts = np.arange(1, 21)
for kind in (ImplicitScoreFilter, ExplicitScoreFilter):
    tracker = kind(family="poisson", learning_rate=0.5, persistence=0.9, mean=0.0).fit(
        counts
    )
    tracker.plot_impact(counts, ax=impact)
    print(f"{kind.__name__}: {tracker.stability_.reason}")
impact.plot(counts, np.log(counts), "k:", label="all the way to the count")
impact.set_xticks([1, 5, 10, 15, 20])
impact.legend()

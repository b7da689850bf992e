"""
Robust and implicit score-driven filters
========================================

On the left, a smooth level is observed with outliers. The Gaussian family follows each of
them, while Student's t family gives a far observation little weight.

On the right is the change in a log rate after one count. The dotted line is the change
that would make the rate equal the count. The implicit update never passes it, whereas
the explicit update grows in proportion to the count, and overshoots.
"""

import textwrap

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
    print(textwrap.fill(f"{kind.__name__}: {tracker.stability_.reason}", 80))
impact.plot(counts, np.log(counts), "k:", label="all the way to the count")
impact.set_xticks([1, 5, 10, 15, 20])
impact.legend()

"""
XMC with inputs: unemployment and growth
========================================

Okun's law says that unemployment falls when output grows quickly. We let growth drive a
hidden trend in the quarterly change of US unemployment, which is seen through noise with
heavy tails. The XMC filter learns that trend from simulations alone. This model also has
a density, so a particle filter can check the result.
"""

# %%
# The columns in ``exog_names`` are inputs. They travel in the same frame as the
# observations, and a law reads them from ``step.exog``.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksignal import Free, ParticleFilter, StateSpaceModel, XMCFilter, estimate
from sksignal.datasets import load_us_macro
from sksignal.distributions import LinearNormal, Normal, StudentT


class Okun(StateSpaceModel):
    """The trend is pulled down by growth above its ``neutral`` rate."""

    state_names = ("trend",)
    exog_names = ("growth",)

    def __init__(self, persistence, effect, neutral, sigma_trend, scale):
        self.persistence = persistence
        self.effect = effect
        self.neutral = neutral
        self.sigma_trend = sigma_trend
        self.scale = scale

    def initial(self):
        return Normal(0.0, 0.5)

    def transition(self, x, step):
        pull = self.effect * (step.exog[0] - self.neutral)
        return LinearNormal(x, self.persistence, self.sigma_trend**2, offset=pull)

    def observation(self, x, step):
        return StudentT(df=4, loc=x, scale=self.scale)


economy = load_us_macro()
X = pd.DataFrame(
    {
        "change": economy["unemployment"].diff(),
        "growth": 100 * np.log(economy["gdp"]).diff(),
    }
).dropna()

# %%
# First we estimate the parameters. The transition is linear and Gaussian, so ``estimate``
# can use importance sampling around the most likely path.

model = Okun(
    persistence=Free(0.5, -1, 1),
    effect=Free(-0.2),
    neutral=Free(0.8),
    sigma_trend=Free(0.1, low=0),
    scale=Free(0.1, low=0),
)
estimation = estimate(model, X, random_state=0)
print(estimation.summary())

# %%
# Simulated paths need inputs of their own, and ``fit(X)`` draws them in blocks from the
# growth in ``X``. A model with inputs gets the recurrent learner, and ``n_paths`` sets the
# length of its training.

xmc = XMCFilter(estimation.model, n_paths=10_000, random_state=0).fit(X)
particles = ParticleFilter(estimation.model, n_particles=20_000, random_state=0).fit(X)
learned = xmc.infer(X)
reference = particles.infer(X)

gap = (learned.mean - reference.mean)["trend"] / reference.std["trend"]
print(f"The RMS gap is {np.sqrt(np.mean(gap**2)):.2f} posterior standard deviations.")

figure, (top, middle, bottom) = plt.subplots(
    3, figsize=(9, 7), height_ratios=[1, 3, 1], sharex=True, layout="constrained"
)
top.plot(X["growth"].to_timestamp(), color="0.3", linewidth=0.8)
top.set_ylabel("growth\n(% a quarter)")
learned.plot(ax=middle, label="XMC filter")
middle.plot(
    reference.mean.to_timestamp(),
    "--",
    linewidth=1,
    color="C1",
    label="particle filter",
)
middle.set(xlabel="", ylabel="change in unemployment\n(percentage points a quarter)")
middle.legend(ncols=2)
bottom.plot(gap.to_timestamp(), color="0.3", linewidth=0.8)
bottom.set(xlabel="quarter", ylabel="XMC less particles\n(std. deviations)")

# %%
# The two filters can hardly be told apart. Both treat much of the leap in early 1975 as an
# outlier, as the heavy tails allow. They differ most there, by under half a standard
# deviation, since the simulated paths hold few quarters like it.

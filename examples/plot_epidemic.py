"""
An epidemic and its posterior
=============================

In January 1978, influenza swept through an English boarding school of 763 boys. We know
only how many were in bed on each of 14 days. So few rows leave the rates of the epidemic
uncertain, and an estimate of who was infectious should allow for that.
"""

# %%
# A boy is first susceptible, then infectious, and then in bed, where he infects nobody.
# In each half day, a binomial number of boys leaves each group. A whole day is easy to
# simulate but has no simple density, so the transition is a ``Simulator``.

import numpy as np
from matplotlib.dates import DateFormatter

from sksignal import Free, StateSpaceModel, sample_parameters
from sksignal.datasets import load_influenza
from sksignal.distributions import LogNormal, NegativeBinomial, Simulator

N_BOYS = 763
STEPS_A_DAY = 2


class Outbreak(StateSpaceModel):
    """Each parameter is a rate a day."""

    state_names = ("susceptible", "infectious", "in bed")

    def __init__(self, contact, confinement, recovery):
        self.contact = contact
        self.confinement = confinement
        self.recovery = recovery

    def a_day_after(self, x, rng):
        x = x.astype(int)
        rates = np.tile([0.0, self.confinement, self.recovery], (len(x), 1))
        for _ in range(STEPS_A_DAY):
            rates[:, 0] = self.contact * x[:, 1] / N_BOYS
            leaving = rng.binomial(x, 1 - np.exp(-rates / STEPS_A_DAY))
            x -= leaving
            x[:, 1:] += leaving[:, :2]
        return x

    def initial(self):
        # One boy is infectious on the day before the first count.
        start = [N_BOYS - 1, 1, 0]
        return Simulator(lambda rng, n: self.a_day_after(np.tile(start, (n, 1)), rng))

    def transition(self, x, step):
        return Simulator(lambda rng, n: self.a_day_after(x, rng))

    def observation(self, x, step):
        # Large counts may stray from the state by about 20%, for what the model leaves
        # out. The small constant allows a boy to be in bed for another reason.
        return NegativeBinomial(x[:, [2]] + 0.1, shape=25)


# %%
# Each prior is centred on a guess, and allows a rate from about a third of it to three
# times it. ``sample_parameters`` runs a particle filter at each draw, and tunes the number
# of particles itself. These chains are short; take the default length for a study.

in_bed = load_influenza()
model = Outbreak(
    contact=Free(2.0, prior=LogNormal(np.log(2.0), 0.5)),
    confinement=Free(1.0, prior=LogNormal(np.log(1.0), 0.5)),
    recovery=Free(0.5, prior=LogNormal(np.log(0.5), 0.5)),
)
posterior = sample_parameters(model, in_bed, n_draws=400, n_chains=2, random_state=0)
print(posterior)

# %%
# ``infer`` smooths the series under many of the draws and mixes the results, so these
# intervals include the uncertainty of the rates.

axes = posterior.infer(in_bed, n_models=30).plot([0.5, 0.9])
for panel in axes:
    panel.set_ylabel(f"boys {panel.get_ylabel()}")
axes[-1].set_xticks(in_bed.index[::2])
axes[-1].xaxis.set_major_formatter(DateFormatter("%d %b"))

# %%
# The histograms show the posterior of each rate. The chains beside them should overlap.

axes = posterior.plot()
for histogram in axes[:, 0]:
    histogram.set_xlabel(f"{histogram.get_xlabel()} (a day)")

# %%
# Any function of the draws has a posterior too. The basic reproduction number is the
# number of boys whom the first case infects on average. In this model it is the contact
# rate times the mean time for which a boy is infectious.

draws = posterior.draws
days_infectious = 1 / STEPS_A_DAY / (1 - np.exp(-draws["confinement"] / STEPS_A_DAY))
reproduction = draws["contact"] * days_infectious
print(reproduction.quantile([0.05, 0.5, 0.95]).round(1).to_string())

# %%
# The number of infectious boys, whom nobody counted, peaks a day or so before the number
# in bed, and is far less certain. The intervals hold only if the model does, and it has a
# flaw: it leaves few boys susceptible, whereas the school reported that 251 never fell
# ill. Some of them may have been immune, or infected without symptoms.

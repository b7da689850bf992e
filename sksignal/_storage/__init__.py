"""What a stored file holds: format 2, and the reader of format 1.

A file holds public objects, the user's own, and *records*: plain containers with named
fields. Engines and caches are rebuilt on loading, so the code behind the public
classes is free to change. A field of a record is not: see ``doc/architecture.rst``.
"""

from sksignal._algorithms.score.stability import Stability
from sksignal._core.model import StateSpaceModel
from sksignal._core.paths import Paths
from sksignal._storage import estimators, learners, results
from sksignal._storage.format1 import upgrade
from sksignal._utils.storage import LAYOUTS, Layout

LAYOUTS.update(
    estimator=Layout(
        estimators.write_estimator, estimators.read_estimator, upgrade.estimator
    ),
    stream=Layout(estimators.write_stream, estimators.read_stream, upgrade.stream),
    posterior=Layout(
        results.write_posterior, results.read_posterior, upgrade.posterior
    ),
    estimation=Layout(
        results.write_estimation, results.read_estimation, upgrade.estimation
    ),
    learner=Layout(learners.write_learner, learners.read_learner, upgrade.learner),
)

# Files name these by their public address, and not by where they are defined.
for public_class in (Paths, Stability, StateSpaceModel):
    public_class.__module__ = "sksignal"

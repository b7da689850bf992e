"""The regressors and conditional densities that the XMC estimators train.

Pass an instance as ``learner=`` to change its settings, or to search them as
``learner__num_leaves`` and so on.
"""

from sksignal.learners._base import Density, Learner
from sksignal.learners._boosting import Boosting
from sksignal.learners._forest import Forest, ForestDensity
from sksignal.learners._mixture import MixtureNetwork
from sksignal.learners._network import Network

__all__ = [
    "Boosting",
    "Density",
    "Forest",
    "ForestDensity",
    "Learner",
    "MixtureNetwork",
    "Network",
]

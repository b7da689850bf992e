"""What the XMC estimators regress with.

Pass an instance as ``learner=`` to change its settings, or to search them as
``learner__num_leaves`` and so on.
"""

from sksignal.learners._base import Learner
from sksignal.learners._boosting import Boosting
from sksignal.learners._forest import Forest
from sksignal.learners._network import Network

__all__ = ["Boosting", "Forest", "Learner", "Network"]

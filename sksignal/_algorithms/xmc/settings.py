"""The arguments of an XMC estimator, in the form that the algorithms take."""

from dataclasses import dataclass
from typing import Any

#: The length and the number of the paths in the filter paper's main experiments.
DEFAULT_STEPS = 100
DEFAULT_PATHS = 100_000
#: A tenth of the paths are for validation, and a variance needs at least two.
MIN_PATHS = 20


@dataclass(frozen=True)
class Settings:
    """An estimator's checked arguments. None leaves a choice to the method.

    Attributes
    ----------
    learner : {"auto", "linear", "chain", "recurrent"}, Learner or Density
    window : int or None
        The number of observed rows that a regression sees: W in the papers.
    lead : int
        How many rows after its own an estimate may use; negative for a forecast.
    steady_state : int or None
        The row from which one regression serves all later rows.
    tune : int
        The number of trials in the search over the learner's settings.
    n_paths : int or None
    n_steps : int
        The number of paths and their length: N and T in the papers.
    may_pool : bool
        Whether one regression may serve many times, where the model allows it.
    draws_paths : bool
        Whether the conditional laws for backward sampling must be learned too.
    """

    learner: Any
    window: int | None
    lead: int
    steady_state: int | None
    tune: int
    n_paths: int | None
    n_steps: int
    seed: int
    may_pool: bool
    draws_paths: bool = False

"""What the user asked for."""

from dataclasses import dataclass
from typing import Any

#: The length and the number of the paths in the filter paper's main experiments.
DEFAULT_STEPS = 100
DEFAULT_PATHS = 100_000
#: With fewer paths, a tenth of them is too few to have a validation variance.
MIN_PATHS = 20


@dataclass(frozen=True)
class Settings:
    """An estimator's checked arguments. None leaves a choice to the method.

    Attributes
    ----------
    learner : {"auto", "linear", "chain", "recurrent"}, Learner or Density
    lead : int
        How many rows after its own an estimate may use; negative for a forecast.
    tune : int
        The number of trials in the search over settings.
    may_pool : bool
        Whether one regression may serve many times, where the model allows it.
    draws_paths : bool
        Whether the laws of backward sampling are wanted too.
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

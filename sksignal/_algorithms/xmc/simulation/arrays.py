"""Standardised paths, laid out by time and split for validation."""

from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array

#: The share of the paths that are kept for validation: c_val in step 2a of both papers.
VALIDATION_SHARE = 0.1


class PathArrays(NamedTuple):
    """Arrays of shape (n_steps, n_paths, dim). The last paths are for validation.

    The ``targets`` are what the estimator reports as its states: the model's own
    states, unless the user chose some of them or a function of the path.
    """

    states: Array
    observations: Array
    targets: Array

    @property
    def n_steps(self) -> int:
        """The length of the paths."""
        return len(self.targets)

    @property
    def training(self) -> range:
        """The indices of the training paths, of which there are N - ceil(c_val N)."""
        n_paths = self.targets.shape[1]
        return range(n_paths - int(np.ceil(VALIDATION_SHARE * n_paths)))

    @property
    def validation(self) -> range:
        """The indices of the validation paths."""
        return range(len(self.training), self.targets.shape[1])

    def responses(self, of: str) -> Array:
        """Return what is regressed when "states" or "observations" are requested."""
        return self.targets if of == "states" else self.observations

    def responses_at(self, of: str, t: int, paths: slice) -> Array:
        """Return the responses (n_paths, k) at time ``t``; "pairs" are (x_t, x_{t+1})."""
        if of == "pairs":
            return np.hstack([self.states[t, paths], self.states[t + 1, paths]])
        return self.responses(of)[t, paths]

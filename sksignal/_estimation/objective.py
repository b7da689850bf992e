"""The function that the optimiser maximises."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sksignal._utils.typing import Array

Objective = Callable[[Array], float]

#: What a model raises at parameters that it refuses, or that overflow.
MODEL_FAILURES = (ValueError, ArithmeticError)
#: Each stage of a search begins at one of the last few points of the stage before.
_POINTS_REMEMBERED = 8


def guarded(objective: Objective) -> Objective:
    """Make parameters that the model refuses, or that overflow, infinitely unlikely."""

    def evaluate(point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = objective(point)
        except MODEL_FAILURES:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    return evaluate


class LogLikelihood:
    """A log-likelihood as a function of the optimiser's point.

    Calling it gives the sum of its terms, or minus infinity where the model fails.

    Parameters
    ----------
    terms : callable
        Maps a point (n_parameters,) to each row's log density (n_rows,). Only the sum
        is used on a smooth surface, where it may be returned as a single term.
    gradient : callable, optional
        Maps a point to the exact gradient of the sum (n_parameters,), and replaces
        finite differences in the quasi-Newton search. It is called only straight after
        the value at the same point was found to be finite.
    """

    def __init__(
        self,
        terms: Callable[[Array], Array],
        gradient: Callable[[Array], Array] | None = None,
    ) -> None:
        @lru_cache(_POINTS_REMEMBERED)
        def remembered_terms(key: bytes) -> Array:
            return terms(np.frombuffer(key))

        self.gradient = gradient
        self._remembered_terms = remembered_terms
        self._total = guarded(
            lambda point: float(remembered_terms(point.tobytes()).sum())
        )

    def __call__(self, point: Array) -> float:
        return self._total(point)

    def terms(self, point: Array) -> Array:
        """Return the terms at ``point``, or raise whatever the model raises there."""
        return self._remembered_terms(point.tobytes())

    def at_start(self, point: Array) -> float:
        """Return the value at the start, where an error is the user's to see."""
        with np.errstate(all="ignore"):
            value = float(self.terms(point).sum())
        if not np.isfinite(value):
            raise ValueError(
                "The data are impossible at the starting values. Start nearer, with "
                "Free(start)."
            )
        return value

"""The function that the optimiser maximises."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sksignal._utils.typing import Array

Objective = Callable[[Array], float]
WithGradient = Callable[[Array, Array], tuple[float, Array]]

#: What a model raises at parameters that it refuses, or that overflow.
MODEL_FAILURES = (ValueError, ArithmeticError)
#: Each stage of a search begins at one of the last few points of the stage before.
_POINTS_REMEMBERED = 8


class _Evaluation(NamedTuple):
    """A value and a gradient, with the bytes of their point."""

    key: bytes
    scales: Array
    value: float
    gradient: Array

    def can_be_reused(self, key: bytes, scales: Array) -> bool:
        """Tell whether the point and the scales of the finite differences are the same.

        A gradient's error depends on those scales, and cancels in the Hessian only
        between gradients that share them.
        """
        return key == self.key and np.array_equal(scales, self.scales)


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
    with_gradient : callable, optional
        Maps a point, and a rough standard error for each coordinate, to the sum and its
        gradient (n_parameters,). On a smooth surface it replaces finite differences.
    """

    def __init__(
        self,
        terms: Callable[[Array], Array],
        with_gradient: WithGradient | None = None,
    ) -> None:
        @lru_cache(_POINTS_REMEMBERED)
        def remembered_terms(key: bytes) -> Array:
            return terms(np.frombuffer(key))

        self.has_gradient = with_gradient is not None
        self._with_gradient = with_gradient
        self._last: _Evaluation | None = None
        self._remembered_terms = remembered_terms
        self._total = guarded(
            lambda point: float(remembered_terms(point.tobytes()).sum())
        )

    def __call__(self, point: Array) -> float:
        if self._last is not None and self._last.key == point.tobytes():
            return self._last.value
        return self._total(point)

    def with_gradient(self, point: Array, scales: Array) -> tuple[float, Array]:
        """Return the value and the gradient; minus infinity and NaN at a failure."""
        assert self._with_gradient is not None
        key = point.tobytes()
        if self._last is not None and self._last.can_be_reused(key, scales):
            return self._last.value, self._last.gradient
        with suppress(*MODEL_FAILURES), np.errstate(all="ignore"):
            value, gradient = self._with_gradient(point, scales)
            if np.isfinite(value) and np.isfinite(gradient).all():
                self._last = _Evaluation(key, scales, value, gradient)
                return value, gradient
        return -np.inf, np.full(len(point), np.nan)

    def terms(self, point: Array) -> Array:
        """Return the terms at ``point``, or raise whatever the model raises there."""
        return self._remembered_terms(point.tobytes())

    def at_start(self, point: Array) -> float:
        """Return the value at the start, and let any error of the model reach the user."""
        with np.errstate(all="ignore"):
            value = float(self.terms(point).sum())
        if not np.isfinite(value):
            raise ValueError(
                "The data are impossible at the starting values. Start nearer, with "
                "Free(start)."
            )
        return value

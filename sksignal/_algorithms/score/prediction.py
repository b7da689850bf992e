"""What a row passes on to the next prediction, for many rows or paths at once."""

from functools import cached_property

import numpy as np

from sksignal._algorithms.score.filters import Recursion
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array

#: The sizes of a return over which an expectation is summed, relative to ``exp(x / 2)``.
#: On a grid of logarithms such a sum converges fast, and the jump at zero does no harm.
_SIZES = np.exp(np.linspace(-25.0, 25.0, 501))
#: For a family of whole numbers, the sum runs over these sizes instead.
_WHOLE_SIZES = np.arange(1.0, 1001.0)
#: A return with less probability than this adds nothing, and may overflow the update.
_NEGLIGIBLE = 1e-30


class Predictor:
    """The prediction step of a recursion with known parameters, without the inputs."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion = recursion
        _, self._persistence, self._mean = recursion.matrices()
        self._leverage = np.asarray(recursion.leverage, dtype=float).item()

    def _reverted(self, x: Array) -> Array:
        """Return ``mean + persistence (x - mean)`` for the states ``x`` (n, n_states)."""
        return self._mean + (x - self._mean) @ self._persistence.T

    def after_seen(self, values: Array, predicted: Array, updated: Array) -> Array:
        """Return what rows with these ``values`` and states pass on, (n, n_states)."""
        if not self._leverage:
            return self._reverted(updated)
        terms = self.recursion.leverage_terms(values, predicted, updated)
        return self._reverted(updated) + self._leverage * terms

    def after_unseen(self, predicted: Array) -> Array:
        """Return what rows pass on that are not yet seen, and so have no update."""
        if not self._leverage:
            return self._reverted(predicted)
        return self._reverted(predicted) + self._leverage * self._expected_term

    @cached_property
    def _expected_term(self) -> float:
        """The expectation of ``sign(-y) (s + 1/2)``, which is zero for a symmetric law.

        It is taken at the state ``mean``. Where the state is a log variance, it is the
        same at every state.
        """
        recursion = self.recursion
        state = self._mean
        if recursion.supports[0].integer:
            y = np.concatenate([-_WHOLE_SIZES, [0.0], _WHOLE_SIZES])
            widths = np.ones(len(y))
        else:
            y = np.concatenate([-_SIZES, _SIZES]) * np.exp(state / 2)
            widths = np.abs(y)
        states = np.full((len(y), 1), state)
        log_density = recursion.log_density(Rows(y[:, None]), states)
        weights = np.nan_to_num(np.exp(log_density)) * widths
        likely = weights > _NEGLIGIBLE * weights.sum()
        values = y[likely, None]
        predicted, updated = recursion.run(Rows(values), states[likely])
        terms = recursion.leverage_terms(values, predicted, updated)
        return float(np.average(terms[:, 0], weights=weights[likely]))

"""What is reported of a finite state: whether each of its columns has each label."""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._utils.typing import Array


class Labels(NamedTuple):
    """The indicators ``x[columns[j]] == values[j]``, whose means are probabilities.

    Attributes
    ----------
    columns, values : ndarray of shape (n_labels,)
    indicators : ndarray of shape (n_values, n_labels)
        Each indicator at each value of the whole state.
    """

    columns: Array
    values: Array
    indicators: Array

    @classmethod
    def of(cls, process: Process) -> "Labels":
        """Return the labels of all the columns, except a built-in model's own lags."""
        assert process.finite_states is not None
        states = process.finite_states.values
        declared = shortcut(process.model, "reported_states")
        reported = states[:, : declared()] if declared else states
        by_column = [np.unique(column) for column in reported.T]
        columns = np.repeat(np.arange(len(by_column)), list(map(len, by_column)))
        values = np.concatenate(by_column)
        return cls(columns, values, (states[:, columns] == values).astype(float))

    @property
    def n_reported(self) -> int:
        """How many columns of the state, from the first on, are reported."""
        return int(self.columns[-1]) + 1

    def names(self, state_names: list[str]) -> list[str]:
        """Return a name for each label, such as ``regime_0``."""
        pairs = zip(self.columns, self.values, strict=True)
        return [f"{state_names[column]}_{int(value)}" for column, value in pairs]

    def indicate(self, states: Array) -> Array:
        """Return the indicators (..., n_labels) of ``states`` (..., n_states)."""
        return (states[..., self.columns] == self.values).astype(float)

    def summarise(self, p: Array, request: Request) -> Result:
        """Return the law of the indicators, under the probabilities (n, n_values)."""
        result = Result(np.minimum(p @ self.indicators, 1.0))
        if not (request.spread or request.levels):
            return result
        # One less the mean would lose a small probability to rounding.
        others = p @ (1 - self.indicators)
        result.std = np.sqrt(result.mean * others)
        if request.levels:
            result.quantiles = (others[..., None] < request.levels).astype(float)
        if request.covariance:
            centred = (self.indicators - mean for mean in result.mean)
            result.covariance = np.array(
                [e.T * weights @ e for e, weights in zip(centred, p, strict=True)]
            )
        return result

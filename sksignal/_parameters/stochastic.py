"""A free matrix whose rows are probabilities that sum to one."""

import math
from typing import Any

import numpy as np

from sksignal._parameters.free import Free, first_values
from sksignal._utils.typing import Array


class FreeStochastic:
    """The map from unconstrained coordinates onto a transition matrix.

    The free entries of a row share what the fixed ones leave. Each in turn takes a part
    of what is still left, and its coordinate is the change in the logit of that part.
    The diagonal, or else the last free entry, takes the rest and has no coordinate.

    Attributes
    ----------
    mask : boolean ndarray of shape (k, k)
        The entries that have a coordinate.
    bounded : boolean ndarray of shape (n_coordinates,)
        All true.
    """

    def __init__(self, name: str, value: Any, limit: float) -> None:
        self.initial = start = first_values(value)
        self._limit = limit
        is_square = start.ndim == 2 and len(start) == start.shape[1]
        if not (is_square and start.min() >= 0 and np.allclose(start.sum(axis=1), 1)):
            raise ValueError(
                f"{name} must start as a square matrix whose rows are probabilities that "
                f"sum to one; got {value!r}."
            )
        entries = np.full(start.shape, value) if isinstance(value, Free) else value
        entries = np.array(entries, dtype=object)
        marks = [entry for entry in entries.flat if isinstance(entry, Free)]
        if entries.shape != start.shape or any(
            (mark.low or 0) > 0 or (mark.high or 1) < 1 for mark in marks
        ):
            raise ValueError(
                f"{name} takes Free as a whole or on single entries, with no bounds but "
                f"0 and 1; got {value!r}."
            )
        is_marked = np.reshape([isinstance(e, Free) for e in entries.flat], start.shape)
        self.mask = is_marked & (start > 0)
        #: For each row: its place, the entry that takes the rest, the others with the
        #: odds of their parts at the start, and what they all share.
        self._rows = []
        for i, row in enumerate(start):
            free = np.flatnonzero(self.mask[i]).tolist()
            if len(free) == 1 and not isinstance(value, Free):
                raise ValueError(
                    f"Row {i} of {name} sums to one, so a single Free entry cannot move. "
                    "Mark two or more, with starts above zero."
                )
            if not free:
                continue
            rest = i if i in free else free[-1]
            free.remove(rest)
            self.mask[i, rest] = False
            odds = [
                (j, float(row[j] / (row[free[place + 1 :]].sum() + row[rest])))
                for place, j in enumerate(free)
            ]
            self._rows.append((i, rest, odds, float(row[free].sum() + row[rest])))
        self.bounded = np.ones(self.mask.sum(), dtype=bool)

    def value(self, coordinates: Array) -> Array:
        """Return the matrix at ``coordinates``."""
        matrix, changes = self.initial.copy(), iter(coordinates.tolist())
        for i, rest, first_odds, left in self._rows:
            for j, odds in first_odds:
                odds *= math.exp(min(max(next(changes), -self._limit), self._limit))
                matrix[i, j] = left * odds / (1 + odds)
                left /= 1 + odds
            matrix[i, rest] = left
        return matrix

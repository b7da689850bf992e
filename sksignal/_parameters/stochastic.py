"""A free matrix whose rows are probabilities that sum to one."""

import math
from typing import Any, NamedTuple

import numpy as np

from sksignal._parameters.free import Free, first_values
from sksignal._utils.typing import Array


class _FreeRow(NamedTuple):
    """The free entries of one row of the matrix.

    Attributes
    ----------
    row : int
    remainder : int
        The column that takes what the others leave.
    odds : list of (int, float)
        Each other column, with the odds of its share at the start.
    total : float
        The probability that the fixed entries leave to the free ones.
    """

    row: int
    remainder: int
    odds: list[tuple[int, float]]
    total: float


class FreeStochastic:
    """The map from unconstrained coordinates onto a transition matrix, by stick-breaking.

    The free entries of a row share what the fixed ones leave. Each in turn takes a share
    of what is still left, and its coordinate is the change in the logit of that share.
    The diagonal, or else the last free entry, takes the rest and has no coordinate.
    Coordinates are clipped at plus and minus ``limit``.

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
        self.mask = _marked_entries(name, value, start) & (start > 0)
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
            remainder = i if i in free else free[-1]
            free.remove(remainder)
            self.mask[i, remainder] = False
            odds = [
                (j, float(row[j] / (row[free[turn + 1 :]].sum() + row[remainder])))
                for turn, j in enumerate(free)
            ]
            total = float(row[free].sum() + row[remainder])
            self._rows.append(_FreeRow(i, remainder, odds, total))
        self.bounded = np.ones(self.mask.sum(), dtype=bool)

    def value(self, coordinates: Array) -> Array:
        """Return the matrix at ``coordinates``."""
        matrix = self.initial.copy()
        changes = iter(coordinates.tolist())
        for i, remainder, first_odds, left in self._rows:
            for j, odds in first_odds:
                odds *= math.exp(min(max(next(changes), -self._limit), self._limit))
                matrix[i, j] = left * odds / (1 + odds)
                left /= 1 + odds
            matrix[i, remainder] = left
        return matrix


def _marked_entries(name: str, value: Any, start: Array) -> Array:
    """Check a transition matrix, and flag (k, k) the entries that ``Free`` marks."""
    is_square = start.ndim == 2 and len(start) == start.shape[1]
    if not (is_square and start.min() >= 0 and np.allclose(start.sum(axis=1), 1)):
        raise ValueError(
            f"{name} must start as a square matrix whose rows are probabilities that "
            f"sum to one; got {value!r}."
        )
    entries = np.full(start.shape, value) if isinstance(value, Free) else value
    entries = np.array(entries, dtype=object)
    marks = [entry for entry in entries.flat if isinstance(entry, Free)]
    has_bounds = any((mark.low or 0) > 0 or (mark.high or 1) < 1 for mark in marks)
    if entries.shape != start.shape or has_bounds:
        raise ValueError(
            f"{name} takes Free as a whole or on single entries, with no bounds but "
            f"0 and 1; got {value!r}."
        )
    return np.reshape([isinstance(entry, Free) for entry in entries.flat], start.shape)

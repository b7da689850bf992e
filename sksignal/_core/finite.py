"""A state that takes finitely many values, found by following its laws."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sksignal._core.rows import Rows
from sksignal._utils.typing import Array
from sksignal.distributions._base import Law
from sksignal.distributions._finite import Column, finite_columns, joint_values

#: The limits on the number of values and of moves between them. Beyond these, a row
#: costs as much as in a large particle filter. They also end the enumeration of a count
#: that has no upper limit.
MOST_STATES = 10_000
MOST_MOVES = 2_000_000


class FiniteStates(NamedTuple):
    """The values that the state can reach, and the moves between them.

    Every label of a law counts, whatever its probability, so that the same values hold
    at all rows and under all parameters.

    Attributes
    ----------
    values : ndarray of shape (n_values, n_states)
    first : ndarray of shape (n_first,)
        For each outcome of the initial law, its index in ``values``.
    targets : ndarray of shape (n_values, n_outcomes)
        For each value and each outcome of its transition, the index in ``values``.
    """

    values: Array
    first: Array
    targets: Array


class Regimes(Protocol):
    """A built-in finite model at its parameters, in arrays.

    ``states`` are the ``values`` of its ``FiniteStates``.
    """

    #: The number of first rows that the likelihood is conditional on.
    n_given_rows: int

    def first_probabilities(self) -> Array:
        """Return the probabilities (n_first,) of the initial law's outcomes."""

    def move_probabilities(self, states: Array) -> Array:
        """Return the probabilities (n_values, n_outcomes) of the moves at any row."""

    def observation_moments(self, states: Array, rows: Rows) -> tuple[Array, Array]:
        """Return the means and deviations of independent Gaussian cells.

        They broadcast to (n, n_values, n_observations). A mean is NaN where it depends
        on a missing cell.
        """

    def score(
        self, states: Array, rows: Rows, smoothed: Array, moves: Array
    ) -> dict[str, Array]:
        """Return the derivatives of a series' log-likelihood, by parameter.

        ``smoothed`` (n, n_values) holds the probabilities of the values, and ``moves``
        (n_values, n_outcomes) the expected number of each move.
        """

    def random_start(
        self, values: Array, exog: Array | None, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Return random starting values for all the parameters, drawn from the data."""

    def in_order(self) -> dict[str, Any] | None:
        """Return the parameters with the regimes sorted by mean, or None if sorted."""


def find_states(first: Law, transition: Callable[[Array], Law]) -> FiniteStates | None:
    """Enumerate the reachable values of the state, by breadth-first search.

    The result is None if the laws are not over whole numbers, if the values are too
    many, or if nothing is random.
    """
    if (columns := finite_columns(first)) is None:
        return None
    if (starts := _outcomes(columns, 1)) is None:
        return None
    known = set(map(tuple, starts[0].tolist()))
    frontier = sorted(known)
    reached: dict[tuple[float, ...], Array] = {}
    while frontier:
        columns = finite_columns(transition(np.array(frontier)))
        if columns is None or len(known) > MOST_STATES:
            return None
        if len(known) * _n_outcomes(columns) > MOST_MOVES:
            return None
        if (outcomes := _outcomes(columns, len(frontier))) is None:
            return None
        reached.update(zip(frontier, outcomes, strict=True))
        found = set(map(tuple, outcomes.reshape(-1, outcomes.shape[2]).tolist()))
        frontier = sorted(found - known)
        known |= found
    if len({len(outcomes) for outcomes in reached.values()}) > 1:
        return None
    if starts.shape[1] == _n_outcomes(columns) == 1:
        return None  # Nothing is random, so nothing is hidden.

    # The first column varies fastest, so the moves from a value tend to reach neighbours.
    values = sorted(known, key=lambda value: value[::-1])
    index = {value: i for i, value in enumerate(values)}

    def indices(outcomes: Array) -> list[int]:
        return [index[tuple(outcome)] for outcome in outcomes.tolist()]

    targets = [indices(reached[value]) for value in values]
    return FiniteStates(
        np.array(values), np.array(indices(starts[0])), np.array(targets)
    )


def _n_outcomes(columns: list[Column]) -> int:
    return math.prod(column.values.shape[1] for column in columns)


def _outcomes(columns: list[Column], n: int) -> Array | None:
    """Return the outcomes (n, n_outcomes, n_states), if they are few and whole."""
    if _n_outcomes(columns) > MOST_STATES:
        return None
    values = joint_values(columns, n)
    return values if (values % 1 == 0).all() else None

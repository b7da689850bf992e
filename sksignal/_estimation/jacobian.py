"""The derivatives of a model's arrays in its parameters, by few differences.

Most parameters move only a few entries of one law. Those that share no entry are moved
at once, and only the laws that they move are evaluated (Curtis, Powell and Reid, 1974,
"On the estimation of sparse Jacobian matrices").
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from sksignal._estimation.objective import MODEL_FAILURES
from sksignal._utils.typing import Array

Found = TypeVar("Found")
#: Maps a point, and the names of some parts, to the entries of each in one vector.
Parts = Callable[[Array, Iterable[str]], dict[str, Array]]

#: The step of a one-sided difference, in standard errors. The gradient's error is
#: smaller still.
_STEP = 1e-5
#: A value that the data determine to many digits needs a longer step, which rounding
#: does not hide. It is at least this share of the value, but at most this share of a
#: standard error.
_LEAST_RELATIVE_STEP = 1e-10
_LONGEST_STEP = 1e-2
#: The step, in standard errors, that finds which entries a coordinate moves.
_PROBE = 0.1
#: A random move that the model refuses is drawn again at half the size, up to this many
#: times.
_DRAWS = 30


def evaluate_nearby(
    point: Array,
    radius: Array,
    rng: np.random.Generator,
    evaluate: Callable[[Array], Found],
) -> tuple[Array, Found]:
    """Return a random point that the model accepts, and what ``evaluate`` gives there.

    At such a point no entry stays put by chance, as a product does when a factor is zero.
    """
    for halvings in range(_DRAWS):
        trial = point + 0.5**halvings * radius * rng.uniform(-1, 1, len(point))
        with suppress(*MODEL_FAILURES):
            return trial, evaluate(trial)
    return point, evaluate(point)


@dataclass
class _Group:
    """Coordinates that share no entry. ``owners`` says which one moves each, or -1."""

    coordinates: list[int] = field(default_factory=list)
    owners: dict[str, Array] = field(default_factory=dict)

    def has_room_for(self, moved: dict[str, Array]) -> bool:
        shared = moved.keys() & self.owners.keys()
        return all((self.owners[name][moved[name]] < 0).all() for name in shared)

    def add(self, coordinate: int, moved: dict[str, Array]) -> None:
        self.coordinates.append(coordinate)
        for name, flags in moved.items():
            self.owners.setdefault(name, np.full(len(flags), -1))[flags] = coordinate


class SparseJacobian:
    """Which entries each coordinate moves, as seen at one point.

    That point should be a random one: see ``evaluate_nearby``.

    Attributes
    ----------
    moved : dict
        For each part, flags for the entries that any coordinate moves.
    """

    def __init__(
        self, parts: Parts, names: tuple[str, ...], point: Array, scales: Array
    ) -> None:
        self._parts = parts
        self._groups: list[_Group] = []
        rng = np.random.default_rng(0)  # The estimate depends on the data alone.
        centre = parts(point, names)
        self.moved = {name: np.zeros(len(centre[name]), dtype=bool) for name in names}
        for i, axis in enumerate(np.eye(len(point))):
            probe = _PROBE * scales[i] * axis
            _, there = evaluate_nearby(point, probe, rng, lambda at: parts(at, names))
            moved = {name: there[name] != centre[name] for name in names}
            moved = {name: flags for name, flags in moved.items() if flags.any()}
            group = next((g for g in self._groups if g.has_room_for(moved)), None)
            if group is None:
                group = _Group()
                self._groups.append(group)
            group.add(i, moved)
            for name, flags in moved.items():
                self.moved[name] |= flags

    def chain(
        self,
        point: Array,
        scales: Array,
        entries: dict[str, Array],
        gradients: dict[str, Array],
    ) -> Array:
        """Return the gradient (k,) at ``point``, from those in the parts' ``entries``."""
        least = _LEAST_RELATIVE_STEP * np.maximum(np.abs(point), 1.0)
        steps = np.maximum(_STEP * scales, np.minimum(least, _LONGEST_STEP * scales))
        # The first bin collects the entries that no coordinate of a group moves.
        changes = np.zeros(len(point) + 1)
        taken = np.zeros(len(point))
        for group in self._groups:
            move = np.zeros(len(point))
            move[group.coordinates] = steps[group.coordinates]
            try:
                there = self._parts(point + move, group.owners)
            except MODEL_FAILURES:
                move = -move
                there = self._parts(point + move, group.owners)
            taken += (point + move) - point  # The step as it is after rounding.
            for name, owners in group.owners.items():
                terms = gradients[name] * (there[name] - entries[name])
                changes += np.bincount(owners + 1, terms, len(changes))
        return changes[1:] / taken

"""Rows of a series as the algorithms see them, and the step that a model sees."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

_NO_INPUTS = np.empty(0)


class Step:
    """The row being entered or observed. It records which attributes were read."""

    __slots__ = ("_dt", "_exog", "_read", "_t")

    def __init__(self, t: int, dt: float = 1.0, exog: Array = _NO_INPUTS) -> None:
        self._t, self._dt, self._exog = t, dt, exog
        self._read: set[str] = set()

    @property
    def t(self) -> int:
        """The 0-based position of the row."""
        self._read.add("t")
        return self._t

    @property
    def dt(self) -> float:
        """The time since the previous row, in the model's ``time_unit``."""
        self._read.add("dt")
        return self._dt

    @property
    def exog(self) -> Array:
        """The row's inputs, of shape ``(n_inputs,)``, ordered as ``exog_names``."""
        self._read.add("exog")
        return self._exog


def was_read(step: Step) -> set[str]:
    """Return the names of the attributes of ``step`` that have been read."""
    return step._read


@dataclass(slots=True)
class Rows:
    """Consecutive rows, in time order.

    Attributes
    ----------
    values : ndarray of shape (n, n_observations)
        C-ordered floats, NaN where missing.
    start : int
        The position ``step.t`` of the first row.
    dt : ndarray of shape (n,) or None
        None where every step is 1.
    exog : ndarray of shape (n, n_inputs) or None
    """

    values: Array
    start: int = 0
    dt: Array | None = None
    exog: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> Self:
        return type(self)(
            self.values[part],
            self.start + part.indices(len(self))[0],
            None if self.dt is None else self.dt[part],
            None if self.exog is None else self.exog[part],
        )

    @property
    def stop(self) -> int:
        """The position after the last row."""
        return self.start + len(self.values)

    @property
    def observed(self) -> Array:
        """Flags, of shape (n,), for the rows with at least one cell."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    def step(self, i: int) -> Step:
        """Return the step of the ``i``-th of these rows."""
        dt = 1.0 if self.dt is None else float(self.dt[i])
        exog = _NO_INPUTS if self.exog is None else self.exog[i]
        return Step(self.start + i, dt, exog)

    def spread(self, steps: Array) -> tuple["Rows", Array]:
        """Put missing rows before those that lie several ``steps`` after the last.

        Returns all the rows, and the places of these among them.
        """
        own, n_columns = np.cumsum(steps) - 1, self.values.shape[1]
        size = 8.0 * (own[-1] + 1) * max(n_columns, 1)
        check_memory(size, "The rows of the absent times", "Set a longer time_unit.")
        values = np.full((own[-1] + 1, n_columns), np.nan)
        values[own] = self.values
        # A missing row borrows the next row's inputs, which only a transition would use.
        exog = None if self.exog is None else np.repeat(self.exog, steps, axis=0)
        return Rows(values, self.start, None, exog), own

    def followed_by(self, later: "Rows") -> "Rows":
        """Join these rows and the ``later`` ones that continue them."""
        dt = exog = None
        if self.dt is not None or later.dt is not None:
            dt = np.concatenate(
                [np.ones(len(r)) if r.dt is None else r.dt for r in (self, later)]
            )
        if self.exog is not None and later.exog is not None:
            exog = np.vstack([self.exog, later.exog])
        return Rows(np.vstack([self.values, later.values]), self.start, dt, exog)

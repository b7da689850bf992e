"""Rows of a series as the algorithms see them, and the step that a model sees."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from sksignal._utils.errors import RowError
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

_NO_INPUTS = np.empty(0)
_NO_ROWS = np.empty((0, 0))


class Step:
    """The row being entered or observed. It records which attributes were read.

    ``earlier`` holds the observations up to the last row, of shape (k, n_observations),
    or (k, n, n_observations) where each path has its own. ``before`` holds any that
    precede those. The ``Process`` supplies the presample, since the model sets it.
    """

    __slots__ = ("_before", "_dt", "_earlier", "_exog", "_presample", "_read", "_t")

    def __init__(
        self,
        t: int,
        dt: float = 1.0,
        exog: Array = _NO_INPUTS,
        earlier: Array = _NO_ROWS,
        before: Array | None = None,
    ) -> None:
        self._t = t
        self._dt = dt
        self._exog = exog
        self._earlier = earlier
        self._before = before
        self._presample: Array | None = None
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

    def past(self, k: int = 1) -> Array:
        """Return the observations ``k`` rows back, of shape (1 or n, n_observations)."""
        self._read.add("past")
        if self._presample is None:
            raise ValueError(
                "step.past needs the model to set n_lags, the most rows that it looks "
                "back. If it is set, call step.past at every row, outside any branch."
            )
        n_lags = len(self._presample)
        if not isinstance(k, Integral) or not 1 <= k <= n_lags:
            raise ValueError(
                f"step.past takes an integer from 1 to the model's n_lags={n_lags}; got "
                f"{k!r}."
            )
        values = self._row_back(k)
        if np.isnan(values).any():
            raise RowError(
                self._t,
                f"step.past({k}) is missing or still to come, and the Kalman methods "
                "and the Laplace approximation cannot integrate it out. Use "
                "ParticleFilter, ParticleSmoother or XMCFilter, which draw it.",
            )
        return values.copy()

    def after(self, earlier: Array) -> "Step":
        """Return this step with another past. A read of either is recorded in both."""
        step = Step(self._t, self._dt, self._exog, earlier)
        step._presample = self._presample
        step._read = self._read
        return step

    def of_paths(self, paths: Any) -> "Step":
        """Return this step for some of the paths, where each has its own past."""
        return self.after(self._earlier[:, paths])

    def _row_back(self, k: int) -> Array:
        """Return the observations ``k`` rows back, with NaN where they are missing."""
        if k > self._t:
            assert self._presample is not None
            row = self._presample[self._t - k]
        elif k <= len(self._earlier):
            row = self._earlier[-k]
        else:
            assert self._before is not None
            row = self._before[len(self._earlier) - k]
        return np.atleast_2d(row)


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
    before : ndarray of shape (k, n_observations) or None
        The observations that lead up to the first row, for ``step.past``.
    """

    values: Array
    start: int = 0
    dt: Array | None = None
    exog: Array | None = None
    before: Array | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> Self:
        first = part.indices(len(self))[0]
        return type(self)(
            self.values[part],
            self.start + first,
            None if self.dt is None else self.dt[part],
            None if self.exog is None else self.exog[part],
            self._up_to(first) if first else self.before,
        )

    def _up_to(self, i: int) -> Array:
        """Return all the known observations before the ``i``-th of these rows."""
        if self.before is None:
            return self.values[:i]
        return np.vstack([self.before, self.values[:i]])

    def last(self, n_lags: int) -> Array | None:
        """Return the last ``n_lags`` observations, as ``before`` for the next rows."""
        return self._up_to(len(self))[-n_lags:].copy() if n_lags else None

    @property
    def stop(self) -> int:
        """The position after the last row."""
        return self.start + len(self.values)

    @property
    def observed(self) -> Array:
        """Flags, of shape (n,), for the rows with at least one cell."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def first_observed(self) -> int:
        """The index of the first row with an observed cell, or 0 if there is none."""
        return int(self.observed.argmax())

    def step(self, i: int) -> Step:
        """Return the step of the ``i``-th of these rows."""
        dt = 1.0 if self.dt is None else float(self.dt[i])
        exog = _NO_INPUTS if self.exog is None else self.exog[i]
        return Step(self.start + i, dt, exog, self.values[:i], self.before)

    def spread(self, steps: Array) -> tuple["Rows", Array]:
        """Insert an empty row for each absent time.

        Row ``i`` lies ``steps[i]`` time units after the one before it. Returns all the
        rows, and the indices (n,) of the original ones among them.
        """
        indices = np.cumsum(steps) - 1
        n_rows, n_columns = indices[-1] + 1, self.values.shape[1]
        size = 8.0 * n_rows * max(n_columns, 1)
        check_memory(size, "The rows of the absent times", "Set a longer time_unit.")
        values = np.full((n_rows, n_columns), np.nan)
        values[indices] = self.values
        # An empty row takes the next row's inputs, which only a transition would use.
        exog = None if self.exog is None else np.repeat(self.exog, steps, axis=0)
        return Rows(values, self.start, None, exog, self.before), indices

    def followed_by(self, later: "Rows") -> "Rows":
        """Join these rows and the ``later`` ones that continue them."""
        dt = exog = None
        if self.dt is not None or later.dt is not None:
            dt = np.concatenate(
                [np.ones(len(r)) if r.dt is None else r.dt for r in (self, later)]
            )
        if self.exog is not None and later.exog is not None:
            exog = np.vstack([self.exog, later.exog])
        values = np.vstack([self.values, later.values])
        return Rows(values, self.start, dt, exog, self.before)


def pool(series: list[Rows]) -> Rows:
    """Stack the values and inputs of several series, for uses that ignore time."""
    values = np.vstack([rows.values for rows in series])
    inputs = [rows.exog for rows in series if rows.exog is not None]
    return Rows(values, exog=np.vstack(inputs) if inputs else None)

"""A finite model's laws as the arrays that the passes read."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from sksignal._algorithms.hmm.passes import Moves
from sksignal._core.finite import FiniteStates, Regimes
from sksignal._core.process import Process
from sksignal._core.protocol import shortcut
from sksignal._core.rows import Rows, Step, was_read
from sksignal._utils.errors import RowError
from sksignal._utils.linalg import LOG_2PI
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal.distributions._finite import (
    finite_columns,
    joint_probabilities,
    joint_values,
)

#: One call of the observation's law takes this many cells at most, to bound its memory.
_CELLS_PER_CALL = 500_000
#: A pass holds about six floats for each value at each row.
_BYTES_PER_VALUE = 48.0
_LESS_MEMORY = "Pass fewer rows at a time, or use ParticleFilter."


def missing_past(process: Process, t: int) -> RowError:
    """Return the refusal of a row whose laws read a missing cell."""
    return RowError(
        t,
        f"{process.name} reads a missing cell through step.past, and the hidden Markov "
        "methods cannot integrate it out. Use ParticleFilter, ParticleSmoother or "
        "XMCFilter, which draw it.",
    )


@contextmanager
def refusing_missing_past(process: Process, step: Step) -> Iterator[None]:
    """Replace the error that ``step.past`` raises in a gap by ``missing_past``."""
    try:
        yield
    except RowError as error:
        if process.n_lags and np.isnan(process.past_of(step)).any():
            raise missing_past(process, error.t) from None
        raise


@lru_cache(maxsize=4)
def _runs(targets: bytes, n_outcomes: int) -> tuple[Array, Array, Array]:
    """Return ``first``, ``column`` and ``bounds``, as ``products`` defines them."""
    flat = np.frombuffer(targets, dtype=int)
    begins = np.append(True, np.diff(flat) != 1)
    begins[::n_outcomes] = True
    bounds = np.append(np.flatnonzero(begins), len(flat))
    first = np.searchsorted(bounds, np.arange(0, len(flat) + 1, n_outcomes))
    return first, flat[begins].astype(np.uint32), bounds.astype(np.uint64)


class Tables:
    """Evaluates the laws of a finite model at all the values of its state.

    Attributes
    ----------
    states : FiniteStates
    regimes : Regimes or None
        The model's laws as arrays, if it has that shortcut.
    """

    def __init__(self, process: Process) -> None:
        assert process.finite_states is not None
        self.process = process
        self.states: FiniteStates = process.finite_states
        declared = shortcut(process.model, "regimes")
        self.regimes: Regimes | None = declared() if declared else None

    def first(self) -> Array:
        """Return the log law (n_values,) at the first row."""
        if self.regimes is None:
            columns = finite_columns(self.process.initial()[0])
            assert columns is not None
            probabilities = joint_probabilities(columns, 1)[0]
        else:
            probabilities = self.regimes.first_probabilities()
        logs = np.full(len(self.states.values), -np.inf)
        with np.errstate(divide="ignore"):
            logs[self.states.first] = np.log(probabilities)
        return logs

    def moves(self, rows: Rows) -> Moves:
        """Return the transition matrices into ``rows``."""
        targets = self.states.targets
        entering = np.zeros(len(rows), dtype=np.int64)
        if rows.start == 0:
            entering[:1] = -1
        if self.regimes is None:
            matrices = self._distinct_matrices(rows, entering)
        else:
            matrices = [self.regimes.move_probabilities(self.states.values)]
        runs = _runs(targets.tobytes(), targets.shape[1])
        return Moves(*runs, np.array(matrices).reshape(-1, targets.size), entering)

    def _distinct_matrices(self, rows: Rows, entering: Array) -> list[Array]:
        """Call the transition once for each distinct step, and fill in ``entering``."""
        matrices: list[Array] = []
        known: dict[tuple[float, bytes], int] = {}
        for i in range(0 if rows.start else 1, len(rows)):
            step = rows.step(i)
            key = (
                1.0 if rows.dt is None else rows.dt[i],
                b"" if rows.exog is None else rows.exog[i].tobytes(),
            )
            entering[i] = known.get(key, len(matrices))
            if key in known:
                continue
            matrices.append(self._move_probabilities(step, rows.start + i))
            if self.is_same_at_every_row("transition", step):
                break
            if len(matrices) == 1:
                # The matrices are held twice, in this list and in one array.
                size = 2 * 8.0 * len(rows) * self.states.targets.size
                check_memory(size, "The transition matrices", _LESS_MEMORY)
            is_declared_to_vary = self.process.model.time_invariant is False
            if was_read(step) <= {"dt", "exog"} and not is_declared_to_vary:
                known[key] = len(matrices) - 1
        return matrices

    def is_same_at_every_row(self, method: str, step: Step) -> bool:
        """Tell whether a law, just called at all the values, serves for any row."""
        return self.process.is_same_at_every_row(method) and not was_read(step)

    def _move_probabilities(self, step: Step, t: int) -> Array:
        """Return the probabilities (n_values, n_outcomes) of the moves into row ``t``."""
        values, targets = self.states.values, self.states.targets
        with refusing_missing_past(self.process, step):
            columns = finite_columns(self.process.transition(values, step))
        if columns is None or not np.array_equal(
            joint_values(columns, len(values)), values[targets]
        ):
            raise RowError(
                t,
                f"{self.process.name}.transition() has other outcomes than at other rows. "
                "Keep the same labels at every row, some with probability zero, and let "
                "a Constant depend on the state alone. Or use ParticleFilter.",
            )
        probabilities = joint_probabilities(columns, len(values))
        if np.isnan(probabilities).any():
            raise RowError(
                t, f"{self.process.name}.transition() gave NaN for a probability."
            )
        return probabilities

    def log_densities(self, rows: Rows) -> Array:
        """Return each row's log density under each value, shape (n, n_values)."""
        values = self.states.values
        size = _BYTES_PER_VALUE * len(rows) * len(values)
        check_memory(size, "The laws of the states", _LESS_MEMORY)
        with np.errstate(all="ignore"):
            if self.regimes is not None:
                return self._gaussian_log_densities(self.regimes, rows)
            table = np.zeros((len(rows), len(values)))
            seen = np.flatnonzero(rows.observed)
            if self._fill_at_once(table, rows, seen):
                return table
            for i in seen.tolist():
                step = rows.step(i)
                with refusing_missing_past(self.process, step):
                    law = self.process.observation(values, step)
                    table[i] = law.logpdf(rows.values[[i]])
        return table

    def _fill_at_once(self, table: Array, rows: Rows, seen: Array) -> bool:
        """Fill the ``seen`` rows from few calls, and tell whether the law allowed it."""
        if not self.process.is_same_at_every_row("observation"):
            return False
        values = self.states.values
        n_rows = max(_CELLS_PER_CALL // (len(values) * rows.values.shape[1]), 1)
        for start in range(0, len(seen), n_rows):
            part = seen[start : start + n_rows]
            step = rows.step(int(part[0]))
            law = self.process.observation(np.tile(values, (len(part), 1)), step)
            densities = law.logpdf(rows.values[part].repeat(len(values), axis=0))
            if was_read(step):
                return False
            table[part] = densities.reshape(len(part), -1)
        return True

    def _gaussian_log_densities(self, regimes: Regimes, rows: Rows) -> Array:
        """Return the table of ``log_densities`` from the regimes' means and deviations."""
        means, deviations = regimes.observation_moments(self.states.values, rows)
        y = rows.values[:, None]
        errors = (y - means) / deviations
        cells = -0.5 * errors * errors - (np.log(deviations) + LOG_2PI / 2)
        cells[: max(regimes.n_given_rows - rows.start, 0)] = 0.0
        if np.isnan(cells).any():
            cells = np.where(np.isnan(y), 0.0, cells)
            if (lacks_past := np.isnan(cells).any(axis=(1, 2))).any():
                raise missing_past(self.process, rows.start + int(lacks_past.argmax()))
        return cells.sum(axis=2)

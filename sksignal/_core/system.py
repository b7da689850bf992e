"""The matrices of a linear Gaussian model over a run of rows."""

from typing import Any, NamedTuple

import numpy as np

from sksignal._core.process import Process
from sksignal._core.protocol import Shortcut, shortcut
from sksignal._core.rows import Rows, Step, was_read
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import (
    Affine,
    as_affine,
    as_gaussian,
    dimension,
    parts,
)

_SHORTCUTS: dict[str, Shortcut] = {
    "transition": "transition_matrices",
    "observation": "observation_matrices",
}
#: Two distinct states expose an offset that depends on the state.
_PROBES = np.array([[0.25], [-0.75]])
#: A law that is the same at every row is evaluated on this single row.
_ONE_ROW = Rows(np.empty((1, 0)), start=1)


class Start(NamedTuple):
    """A Gaussian first state, flat along the flagged coordinates."""

    mean: Array
    cov: Array
    diffuse: Array


def stacked(matrix: Array, offset: Array, cov: Array) -> Affine:
    """Give each array a leading axis of time, of length one where it has none."""
    return Affine(
        np.ascontiguousarray(matrix if matrix.ndim == 3 else matrix[None]),
        np.ascontiguousarray(offset if offset.ndim == 2 else offset[None]),
        np.ascontiguousarray(cov if cov.ndim == 3 else cov[None]),
    )


def _affine(process: Process, method: str, step: Step) -> Affine | None:
    """Return the matrices of a law at ``step``, or None if it is not linear."""
    x = process.example + _PROBES
    with np.errstate(all="ignore"):
        return as_affine(getattr(process, method)(x, step), x)


def is_linear(process: Process, method: str) -> bool:
    """Tell whether ``method`` returns a law that is linear in the state."""
    try:
        return process.has_laws and bool(
            _affine(process, method, process.example_step())
        )
    except ValueError:
        return False  # A linear law refuses no state.


def gaussian_start(process: Process) -> Start | None:
    """Return the moments of the first state, if it is Gaussian or diffuse."""
    # A search asks for this at every point, so the parts are copied into place
    # rather than joined into a new law.
    m = process.n_states
    start = Start(np.zeros(m), np.zeros((m, m)), np.zeros(m, dtype=bool))
    first = 0
    for part in parts(as_law(process.model.initial(), f"{process.name}.initial()")):
        gaussian = as_gaussian(part)
        if gaussian is None and not isinstance(part, Diffuse):
            return None
        own = slice(first, first + (dimension(part) or 1))
        if gaussian is None:
            start.diffuse[own] = True
        else:
            start.mean[own] = gaussian.mean[0]
            start.cov[own, own] = gaussian.cov
        first = own.stop
    return start


def nonlinear_part(process: Process) -> str | None:
    """Name the first method that is not linear and Gaussian, if any."""
    if not process.has_laws:
        return "simulate"
    if gaussian_start(process) is None:
        return "initial"
    methods = ("transition", "observation")
    return next((m for m in methods if not is_linear(process, m)), None)


def is_constant(process: Process, method: str, rows: Rows) -> bool:
    """Tell whether ``method`` gives the same law at all of ``rows``."""
    reads = process.reads[method]
    return process.model.time_invariant is not False and (
        not reads or (reads == {"dt"} and rows.dt is None)
    )


def is_row_by_row(process: Process, method: str, rows: Rows) -> bool:
    """Tell whether ``method`` must be called once for each row to get its matrices."""
    is_declared = shortcut(process.model, _SHORTCUTS[method]) is not None
    return not (is_declared or is_constant(process, method, rows))


def matrices(process: Process, method: str, rows: Rows) -> Affine:
    """Return the stacked matrices of ``"transition"`` or ``"observation"``."""
    declared = shortcut(process.model, _SHORTCUTS[method])
    is_same = is_constant(process, method, rows)
    if declared is not None:
        return stacked(*declared(_ONE_ROW if is_same else rows))
    if is_same:
        law = _required_affine(process, method, process.example_step())
        return Affine(*(np.array(array, order="C")[None] for array in law))
    return matrices_at(process, method, steps_of(process, method, rows))


def steps_of(process: Process, method: str, rows: Rows) -> list[Step]:
    """Return the step on which ``method`` is called for each row."""
    steps = [rows.step(i) for i in range(len(rows))]
    if method == "transition" and rows.start == 0:
        steps[0] = process.example_step()  # No transition leads to the first row.
    return steps


def matrices_at(process: Process, method: str, steps: list[Step]) -> Affine:
    """Return the stacked matrices of a law at ``steps``.

    The result of a call is reused at each later step that has the same values of all the
    attributes which that call read. A call that read the past is not reused, since the
    past seldom repeats.
    """
    # The laws so far, by the names of the attributes read and then by their values.
    known: dict[tuple[str, ...], dict[tuple[Any, ...], Affine]] = {}
    laws = []
    for step in steps:
        for read, by_values in known.items():
            if (law := by_values.get(_key(step, read))) is not None:
                break
        else:
            law = _required_affine(process, method, step)
            read = tuple(sorted(was_read(step)))
            if read and "past" not in read:
                known.setdefault(read, {})[_key(step, read)] = law
        laws.append(law)
    return Affine(*(np.array(arrays) for arrays in zip(*laws, strict=True)))


def _key(step: Step, read: tuple[str, ...]) -> tuple[Any, ...]:
    """Return the values of the attributes named in ``read``, without recording a read."""
    return tuple(
        step._exog.tobytes() if n == "exog" else getattr(step, f"_{n}") for n in read
    )


def _required_affine(process: Process, method: str, step: Step) -> Affine:
    if (law := _affine(process, method, step)) is None:
        raise ValueError(
            f"{process.name}.{method}() must return LinearNormal(x, ...) at every "
            f"row, and does not at row {step.t}."
        )
    return law

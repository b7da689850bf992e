"""The matrices of a linear Gaussian model over a run of rows."""

from typing import NamedTuple

import numpy as np

from sksignal._core.process import Process
from sksignal._core.protocol import Shortcut, shortcut
from sksignal._core.rows import Rows, Step
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine, as_affine, as_gaussian

_SHORTCUTS: dict[str, Shortcut] = {
    "transition": "transition_matrices",
    "observation": "observation_matrices",
}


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
    # Two distinct rows expose an offset that depends on the state.
    x = np.vstack([process.example + 0.25, process.example - 0.75])
    with np.errstate(all="ignore"):
        return as_affine(getattr(process, method)(x, step), x)


def is_linear(process: Process, method: str) -> bool:
    """Tell whether ``method`` returns a law that is linear in the state."""
    return process.has_laws and bool(_affine(process, method, process.example_step()))


def gaussian_start(process: Process) -> Start | None:
    """Return the moments of the first state, if it is Gaussian or diffuse."""
    law, diffuse = process.initial()
    if gaussian := as_gaussian(law):
        return Start(np.array(gaussian.mean[0]), np.array(gaussian.cov), diffuse)
    return None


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


def matrices(process: Process, method: str, rows: Rows) -> Affine:
    """Return the stacked matrices of ``"transition"`` or ``"observation"``."""
    declared = shortcut(process.model, _SHORTCUTS[method])
    if is_constant(process, method, rows):
        steps = [process.example_step()]
    elif declared is not None:
        return stacked(*declared(rows))
    else:
        steps = [rows.step(i) for i in range(len(rows))]
        if method == "transition" and rows.start == 0:
            steps[0] = process.example_step()  # Nothing enters the first row.
    laws = []
    for step in steps:
        if (law := _affine(process, method, step)) is None:
            raise ValueError(
                f"{process.name}.{method}() must return LinearNormal(x, ...) at every "
                f"row, and does not at row {step.t}."
            )
        laws.append(law)
    return Affine(*(np.stack(arrays) for arrays in zip(*laws, strict=True)))

"""A diffuse start that passes through a gap before its first observation.

A flat law stays flat under any invertible transition, however much that shrinks it. The
lanes that carry it would underflow, or turn parallel if the states decay at different
rates. So they are made orthonormal again whenever that begins to happen.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.diffuse import run_augmented
from sksignal._algorithms.kalman.recursion import Trace
from sksignal._algorithms.kalman.regression import Evidence
from sksignal._algorithms.kalman.state import ROUNDING, State
from sksignal._algorithms.kalman.system import System
from sksignal._utils.typing import Array

#: The lanes are made orthonormal when one has shrunk to this share of its first length,
#: or when its part orthogonal to the others is this share of its own length.
_SHRUNK = 1e-3
#: A run of rows that shrinks them further than this is taken again in halves.
_SHRUNK_TOO_FAR = 1e-6


class Segment(NamedTuple):
    """A run of rows of the gap that share one diffuse basis.

    Attributes
    ----------
    rows : slice
    change : ndarray of shape (k, k)
        The change of basis after the run: its last lanes, times this, start the next.
    """

    rows: slice
    change: Array


def leading_gap(state: State, cells: Cells) -> int:
    """Return the number of leading rows with no data, if ``delta`` is wholly flat."""
    if not np.isnan(cells.values[0, :, 0]).all():
        return 0
    if state.diffuse is None or not state.diffuse.is_unobserved:
        return 0
    is_seen = ~np.isnan(cells.values[:, :, 0]).all(axis=1)
    return int(is_seen.argmax()) if is_seen.any() else len(cells.values)


def cross_gap(
    system: System, cells: Cells, start: int, state: State, trace: Trace
) -> tuple[State, list[Segment]]:
    """Pass over rows with no observation, and return the last state and the segments.

    The ``trace`` holds each row's lanes in the basis of that row's own segment.
    """
    n = len(cells.values)
    longest = system.rows_per_call(trace.means.shape[2])
    segments = []
    length = 1
    at = 0
    while at < n:
        rows = slice(at, min(at + length, n))
        moved = run_augmented(
            system.during(rows),
            cells.during(rows),
            start + at,
            state._replace(cov=state.cov.copy()),
            trace.during(rows),
        )
        assert state.diffuse is not None
        assert moved.diffuse is not None
        shrinkage = _shrinkage(moved.diffuse.basis, state.diffuse.basis)
        if shrinkage < _SHRUNK_TOO_FAR and length > 1:
            length //= 2
            continue
        if shrinkage < _SHRUNK:
            state, change = _orthonormalised(moved)
        else:
            state, change = moved, np.eye(moved.diffuse.basis.shape[1])
            length = min(2 * length, longest)
        segments.append(Segment(rows, change))
        at = rows.stop
    return state, segments


def _shrinkage(basis: Array, before: Array) -> float:
    """Return the least share that is left of a lane, orthogonal to the lanes before it."""
    alive = before.any(axis=0)
    pivots = np.abs(np.diagonal(np.linalg.qr(basis[:, alive], mode="r")))
    lengths = np.linalg.norm(basis[:, alive], axis=0)
    return float((pivots / np.maximum(lengths, 1.0)).min(initial=1.0))


def _orthonormalised(state: State) -> tuple[State, Array]:
    """Return the state with an orthonormal basis, and the change that gives it."""
    diffuse = state.diffuse
    assert diffuse is not None
    k = diffuse.basis.shape[1]
    lengths = np.linalg.norm(diffuse.basis, axis=0)
    scales = 1 / np.where(lengths > 0, lengths, 1.0)
    _, singular, axes = np.linalg.svd(diffuse.basis * scales, full_matrices=False)
    # A singular transition forgets some directions altogether.
    is_kept = singular > ROUNDING * singular[0]
    inverses = np.divide(1, singular, np.zeros(k), where=is_kept)
    change = scales[:, None] * axes.T * inverses
    volume = np.log(scales).sum() - np.log(singular[is_kept]).sum()
    renewed = diffuse._replace(
        basis=diffuse.basis @ change,
        evidence=Evidence.none(k, state.mean.shape[1]),
        log_volume=diffuse.log_volume + float(volume),
    )
    return state._replace(diffuse=renewed), change

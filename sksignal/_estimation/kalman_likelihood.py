"""The exact log-likelihood of a linear Gaussian model, with its gradient.

One smoothing pass gives the gradient in every entry of the model's arrays. The chain
rule carries it to the parameters, through differences of those arrays alone.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from sksignal._algorithms.kalman.filtering import Wanted, kalman_filter
from sksignal._algorithms.kalman.score import Varying, score
from sksignal._algorithms.kalman.state import State
from sksignal._algorithms.kalman.system import System
from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._core.system import (
    Start,
    gaussian_start,
    is_constant,
    is_row_by_row,
    matrices,
)
from sksignal._estimation.anchors import anchor
from sksignal._estimation.jacobian import SparseJacobian
from sksignal._estimation.problem import Problem
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

_LAWS = ("transition", "observation")
_PARTS = ("initial", *_LAWS)
_TOTAL = Wanted(means=False, likelihood="total")
#: Anchors must serve for this many standard errors around the point where they are found.
_ANCHOR_RADIUS = 3.0

#: Gives a law's matrices for each series, or once if all the series share them.
LawOfSeries = Callable[[Process], list[Affine]]


class KalmanLikelihood:
    """The likelihood of a problem, with shortcuts that were learned around ``point``.

    Parameters
    ----------
    problem : Problem
    point, scales : ndarray of shape (k,)
        A point that the model accepts, and rough standard errors there.
    use_anchors : bool
        Whether a hand-written law may be called at only a few of the rows.

    Attributes
    ----------
    has_anchors : bool
        Whether one is.
    """

    def __init__(
        self, problem: Problem, point: Array, scales: Array, use_anchors: bool
    ) -> None:
        self._problem = problem
        self.has_anchors = False
        self._laws: dict[str, LawOfSeries] = {}
        process, series = problem.process, problem.series
        for method in _LAWS:
            is_shared = all(is_constant(process, method, rows) for rows in series)
            own = series[:1] if is_shared else series
            self._laws[method] = partial(_law_of_each, method, own)
            if use_anchors and any(is_row_by_row(process, method, r) for r in series):
                radius = _ANCHOR_RADIUS * scales
                if law := anchor(problem.process_at, method, series, point, radius):
                    self._laws[method] = law
                    self.has_anchors = True
        self._jacobian = SparseJacobian(self._entries, _PARTS, point, scales)
        self._varying = self._find_varying(problem.process_at(point))

    def terms(self, point: Array) -> Array:
        """Return the log-likelihood of each series."""
        process = self._problem.process_at(point)
        state = State.initial(_start(process))
        systems = self._systems(*(self._laws[method](process) for method in _LAWS))
        passes = [
            kalman_filter(system, state, rows.values[..., None], 0, _TOTAL)
            for system, rows in zip(systems, self._problem.series, strict=True)
        ]
        return np.array([filtered.log_density.sum() for filtered in passes])

    def with_gradient(self, point: Array, scales: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient."""
        process = self._problem.process_at(point)
        start = _start(process)
        laws = {method: self._laws[method](process) for method in _LAWS}
        systems = self._systems(*laws.values())
        scores = [
            score(system, start, rows.values, self._varying)
            for system, rows in zip(systems, self._problem.series, strict=True)
        ]
        entries = {"initial": _flat([start.mean, start.cov])}
        gradients = {
            "initial": _summed([(s.initial_mean, s.initial_cov) for s in scores])
        }
        for method, own in laws.items():
            of_each = [getattr(one, method) for one in scores]
            entries[method] = _joined(own)
            gradients[method] = _summed(of_each) if len(own) == 1 else _joined(of_each)
        gradient = self._jacobian.chain(point, scales, entries, gradients)
        return sum(one.log_likelihood for one in scores), gradient

    def _systems(
        self, transitions: list[Affine], observations: list[Affine]
    ) -> list[System]:
        n_series = len(self._problem.series)
        if len(transitions) == len(observations) == 1:
            return [System(transitions[0], observations[0])] * n_series
        return [
            System(
                transitions[i % len(transitions)], observations[i % len(observations)]
            )
            for i in range(n_series)
        ]

    def _entries(self, point: Array, names: Iterable[str]) -> dict[str, Array]:
        process = self._problem.process_at(point)
        return {
            name: _flat(_start(process)[:2])
            if name == "initial"
            else _joined(self._laws[name](process))
            for name in names
        }

    def _find_varying(self, process: Process) -> Varying:
        """Say which of the costly parts of the score some parameter moves."""
        T, _, Q = self._moved_anywhere("transition", process)
        Z, _, H = self._moved_anywhere("observation", process)
        correlations = H & ~np.eye(len(H), dtype=bool)
        return Varying(
            np.argwhere(T), np.argwhere(Q), bool(Z.any()), bool(correlations.any())
        )

    def _moved_anywhere(self, method: str, process: Process) -> list[Array]:
        """Flag the entries of each of a law's arrays that move, at any row."""
        laws, moved, at = self._laws[method](process), self._jacobian.moved[method], 0
        flags = [np.zeros(array.shape[1:], dtype=bool) for array in laws[0]]
        for law in laws:
            for own, array in zip(flags, law, strict=True):
                own |= moved[at : at + array.size].reshape(array.shape).any(axis=0)
                at += array.size
        return flags


def _law_of_each(method: str, series: list[Rows], process: Process) -> list[Affine]:
    return [matrices(process, method, rows) for rows in series]


def _start(process: Process) -> Start:
    start = gaussian_start(process)
    assert start is not None
    return start


def _flat(arrays: Iterable[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays])


def _joined(laws: Sequence[Sequence[Array]]) -> Array:
    return _flat(array for law in laws for array in law)


def _summed(laws: Sequence[Sequence[Array]]) -> Array:
    return sum(map(_flat, laws[1:]), _flat(laws[0]))

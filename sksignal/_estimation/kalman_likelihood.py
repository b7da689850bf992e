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
from sksignal._estimation.anchors import find_anchors
from sksignal._estimation.jacobian import SparseJacobian, evaluate_nearby
from sksignal._estimation.problem import Problem
from sksignal._estimation.stationary import is_stationary, through_start
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

_LAWS = ("transition", "observation")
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
        Whether some law is in fact evaluated in that way.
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
                if law := find_anchors(
                    problem.process_at, method, series, point, radius
                ):
                    self._laws[method] = law
                    self.has_anchors = True

        rng = np.random.default_rng(0)  # The estimate depends on the data alone.
        point, (start, laws) = evaluate_nearby(point, scales, rng, self._arrays)
        transitions = laws["transition"]
        self._is_stationary = len(transitions) == 1 and is_stationary(
            start, *transitions
        )
        names = _LAWS if self._is_stationary else ("initial", *_LAWS)
        unfolded, unfold_jacobian = problem.parameters.unfold(point)
        self._jacobian = SparseJacobian(
            self._entries, names, unfolded, np.abs(unfold_jacobian) @ scales
        )
        self._varying = self._find_varying(laws)

    def terms(self, point: Array) -> Array:
        """Return the log-likelihood of each series."""
        start, laws = self._arrays(point)
        state = State.initial(start)
        systems = self._systems(*laws.values())
        passes = [
            kalman_filter(system, state, rows.values[..., None], 0, _TOTAL)
            for system, rows in zip(systems, self._problem.series, strict=True)
        ]
        return np.array([filtered.log_density.sum() for filtered in passes])

    def with_gradient(self, point: Array, scales: Array) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient."""
        start, laws = self._arrays(point)
        systems = self._systems(*laws.values())
        scores = [
            score(system, start, rows.values, self._varying)
            for system, rows in zip(systems, self._problem.series, strict=True)
        ]
        in_mean = np.sum([one.initial_mean for one in scores], axis=0)
        in_cov = np.sum([one.initial_cov for one in scores], axis=0)
        entries = {"initial": _flat([start.mean, start.cov])}
        gradients = {"initial": _flat([in_mean, in_cov])}
        for method, own in laws.items():
            of_each = [getattr(one, method) for one in scores]
            entries[method] = _joined(own)
            gradients[method] = _summed(of_each) if len(own) == 1 else _joined(of_each)
        if self._is_stationary:
            added = through_start(start, laws["transition"][0], in_mean, in_cov)
            gradients["transition"] += _flat(added)
        unfolded, unfold_jacobian = self._problem.parameters.unfold(point)
        scales = np.abs(unfold_jacobian) @ scales
        gradient = self._jacobian.chain(unfolded, scales, entries, gradients)
        return sum(one.log_likelihood for one in scores), gradient @ unfold_jacobian

    def _arrays(self, point: Array) -> tuple[Start, dict[str, list[Affine]]]:
        process = self._problem.process_at(point)
        return _start(process), {name: law(process) for name, law in self._laws.items()}

    def _systems(
        self, transitions: list[Affine], observations: list[Affine]
    ) -> list[System]:
        """Return the system of each series. A list of one law serves them all."""
        n_series = len(self._problem.series)
        if len(transitions) == len(observations) == 1:
            return [System(transitions[0], observations[0])] * n_series
        return [
            System(
                transitions[i % len(transitions)], observations[i % len(observations)]
            )
            for i in range(n_series)
        ]

    def _entries(self, unfolded: Array, names: Iterable[str]) -> dict[str, Array]:
        """Return all the entries of each named law in one vector, at an unfolded point."""
        process = self._problem.process_at(unfolded, unfolded=True)
        return {
            name: _flat(_start(process)[:2])
            if name == "initial"
            else _joined(self._laws[name](process))
            for name in names
        }

    def _find_varying(self, laws: dict[str, list[Affine]]) -> Varying:
        """Say which of the costly parts of the score some parameter moves."""
        T, _, Q = self._moved_anywhere("transition", laws["transition"])
        Z, _, H = self._moved_anywhere("observation", laws["observation"])
        correlations = H & ~np.eye(len(H), dtype=bool)
        return Varying(
            np.argwhere(T), np.argwhere(Q), bool(Z.any()), bool(correlations.any())
        )

    def _moved_anywhere(self, method: str, laws: list[Affine]) -> list[Array]:
        """Flag the entries of each of a law's arrays that move, at any row."""
        moved = self._jacobian.moved[method]
        at = 0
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

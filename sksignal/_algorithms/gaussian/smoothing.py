"""The Rauch-Tung-Striebel smoother of the model that the filter made linear.

The filtered state is ``x[t] = mean + [root, flat] @ w[t]``. The filter carries the
coordinates ``w[t - 1]`` through row ``t`` beside the state, which leaves::

    w[t - 1] = offset + gain @ w[t] + noise @ N(0, I)

Later rows tell of ``w[t - 1]`` only through ``w[t]``, so this is the backward recursion.
It inverts no covariance, and holds as it stands for singular and for diffuse laws.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.gaussian.belief import Belief, Line, predict
from sksignal._algorithms.gaussian.filtering import Carry, GaussianFilter, Pass
from sksignal._core.rows import Rows
from sksignal._utils.angles import wrapped
from sksignal._utils.errors import RowError, warn
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array


class Link(NamedTuple):
    """The law of ``offset + gain @ w + noise @ N(0, I)``, given a row's coordinates."""

    offset: Array
    gain: Array
    noise: Array

    @classmethod
    def of(cls, joint: Belief, own: slice, m: int) -> "Link":
        """Return that of some variables of ``joint``, whose first ``m`` are the state."""
        gain = np.hstack([joint.root[own, :m], joint.flat[own]])
        return cls(joint.mean[own], gain, joint.root[own, m : own.stop].copy())

    def law(self, w: Belief) -> Belief:
        """Return the law under a belief about the coordinates."""
        mean = self.offset + self.gain @ w.mean
        return predict(w, Line.through(w, self.gain, mean, self.noise))

    def draw(self, w: Array, rng: np.random.Generator) -> Array:
        """Draw once for each row of coordinates."""
        shocks = rng.standard_normal((len(w), self.noise.shape[1]))
        return self.offset + w @ self.gain.T + shocks @ self.noise.T


def _coordinates(state: Belief) -> Belief:
    """Return the law of ``w`` that the filter holds: standard Gaussian, then flat."""
    m, k = state.flat.shape
    root = np.diag((np.arange(m + k) < m).astype(float))
    return Belief(np.zeros(m + k), root, np.eye(m + k, k, -m))


def _with_coordinates(state: Belief) -> Belief:
    """Return the joint law of the state and its own coordinates."""
    m, k = state.flat.shape
    root = np.zeros((2 * m + k, 2 * m + k))
    root[:m, :m] = state.root
    root[m : 2 * m, :m] = np.eye(m)
    mean = np.concatenate([state.mean, np.zeros(m + k)])
    return Belief(mean, root, np.concatenate([state.flat, np.eye(m + k, k, -m)]))


class GaussianSmoother(GaussianFilter):
    """Estimates each state from the whole series, and draws whole paths."""

    def run(self, carry: Carry | None, rows: Rows, request: Request) -> Result:
        forward = Pass(self, carry, rows)
        with np.errstate(all="ignore"):
            links = self._links(forward, len(rows))
            states = list(_backward(links, forward.belief))[::-1]
            return forward.complete(self.summarise(states, rows, request))

    def advance(self, carry: Carry | None, rows: Rows) -> Carry:
        return super().run(carry, rows, Request(point=True)).carry

    def forecast(self, carry: Carry | None, rows: Rows, request: Request) -> Result:
        return super().run(carry, rows, request)

    def sample(
        self, carry: Carry | None, rows: Rows, rng: np.random.Generator, n_draws: int
    ) -> Array:
        """Draw paths given all of ``rows``, shape (n_draws, n, n_states)."""
        forward = Pass(self, carry, rows)
        with np.errstate(all="ignore"):
            links = self._links(forward, len(rows))
        if forward.belief.flat.size:
            unknown = [x.is_diffuse for x in _backward(links, forward.belief)][::-1]
            if any(unknown):
                raise RowError(
                    rows.start + unknown.index(True),
                    "the data do not identify a diffuse state, so it cannot be drawn. "
                    "Give it a proper initial law, or more rows.",
                )
        if forward.warning is not None:
            warn(str(forward.warning))
        draws = np.empty((n_draws, len(rows), self.process.n_states))
        w = _coordinates(forward.belief).draw(rng, n_draws)
        for i, (to_state, to_previous) in reversed(list(enumerate(links))):
            draws[:, i] = to_state.draw(w, rng)
            w = to_previous.draw(w, rng)
        return wrapped(draws, self.process.circular("states"))

    def _links(self, forward: Pass, n: int) -> list[tuple[Link, Link]]:
        """Filter, and link each row's coordinates to its state and to those before."""
        m = self.process.n_states
        check_memory(
            8.0 * n * (4 * m * m + 200),
            "Smoothing",
            "Smooth the series in overlapping parts, or use UnscentedKalmanFilter.",
        )
        links = []
        for i in range(n):
            joint = forward.take(i, _with_coordinates(forward.belief))
            to_state = Link.of(joint, slice(0, m), m)
            links.append((to_state, Link.of(joint, slice(m, len(joint.mean)), m)))
        return links


def _backward(links: list[tuple[Link, Link]], last: Belief) -> Iterator[Belief]:
    """Yield the smoothed law of each state, from the last row to the first."""
    w = _coordinates(last)
    for to_state, to_previous in reversed(links):
        yield to_state.law(w)
        w = to_previous.law(w)

"""The Rauch-Tung-Striebel smoother of the model that the filter made linear.

The filtered state is ``x[t] = mean + [root, diffuse_basis] @ w[t]``. The filter carries
the coordinates ``w[t - 1]`` through row ``t`` beside the state, which leaves::

    w[t - 1] = offset + gain @ w[t] + noise @ N(0, I)

Later rows tell of ``w[t - 1]`` only through ``w[t]``, so this is the backward recursion.
It inverts no covariance, and holds as it stands for singular and for diffuse laws.

A nonlinear transition is then made linear again around the result: see ``relinearise``.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request, Result, unidentified_draw
from sksignal._algorithms.gaussian.belief import Belief, Linearisation, predict
from sksignal._algorithms.gaussian.filtering import Carry, GaussianFilter, Pass
from sksignal._algorithms.gaussian.relinearise import Regions, RelinearisedPass, damped
from sksignal._core.rows import Rows
from sksignal._utils.angles import wrapped
from sksignal._utils.errors import RowError, warn
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

#: The iteration ends once no smoothed mean or deviation is further than this many
#: deviations from that of the region over which its row was linearised.
_SETTLED = 0.1
#: The last pass allowed is accepted within this many, where an 80% band still covers 74%.
_NEAR_ENOUGH = 0.5
#: An iteration that fails in fewer passes than this may only have needed more.
_FEW_PASSES = 50
#: For the check of memory: the first pass, the last and the next are held at once, and
#: the regions take as much as one more.
_PASSES_HELD = 4
#: The Python objects of a row's small arrays take as much memory as this many floats.
_OVERHEAD_PER_ROW = 200
_UNSETTLED = (
    "{} is far from linear, and the smoothed states did not settle when it was "
    "linearised again around them. The estimates rest on the filter's linearisation, and "
    "are unreliable."
)


class Link(NamedTuple):
    """The law of ``offset + gain @ w + noise @ N(0, I)``, given a row's coordinates."""

    offset: Array
    gain: Array
    noise: Array

    @classmethod
    def of(cls, joint: Belief, own: slice, m: int) -> "Link":
        """Return the link to the variables ``own``; the first ``m`` are the state."""
        gain = np.hstack([joint.root[own, :m], joint.diffuse_basis[own]])
        return cls(joint.mean[own], gain, joint.root[own, m : own.stop].copy())

    def law(self, w: Belief) -> Belief:
        """Return the law under a belief about the coordinates."""
        mean = self.offset + self.gain @ w.mean
        return predict(w, Linearisation.of_matrix(w, self.gain, mean, self.noise))

    def draw(self, w: Array, rng: np.random.Generator) -> Array:
        """Draw once for each row of coordinates."""
        shocks = rng.standard_normal((len(w), self.noise.shape[1]))
        return self.offset + w @ self.gain.T + shocks @ self.noise.T


def _coordinates(state: Belief) -> Belief:
    """Return the law of ``w`` that the filter holds: standard Gaussian, then flat."""
    m, k = state.diffuse_basis.shape
    root = np.diag((np.arange(m + k) < m).astype(float))
    return Belief(np.zeros(m + k), root, np.eye(m + k, k, -m))


def _with_coordinates(state: Belief) -> Belief:
    """Return the joint law of the state and its own coordinates."""
    m, k = state.diffuse_basis.shape
    root = np.zeros((2 * m + k, 2 * m + k))
    root[:m, :m] = state.root
    root[m : 2 * m, :m] = np.eye(m)
    mean = np.concatenate([state.mean, np.zeros(m + k)])
    return Belief(
        mean, root, np.concatenate([state.diffuse_basis, np.eye(m + k, k, -m)])
    )


class Smoothed(NamedTuple):
    """The outcome of one pass forward and back.

    Attributes
    ----------
    links : list of (Link, Link)
        From each row's coordinates to its state, and to the coordinates before.
    last : Belief
        The filtered law of the last row.
    laws : list of Belief
        The smoothed law of the state that the pass began with, then those of the rows.
    """

    links: list[tuple[Link, Link]]
    last: Belief
    laws: list[Belief]


class GaussianSmoother(GaussianFilter):
    """Estimates each state from the whole series, and draws whole paths."""

    def run(self, carry: Carry | None, rows: Rows, request: Request) -> Result:
        forward = Pass(self, carry, rows)
        with np.errstate(all="ignore"):
            smoothed, warning = self._iterate(forward, carry, rows)
            result = forward.complete(self.summarise(smoothed.laws[1:], rows, request))
        result.warning = warning or forward.shape_warning
        return result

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
            smoothed, warning = self._iterate(forward, carry, rows)
        unknown = [law.is_diffuse for law in smoothed.laws[1:]]
        if any(unknown):
            raise unidentified_draw(rows.start + unknown.index(True))
        if warning := warning or forward.shape_warning:
            warn(str(warning))
        draws = np.empty((n_draws, len(rows), self.process.n_states))
        w = _coordinates(smoothed.last).draw(rng, n_draws)
        for i, (to_state, to_previous) in reversed(list(enumerate(smoothed.links))):
            draws[:, i] = to_state.draw(w, rng)
            w = to_previous.draw(w, rng)
        return wrapped(draws, self.process.circular("states"))

    def _iterate(
        self, forward: Pass, carry: Carry | None, rows: Rows
    ) -> tuple[Smoothed, RowError | None]:
        """Smooth, then linearise around the result and smooth again until it settles.

        Return the smoothed laws, and the warning that goes with them, if any.
        """
        self._check_memory(len(rows), n_passes=1)
        first = self._smooth(forward, len(rows))
        # If the filter warns, iterating would close in on what may be a wrong mode.
        if not forward.has_linearised or forward.warning is not None:
            return first, forward.warning
        self._check_memory(len(rows), n_passes=_PASSES_HELD)
        angles = self.process.circular("states")
        regions = Regions.of(first.laws)
        share = np.ones(len(first.laws))
        last_change = np.zeros(1)
        failed: set[int] = set()
        # Even the textbook smoother takes a second pass, as a check.
        n_further = max(self.max_steps - 1, 1)
        for iteration in range(n_further):
            again = RelinearisedPass(self, carry, rows, regions, failed)
            try:
                smoothed = self._smooth(again, len(rows))
            except RowError as error:
                return first, self._unsettled(error.t, may_need_more=False)
            found = Regions.of(smoothed.laws)
            change = regions.change_to(found, angles)
            # The state that the pass began with is not reported.
            distances = np.abs(change[1:]).max(axis=1)
            is_last = iteration == n_further - 1
            if distances.max() <= (_NEAR_ENOUGH if is_last else _SETTLED):
                return (smoothed, again.warning) if iteration else (first, None)
            share = damped(share, change, last_change)
            regions = regions.towards(found, share, angles)
            last_change = change
        worst = rows.start + int(distances.argmax())
        return first, self._unsettled(worst, self.max_steps < _FEW_PASSES)

    def _unsettled(self, t: int, may_need_more: bool) -> RowError:
        reason = _UNSETTLED.format(self.transition.name)
        if may_need_more:
            return RowError(t, f"{reason} Raise max_steps from {self.max_steps}.")
        return RowError(t, f"{reason} Use ParticleSmoother.")

    def _check_memory(self, n: int, n_passes: int) -> None:
        check_memory(
            8.0 * n_passes * n * (4 * self.process.n_states**2 + _OVERHEAD_PER_ROW),
            "Smoothing",
            "Smooth the series in overlapping parts, or use UnscentedKalmanFilter.",
        )

    def _smooth(self, forward: Pass, n: int) -> Smoothed:
        """Filter, link each row's coordinates to those before, and go back over them."""
        m = self.process.n_states
        to_start = Link.of(forward.belief, slice(0, m), m)
        links = []
        for i in range(n):
            joint = forward.filter_row(i, _with_coordinates(forward.belief))
            to_state = Link.of(joint, slice(0, m), m)
            links.append((to_state, Link.of(joint, slice(m, len(joint.mean)), m)))
        laws = []
        w = _coordinates(forward.belief)
        for to_state, to_previous in reversed(links):
            laws.append(to_state.law(w))
            w = to_previous.law(w)
        laws.append(to_start.law(w))
        return Smoothed(links, forward.belief, laws[::-1])

"""The transition's lines, drawn again around the smoothed laws until the two agree.

The filter draws each line over the filtered law. Where later rows narrow or move that law,
the line has the wrong slope, and its scatter acts as noise that the model does not have.
The mend is that of Garcia-Fernandez, Svensson and Sarkka (2017), "Iterated posterior
linearization smoother", at the rows that need it, and with the correction in ``tilt``.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import Belief, Line, predict
from sksignal._algorithms.gaussian.filtering import Carry, GaussianFilter, Pass
from sksignal._algorithms.gaussian.linearise import OutsideDomain
from sksignal._algorithms.gaussian.tilt import shock_coupling, tilt
from sksignal._core.rows import Rows
from sksignal._utils.angles import wrapped
from sksignal._utils.typing import Array

#: A line holds where it misses by under this many deviations of the transition's noise.
_HOLDS_WITHIN = 1.0
#: A state with no noise needs a straight law, to this share of its deviation.
_STRAIGHT_WITHIN = 1e-5
#: This share of a deviation is enough to measure a slope, and too little to change it.
_LEAST_SPREAD = 1e-3
#: A change of under this share of a state's size is rounding, however small its deviation.
_ROUNDING = 1e-9
#: A row's step is cut by the first factor when it turns back, and else grows by the second.
_CUT = 0.5
_GROWTH = 1.5


class Regions(NamedTuple):
    """The Gaussian laws over which lines are drawn, one for each state.

    Attributes
    ----------
    mean : ndarray of shape (n, n_states)
    cov : ndarray of shape (n, n_states, n_states)
    is_flat : ndarray of shape (n, n_states)
        Flags the states that no row identifies. ``cov`` holds their finite part.
    """

    mean: Array
    cov: Array
    is_flat: Array

    @classmethod
    def of(cls, laws: list[Belief]) -> "Regions":
        """Return the regions that these laws cover."""
        roots = np.array([law.root for law in laws])
        return cls(
            np.array([law.mean for law in laws]),
            roots @ roots.transpose(0, 2, 1),
            np.array([law.flat.any(axis=1) for law in laws]),
        )

    @property
    def std(self) -> Array:
        """The deviations, shape (n, n_states)."""
        return np.sqrt(self.cov.diagonal(axis1=1, axis2=2))

    def widened(self, i: int, scales: Array) -> Belief:
        """Return the ``i``-th region, with some spread in every direction.

        A line needs a slope wherever the filtered law spreads, even if later rows leave no
        doubt there. A share of its ``scales`` stands in for a deviation that is rounding.
        """
        std = np.sqrt(self.cov[i].diagonal())
        least = _LEAST_SPREAD * np.maximum(std, _LEAST_SPREAD * scales)
        root = kernels.noise_root(self.cov[i] + np.diag(least**2), 0)
        return Belief(self.mean[i], root, np.empty((len(root), 0)))

    def change_to(self, other: "Regions", angles: Array) -> Array:
        """Return the change of the means, then of the deviations, shape (n, 2 n_states).

        It is in units of the larger of the two deviations.
        """
        unit = np.maximum(self.std, other.std)
        unit += _ROUNDING * np.abs(self.mean).max(axis=0)
        unit[(unit == 0) | self.is_flat] = np.inf
        move = wrapped(other.mean - self.mean, angles)
        return np.hstack([move / unit, (other.std - self.std) / unit])

    def towards(self, other: "Regions", share: Array, angles: Array) -> "Regions":
        """Move each region by its share, shape (n,), of the way to ``other``."""
        mean = self.mean + share[:, None] * wrapped(other.mean - self.mean, angles)
        cov = self.cov + share[:, None, None] * (other.cov - self.cov)
        return self._replace(mean=mean, cov=cov)


def damped(share: Array, change: Array, last_change: Array) -> Array:
    """Return each row's next share. One that has turned back might swing for ever."""
    has_turned = (change * last_change).sum(axis=1) < 0
    return np.minimum(share * np.where(has_turned, _CUT, _GROWTH), 1.0)


class RedrawnPass(Pass):
    """A pass that draws the transition into the ``i``-th row over the ``i``-th region.

    It does so only at the rows in ``failed``, and adds to that set each row at which the
    filter's line does not hold. None leaves it, or the passes might alternate for ever.
    """

    def __init__(
        self,
        engine: GaussianFilter,
        carry: Carry | None,
        rows: Rows,
        regions: Regions,
        failed: set[int],
    ) -> None:
        super().__init__(engine, carry, rows, watched=False)
        self._regions = regions
        self._failed = failed

    def _predicted_by_drawn_line(self, belief: Belief, i: int) -> Belief:
        law, rule, step = self._engine.transition, self._engine.rule, self._rows.step(i)
        state = belief.head(self._m)
        region = self._regions.widened(i, law.scales(state))
        try:
            redrawn = law.line_around(region, state, step, rule)
        except OutsideDomain:
            return predict(belief, self._transition_line(state, i))
        if i not in self._failed:
            line = self._transition_line(state, i)
            if _holds(line, redrawn, law.is_angle):
                return predict(belief, line)
            self._failed.add(i)
        ahead = predict(belief, redrawn)
        if state.is_diffuse:
            return ahead
        coupling = shock_coupling(state, redrawn, self._regions.cov[i + 1])
        # The tilt exp(g'x) moves every variable by its covariance with x, times g.
        u = state.root.T @ tilt(law, region, coupling, step, rule)
        shift = np.concatenate([redrawn.slope, belief.root[self._m :, : self._m]]) @ u
        return ahead._replace(mean=ahead.mean + shift)


def _holds(line: Line, redrawn: Line, is_angle: Array) -> bool:
    """Tell whether the law's own noise hides the scatter of ``line``, and its error."""
    m = len(line.mean)
    shift = wrapped(line.mean - redrawn.mean, np.flatnonzero(is_angle))
    misses = np.column_stack([shift, line.slope - redrawn.slope, line.noise[:, m:]])
    allowed = _HOLDS_WITHIN * np.linalg.norm(line.noise[:, :m], axis=1)
    allowed += _STRAIGHT_WITHIN * np.linalg.norm(line.slope, axis=1)
    allowed += _ROUNDING * np.abs(line.mean)
    return bool((np.linalg.norm(misses, axis=1) <= allowed).all())

"""The transition, linearised again around the smoothed laws until the two agree.

The filter linearises over the filtered law. Where later rows narrow or move that law, the
slope is wrong, and the linearisation error acts as noise that the model does not have. The
remedy is that of Garcia-Fernandez, Svensson and Sarkka (2017), "Iterated posterior
linearization smoother", at the rows that need it, and with the correction in ``tilt``.
"""

from typing import NamedTuple

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import Belief, Linearisation, predict
from sksignal._algorithms.gaussian.filtering import Carry, GaussianFilter, Pass
from sksignal._algorithms.gaussian.linearise import OutsideDomain
from sksignal._algorithms.gaussian.observe import DAMPING_CUT, DAMPING_GROWTH
from sksignal._algorithms.gaussian.tilt import shock_coupling, tilt
from sksignal._core.rows import Rows
from sksignal._utils.angles import wrapped
from sksignal._utils.typing import Array

#: A linearisation holds if it errs by under this many deviations of the transition's
#: noise.
_HOLDS_WITHIN = 1.0
#: For a state with no noise, it may err by this share of the state's deviation.
_STRAIGHT_WITHIN = 1e-5
#: This share of a deviation is enough to measure a slope, and too little to change it.
_LEAST_SPREAD = 1e-3
#: A change of under this share of a state's size is rounding, however small its deviation.
_ROUNDING = 1e-9


class Regions(NamedTuple):
    """The Gaussian laws over which the transition is linearised, one for each row.

    Attributes
    ----------
    mean : ndarray of shape (n, n_states)
    cov : ndarray of shape (n, n_states, n_states)
    is_diffuse : ndarray of shape (n, n_states)
        Flags the states that no row identifies. ``cov`` holds their finite part.
    """

    mean: Array
    cov: Array
    is_diffuse: Array

    @classmethod
    def of(cls, laws: list[Belief]) -> "Regions":
        """Return the regions that these laws cover."""
        roots = np.array([law.root for law in laws])
        return cls(
            np.array([law.mean for law in laws]),
            roots @ roots.transpose(0, 2, 1),
            np.array([law.diffuse_basis.any(axis=1) for law in laws]),
        )

    @property
    def std(self) -> Array:
        """The deviations, shape (n, n_states)."""
        return np.sqrt(self.cov.diagonal(axis1=1, axis2=2))

    def widened(self, i: int, scales: Array) -> Belief:
        """Return the ``i``-th region, with some spread in every direction.

        A slope is needed wherever the filtered law spreads, even if later rows determine
        the state there. A share of ``scales`` replaces a deviation that is only rounding.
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
        unit[(unit == 0) | self.is_diffuse] = np.inf
        move = wrapped(other.mean - self.mean, angles)
        return np.hstack([move / unit, (other.std - self.std) / unit])

    def towards(self, other: "Regions", share: Array, angles: Array) -> "Regions":
        """Move each region by its share, shape (n,), of the way to ``other``."""
        mean = self.mean + share[:, None] * wrapped(other.mean - self.mean, angles)
        cov = self.cov + share[:, None, None] * (other.cov - self.cov)
        return self._replace(mean=mean, cov=cov)


def damped(share: Array, change: Array, last_change: Array) -> Array:
    """Return each row's next share of a full step, which falls where it turned back."""
    has_turned = (change * last_change).sum(axis=1) < 0
    return np.minimum(share * np.where(has_turned, DAMPING_CUT, DAMPING_GROWTH), 1.0)


class RelinearisedPass(Pass):
    """A pass that linearises the transition into the ``i``-th row over the ``i``-th region.

    It does so only at the rows in ``failed``, and adds to that set each row at which
    the filter's linearisation does not hold. No row leaves the set, or the passes might
    alternate for ever.
    """

    def __init__(
        self,
        engine: GaussianFilter,
        carry: Carry | None,
        rows: Rows,
        regions: Regions,
        failed: set[int],
    ) -> None:
        super().__init__(engine, carry, rows, monitored=False)
        self._regions = regions
        self._failed = failed

    def _predicted_approximately(self, belief: Belief, i: int) -> Belief:
        law, rule = self._engine.transition, self._engine.rule
        step = self._rows.step(i)
        state = belief.head(self._m)
        region = self._regions.widened(i, law.scales(state))
        try:
            relinearised = law.linearise_over(region, state, step, rule)
        except OutsideDomain:
            return predict(belief, self._linearise_transition(state, i))
        if i not in self._failed:
            linear = self._linearise_transition(state, i)
            if _holds(linear, relinearised, law.is_angle):
                return predict(belief, linear)
            self._failed.add(i)
        ahead = predict(belief, relinearised)
        if state.is_diffuse:
            return ahead
        coupling = shock_coupling(state, relinearised, self._regions.cov[i + 1])
        # The tilt exp(g'x) moves every variable by its covariance with x, times g.
        u = state.root.T @ tilt(law, region, coupling, step, rule)
        slopes = np.concatenate([relinearised.slope, belief.root[self._m :, : self._m]])
        return ahead._replace(mean=ahead.mean + slopes @ u)


def _holds(linear: Linearisation, relinearised: Linearisation, is_angle: Array) -> bool:
    """Tell whether the errors of the filter's ``linear`` law are small beside the noise."""
    m = len(linear.mean)
    shift = wrapped(linear.mean - relinearised.mean, np.flatnonzero(is_angle))
    misses = np.column_stack(
        [shift, linear.slope - relinearised.slope, linear.noise[:, m:]]
    )
    allowed = _HOLDS_WITHIN * np.linalg.norm(linear.noise[:, :m], axis=1)
    allowed += _STRAIGHT_WITHIN * np.linalg.norm(linear.slope, axis=1)
    allowed += _ROUNDING * np.abs(linear.mean)
    return bool((np.linalg.norm(misses, axis=1) <= allowed).all())

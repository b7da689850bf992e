"""The update by a nonlinear observation, iterated where one linearisation is too poor.

The law is first linearised around the prediction. If the update leaves the region in which
that holds, the mode of the filtered law is found by damped Gauss-Newton steps, and the law
is linearised there (Bell and Cathey, 1993, "The iterated Kalman filter update as a
Gauss-Newton method").

A count's variance moves with its mean, so even a mild surprise changes the weight that it
deserves. Its line is therefore always fitted again, over the filtered law
(García-Fernández, Svensson, Morelande and Särkkä, 2015, "Posterior linearization filter:
principles and implementation using sigma points").
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import (
    Belief,
    Linearisation,
    Update,
    has_collapsed,
    update,
)
from sksignal._algorithms.gaussian.linearise import (
    Lineariser,
    OutsideDomain,
    Rule,
    Tangent,
)
from sksignal._core.diffuse import locate
from sksignal._core.rows import Step
from sksignal._utils.typing import Array

#: An error of under this many deviations of the noise moves the state too little to be
#: worth a second call of the law.
_SMALL_ERROR = 3.0
#: A linearisation holds where it is within this many deviations of the noise from the
#: law's mean.
_HOLDS_WITHIN = 1.0
#: A step towards the mode is halved until the tangent predicts the change of the law's mean
#: to within this share.
_PREDICTED_WITHIN = 0.5
#: This many halvings shorten a step below rounding.
_MOST_HALVINGS = 60
#: The search ends at a step of this share of the filtered deviations.
_CONVERGED = 1e-3
#: An exact observation leaves a deviation of zero. This share of the predicted
#: deviation then serves as the scale.
_LEAST_SHARE = 1e-4
#: A search that fails in fewer steps than this may only have needed more.
_FEW_ITERATIONS = 20
#: How many deviations out a second mode is looked for.
_SECOND_MODE_REACH = 2.0
#: How often the line of a count is fitted again. Under the usual links these are Newton
#: steps, and two suffice unless the prediction is very wide. A fixed number keeps the
#: likelihood smooth in the parameters.
_COUNT_REFITS = 2
#: The refits have not settled if the last moves a state by more deviations than this.
_SETTLED_WITHIN = 0.5
#: Two lines are the same if their slopes differ by less than this share.
_SAME_SLOPE = 1e-7
#: The damping is cut by the first factor when the search turns back, since it might
#: oscillate for ever, and otherwise grows by the second.
DAMPING_CUT = 0.5
DAMPING_GROWTH = 1.5

UNIDENTIFIED = (
    "{} is not linear in a diffuse state that the data have not yet identified, so the "
    "estimates depend on an arbitrary guess of it. Give that state a proper initial law."
)
_NOT_PLACED = (
    "no finite value of the diffuse states was found to match the observation, as with a "
    "count of zero, and the row was left out. Give them a proper initial law."
)
_NOT_CONVERGED = (
    "the observation is far from linear over the update, and max_steps={} linearisations "
    "did not settle, so the estimates are unreliable. Raise max_steps, or use "
    "ParticleFilter."
)
_MULTIMODAL = (
    "states on both sides of the prediction give the same observation, so the filtered "
    "law may have several modes, which one Gaussian cannot follow. Use ParticleFilter."
)


@dataclass
class Observer:
    """Updates a belief by one row. ``warn`` is called with the row and the message."""

    law: Lineariser
    rule: Rule
    max_steps: int
    warn: Callable[[int, str], None]

    def update(self, belief: Belief, y: Array, step: Step) -> Update:
        """Return the update of ``belief``, whose leading variables are the state."""
        prior = belief.head(self.law.process.n_states)
        if prior.is_diffuse:
            return self._diffuse_update(belief, prior, y, step)
        linear = self.law.linearise(prior, step, self.rule)
        y = self._nearest_turn(y, linear.mean)
        first = update(belief, linear, y)
        if self._holds(linear, prior, first.belief, y, step):
            if not self._sees_a_count(y):
                return first
            refitted = self._refitted(linear, belief, first.belief, y, step)
            if refitted is not None:
                # The density and the innovations stay those of the prediction, since a
                # line that was fitted with the help of y does not predict y.
                return first._replace(belief=refitted)
        if self._is_multimodal(prior, y, step):
            self.warn(step.t, _MULTIMODAL)
            return first
        tangent = self._at_mode(prior, prior.mean, y, step)
        if tangent is None:
            self.warn(step.t, _NOT_CONVERGED.format(self.max_steps))
            return first
        return self._update_by(tangent, belief, y, step)

    def _nearest_turn(self, y: Array, reference: Array) -> Array:
        """Return ``y`` with its angles on the turn nearest to ``reference``."""
        return kernels.nearest_turn(y, reference, self.law.is_angle)

    def _holds(
        self,
        linear: Linearisation,
        prior: Belief,
        updated: Belief,
        y: Array,
        step: Step,
    ) -> bool:
        """Tell whether ``linear`` is near the law, both on average and at the new mean."""
        error, nonlinearity = kernels.largest_errors(y, linear.mean, linear.noise)
        if nonlinearity > _HOLDS_WITHIN:
            return False
        if error <= _SMALL_ERROR:
            return True
        # At the new mean, the linear law has its old value plus slope @ E[u | y].
        m = len(prior.mean)
        u = Belief(np.zeros(m), np.eye(m), np.zeros((m, prior.diffuse_basis.shape[1])))
        expected = linear.mean + linear.slope @ update(u, linear, y).belief.mean
        try:
            mean, _ = self.law.at(updated.mean[:m], step)
        except OutsideDomain:
            return False
        misses = np.abs(self._nearest_turn(mean, expected) - expected)
        return bool((misses <= _HOLDS_WITHIN * _deviations(linear))[~np.isnan(y)].all())

    def _sees_a_count(self, y: Array) -> bool:
        """Tell whether some observed cell of the row is a count."""
        return any(not math.isnan(y[j]) for j in self._count_columns)

    @cached_property
    def _count_columns(self) -> list[int]:
        supports = self.law.process.supports
        return [j for j, support in enumerate(supports) if support.integer]

    def _refitted(
        self,
        first: Linearisation,
        belief: Belief,
        filtered: Belief,
        y: Array,
        step: Step,
    ) -> Belief | None:
        """Update ``belief`` by lines fitted over the filtered law, or None if they jump.

        ``filtered`` is the update by the ``first`` line. It stands where the law's mean is
        itself a line, since it is then the best linear estimate.
        """
        m = self.law.process.n_states
        prior = belief.head(m)
        has_settled = True
        for _ in range(min(_COUNT_REFITS, self.max_steps - 1)):
            region = filtered.head(m)
            if has_collapsed(region, prior):
                break
            try:
                linear = self.law.linearise_over(region, prior, step, self.rule)
            except OutsideDomain:
                break
            if _have_one_slope(linear, first):
                break
            filtered = update(belief, linear, self._nearest_turn(y, linear.mean)).belief
            move = np.abs(filtered.mean[:m] - region.mean)
            has_settled = bool((move <= _SETTLED_WITHIN * filtered.std()[:m]).all())
        return filtered if has_settled else None

    def _is_multimodal(self, prior: Belief, y: Array, step: Step) -> bool:
        """Tell whether, along some axis, the law's mean turns back within the prior."""
        # With beta = alpha**2 = 0, the noise's last columns are the even parts of the images.
        rule = Rule(_SECOND_MODE_REACH, second_order=True)
        mean, odd, noise = self.law.regress(prior.mean, prior.root, step, rule)
        p = len(y)
        seen = ~np.isnan(y)
        std = _deviations(Linearisation(mean, odd, noise[:, :p], prior.diffuse_basis))
        odd, even = (
            np.linalg.norm((part / std[:, None])[seen], axis=0)
            for part in (odd, noise[:, p:])
        )
        # Far out on exp(), the two parts are equal but for rounding.
        return bool(
            (even > odd * (1 + kernels.BASIS_TOLERANCE) + _HOLDS_WITHIN / 2).any()
        )

    def _diffuse_update(
        self, belief: Belief, prior: Belief, y: Array, step: Step
    ) -> Update:
        """Update by a linearisation at the point where the row puts the diffuse states."""
        process = self.law.process
        start = prior.mean
        if prior.diffuse_basis.shape[1] == process.diffuse.sum():
            shift = (locate(process, y, step) - start) * process.diffuse
            basis = prior.diffuse_basis
            start = start + basis @ np.linalg.lstsq(basis, shift)[0]
        tangent = self._at_mode(prior, start, y, step)
        if tangent is None:
            few = self.max_steps < _FEW_ITERATIONS
            self.warn(
                step.t, _NOT_CONVERGED.format(self.max_steps) if few else _NOT_PLACED
            )
            return Update(belief, 0.0, np.full(len(y), np.nan))
        updated = self._update_by(tangent, belief, y, step)
        state = updated.belief.head(len(start))
        if (
            state.is_diffuse
            and self.law.nonlinear_in_diffuse(state, step)[~np.isnan(y)].any()
        ):
            self.warn(step.t, UNIDENTIFIED.format(self.law.name))
        return updated

    def _at_mode(self, prior: Belief, x: Array, y: Array, step: Step) -> Tangent | None:
        """Return the tangent at the mode, or None if the search from ``x`` fails."""
        scales = widest = self.law.scales(prior)
        seen = ~np.isnan(y)
        damping = 1.0
        last_move = np.zeros(len(x))
        # A diffuse prior has no other update, and convergence takes two steps to show.
        n_steps = max(self.max_steps, 2) if prior.is_diffuse else self.max_steps
        for iteration in range(n_steps):
            tangent = self.law.tangent(x, scales, step)
            linear = tangent.under(prior)
            filtered = update(prior, linear, self._nearest_turn(y, tangent.mean)).belief
            std = np.minimum(filtered.std(), widest)
            scales = np.where(std > 0, std, _LEAST_SHARE * widest)
            move = filtered.mean - x
            relative = move / np.where(scales > 0, scales, np.inf)
            noise_std = _deviations(linear._replace(slope=tangent.jacobian * widest))
            change = (tangent.jacobian @ move)[seen]
            is_small = np.abs(relative).max() <= _CONVERGED
            if iteration and is_small and (np.abs(change) <= noise_std[seen]).all():
                return tangent
            if relative @ last_move < 0:
                damping *= DAMPING_CUT
            else:
                damping = min(DAMPING_GROWTH * damping, 1.0)
            last_move = relative
            x = self._line_search(tangent, damping * move, noise_std, y, step)
        return None

    def _line_search(
        self, tangent: Tangent, move: Array, std: Array, y: Array, step: Step
    ) -> Array:
        """Return the point reached by as much of ``move`` as the tangent holds for.

        ``std`` holds the deviations of the observed columns, which scale the errors.
        """
        seen = ~np.isnan(y) & (std > 0)
        for _ in range(_MOST_HALVINGS):
            change = tangent.jacobian @ move
            try:
                mean, _ = self.law.at(tangent.x + move, step)
            except OutsideDomain:
                mean = np.full(len(y), np.nan)
            expected = tangent.mean + change
            miss = self._nearest_turn(mean, expected) - expected
            allowed = _PREDICTED_WITHIN * np.linalg.norm((change / std)[seen])
            if np.linalg.norm((miss / std)[seen]) <= allowed + _HOLDS_WITHIN:
                return tangent.x + move
            move = move / 2
        return tangent.x

    def _update_by(
        self, tangent: Tangent, belief: Belief, y: Array, step: Step
    ) -> Update:
        """Update by the tangent, with the rule's mean and noise under the filtered law."""
        prior = belief.head(len(tangent.x))
        y = self._nearest_turn(y, tangent.mean)
        if self.rule.second_order:
            filtered = update(prior, tangent.under(prior), y).belief
            mean, _, noise = self.law.regress(tangent.x, filtered.root, step, self.rule)
            if kernels.largest_errors(y, mean, noise)[1] <= _HOLDS_WITHIN:
                tangent = tangent._replace(mean=mean, noise=noise)
        return update(belief, tangent.under(prior), y)


def _have_one_slope(one: Linearisation, other: Linearisation) -> bool:
    """Tell whether two lines under the same belief are parallel, but for rounding."""
    sizes = np.abs(other.slope).max(axis=1, keepdims=True)
    return bool((np.abs(one.slope - other.slope) <= _SAME_SLOPE * sizes).all())


def _deviations(linear: Linearisation) -> Array:
    """Return the noise's deviations or, where it has none, a small share of the signal's."""
    noise = np.linalg.norm(linear.noise, axis=1)
    return np.where(
        noise > 0, noise, _LEAST_SHARE * np.linalg.norm(linear.slope, axis=1)
    )

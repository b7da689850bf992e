"""The update by a nonlinear observation: one line, or more where that one does not hold.

The first line is drawn around the prediction. If the update leaves the region in which it
holds, the mode of the filtered law is found by damped Gauss-Newton steps, and the line is
drawn there (Bell and Cathey, 1993, "The iterated Kalman filter update as a Gauss-Newton
method").
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import Belief, Line, Update, update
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
#: A line holds where it is within this many deviations of the noise from the law's mean.
_HOLDS_WITHIN = 1.0
#: A step towards the mode is halved, at most so many times, until the tangent foretells
#: the change of the law's mean to within this share.
_MOST_HALVINGS = 60
_FORETOLD_WITHIN = 0.5
#: The search ends at a step of this share of the filtered deviations.
_CONVERGED = 1e-3
#: An exact observation leaves no deviation, and this share of the predicted one stands in.
_LEAST_SHARE = 1e-4
#: A search that fails in fewer steps than this may only have needed more.
_FEW_ITERATIONS = 20
#: How many deviations out a second mode is looked for.
_FOLD_REACH = 2.0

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
_FOLDED = (
    "states on both sides of the prediction give the same observation, so the filtered "
    "law may have several modes, which one Gaussian cannot follow. Use ParticleFilter."
)


@dataclass
class Observer:
    """Updates a belief by one row. ``warn`` is told the row and the reason for a doubt."""

    law: Lineariser
    rule: Rule
    max_steps: int
    warn: Callable[[int, str], None]

    def update(self, belief: Belief, y: Array, step: Step) -> Update:
        """Return the update of ``belief``, whose leading variables are the state."""
        prior = belief.head(self.law.process.n_states)
        if prior.is_diffuse:
            return self._diffuse_update(belief, prior, y, step)
        line = self.law.line(prior, step, self.rule)
        y = self._beside(y, line.mean)
        first = update(belief, line, y)
        if self._holds(line, prior, first.belief, y, step):
            return first
        if self._folds(prior, y, step):
            self.warn(step.t, _FOLDED)
            return first
        tangent = self._at_mode(prior, prior.mean, y, step)
        if tangent is None:
            self.warn(step.t, _NOT_CONVERGED.format(self.max_steps))
            return first
        return self._update_by(tangent, belief, y, step)

    def _beside(self, y: Array, reference: Array) -> Array:
        """Return ``y`` with its angles on the turn nearest to ``reference``."""
        return kernels.beside(y, reference, self.law.is_angle)

    def _holds(
        self, line: Line, prior: Belief, updated: Belief, y: Array, step: Step
    ) -> bool:
        """Tell whether the line is near the law, both on average and at the new mean."""
        error, scatter = kernels.strain(y, line.mean, line.noise)
        if scatter > _HOLDS_WITHIN:
            return False
        if error <= _SMALL_ERROR:
            return True
        # The line at the new mean is its old value plus slope @ E[u | y].
        m = len(prior.mean)
        u = Belief(np.zeros(m), np.eye(m), np.zeros((m, prior.flat.shape[1])))
        on_line = line.mean + line.slope @ update(u, line, y).belief.mean
        try:
            mean, _ = self.law.at(updated.mean[:m], step)
        except OutsideDomain:
            return False
        misses = np.abs(self._beside(mean, on_line) - on_line)
        return bool((misses <= _HOLDS_WITHIN * _deviations(line))[~np.isnan(y)].all())

    def _folds(self, prior: Belief, y: Array, step: Step) -> bool:
        """Tell whether, along some axis, the law's mean turns back within the prior."""
        # With beta = alpha**2 = 0, the noise's last columns are the even parts of the images.
        rule = Rule(_FOLD_REACH, second_order=True)
        mean, odd, noise = self.law.regress(prior.mean, prior.root, step, rule)
        p, seen = len(y), ~np.isnan(y)
        std = _deviations(Line(mean, odd, noise[:, :p], prior.flat))
        odd, even = (
            np.linalg.norm((part / std[:, None])[seen], axis=0)
            for part in (odd, noise[:, p:])
        )
        # Far out on exp(), the two parts are equal but for rounding.
        return bool((even > odd * (1 + kernels.FLAT_WITHIN) + _HOLDS_WITHIN / 2).any())

    def _diffuse_update(
        self, belief: Belief, prior: Belief, y: Array, step: Step
    ) -> Update:
        """Draw the line where the row puts the flat states."""
        process, start = self.law.process, prior.mean
        if prior.flat.shape[1] == process.diffuse.sum():
            shift = (locate(process, y, step) - start) * process.diffuse
            start = start + prior.flat @ np.linalg.lstsq(prior.flat, shift)[0]
        tangent = self._at_mode(prior, start, y, step)
        if tangent is None:
            few = self.max_steps < _FEW_ITERATIONS
            self.warn(
                step.t, _NOT_CONVERGED.format(self.max_steps) if few else _NOT_PLACED
            )
            return Update(belief, 0.0, np.full(len(y), np.nan))
        updated = self._update_by(tangent, belief, y, step)
        state = updated.belief.head(len(start))
        if state.is_diffuse and self.law.bends(state, step)[~np.isnan(y)].any():
            self.warn(step.t, UNIDENTIFIED.format(self.law.name))
        return updated

    def _at_mode(self, prior: Belief, x: Array, y: Array, step: Step) -> Tangent | None:
        """Return the tangent at the mode, or None if the search from ``x`` fails."""
        scales = widest = self.law.scales(prior)
        damping, last_move = 1.0, np.zeros(len(x))
        # A flat prior has had no first line, and a second one must confirm the first.
        for iteration in range(max(self.max_steps, 2 * prior.is_diffuse)):
            tangent = self.law.tangent(x, scales, step)
            line = tangent.line(prior)
            filtered = update(prior, line, self._beside(y, tangent.mean)).belief
            std = np.minimum(filtered.std(), widest)
            scales = np.where(std > 0, std, _LEAST_SHARE * widest)
            move = filtered.mean - x
            relative = move / np.where(scales > 0, scales, np.inf)
            own = _deviations(line._replace(slope=tangent.jacobian * widest))
            shown = (tangent.jacobian @ move)[~np.isnan(y)]
            is_small = np.abs(relative).max() <= _CONVERGED
            if iteration and is_small and (np.abs(shown) <= own[~np.isnan(y)]).all():
                return tangent
            if relative @ last_move < 0:
                damping /= 2  # The search has turned back, and might swing for ever.
            else:
                damping = min(1.5 * damping, 1.0)
            last_move = relative
            x = self._stepped(tangent, damping * move, own, y, step)
        return None

    def _stepped(
        self, tangent: Tangent, move: Array, std: Array, y: Array, step: Step
    ) -> Array:
        """Go as much of ``move`` as the tangent foretells; ``std`` scales the columns."""
        seen = ~np.isnan(y) & (std > 0)
        for _ in range(_MOST_HALVINGS):
            change = tangent.jacobian @ move
            try:
                mean, _ = self.law.at(tangent.x + move, step)
            except OutsideDomain:
                mean = np.full(len(y), np.nan)
            expected = tangent.mean + change
            miss = self._beside(mean, expected) - expected
            allowed = _FORETOLD_WITHIN * np.linalg.norm((change / std)[seen])
            if np.linalg.norm((miss / std)[seen]) <= allowed + _HOLDS_WITHIN:
                return tangent.x + move
            move = move / 2
        return tangent.x

    def _update_by(
        self, tangent: Tangent, belief: Belief, y: Array, step: Step
    ) -> Update:
        """Update by the tangent, with the rule's mean and noise under the filtered law."""
        prior, y = belief.head(len(tangent.x)), self._beside(y, tangent.mean)
        if self.rule.second_order:
            filtered = update(prior, tangent.line(prior), y).belief
            mean, _, noise = self.law.regress(tangent.x, filtered.root, step, self.rule)
            if kernels.strain(y, mean, noise)[1] <= _HOLDS_WITHIN:
                tangent = tangent._replace(mean=mean, noise=noise)
        return update(belief, tangent.line(prior), y)


def _deviations(line: Line) -> Array:
    """Return those of the line's noise, or a small share of the signal's if it has none."""
    noise = np.linalg.norm(line.noise, axis=1)
    return np.where(noise > 0, noise, _LEAST_SHARE * np.linalg.norm(line.slope, axis=1))

"""The check of an estimate by a likelihood other than the one that gave it."""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from sksignal._algorithms.particle.additive import has_additive_noise
from sksignal._algorithms.particle.ensemble import EnsembleFilter
from sksignal._estimation.gaussian import default_members
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.noisy import NoisyLikelihood, Replicated
from sksignal._estimation.problem import Problem
from sksignal._utils.linalg import covariance_root

#: The noise of one pass that the check's particles are tuned to.
_AIMED_NOISE = 1.0
#: A noisier particle filter is biased down by an unknown amount. It can then show that a
#: likelihood is too low, and nothing else.
_PRECISE = 1.5
#: A difference counts beyond this many of its Monte Carlo errors.
_SIGNIFICANT = 3.0
#: Two log-likelihoods agree within this much, and this much more for each observed
#: cell. One unit is what a parameter costs in Akaike's criterion.
_AGREEMENT = 1.0
_AGREEMENT_PER_CELL = 0.002
#: The slope is taken this many standard errors to each side of the estimate.
_SPAN = 1.5
#: An estimate may miss the maximum by this many standard errors, which costs an eighth
#: of a unit of log-likelihood.
_MOST_SHIFT = 0.5
#: An estimate may have a log-likelihood this far below that of the start, since the
#: start may itself be the maximum.
_BELOW_START = 0.5
#: Estimates by moments are less efficient. They may lie as far below the start as a
#: likelihood-ratio test at this confidence level allows.
_LEVEL = 0.99


class Verdict(NamedTuple):
    """What the check found.

    Attributes
    ----------
    reference : Replicated
        The particle filter's log-likelihood at the estimate.
    misplaced : str
        The evidence that the estimate is not the maximum, if there is any.
    inexact : str
        The evidence that the route's log-likelihood is off, if there is any.
    is_worse_than_start : bool
        Whether the starting values are more likely than the estimate.
    """

    reference: Replicated
    misplaced: str = ""
    inexact: str = ""
    is_worse_than_start: bool = False

    @property
    def is_precise(self) -> bool:
        """Whether a particle filter can follow the model at this estimate."""
        return self.reference.noise <= _PRECISE


def check_estimate(
    problem: Problem, found: Maximum, method: str, by_ensemble: bool
) -> Verdict:
    """Compare a maximum with the particle filter's likelihood around it.

    Under ``by_ensemble`` the ensemble Kalman filter stands in, where the particle filter
    is too noisy and the model allows it.
    """
    process = problem.process
    f = NoisyLikelihood(problem, "check")
    reference = here = f.tune(found.point, _AIMED_NOISE)
    if misplaced := _worse_than_start(f, found, here):
        return Verdict(reference, misplaced, is_worse_than_start=True)
    # Iterated filtering has fitted this very likelihood, with far more passes than these.
    if np.isnan(found.value) or method == "iterated":
        return Verdict(reference)
    name = "a particle filter"
    is_precise = here.noise <= _PRECISE
    if by_ensemble and not is_precise and has_additive_noise(process):
        f = NoisyLikelihood(problem, "check", default_members(process), EnsembleFilter)
        name = "an ensemble filter"
        here = f.replicated(found.point)
        is_precise = bool(np.isfinite(here.noise))

    if is_precise and (shift := _shift(f, found, here)):
        misplaced = (
            f"the likelihood of {name} peaks about {shift:.1f} standard errors away"
        )
    error = np.hypot(here.error, found.monte_carlo_std)
    margin = _AGREEMENT + _AGREEMENT_PER_CELL * problem.n_cells + _SIGNIFICANT * error
    excess = here.value - found.value
    differs = (abs(excess) if is_precise else excess) > margin
    inexact = ""
    # Under a diffuse start, the methods' log-likelihoods differ by a constant anyway.
    if differs and not process.diffuse.any():
        inexact = f"{name} gives {here.value:.1f} there, against its {found.value:.1f}"
    return Verdict(reference, misplaced, inexact)


def _worse_than_start(f: NoisyLikelihood, found: Maximum, here: Replicated) -> str:
    """Return the evidence that the starting values are more likely than the estimate."""
    origin = np.zeros(len(found.point))
    margin = _BELOW_START
    if np.isnan(found.value):
        margin = chi2.ppf(_LEVEL, len(origin)) / 2
    # The start is usually far worse, which a single pass is enough to show.
    allowance = _SIGNIFICANT * here.noise if here.noise <= _PRECISE else 0.0
    if f(origin[None])[0] < here.value - allowance:
        return ""
    start = f.replicated(origin)
    # A noisy filter's log-likelihood is biased by more than the error of its mean.
    noise = here.noise if np.isfinite(here.value) else 0.0
    start_error, error = (n if n > _PRECISE else n / 2 for n in (start.noise, noise))
    if start.value > here.value + margin + _SIGNIFICANT * np.hypot(start_error, error):
        return (
            f"a particle filter gives it a log-likelihood of {here.value:.1f}, and the "
            f"starting values {start.value:.1f}"
        )
    return ""


def _shift(f: NoisyLikelihood, found: Maximum, here: Replicated) -> float:
    """Return how far ``f`` peaks from the estimate along some axis, or 0 if it is near.

    The distance is in standard errors. If the peak is at ``d``, two estimates of it
    are::

        by the slope    d = (f(s) - f(-s)) / (2 s)
        by the fall     d = (f(s) - f(0)) / s + s / 2

    A skewed likelihood has a slope over this span even at its peak, so the smaller of
    the two counts.
    """
    if not np.isfinite(found.cov).all() or not found.cov.any():
        return 0.0
    axes = covariance_root(found.cov).T
    moves = _SPAN * axes[axes.any(axis=1)]
    above, below = f(found.point + moves), f(found.point - moves)
    is_seen = np.isfinite(above) & np.isfinite(below)
    above, below = above[is_seen], below[is_seen]
    by_slope = np.abs(above - below) / (2 * _SPAN)
    by_fall = (np.maximum(above, below) - here.value) / _SPAN + _SPAN / 2
    shift = np.minimum(by_slope, by_fall).max(initial=0.0)
    error = here.noise * np.sqrt(2) / (2 * _SPAN)
    return float(shift) if shift > _MOST_SHIFT + _SIGNIFICANT * error else 0.0

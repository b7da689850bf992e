"""The kinds of likelihood, and how each stage of the optimiser is done on them.

=============  =========================  =========================  ================
surface        scale                      climb                      curvature
=============  =========================  =========================  ================
``Smooth``     second differences         BFGS                       Hessian
``Simulated``  outer product of scores    short runs of BFGS         coarse Hessian
``WithJumps``  second differences         simplex, from many starts  outer product
=============  =========================  =========================  ================

A smooth likelihood that has a gradient uses it at all three stages.

Steps are in standard errors, and tolerances in log-likelihood. A maximum that is missed
by ``d`` standard errors is too low by ``d**2 / 2``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sksignal._estimation.bounds import SIMULATED_MARGIN, clip_to_bounds
from sksignal._estimation.climbing import quasi_newton, simplex
from sksignal._estimation.curvature import (
    FIRST_STEP,
    Candidate,
    conditional_scales,
    curvature_scales,
    examine_by_gradients,
    examine_by_hessian,
    invert_information,
    row_scores,
    scale_along,
)
from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood
from sksignal._utils.typing import Array

#: No test could tell apart two fits whose log-likelihoods are this close.
NEGLIGIBLE = 1e-3


class Surface(ABC):
    """The stages of ``maximise`` that depend on the shape of the likelihood ``f``."""

    #: Whether the climb follows a gradient, which vanishes beside a bound.
    stalls_at_bounds = True

    @property
    def bound_margin(self) -> float:
        """The most that an estimate on its bound may lose by being put there."""
        return NEGLIGIBLE

    def scale(self, f: LogLikelihood, point: Array, bounded: Array) -> Array:
        """Return a basis (k, k) whose columns are steps of about a standard error."""
        return np.diag(curvature_scales(f, point, bounded))

    @abstractmethod
    def climb(
        self, f: LogLikelihood, point: Array, basis: Array, bounded: Array
    ) -> Candidate:
        """Search upward from ``point``."""

    def may_be_on_bound(self, basis: Array, bounded: Array) -> Array:
        """Flag the coordinates whose bounds are worth evaluating."""
        return bounded

    @abstractmethod
    def examine(
        self, f: LogLikelihood, candidate: Candidate, on_bound: Array
    ) -> Maximum:
        """Take the covariance at ``candidate``, and tell whether it is a maximum."""

    def worth_another_round(self, rise: float) -> bool:
        """Tell whether to go on, after a round that rose this much without converging."""
        return False


@dataclass(frozen=True)
class Smooth(Surface):
    """A likelihood with two derivatives. The defaults suit one that is exact.

    Attributes
    ----------
    gradient_step, hessian_step : float
        The steps of central differences: short against a standard error, and long
        against the error of the likelihood, which a second difference amplifies more.
    gradient_tolerance : float
        A climb ends at this slope, and so about this many standard errors from the top.
    gain_tolerance : float
        The search has converged when a Newton step promises less.
    """

    gradient_step: float = 1e-3
    hessian_step: float = 2e-2
    gradient_tolerance: float = 1e-5
    gain_tolerance: float = 1e-4

    #: A bounded coordinate with a smaller standard error is far from its bound.
    NARROW_STANDARD_ERROR = 0.15
    #: The scales are kept after a climb that moves each coordinate by less than both
    #: ``SHORT_CLIMB`` standard errors and a share ``SHORT_MOVE`` of its value.
    SHORT_CLIMB = 3.0
    SHORT_MOVE = 0.3
    #: A run that gains more than this began with scales very different from those at
    #: its end, and may have stalled for that reason. It is repeated with new scales, up
    #: to a limit.
    LARGE_RISE = 1e4
    MAX_RUNS = 10

    @property
    def bound_margin(self) -> float:
        return self.gain_tolerance

    def climb(
        self, f: LogLikelihood, point: Array, basis: Array, bounded: Array
    ) -> Candidate:
        candidate = Candidate(point, f(point), basis)
        for _ in range(self.MAX_RUNS):
            before = candidate.value
            candidate = self._run(f, candidate.point, candidate.basis, bounded)
            if not candidate.value - before > self.LARGE_RISE:
                break
        return candidate

    def _run(
        self, f: LogLikelihood, point: Array, basis: Array, bounded: Array
    ) -> Candidate:
        top = quasi_newton(
            f, point, basis, step=self.gradient_step, tolerance=self.gradient_tolerance
        )
        top = clip_to_bounds(top, bounded)
        scales = np.linalg.norm(basis, axis=1)
        is_short = np.abs(top - point) < np.minimum(
            self.SHORT_CLIMB * scales, self.SHORT_MOVE
        )
        if not (f.has_gradient and is_short.all()):
            scales = curvature_scales(f, top, bounded, scales)
        return Candidate(top, f(top), np.diag(scales))

    def may_be_on_bound(self, basis: Array, bounded: Array) -> Array:
        return bounded & (basis.diagonal() > self.NARROW_STANDARD_ERROR)

    def examine(
        self, f: LogLikelihood, candidate: Candidate, on_bound: Array
    ) -> Maximum:
        if f.has_gradient:
            return examine_by_gradients(
                f,
                candidate,
                on_bound,
                step=self.hessian_step,
                tolerance=self.gain_tolerance,
            )
        return examine_by_hessian(
            f,
            candidate,
            on_bound,
            step=self.hessian_step,
            tolerance=self.gain_tolerance,
        )

    def worth_another_round(self, rise: float) -> bool:
        return rise >= self.gain_tolerance


#: With an exact gradient the climb can stop early, since the Newton steps that come with
#: the Hessian finish it at no further cost.
WITH_GRADIENT = Smooth(gradient_tolerance=1e-3)
#: A likelihood that is itself found by iteration, to an error that finer steps would
#: amplify: the mode of the Laplace approximation, or an update that is linearised again.
ITERATIVE = Smooth(
    gradient_step=0.02, hessian_step=0.2, gradient_tolerance=2e-3, gain_tolerance=1e-2
)


class Simulated(Surface):
    """A particle likelihood: costly, and continuous but rough at short range.

    The outer product of the rows' scores costs one gradient and estimates the information
    (Berndt, Hall, Hall and Hausman, 1974). Taking it afresh before each short run of BFGS
    gives that run the shape of any ridge, which it would otherwise have to learn.
    """

    #: Steps of a good part of a standard error average over the roughness.
    GRADIENT_STEP = 0.02
    HESSIAN_STEP = 0.5
    #: Finer tolerances would be lost in the Monte Carlo error.
    GRADIENT_TOLERANCE = 0.04
    GAIN_TOLERANCE = 0.05
    #: A run is short, since the information changes along the way.
    ITERATIONS_PER_RUN = 8
    MAX_RUNS = 10
    #: A run that rises less began within a standard error of the top. The last Newton
    #: step does the rest.
    LAST_RISE = 0.3
    #: The longest steps, where the information is slight: in a logarithm or a logit,
    #: and as a multiple of an unbounded coordinate's first scale.
    BOUNDED_REACH = 1.5
    UNBOUNDED_REACH = 100.0
    #: A bounded coordinate with a smaller standard error is not in the flat part.
    FLAT_STANDARD_ERROR = 1.0

    @property
    def bound_margin(self) -> float:
        return SIMULATED_MARGIN

    def scale(self, f: LogLikelihood, point: Array, bounded: Array) -> Array:
        # A bounded coordinate has no units, so a guess serves until the scores are known.
        value = f(point)
        scales = np.full(len(point), FIRST_STEP)
        axes = np.eye(len(point))
        for i in np.flatnonzero(~bounded):
            scales[i] = scale_along(f, point, value, axes[i], bounded=False)
        return np.diag(scales)

    def climb(
        self, f: LogLikelihood, point: Array, basis: Array, bounded: Array
    ) -> Candidate:
        scales = conditional_scales(basis)
        reach = np.where(bounded, self.BOUNDED_REACH, self.UNBOUNDED_REACH * scales)
        value = f(point)
        for _ in range(self.MAX_RUNS):
            steps = self.GRADIENT_STEP * conditional_scales(basis)
            scores = reach[:, None] * row_scores(f, point, steps, avoid_jumps=False)
            # Adding the identity keeps every step within reach.
            information = scores @ scores.T + np.eye(len(point))
            basis = reach[:, None] * np.linalg.inv(np.linalg.cholesky(information)).T
            point = quasi_newton(
                f,
                point,
                basis,
                step=self.GRADIENT_STEP,
                tolerance=self.GRADIENT_TOLERANCE,
                central=False,
                n_iterations=self.ITERATIONS_PER_RUN,
            )
            point = clip_to_bounds(point, bounded)
            previous = value
            value = f(point)
            if value - previous < self.LAST_RISE:
                break
        return Candidate(point, value, basis)

    def may_be_on_bound(self, basis: Array, bounded: Array) -> Array:
        return bounded & (np.linalg.norm(basis, axis=1) > self.FLAT_STANDARD_ERROR)

    def examine(
        self, f: LogLikelihood, candidate: Candidate, on_bound: Array
    ) -> Maximum:
        return examine_by_hessian(
            f,
            candidate,
            on_bound,
            step=self.HESSIAN_STEP,
            tolerance=self.GAIN_TOLERANCE,
            newton_step=True,
        )


@dataclass(frozen=True)
class WithJumps(Surface):
    """A likelihood with jumps and several peaks, where a gradient misleads.

    Attributes
    ----------
    n_starts : int
        The given start and random ones around it. Each costs a whole search.
    """

    n_starts: int = 12

    stalls_at_bounds = False

    #: The first simplex is wide enough to straddle a jump: its edges in a logarithm or
    #: a logit, and in standard errors.
    BOUNDED_EDGE = 0.5
    UNBOUNDED_EDGE = 2.0
    #: Random starts are this many edges away, so that they can reach other peaks.
    START_SPREAD = 3.0
    #: Enough to rank the peaks. The best, and one more for every few starts, are refined.
    ROUGH_TOLERANCE = 1e-2
    STARTS_PER_FINALIST = 4
    #: A simplex collapses against a jump, while a new one can slide along it. The new
    #: one is smaller, so that it stays on the same peak. Restarts go on until one gains
    #: less than ``LAST_RISE``.
    RESTART_SIZE = 0.4
    MAX_RESTARTS = 12
    FINE_TOLERANCE = 1e-6
    LAST_RISE = 1e-4
    #: The step of the scores' differences, in edges. It is so short that it is unlikely
    #: to cross a jump on both sides.
    SCORE_STEP = 1e-5
    #: Smaller eigenvalues of the scores' correlations are errors of those differences.
    RANK_TOLERANCE = 1e-9

    def scale(self, f: LogLikelihood, point: Array, bounded: Array) -> Array:
        # At the starting values, since an earlier search may have ended at a jump.
        scales = curvature_scales(f, np.zeros(len(point)), bounded)
        return np.diag(
            np.where(bounded, self.BOUNDED_EDGE, self.UNBOUNDED_EDGE * scales)
        )

    def climb(
        self, f: LogLikelihood, point: Array, basis: Array, bounded: Array
    ) -> Candidate:
        rng = np.random.default_rng(0)  # The estimate depends on the data alone.
        edges = basis.diagonal()
        noise = rng.standard_normal((self.n_starts - 1, len(point)))
        starts = [point, *(point + self.START_SPREAD * edges * noise)]
        peaks = [
            Candidate(*simplex(f, start, edges, self.ROUGH_TOLERANCE), basis)
            for start in starts
            if f(start) > -np.inf
        ]
        peaks.sort(key=lambda peak: -peak.value)
        finalists = peaks[: 1 + self.n_starts // self.STARTS_PER_FINALIST]
        refined = [self._refine(f, peak, rng) for peak in finalists]
        best = max(refined, key=lambda peak: peak.value)
        return best._replace(point=clip_to_bounds(best.point, bounded))

    def _refine(
        self, f: LogLikelihood, peak: Candidate, rng: np.random.Generator
    ) -> Candidate:
        """Restart the simplex at ``peak``, facing a random way, until it stops rising."""
        edges = self.RESTART_SIZE * peak.basis.diagonal()
        for _ in range(self.MAX_RESTARTS):
            signs = rng.choice([-1, 1], len(edges))
            point, value = simplex(f, peak.point, signs * edges, self.FINE_TOLERANCE)
            rise = value - peak.value
            peak = Candidate(
                point, value, peak.basis, settled=rise < self.ROUGH_TOLERANCE
            )
            if rise < self.LAST_RISE:
                break
        return peak

    def examine(
        self, f: LogLikelihood, candidate: Candidate, on_bound: Array
    ) -> Maximum:
        """Invert the outer product of the rows' scores: a Hessian would span jumps."""
        steps = np.where(on_bound, 0.0, self.SCORE_STEP * candidate.basis.diagonal())
        scores = row_scores(f, candidate.point, steps, avoid_jumps=True)
        sizes = np.linalg.norm(scores, axis=1)
        sizes[sizes == 0] = 1.0
        scale = np.outer(sizes, sizes)
        inverse, identified = invert_information(
            scores @ scores.T / scale, self.RANK_TOLERANCE
        )
        return Maximum(
            candidate.point,
            candidate.value,
            cov=inverse / scale,
            converged=bool(candidate.settled),
            on_bound=on_bound,
            unidentified=~on_bound & ~identified,
        )

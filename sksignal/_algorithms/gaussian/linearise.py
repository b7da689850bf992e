"""Statistical linearisation of a model's law, over a belief about the state.

The extended and the unscented rule both call the law once, on the mean and a pair of points
along each column of the covariance's root. They differ in how far out those points lie, and
in whether the law's curvature enters the result.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import UNIT_STEP
from sksignal._algorithms.gaussian import kernels
from sksignal._algorithms.gaussian.belief import Belief, Linearisation
from sksignal._core.diffuse import noise_scale
from sksignal._core.process import Process
from sksignal._core.rows import Rows, Step
from sksignal._core.system import is_constant, is_linear, matrices
from sksignal._utils.angles import nearest
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions._moments import (
    N_DRAWS,
    NoMoments,
    drawn_covariance,
    moments,
)
from sksignal.distributions._protocol import Affine, as_affine

#: The step of a derivative, in deviations of the state. If the law bends over one
#: deviation, the central difference is then right to about 1e-7.
_DERIVATIVE_STEP = 1e-3
#: Points outside a law's domain are pulled towards the mean by this factor at a time.
_SHRINK = 0.5
#: After this many tries they are nearer than a derivative's, and the law is refused.
_MOST_SHRINKS = 16
#: Further out than this, the image of an angle might be taken for one on another turn.
_WIDEST_ANGLE = np.pi / 2
#: A diffuse state has no finite deviation, so this many times its noise is its scale.
_DIFFUSE_SCALE = 10.0
#: A law is nonlinear if its slopes or noises at two states differ by more than this
#: share.
_STRAIGHT_WITHIN = 1e-5
#: Points whose squared distance is this have a Gaussian's fourth moment along each
#: axis. Further out they overstate a law's curvature, the more so the more states there
#: are.
_GAUSSIAN_KURTOSIS = 3.0
_ONE = np.ones(1)


class OutsideDomain(RowError):
    """A law cannot be evaluated at or around a state."""


def usual_kappa(m: int) -> float:
    """Return the default ``kappa`` for ``m`` states."""
    return min(0.0, _GAUSSIAN_KURTOSIS - m)


class Rule(NamedTuple):
    """Where the sigma points lie, and what is computed from them.

    Attributes
    ----------
    reach : float
        Their distance from the mean, in deviations.
    alpha, beta : float
        The parameters of the scaled unscented transform.
    second_order : bool
        Whether the law's curvature enters the mean and the noise.
    """

    reach: float
    alpha: float = 0.0
    beta: float = 0.0
    second_order: bool = False

    @classmethod
    def unscented(
        cls, m: int, alpha: float, beta: float, kappa: float | None
    ) -> "Rule":
        """Return the rule of the scaled sigma points for ``m`` states."""
        kappa = usual_kappa(m) if kappa is None else kappa
        return cls(alpha * math.sqrt(m + kappa), alpha, beta, True)

    def shrunk(self, factor: float) -> "Rule":
        """Return the same rule with a smaller ``alpha``."""
        return self._replace(reach=factor * self.reach, alpha=factor * self.alpha)


DERIVATIVES = Rule(_DERIVATIVE_STEP)


@lru_cache(maxsize=64)
def _weights(rule: Rule, m: int) -> Array:
    """Return the weights (2 m + 1,) of the sigma points in an expectation."""
    weights = np.full(2 * m + 1, 0.5 / rule.reach**2 if rule.second_order else 0.0)
    weights[0] = 1 - weights[1:].sum()
    return weights


class Tangent(NamedTuple):
    """A law's mean, Jacobian and noise root at the state ``x``."""

    x: Array
    mean: Array
    jacobian: Array
    noise: Array

    def under(self, belief: Belief) -> Linearisation:
        """Return the tangent as a linear law under ``belief``."""
        mean = self.mean + self.jacobian @ (belief.mean - self.x)
        return Linearisation.of_matrix(belief, self.jacobian, mean, self.noise)


class Lineariser:
    """Linearises one of a model's laws, ``"transition"`` or ``"observation"``."""

    def __init__(self, process: Process, method: str) -> None:
        self.process = process
        self.method = method
        self._law = getattr(process, method)
        of = "states" if method == "transition" else "observations"
        self.dim = process.n_states if of == "states" else process.n_observations
        self.is_angle = np.isin(np.arange(self.dim), process.circular(of))
        self._state_angles = process.circular("states")
        self._may_be_linear = is_linear(process, method)
        self._constant = None
        if self._may_be_linear and is_constant(process, method, UNIT_STEP):
            stacks = matrices(process, method, UNIT_STEP)
            self._constant = _with_root(Affine(*(stack[0] for stack in stacks)))

    def exact(self, belief: Belief, rows: Rows, i: int) -> Linearisation | None:
        """Return the law as it stands if it declares its matrices, and otherwise None."""
        if not self._may_be_linear:
            return None
        if self._constant is not None and (rows.dt is None or rows.dt[i] == 1):
            matrix, offset, noise = self._constant
        else:
            # Two states, so that an offset that depends on the state shows.
            x = np.stack([belief.mean, belief.mean + belief.root.sum(axis=1)])
            if (affine := as_affine(self._law(x, rows.step(i)), x)) is None:
                return None
            matrix, offset, noise = _with_root(affine)
        mean = matrix.dot(belief.mean) + offset
        return Linearisation.of_matrix(belief, matrix, mean, noise)

    def linearise(self, belief: Belief, step: Step, rule: Rule) -> Linearisation:
        """Linearise over ``belief`` by ``rule``, or by derivatives where it is diffuse."""
        mean, slope, noise = self.regress(belief.mean, belief.root, step, rule)
        if not belief.is_diffuse:
            zeros = np.zeros((self.dim, belief.diffuse_basis.shape[1]))
            return Linearisation(mean, slope, noise, zeros)
        tangent = self.tangent(belief.mean, self.scales(belief), step)
        return Linearisation(mean, slope, noise, tangent.under(belief).diffuse_basis)

    def linearise_over(
        self, region: Belief, belief: Belief, step: Step, rule: Rule
    ) -> Linearisation:
        """Linearise over ``region`` by ``rule``, and state the result under ``belief``.

        ``region`` must spread in every direction in which ``belief`` does.
        """
        centre = nearest(region.mean, belief.mean, self._state_angles)
        root = region.root
        mean, slope, noise = self.regress(centre, root, step, rule)
        if belief.is_diffuse:
            matrix = self.tangent(centre, self.scales(belief), step).jacobian
        else:
            matrix = slope @ inverse_root(root)
        return Tangent(centre, mean, matrix, noise).under(belief)

    def tangent(self, x: Array, scales: Array, step: Step) -> Tangent:
        """Differentiate at ``x``, by steps in proportion to each state's scale."""
        mean, slope, noise = self.regress(x, np.diag(scales), step, DERIVATIVES)
        return Tangent(x, mean, slope / np.where(scales > 0, scales, 1.0), noise)

    def scales(self, belief: Belief) -> Array:
        """Return each state's deviation or, where that is infinite, a wide scale."""
        std = belief.std()
        if not belief.diffuse_basis.size:
            return std
        return np.where(np.isinf(std), self._diffuse_scales, std)

    @cached_property
    def _diffuse_scales(self) -> Array:
        if not self.process.diffuse.any():
            return np.ones(self.process.n_states)
        try:
            return _DIFFUSE_SCALE * noise_scale(self.process, None)[1]
        except ValueError as error:
            raise self._outside(0, str(error)) from error

    def nonlinear_in_diffuse(self, belief: Belief, step: Step) -> Array:
        """Flag the columns whose tangent depends on where a diffuse state is taken to be."""
        scales = self.scales(belief)
        # Irrational weights keep the move off any direction that a model singles out.
        weights = np.sqrt(np.arange(2.0, belief.diffuse_basis.shape[1] + 2))
        move = belief.diffuse_basis @ weights
        moves = move != 0
        if moves.any():
            move /= np.abs(move[moves] / scales[moves]).max()
        try:
            here = self.tangent(belief.mean, scales, step)
            there = self.tangent(belief.mean + move, scales, step)
        except OutsideDomain:
            return np.ones(self.dim, dtype=bool)
        first, second = (
            np.hstack([t.jacobian * scales, t.noise]) for t in (here, there)
        )
        sizes = np.abs(first).max(axis=1)
        return np.abs(first - second).max(axis=1) > _STRAIGHT_WITHIN * sizes

    def regress(
        self, centre: Array, root: Array, step: Step, rule: Rule
    ) -> tuple[Array, Array, Array]:
        """Return the mean, the slope along ``root`` and the noise root of the law.

        The transform holds for any ``alpha``, so points that leave the law's domain are
        pulled towards the centre until they do not.
        """
        if len(self._state_angles):
            widest = rule.reach * np.abs(root[self._state_angles]).max()
            if widest > _WIDEST_ANGLE:
                rule = rule.shrunk(_WIDEST_ANGLE / widest)
        for _ in range(_MOST_SHRINKS):
            points = kernels.sigma_points(centre, root, rule.reach)
            try:
                images, cov = self.moments(points, _weights(rule, len(centre)), step)
            except OutsideDomain as error:
                failure = error
            else:
                excess = rule.beta - rule.alpha**2
                mean, slope, noise, is_finite = kernels.regress(
                    images, cov, self.is_angle, rule.reach, excess, rule.second_order
                )
                if is_finite:
                    return mean, slope, noise
                failure = self._outside(step.t, "its mean or variance is not finite.")
            rule = rule.shrunk(_SHRINK)
        raise failure

    def at(self, x: Array, step: Step) -> tuple[Array, Array]:
        """Return the law's mean and deviations at one state."""
        means, cov = self.moments(x[None], _ONE, step)
        return means[0], np.sqrt(cov.diagonal())

    def means(self, points: Array, step: Step) -> Array:
        """Return the law's mean at each point, without computing a covariance."""
        weights = np.full(len(points), 1 / len(points))
        try:
            return moments(self._law(points, step), weights, self.dim)[0]
        except ValueError as error:
            raise self._outside(step.t, str(error)) from error

    def moments(self, points: Array, weights: Array, step: Step) -> tuple[Array, Array]:
        """Return the law's mean at each point, and the expectation of its covariance."""
        try:
            law = self._law(points, step)
            means, cov = moments(law, weights, self.dim)
            if cov is None:
                repeated = self._law(points.repeat(N_DRAWS, axis=0), step)
                cov = drawn_covariance(repeated, means, weights)
        except RowError:
            raise
        except NoMoments as error:
            raise OutsideDomain(step.t, lacks_moments(self.name, error)) from None
        except ValueError as error:
            raise self._outside(step.t, str(error)) from error
        if weights[0] < 0 and min(cov.diagonal().tolist()) < 0:
            # A negative weight has overshot a variance that is concave in the state.
            cov = self.moments(points[:1], _ONE, step)[1]
        return means, cov

    @property
    def name(self) -> str:
        """The law, as an error names it."""
        return f"{self.process.name}.{self.method}()"

    def _outside(self, t: int, cause: str) -> OutsideDomain:
        return OutsideDomain(
            t,
            f"{self.name} fails at or just beside the estimated state: {cause} A Gaussian "
            "state takes all real values. Write the law so that it takes them too (a rate "
            "as exp(x); a Binomial whose trials are a state as the Normal with its mean "
            "and variance), or use ParticleFilter.",
        )


def lacks_moments(name: str, error: NoMoments) -> str:
    """Return the refusal of a law without a mean or a finite variance."""
    return (
        f"the extended and unscented methods need the mean and the variance of {name}, "
        f"and {error}. Use ParticleFilter, or XMCFilter if there is no density either."
    )


def inverse_root(root: Array) -> Array:
    """Invert a triangular root, in which a state that is known exactly has only zeros."""
    sizes = np.linalg.norm(root, axis=1)
    sizes[sizes == 0] = 1.0
    unitless = root / sizes[:, None]
    return np.linalg.inv(unitless + np.diag(unitless.diagonal() == 0)) / sizes


def _with_root(affine: Affine) -> tuple[Array, Array, Array]:
    """Return the matrix, the offset and the root of the noise's covariance."""
    noise = kernels.noise_root(np.array(affine.cov, order="C"), 0)
    return np.array(affine.matrix, order="C"), affine.offset, noise

"""The curvature of a log-likelihood: step sizes, covariances and the test of a maximum."""

from typing import NamedTuple

import numpy as np

from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import LogLikelihood, Objective
from sksignal._utils.derivatives import gradient_and_hessian
from sksignal._utils.typing import Array

#: A coordinate is about a relative change of its value, so this is a change of 10%.
FIRST_STEP = 0.1
#: A bounded coordinate is a logarithm or a logit, far from quadratic over longer steps.
_LONGEST_BOUNDED_STEP = 1.0
#: A coordinate that needs a longer step than this has no effect on the likelihood.
_LONGEST_STEP = 1e18
#: The most that one trial may change a step, since rounding can hide the curvature.
_MAX_RESCALING = 100.0
#: Enough trials, at the most rescaling, to reach the longest step and then settle.
_SCALING_TRIALS = 16
#: A scale within this factor is good enough: BFGS learns the rest.
_GOOD_RESCALING = 5.0

#: Curvatures are per squared step of about one standard error, and so near 1. Below
#: this one, a direction is flat: its standard error is over 300 times its parameters'
#: own with the others held fixed.
_FLAT_CURVATURE = 1e-5
#: Slighter curvatures may be errors of the differences. They neither show a saddle nor
#: may lengthen a Newton step.
_RELIABLE_CURVATURE = 1e-2
#: A parameter with this share of its step in flat directions is not identified. A
#: smaller share may be an error of the eigenvectors.
_FLAT_SHARE = 0.03
#: Newton's method converges quadratically, so after a step only a small share of the
#: quadratic model's error is still to be gained.
_SHARE_LEFT_BY_NEWTON = 0.1
#: The steps of differences of the gradient, in standard errors. A one-sided one errs by
#: about its length, which is a small share of any curvature that is not slight.
_ONE_SIDED, _TWO_SIDED = 1e-4, 2e-3
_SLIGHT_CURVATURE = 2e-2
#: A move of this share of a value, or of its standard error if that is more, changes the
#: curvature by under 1%. After a longer Newton step it is taken again.
_SHORT_MOVE = 2e-3
_MOST_NEWTON_STEPS = 3
#: The relative error that rounding may leave in an exact log-likelihood.
_ROUNDING = 1e-11
#: A parameter is identified if its axis lies in the span of the information, but for
#: rounding: this is the least squared length of its projection.
_SPANNED = 0.999


def curvature_scales(
    f: Objective, point: Array, bounded: Array, guess: Array | None = None
) -> Array:
    """Return, for each coordinate, about the step that lowers ``f`` by one half.

    That is the standard error with the other coordinates held fixed. A gradient, and a
    ``guess`` of the answer, bring the cost down to about one value for each.
    """
    value, slopes = f(point), np.full(len(point), np.nan)
    steps = np.full(len(point), FIRST_STEP)
    if isinstance(f, LogLikelihood) and f.has_gradient:
        steps = steps if guess is None else guess
        slopes = f.with_gradient(point, steps)[1]
    return np.array(
        [
            scale_along(
                f, point, value, axis, bounded[i], step=steps[i], slope=slopes[i]
            )
            for i, axis in enumerate(np.eye(len(point)))
        ]
    )


def scale_along(
    objective: Objective,
    point: Array,
    value: float,
    axis: Array,
    bounded: bool,
    *,
    step: float = FIRST_STEP,
    slope: float = np.nan,
) -> float:
    """Solve ``|2 f(x) - f(x + h) - f(x - h)| = 1`` roughly, for ``h`` along ``axis``.

    Where the ``slope`` is known, ``2 |f(x) + h slope - f(x + h)|`` stands for that.
    """
    longest = _LONGEST_BOUNDED_STEP if bounded else _LONGEST_STEP
    for _ in range(_SCALING_TRIALS):
        if np.isnan(slope):
            move = step * axis
            drop = abs(2 * value - objective(point + move) - objective(point - move))
        else:
            uphill = np.copysign(step, slope)
            drop = 2 * abs(value + uphill * slope - objective(point + uphill * axis))
        if drop == np.inf:
            longest = step / 2
        factor = drop**-0.5 if drop > 0 else np.inf
        factor = np.clip(factor, 1 / _MAX_RESCALING, _MAX_RESCALING)
        step = min(step * factor, longest)
        if 1 / _GOOD_RESCALING < factor < _GOOD_RESCALING or step == longest:
            break
    return 1.0 if step == _LONGEST_STEP else step


def conditional_scales(basis: Array) -> Array:
    """Return each standard error given the other coordinates, if ``cov = B B'``."""
    return 1 / np.linalg.norm(np.linalg.inv(basis), axis=0)


class Summit(NamedTuple):
    """The end of a climb, with a ``basis`` of steps that suit the curvature there.

    ``settled`` is False if the climb itself knows that it stopped short.
    """

    point: Array
    value: float
    basis: Array
    settled: bool = True


def examine_by_hessian(
    objective: Objective,
    summit: Summit,
    on_bound: Array,
    *,
    step: float,
    tolerance: float,
    newton_step: bool = False,
) -> Maximum:
    """Take the covariance from the observed information, and test for a maximum.

    With the gradient ``g`` and the information ``I = -H`` over the coordinates that are
    not ``on_bound``::

        cov = I^-1
        gain = g' I^-1 g / 2

    The search has converged if the gain that Newton's method still promises is below
    ``tolerance``, and no direction curves upward. ``newton_step`` takes that step too.
    """
    point, value, basis = summit.point, summit.value, _free_basis(summit, on_bound)

    def evaluate(points: Array) -> Array:
        return np.array([value, *map(objective, points[1:])])

    gradient, hessian = gradient_and_hessian(evaluate, point, step * basis.T)
    if not np.isfinite(hessian).all():
        return _without_curvature(summit, on_bound)

    information = -hessian / step**2
    move, gain = _newton(gradient / step, information)
    if newton_step:
        trial = point + basis @ move
        trial_value = objective(trial)
        if trial_value > value:
            model_error = abs(gain - (trial_value - value))
            gain = min(gain, _SHARE_LEFT_BY_NEWTON * model_error)
            point, value = trial, trial_value
    settled = summit.settled and gain < tolerance
    return _judge(Summit(point, value, basis, settled), information, on_bound)


def examine_by_gradients(
    f: LogLikelihood, summit: Summit, on_bound: Array, *, tolerance: float
) -> Maximum:
    """Do as ``examine_by_hessian``, for one gradient along each coordinate.

    Those differences are one-sided. Only the directions of slight curvature, where
    their error would show, are taken again from both sides. Newton's step comes before
    that, since a flat ridge that bends seems curved from anywhere but its crest.
    """
    point, value, basis = summit.point, summit.value, _free_basis(summit, on_bound)
    scales = conditional_scales(summit.basis)

    def slopes_at(point: Array) -> Array:
        return f.with_gradient(point, scales)[1] @ basis

    for _ in range(_MOST_NEWTON_STEPS):
        slopes = slopes_at(point)
        information = np.empty((len(slopes), len(slopes)))
        for i, axis in enumerate(_ONE_SIDED * basis.T):
            information[i] = (slopes - slopes_at(point + axis)) / _ONE_SIDED
        if not np.isfinite(information).all():
            return _without_curvature(summit, on_bound)
        information = (information + information.T) / 2

        step, gain = _newton(slopes, information)
        move = basis @ step
        if f(point + move) < value - _ROUNDING * (1 + abs(value)):
            break
        point = point + move
        value = f(point)
        if (np.abs(move) < _SHORT_MOVE * np.maximum(scales, 1.0)).all():
            break

    curvatures, axes = np.linalg.eigh(information)
    information = np.diag(curvatures)
    for i in np.flatnonzero(np.abs(curvatures) < _SLIGHT_CURVATURE).tolist():
        move = _TWO_SIDED * basis @ axes[:, i]
        change = slopes_at(point - move) - slopes_at(point + move)
        if np.isfinite(change).all():
            information[i] = information[:, i] = change @ axes / (2 * _TWO_SIDED)
    settled = summit.settled and gain < tolerance
    return _judge(Summit(point, value, basis @ axes, settled), information, on_bound)


def _free_basis(summit: Summit, on_bound: Array) -> Array:
    """Return steps that span the coordinates which are not on a bound."""
    if not on_bound.any():
        return summit.basis
    return np.diag(conditional_scales(summit.basis))[:, ~on_bound]


def _without_curvature(summit: Summit, on_bound: Array) -> Maximum:
    no_cov = np.zeros((len(on_bound), len(on_bound)))
    return Maximum(summit.point, summit.value, no_cov, False, on_bound, ~on_bound)


def _newton(slopes: Array, information: Array) -> tuple[Array, float]:
    """Return Newton's step, and the gain that it promises."""
    curvatures, axes = np.linalg.eigh(information)
    move = axes @ (slopes @ axes / np.maximum(curvatures, _RELIABLE_CURVATURE))
    return move, float(slopes @ move / 2)


def _judge(summit: Summit, information: Array, on_bound: Array) -> Maximum:
    """Invert the ``information``, which is per step of the summit's basis."""
    curvatures, axes = np.linalg.eigh(information)
    directions = summit.basis @ axes
    curved = curvatures > _FLAT_CURVATURE
    root = directions[:, curved] / np.sqrt(curvatures[curved])
    flat_part = np.linalg.norm(directions[:, ~curved], axis=1)
    unidentified = flat_part > _FLAT_SHARE * np.linalg.norm(summit.basis, axis=1)
    is_saddle = curvatures.min(initial=0) <= -_RELIABLE_CURVATURE
    converged = bool(summit.settled and not is_saddle)
    cov = root @ root.T
    return Maximum(summit.point, summit.value, cov, converged, on_bound, unidentified)


def row_scores(
    log_likelihood: LogLikelihood, point: Array, steps: Array, *, avoid_jumps: bool
) -> Array:
    """Return each row's derivatives (k, n_rows), by one-sided ``steps`` (k,).

    A step goes forward unless the model fails there. To ``avoid_jumps``, it goes to the
    side on which the likelihood changes less. A step of zero gives scores of zero.
    """
    centre = log_likelihood.terms(point)
    value = centre.sum()
    scores = np.zeros((len(point), len(centre)))
    for i in np.flatnonzero(steps):
        move = np.zeros(len(point))
        move[i] = steps[i]
        change = abs(log_likelihood(point + move) - value)
        if avoid_jumps:
            go_back = abs(log_likelihood(point - move) - value) < change
        else:
            go_back = change == np.inf
        if go_back:
            move = -move
        scores[i] = (log_likelihood.terms(point + move) - centre) / move[i]
    return scores


def invert_information(information: Array, rtol: float) -> tuple[Array, Array]:
    """Return the pseudo-inverse, and flags for the parameters that are identified."""
    inverse = np.linalg.pinv(information, rtol, hermitian=True)
    return inverse, (inverse @ information).diagonal() > _SPANNED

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
#: Enough trials, at the largest rescaling, to reach the longest step and then settle.
_SCALING_TRIALS = 16
#: A scale within this factor is good enough: BFGS learns the rest.
_GOOD_RESCALING = 5.0

#: Curvatures are measured per squared step of about one standard error, and so are near
#: 1. A direction with a curvature below this is flat: its standard error is over 300
#: times what its parameters have when the others are held fixed.
_FLAT_CURVATURE = 1e-5
#: A smaller curvature may be an error of the finite differences. If negative, it is not
#: taken for a saddle, and Newton's step uses this value in its place.
_RELIABLE_CURVATURE = 1e-2
#: A parameter with this share of its step in flat directions is not identified. A
#: smaller share may be an error of the eigenvectors.
_FLAT_SHARE = 0.03
#: Newton's method converges quadratically, so after a step only a small share of the
#: quadratic model's error is still to be gained.
_SHARE_LEFT_BY_NEWTON = 0.1
#: The steps of differences of the gradient, in standard errors. The error of a
#: one-sided difference is about its step.
_ONE_SIDED_STEP = 1e-4
_TWO_SIDED_STEP = 2e-3
#: Below this curvature that error matters, and a two-sided difference is taken.
_SLIGHT_CURVATURE = 2e-2
#: A move of this many standard errors changes a gradient's rounding, and little else.
_NUDGE = 1e-9
#: The error that rounding may put into a curvature. It is exceeded under a density whose
#: large terms cancel, such as that of counts in the thousands.
_TOLERATED_NOISE = 2e-3
#: A move of this share of a value, or of its standard error if that is larger, changes
#: the curvature by under 1%. After a longer Newton step, the curvature is computed
#: again.
_SHORT_MOVE = 2e-3
_MOST_NEWTON_STEPS = 3
#: The relative error that rounding may leave in an exact log-likelihood.
_ROUNDING = 1e-11
#: A parameter is identified if its axis lies in the span of the information, up to
#: rounding. This is the least squared length of its projection on that span.
_SPANNED = 0.999


def curvature_scales(
    f: Objective, point: Array, bounded: Array, guess: Array | None = None
) -> Array:
    """Return for each coordinate roughly the step that lowers ``f`` by one half, (k,).

    That is its standard error with the other coordinates held fixed. With a gradient
    and a ``guess`` of the answer, each coordinate costs about one evaluation.
    """
    value = f(point)
    slopes = np.full(len(point), np.nan)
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
    """Return each coordinate's standard error given the others, for ``cov = B B'``."""
    return 1 / np.linalg.norm(np.linalg.inv(basis), axis=0)


class Candidate(NamedTuple):
    """Where a local search ended, before it is tested for being a maximum.

    The columns of ``basis`` (k, k) are steps of about one standard error there.
    ``settled`` is False if the search knows that it stopped short.
    """

    point: Array
    value: float
    basis: Array
    settled: bool = True


def examine_by_hessian(
    objective: Objective,
    candidate: Candidate,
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
    point, value = candidate.point, candidate.value
    basis = _free_basis(candidate, on_bound)

    def evaluate(points: Array) -> Array:
        return np.array([value, *map(objective, points[1:])])

    gradient, hessian = gradient_and_hessian(evaluate, point, step * basis.T)
    if not np.isfinite(hessian).all():
        return _without_curvature(candidate, on_bound)

    information = -hessian / step**2
    move, gain = _newton(gradient / step, information)
    if newton_step:
        trial = point + basis @ move
        trial_value = objective(trial)
        if trial_value > value:
            model_error = abs(gain - (trial_value - value))
            gain = min(gain, _SHARE_LEFT_BY_NEWTON * model_error)
            point, value = trial, trial_value
    settled = candidate.settled and gain < tolerance
    return _as_maximum(Candidate(point, value, basis, settled), information, on_bound)


def examine_by_gradients(
    f: LogLikelihood,
    candidate: Candidate,
    on_bound: Array,
    *,
    step: float,
    tolerance: float,
) -> Maximum:
    """Do what ``examine_by_hessian`` does, by one-sided differences of the gradient.

    Directions of slight curvature, where the error of those differences matters, are
    differenced again from both sides. Newton steps are taken first, since a flat ridge
    that bends appears curved from anywhere but its crest. If rounding would swamp such
    short differences, ``examine_by_hessian`` takes over, with its longer ``step``.
    """
    point, value = candidate.point, candidate.value
    basis = _free_basis(candidate, on_bound)
    scales = conditional_scales(candidate.basis)

    def slopes_at(point: Array) -> Array:
        return f.with_gradient(point, scales)[1] @ basis

    nudge = _NUDGE * basis.sum(axis=1)
    nudged = [slopes_at(point + sign * nudge) for sign in (1, -1, 0)]
    if (np.ptp(nudged, axis=0) > _TOLERATED_NOISE * _ONE_SIDED_STEP).any():
        return examine_by_hessian(
            f, candidate, on_bound, step=step, tolerance=tolerance, newton_step=True
        )

    for _ in range(_MOST_NEWTON_STEPS):
        slopes = slopes_at(point)
        information = np.empty((len(slopes), len(slopes)))
        for i, axis in enumerate(_ONE_SIDED_STEP * basis.T):
            information[i] = (slopes - slopes_at(point + axis)) / _ONE_SIDED_STEP
        if not np.isfinite(information).all():
            return _without_curvature(candidate, on_bound)
        information = (information + information.T) / 2

        newton, gain = _newton(slopes, information)
        move = basis @ newton
        if f(point + move) < value - _ROUNDING * (1 + abs(value)):
            break
        point = point + move
        value = f(point)
        if (np.abs(move) < _SHORT_MOVE * np.maximum(scales, 1.0)).all():
            break

    curvatures, axes = np.linalg.eigh(information)
    information = np.diag(curvatures)
    for i in np.flatnonzero(np.abs(curvatures) < _SLIGHT_CURVATURE).tolist():
        move = _TWO_SIDED_STEP * basis @ axes[:, i]
        change = slopes_at(point - move) - slopes_at(point + move)
        if np.isfinite(change).all():
            information[i] = information[:, i] = change @ axes / (2 * _TWO_SIDED_STEP)
    settled = candidate.settled and gain < tolerance
    return _as_maximum(
        Candidate(point, value, basis @ axes, settled), information, on_bound
    )


def _free_basis(candidate: Candidate, on_bound: Array) -> Array:
    """Return steps that span the coordinates which are not on a bound."""
    if not on_bound.any():
        return candidate.basis
    return np.diag(conditional_scales(candidate.basis))[:, ~on_bound]


def _without_curvature(candidate: Candidate, on_bound: Array) -> Maximum:
    """Return a failed search, around whose end the model cannot be evaluated."""
    return Maximum(
        candidate.point,
        candidate.value,
        cov=np.zeros((len(on_bound), len(on_bound))),
        converged=False,
        on_bound=on_bound,
        unidentified=~on_bound,
    )


def _newton(slopes: Array, information: Array) -> tuple[Array, float]:
    """Return Newton's step, and the gain that it promises."""
    curvatures, axes = np.linalg.eigh(information)
    move = axes @ (slopes @ axes / np.maximum(curvatures, _RELIABLE_CURVATURE))
    return move, float(slopes @ move / 2)


def _as_maximum(candidate: Candidate, information: Array, on_bound: Array) -> Maximum:
    """Invert the ``information``, given per step of the basis, and flag flat directions."""
    curvatures, axes = np.linalg.eigh(information)
    directions = candidate.basis @ axes
    curved = curvatures > _FLAT_CURVATURE
    root = directions[:, curved] / np.sqrt(curvatures[curved])
    flat_part = np.linalg.norm(directions[:, ~curved], axis=1)
    unidentified = flat_part > _FLAT_SHARE * np.linalg.norm(candidate.basis, axis=1)
    is_saddle = curvatures.min(initial=0) <= -_RELIABLE_CURVATURE
    converged = bool(candidate.settled and not is_saddle)
    cov = root @ root.T
    return Maximum(
        candidate.point, candidate.value, cov, converged, on_bound, unidentified
    )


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

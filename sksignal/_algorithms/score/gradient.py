"""The gradient of the likelihood of a filter of one state, by one pass backward.

Let ``s`` and ``h`` be the score and the curvature where the update takes them. Both
updates are then ``x = p + rate s``, so that a row passes on::

    q = (1 - persistence) mean + persistence (p + rate s) + leverage sign(-y) (s + 1/2)

An implicit score is taken at the update, which moves with it. That damps any change of
the score by ``D = 1 / (1 + rate h)``; for an explicit one ``D = 1``. So the total
derivative of the log-likelihood along each prediction, its *adjoint*, follows from the
next one's::

    a[t] = l'(p[t]) + a[t + 1] (persistence - h D dq/ds)

A parameter's slope is the sum of the adjoints, each times its direct effect on that
prediction. The cost does not grow with the number of the filter's parameters.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import IMPLICIT, NEWTON, log_densities
from sksignal._core.rows import Rows
from sksignal._utils.jit import jit
from sksignal._utils.typing import Array
from sksignal.families import Family
from sksignal.families._kernels import PackedFamily, derivatives
from sksignal.families._protocol import (
    is_compiled,
    kernel_arguments,
    score_scale,
    traits,
)


class Gradient(NamedTuple):
    """A series' log-likelihood, and how it changes.

    Attributes
    ----------
    value : float
        The log-likelihood.
    slopes : dict
        The derivative along each of the recursion's own parameters, by name.
    family_changes : ndarray of shape (n_nearby,)
        To first order, the change from putting each nearby family in place of its own.
    """

    value: float
    slopes: dict[str, Any]
    family_changes: Array


def has_gradient(recursion: Recursion) -> bool:
    """Tell whether the equations above hold.

    They do not under Fisher scaling, a Newton step or bounds. Nor do they for a location,
    whose update may jump or rest at a kink, and which may start at an observation.
    """
    family, rule = recursion.family, recursion.rule
    if not (isinstance(family, Family) and is_compiled(family)):
        return False
    facts = traits(family)
    is_bounded = math.isfinite(rule.low) or math.isfinite(rule.high)
    is_other_update = rule.kind == NEWTON or rule.power > 0
    return not (
        facts.is_location or facts.is_multimodal or is_bounded or is_other_update
    )


@jit
def _scores_and_curvatures(
    family: PackedFamily, y: Array, x: Array
) -> tuple[Array, Array]:
    """Return both at each row's state, and 0 for a row that lacks a cell."""
    scores = np.zeros(len(y))
    curvatures = np.zeros(len(y))
    for t in range(len(y)):
        if not math.isnan(y[t, 0] + y[t, 1]):
            scores[t], curvatures[t] = derivatives(family, (y[t, 0], y[t, 1]), x[t])
    return scores, curvatures


@jit
def _adjoints(direct: Array, carried: Array) -> Array:
    """Solve ``a[t] = direct[t] + a[t + 1] carried[t]``, with a zero after the last row."""
    adjoints = np.zeros(len(direct) + 1)
    for t in range(len(direct) - 1, -1, -1):
        adjoints[t] = direct[t] + adjoints[t + 1] * carried[t]
    return adjoints


def gradient(recursion: Recursion, rows: Rows, nearby: Sequence[Any]) -> Gradient:
    """Filter ``rows`` from the start, and differentiate their log-likelihood.

    A family gives no derivatives along its own parameters. Those are found from
    differences to the ``nearby`` families, each of which has one parameter moved.
    """
    # A name ``a_by_b`` is the derivative of a along b.
    rate, persistence, mean, leverage = recursion.numbers()
    predicted, updated = recursion.run(rows, recursion.first_prediction())
    p = predicted.ravel()
    x = updated.ravel()
    family, y = kernel_arguments(recursion.family, rows.values)
    terms = log_densities(family, y, p)
    scores_at_prediction, curvatures = _scores_and_curvatures(family, y, p)

    if recursion.rule.kind == IMPLICIT:
        scored_at = x
        scores, curvatures = _scores_and_curvatures(family, y, x)
        damping = 1 / (1 + rate * curvatures)
        score_by_rate = -curvatures * damping * scores
    else:
        scored_at = p
        scores = scores_at_prediction
        damping = 1.0
        score_by_rate = 0.0
    # This is sign(-y), but 0 for a missing row.
    signs = (y[:, 0] < 0) - (y[:, 0] > 0).astype(float)
    passed_by_score = persistence * rate + leverage * signs

    carried = persistence - curvatures * damping * passed_by_score
    # A family's score may be a multiple of the derivative l'(p), as the log-normal's is.
    direct = scores_at_prediction / score_scale(recursion.family)
    adjoints = _adjoints(direct, carried)
    following = adjoints[1:]
    passed_by_rate = persistence * scores + passed_by_score * score_by_rate
    slopes = {
        "learning_rate": following @ passed_by_rate,
        "persistence": following @ (x - mean),
        "mean": following.sum() * (1 - persistence),
        "initial_state": adjoints[0],
        "leverage": following @ (signs * (scores + 0.5)),
    }
    if recursion.initial_state is None:
        slopes["mean"] += adjoints[0]
    if recursion.exog_names:
        slopes["exog_coefficients"] = adjoints[:-1] @ (rows.exog - recursion.exog_mean)

    changes = np.empty(len(nearby))
    for i, other in enumerate(nearby):
        family, y = kernel_arguments(other, rows.values)
        moved_scores, _ = _scores_and_curvatures(family, y, scored_at)
        changes[i] = np.sum(log_densities(family, y, p) - terms)
        changes[i] += following @ (passed_by_score * damping * (moved_scores - scores))
    return Gradient(float(terms.sum()), slopes, changes)

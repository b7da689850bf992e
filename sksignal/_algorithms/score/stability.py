"""The guarantees of Donker van Heel, Lange, van Dijk and van Os (2025).

The theorems are those of "Stability and performance guarantees for misspecified
multivariate score-driven filters". ``P``, the penalty, is the inverse learning rate, and
its extreme eigenvalues are ``low`` and ``high``. ``alpha`` and ``beta`` bound the
family's curvature, ``pos(z) = max(z, 0)`` and ``neg(z) = max(-z, 0)``.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import EXPLICIT, NEWTON
from sksignal._utils.typing import Array
from sksignal.families import Family, LinearObservation
from sksignal.families._protocol import is_compiled

#: A built-in family's information is constant if it is the same at these states.
_TRIAL_STATES = (-1.0, 0.0, 2.0)
#: The logs of Theorem 2's free parameters, from which the best is refined. The grid
#: reaches far below zero, since only tiny ones give a bound to a barely stable filter.
_LOG_GRID = range(-30, 12, 3)
#: The best parameter may be zero or infinite, so its log is clipped to this size.
_LOG_LIMIT = 200
#: The bound is flat at its minimum, so an error in the parameters counts as its square.
_TOLERANCES = {"xatol": 1e-7, "fatol": 1e-13}


class Stability(NamedTuple):
    """Whether a score-driven filter is sure to forget its start.

    This is the verdict of Theorem 1 in the paper below.

    Attributes
    ----------
    coefficient : float
        On any data, each row multiplies the squared distance between two runs from
        different starts by at most this. Infinite where the theorem does not apply.
    guaranteed : bool
        Whether the coefficient is below one, so that the filter forgets its start, or
        is *invertible*. The condition is sufficient, not necessary.
    reason : str
        A sentence that explains the verdict.

    See Also
    --------
    ImplicitScoreFilter, ExplicitScoreFilter : Hold one as ``stability_``.

    References
    ----------
    Donker van Heel, Lange, van Dijk and van Os (2025), "Stability and performance
    guarantees for misspecified multivariate score-driven filters".

    Examples
    --------
    >>> from sksignal import ImplicitScoreFilter
    >>> tracker = ImplicitScoreFilter(
    ...     family="poisson", learning_rate=1, persistence=0.5, mean=0
    ... )
    >>> tracker.fit([1, 0, 3]).stability_[:2]
    (0.25, True)
    """

    coefficient: float
    guaranteed: bool
    reason: str


class Factors(NamedTuple):
    """The quantities of Theorem 1.

    Attributes
    ----------
    prediction, update : float
        The most by which each step multiplies a squared distance between two runs.
    low, high : float
        The extreme eigenvalues of the penalty.
    lipschitz : float
        The Lipschitz constant of the score, which is the largest absolute curvature.
    """

    prediction: float
    update: float
    low: float
    high: float
    lipschitz: float


def factors(recursion: Recursion) -> Factors | str:
    """Return the factors of Theorem 1, or the reason why it does not apply.

    With ``gamma`` the least eigenvalue of ``P - persistence' P persistence``, a squared
    distance is multiplied by at most::

        prediction  1 - pos(gamma) / high + neg(gamma) / low
        implicit    (1 - pos(alpha) / (high + pos(alpha)) + neg(alpha) / (low - neg(alpha)))**2
        explicit    (1 - min(pos(alpha) / high - neg(alpha) / low, 2 - beta / low))**2
    """
    rule, family = recursion.rule, recursion.family
    alpha, beta = recursion.curvature_range
    rate, persistence, _ = recursion.matrices()
    # On a quadratic log density, one Newton step is the exact implicit update.
    is_quadratic = alpha == beta or isinstance(family, LinearObservation)
    if rule.kind == NEWTON and not is_quadratic:
        return "the theorem covers the exact implicit update, not a single Newton step"
    if rule.power:
        known = is_compiled(family, with_information=True)
        if not known or np.ptp(family.information(_TRIAL_STATES)):
            return "Fisher scaling makes the learning rate depend on the state"
        rate = rate / family.information(0.0) ** rule.power
    if alpha == -np.inf:
        reason = "the family's curvature has no known lower bound"
        if isinstance(family, Family):
            reason += "; set its curvature_range if it has one"
        return reason
    if rule.kind == EXPLICIT and beta == np.inf:
        return (
            "the family's curvature is unbounded, so an explicit step can overshoot; "
            "ImplicitScoreFilter cannot"
        )
    if np.linalg.eigvalsh(rate)[0] <= 0:
        return "the learning rate is singular"
    penalty = np.linalg.inv(rate)
    low, high = np.linalg.eigvalsh(penalty)[[0, -1]]
    gamma = np.linalg.eigvalsh(penalty - persistence.T @ penalty @ persistence)[0]
    pos_alpha, neg_alpha = max(alpha, 0.0), max(-alpha, 0.0)
    if rule.kind == EXPLICIT:
        update = 1 - min(pos_alpha / high - neg_alpha / low, 2 - beta / low)
    elif low > neg_alpha:
        update = 1 - pos_alpha / (high + pos_alpha) + neg_alpha / (low - neg_alpha)
    else:
        return (
            "the family is not log-concave, so the learning rate must be under "
            f"{1 / neg_alpha:g} for the update to be continuous"
        )
    prediction = 1 - max(gamma, 0.0) / high + max(-gamma, 0.0) / low
    return Factors(
        prediction=max(prediction, 0.0),
        update=update**2,
        low=low,
        high=high,
        lipschitz=max(neg_alpha, beta),
    )


def _with_leverage(recursion: Recursion, rate: float) -> Stability:
    """Bound the derivative of the next prediction along this one, under leverage.

    Theorem 1 does not cover that term, but with one state the slope can be written out.
    The score falls at the curvature ``h``, so with the sign of ``y`` the slope is::

        explicit    persistence (1 - rate h) + sign(y) leverage h
        implicit    (persistence + sign(y) leverage h) / (1 + rate h)

    Each is monotone in ``h``, so it is steepest at an end of the family's range, or at
    zero, which stands for a missing row.
    """
    _, persistence, _, leverage = recursion.numbers()

    def slope(h: float, sign: int) -> float:
        if recursion.rule.kind == EXPLICIT:
            return persistence * (1 - rate * h) + sign * leverage * h
        if h == np.inf:
            return sign * leverage / rate
        return (persistence + sign * leverage * h) / (1 + rate * h)

    ends = product((0.0, *recursion.curvature_range), (-1, 1))
    tau = float(max(slope(h, sign) ** 2 for h, sign in ends))
    reason = (
        "with the leverage term, a row scales squared distances between predictions by "
        f"at most {tau:.4g}"
    )
    if tau >= 1:
        reason += (
            "; a lower persistence or a leverage nearer zero may bring that under 1"
        )
    return Stability(tau, tau < 1, reason)


def _refuse_leverage(recursion: Recursion, method: str) -> None:
    if np.any(recursion.leverage):
        raise ValueError(
            f"{method} does not apply to a filter with leverage: its theorem assumes a "
            "prediction that is linear in the last update. Fit with leverage=0."
        )


def stability(recursion: Recursion) -> Stability:
    """Apply Theorem 1. Inputs move two runs alike, and so change nothing."""
    if isinstance(found := factors(recursion), str):
        return Stability(np.inf, False, found)
    if np.any(recursion.leverage):
        return _with_leverage(recursion, rate=1 / found.low)
    tau = float(found.prediction * found.update)
    reason = (
        f"the prediction scales squared distances by at most {found.prediction:.4g} "
        f"and the update by {found.update:.4g}"
    )
    if tau >= 1:
        reason += "; lower the persistence or the learning rate to bring their product under 1"
    return Stability(tau, tau < 1, reason)


def unknown_dynamics_variance(
    recursion: Recursion, increment_variance: float, state_spread: float
) -> float:
    """Return the paper's ``R**2``, which bounds what a prediction adds to the error.

    ::

        R = |I - persistence| sqrt(state_spread) + sqrt(increment_variance)
    """
    if recursion.exog_names:
        raise ValueError(
            "With inputs, mse_bound applies only to a true state that they move as they "
            "move the prediction. Give innovation_variance, or fit without exog_names."
        )
    _, persistence, _ = recursion.matrices()
    reversion = np.linalg.norm(np.eye(len(persistence)) - persistence, 2)
    return float((reversion * state_spread**0.5 + increment_variance**0.5) ** 2)


def mse_bound(
    recursion: Recursion,
    *,
    score_variance: float,
    state_variance: float,
    known_dynamics: bool,
    n_steps: int | None,
    initial_error: float,
    of_predictions: bool,
) -> float:
    """Apply Theorem 2, minimising over its free parameters ``chi`` and ``epsilon``.

    In mean squared errors weighted by ``P``::

        updated <= a * predicted + b
        next predicted <= c * updated + d

    ``state_variance`` is that of the state's innovations under ``known_dynamics``, and
    otherwise the paper's ``R**2``.
    """
    _refuse_leverage(recursion, "mse_bound")
    if isinstance(found := factors(recursion), str):
        return np.inf
    low = found.low
    high = found.high

    def bound(logs: Array | tuple[int, ...]) -> float:
        chi_squared, epsilon_squared = np.exp(logs)
        if recursion.rule.kind == EXPLICIT:
            a = found.update + chi_squared * (found.lipschitz / low) ** 2
            b = (1 + 1 / chi_squared) * score_variance / low
        else:
            a = found.update
            b = a * score_variance / low
        if known_dynamics:
            c = found.prediction
            d = high * state_variance
        else:
            c = (1 + epsilon_squared) * found.prediction
            d = high * (1 + 1 / epsilon_squared) * state_variance
        z = a * c
        if n_steps is None:  # Equation 19.
            predicted = (b * c + d) / (1 - z) if z < 1 else np.inf
        else:  # Equation 18.
            decay = z ** (n_steps - 1)
            geometric_sum = n_steps - 1 if z == 1 else (1 - decay) / (1 - z)
            predicted = decay * high * initial_error + (b * c + d) * geometric_sum
        if not predicted < np.inf:
            return np.inf
        return float(predicted if of_predictions else a * predicted + b) / low

    def log_bound(logs: Array) -> float:
        return np.log(bound(logs.clip(-_LOG_LIMIT, _LOG_LIMIT)))

    with np.errstate(all="ignore"):
        start = min(product(_LOG_GRID, repeat=2), key=bound)
        if bound(start) in (0, np.inf):
            return bound(start)
        best = minimize(log_bound, start, method="Nelder-Mead", options=_TOLERANCES)
        return float(np.exp(best.fun))


def optimal_rate(
    recursion: Recursion, score_variance: float, innovation_variance: float
) -> float:
    """Apply Corollary 2, for the variances ``s`` of the score and ``q`` of the state.

    ::

        B = s (1 - |persistence|**2) - alpha**2 q
        rate = 2 alpha q / (B + sqrt(B**2 + 4 alpha**2 s q))
    """
    _refuse_leverage(recursion, "optimal_learning_rate")
    alpha, _ = recursion.curvature_range
    _, persistence, _ = recursion.matrices()
    if not alpha > 0:
        raise ValueError(
            "The optimal learning rate needs a strongly log-concave family, such as "
            "'gaussian_location' or 'poisson_quadratic'. Otherwise leave learning_rate "
            "None, and fit estimates it."
        )
    s, q = score_variance, innovation_variance
    B = s * (1 - np.linalg.norm(persistence, 2) ** 2) - alpha**2 * q
    return float(2 * alpha * q / (B + np.sqrt(B**2 + 4 * alpha**2 * s * q)))

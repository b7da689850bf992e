"""The guarantees of Donker van Heel, Lange, van Dijk and van Os (2025).

``P`` is the inverse learning rate; its extreme eigenvalues are ``low`` and ``high``.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.one_state import EXPLICIT, NEWTON
from sksignal.families import Family, LinearObservation
from sksignal.families._compiled import Compiled


class Stability(NamedTuple):
    """What Theorem 1 says of a score-driven filter.

    Attributes
    ----------
    coefficient : float
        On any data, each row multiplies the squared distance between two runs from
        different starts by at most this. Infinite where the theorem does not apply.
    guaranteed : bool
        Whether it is below one, so that the filter forgets its start: it is invertible.
        The condition is sufficient, not necessary.
    reason : str
        Why, or why not.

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
    """The contraction of the prediction and of the update, and what they rest on."""

    prediction: float
    update: float
    low: float
    high: float
    lipschitz: float


def factors(recursion: Recursion) -> Factors | str:
    """Return the factors of Theorem 1, or the reason why it does not apply."""
    rule, family = recursion.rule, recursion.family
    (alpha, beta), (rate, persistence, _) = (
        recursion.curvature_range,
        recursion.matrices(),
    )
    if rule.kind == NEWTON and not (
        alpha == beta or isinstance(family, LinearObservation)
    ):
        return "the theorem covers the exact implicit update, not a single Newton step"
    if rule.power:
        fisher = (
            family.information([-1.0, 0.0, 2.0])
            if isinstance(family, Compiled)
            else [0, 1]
        )
        if np.ptp(fisher):
            return "Fisher scaling makes the learning rate depend on the state"
        rate = rate / fisher[0] ** rule.power
    if alpha == -np.inf:
        hint = (
            "; set its curvature_range if it has one"
            if isinstance(family, Family)
            else ""
        )
        return f"the family's curvature has no known lower bound{hint}"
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
    above, below = max(alpha, 0.0), max(-alpha, 0.0)
    if rule.kind == EXPLICIT:
        update = 1 - min(above / high - below / low, 2 - beta / low)
    elif low > below:
        update = 1 - above / (high + above) + below / (low - below)
    else:
        return (
            "the family is not log-concave, so the learning rate must be under "
            f"{1 / below:g} for the update to be continuous"
        )
    prediction = 1 - max(gamma, 0.0) / high + max(-gamma, 0.0) / low
    return Factors(max(prediction, 0.0), update**2, low, high, max(below, beta))


def stability(recursion: Recursion) -> Stability:
    """Apply Theorem 1."""
    if isinstance(found := factors(recursion), str):
        return Stability(np.inf, False, found)
    tau = float(found.prediction * found.update)
    reason = (
        f"the prediction scales squared distances by at most {found.prediction:.4g} "
        f"and the update by {found.update:.4g}"
    )
    if tau >= 1:
        reason += "; lower the persistence or the learning rate to bring their product under 1"
    return Stability(tau, tau < 1, reason)


def mse_bound(
    recursion: Recursion,
    noise: float,
    drift: float,
    known: bool,
    n_steps: int | None,
    initial: float,
    predictions: bool,
) -> float:
    """Apply Theorem 2, minimising over its free parameters.

    ``noise`` bounds the mean squared score. ``drift`` is the variance of the state's
    innovations where the dynamics are ``known``, and else the square of R.
    """
    if isinstance(found := factors(recursion), str):
        return np.inf
    F, A, low, high, L = found

    def bound(logs: Any) -> float:
        chi, eps = np.exp(logs)  # Their squares.
        a, b = A, A * noise / low
        if recursion.rule.kind == EXPLICIT:
            a, b = A + chi * (L / low) ** 2, (1 + 1 / chi) * noise / low
        c, d = (
            (F, high * drift)
            if known
            else ((1 + eps) * F, high * (1 + 1 / eps) * drift)
        )
        z = a * c
        if n_steps is None:
            error = (b * c + d) / (1 - z) if z < 1 else np.inf
        else:
            terms = n_steps - 1 if z == 1 else (1 - z ** (n_steps - 1)) / (1 - z)
            error = z ** (n_steps - 1) * high * initial + (b * c + d) * terms
        return (
            float(error if predictions else a * error + b) / low
            if error < np.inf
            else np.inf
        )

    with np.errstate(all="ignore"):
        grid = [[u, v] for u in range(-30, 12, 3) for v in range(-30, 12, 3)]
        if bound(start := min(grid, key=bound)) in (0, np.inf):
            return bound(start)
        options = {"xatol": 1e-7, "fatol": 1e-13}
        return float(
            np.exp(
                minimize(
                    lambda x: np.log(bound(x.clip(-200, 200))),
                    start,
                    method="Nelder-Mead",
                    options=options,
                ).fun
            )
        )


def optimal_rate(recursion: Recursion, noise: float, drift: float) -> float:
    """Apply Corollary 2."""
    alpha, persistence = recursion.curvature_range[0], recursion.matrices()[1]
    if not alpha > 0:
        raise ValueError(
            "The optimal learning rate needs a strongly log-concave family, such as "
            "'gaussian_location' or 'poisson_quadratic'. Otherwise leave learning_rate "
            "None, and fit estimates it."
        )
    B = noise * (1 - np.linalg.norm(persistence, 2) ** 2) - alpha**2 * drift
    return float(2 * alpha * drift / (B + np.sqrt(B**2 + 4 * alpha**2 * noise * drift)))

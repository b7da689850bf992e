"""Maximising a likelihood that has jumps and several peaks, without gradients."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from sksignal._estimation.optimise import Maximum, Objective, guarded, inspect_bounds
from sksignal._estimation.parameters import LIMIT
from sksignal._utils.typing import Array

_STARTS = 12


def _simplex_search(
    f: Objective, u: Array, steps: Array, tolerance: float
) -> tuple[float, Array]:
    options = {
        "initial_simplex": u + np.vstack([np.zeros(len(u)), np.diag(steps)]),
        "fatol": tolerance,
        "xatol": np.inf,
        "maxfev": 200 * len(u),
    }
    with np.errstate(invalid="ignore"):
        found = minimize(lambda x: -f(x), u, method="Nelder-Mead", options=options)
    return -found.fun, found.x


def maximise_rugged(
    terms: Callable[[Array], Array],
    bounded: Array,
    start: Array,
    scales: Array,
    n_starts: int = _STARTS,
) -> Maximum:
    """Maximise the sum of ``terms(u)`` by restarted simplex searches from many starts.

    ``scales`` are rough standard errors, which size the moves of unbounded coordinates.
    """
    f, rng = guarded(lambda u: float(terms(u).sum())), np.random.default_rng(0)
    steps = np.where(bounded, 0.5, 2 * scales)
    starts = [
        start,
        *(start + 3 * steps * rng.standard_normal((n_starts - 1, len(start)))),
    ]
    peaks = [_simplex_search(f, u, steps, 1e-2) for u in starts if f(u) > -np.inf]
    polished = []
    for value, u in sorted(peaks, key=lambda peak: -peak[0])[: 1 + n_starts // 4]:
        # A simplex collapses against the edge of a cliff; a fresh one slides along it.
        for _ in range(12):
            before, turned = value, 0.4 * steps * rng.choice([-1, 1], len(u))
            value, u = _simplex_search(f, u, turned, 1e-6)
            if value - before < 1e-4:
                break
        polished.append((value, value - before < 1e-2, u))
    value, converged, u = max(polished, key=lambda peak: peak[0])
    u = np.where(bounded, u.clip(-LIMIT, LIMIT), u)
    on_bound = inspect_bounds(f, u, value, bounded)[0]
    cov, unidentified = _outer_product_cov(terms, f, u, 1e-5 * steps, ~on_bound)
    return Maximum(u, value, cov, bool(converged), on_bound, unidentified)


def _outer_product_cov(
    terms: Callable[[Array], Array], f: Objective, u: Array, steps: Array, inside: Array
) -> tuple[Array, Array]:
    """Return the covariance from the rows' scores, each taken away from any jump."""
    centre, slopes = terms(u), []
    for move, h in zip(np.diag(steps)[inside], steps[inside], strict=True):
        side = min((1, -1), key=lambda s: abs(f(u + s * move) - centre.sum()))
        slopes.append(side * (terms(u + side * move) - centre) / h)
    information = np.zeros((len(u), len(u)))
    information[np.ix_(inside, inside)] = np.inner(slopes, slopes) if slopes else 0
    size = np.sqrt(information.diagonal())
    scale = np.outer(*[np.where(size > 0, size, 1)] * 2)
    inverse = np.linalg.pinv(information / scale, 1e-9, hermitian=True)
    spanned = (inverse @ (information / scale)).diagonal() > 0.999
    return inverse / scale, inside & ~spanned

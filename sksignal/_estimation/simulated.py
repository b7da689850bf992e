"""Maximising a likelihood that is simulated, and so costly and only nearly smooth."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from sksignal._estimation.optimise import (
    Maximum,
    Precision,
    climb,
    curvature_scales,
    examine,
    guarded,
    inspect_bounds,
    start_value,
)
from sksignal._estimation.parameters import LIMIT
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array

#: Steps of a good part of a standard error average over any roughness.
COARSE = Precision(
    gradient_step=0.02,
    hessian_step=0.5,
    gradient=0.04,
    gain=0.05,
    central=False,
    iterations=8,
)
_SEEDS = 6


def maximise_terms(
    terms: Callable[[Array], Array], bounded: Array, u: Array
) -> Maximum:
    """Maximise the sum of the rows' ``terms(u)`` in few evaluations.

    The outer product of the rows' scores costs one gradient and stands in for the
    Hessian, so that BFGS starts out knowing the shape of any ridge.
    """
    # The search often returns to its last few points.
    recall = lru_cache(4)(lambda key: terms(np.frombuffer(key)))

    def total(u: Array) -> float:
        return float(recall(u.tobytes()).sum())

    f, value = guarded(total), start_value(total, u)
    if not len(u):
        return Maximum(u, value, np.zeros((0, 0)), True, bounded, bounded)
    scales = np.full(len(u), 0.1)
    if not bounded.all():

        def along(v: Array) -> float:
            point = u.copy()
            point[~bounded] = v
            return f(point)

        scales[~bounded] = curvature_scales(
            along, u[~bounded], value, bounded[~bounded]
        )
    reach = np.where(bounded, 1.5, 100 * scales)
    for _ in range(10):
        centre, slopes = recall(u.tobytes()), []
        for move in 0.02 * np.diag(scales):
            move = move if f(u + move) > -np.inf else -move
            slopes.append(
                (recall((u + move).tobytes()) - centre) / move.sum() * reach[move != 0]
            )
        information = np.inner(slopes, slopes) + np.eye(len(u))
        scales = reach / np.sqrt(information.diagonal())
        basis = reach[:, None] * np.linalg.inv(np.linalg.cholesky(information)).T
        u, before = climb(f, u, basis, COARSE), value
        u = np.where(bounded, u.clip(-LIMIT, LIMIT), u)
        if (value := f(u)) - before < 0.3:
            break
    loose = bounded & (np.linalg.norm(basis, axis=1) > 1)
    on_bound, better = inspect_bounds(f, u, value, loose, COARSE.gain)
    if better is not None:
        return maximise_terms(terms, bounded, better)
    return examine(
        f,
        u,
        np.diag(scales) if on_bound.any() else basis,
        on_bound,
        COARSE,
        polish=True,
    )


def with_monte_carlo_error(
    found: Maximum, objective: Callable[[int, Array], float]
) -> Maximum:
    """Add how far other seeds would move the estimates and the likelihood.

    Each seed's gradient at the maximum gives, by one Newton step, its own maximum.
    """
    root = covariance_root(found.cov) if len(found.u) else found.cov
    root = root[:, root.any(axis=0)]
    values, moves = [], []
    for seed in range(1, _SEEDS + 1):
        f = guarded(partial(objective, seed))
        values.append(f(found.u))
        moves.append(
            root @ [(f(found.u + 0.1 * axis) - values[-1]) / 0.1 for axis in root.T]
        )
    noise = np.atleast_2d(np.cov(np.transpose(moves))) if len(found.u) else found.cov
    return found._replace(
        noise_cov=np.nan_to_num(noise), value_noise=float(np.std(values, ddof=1))
    )

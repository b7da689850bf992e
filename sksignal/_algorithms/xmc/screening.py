"""Choosing, for each target, the few observed columns that bear on it."""

import numpy as np

from sksignal._algorithms.xmc.sample import Draws
from sksignal._utils.typing import Array

#: With more columns than this, a nonlinear learner sees only a selection.
MOST_COLUMNS = 6
_ROWS = 20_000


def _ranked(values: Array) -> Array:
    """Return ranks with mean 0 and norm 1, whose products are correlations."""
    ranks = values.argsort(axis=0).argsort(axis=0).astype(np.float32)
    ranks -= ranks.mean(axis=0)
    return ranks / np.linalg.norm(ranks, axis=0)


def screen(draws: Draws, of: str) -> list[Array]:
    """Return, for each target, the columns to regress it on.

    First come those whose value or size moves with the target. A column that is
    independent of the target still helps if it shares noise with those, so the
    columns most correlated with the best one fill the places left.
    """
    times = np.linspace(draws.n_steps - 1, draws.n_steps // 2, 4).astype(int)
    paths = slice(min(_ROWS // 4, len(draws.paths(False))))
    y, x = (np.concatenate(a[times, paths]) for a in (draws.observations, draws.of(of)))
    # Shuffled, so that tied counts are not ranked by their place.
    order = np.random.default_rng(0).permutation(len(y))
    forms = [
        [_ranked(a[order]), _ranked(np.abs(a - np.median(a, axis=0))[order])]
        for a in (x, y)
    ]
    direct = np.max([np.abs(a.T @ b) for a in forms[0] for b in forms[1]], axis=0)
    shared = np.abs(forms[1][0].T @ forms[1][0])
    chosen = []
    for strength in direct:
        best = strength.argmax()
        score = np.maximum(strength, strength[best] * shared[best] ** 2)
        ranking = np.argsort(-score, kind="stable")[:MOST_COLUMNS]
        chosen.append(np.sort(ranking[score[ranking] >= 0.1 * score[best]]))
    return chosen

"""Variable screening: choosing, for each response, the observed columns to regress on."""

import numpy as np

from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._utils.typing import Array

#: With more columns than this, a nonlinear learner sees only a selection. Its cost
#: grows with the number of columns, and uninformative ones only add noise.
MAX_COLUMNS = 6
#: Correlations are taken at a few late times. These sizes put their standard error
#: near 0.01.
_N_TIMES = 4
_N_PATHS = 5000
#: A column with less than this share of the best one's score is left out.
_MIN_RELATIVE_SCORE = 0.1


def _ranks(values: Array) -> Array:
    """Return ranks with mean 0 and norm 1, whose inner products are rank correlations."""
    ranks = values.argsort(axis=0).argsort(axis=0).astype(np.float32)
    ranks -= ranks.mean(axis=0)
    return ranks / np.linalg.norm(ranks, axis=0)


def _ranks_of_value_and_size(values: Array, order: Array) -> tuple[Array, Array]:
    """Return the ranks of the values, and those of their distances from the median."""
    sizes = np.abs(values - np.median(values, axis=0))
    return _ranks(values[order]), _ranks(sizes[order])


def screen(paths: PathArrays, of: str) -> list[Array]:
    """Return, for each response, the columns to regress it on.

    A column's strength is the largest rank correlation between its value or size and
    the response's value or size. A column that is independent of the response still
    helps if it shares noise with the strongest column. So columns are ranked by

        score = max(strength, best strength * correlation with the best column ** 2).
    """
    times = np.linspace(paths.n_steps - 1, paths.n_steps // 2, _N_TIMES).astype(int)
    used = slice(min(_N_PATHS, len(paths.training)))
    y = np.concatenate(paths.observations[times, used])
    x = np.concatenate(paths.responses(of)[times, used])
    # Shuffled, so that tied counts are not ranked by their place.
    order = np.random.default_rng(0).permutation(len(y))
    x_ranks = _ranks_of_value_and_size(x, order)
    y_ranks = _ranks_of_value_and_size(y, order)
    with_response = np.max([np.abs(a.T @ b) for a in x_ranks for b in y_ranks], axis=0)
    between_columns = np.abs(y_ranks[0].T @ y_ranks[0])
    chosen = []
    for strength in with_response:
        best = strength.argmax()
        score = np.maximum(strength, strength[best] * between_columns[best] ** 2)
        ranking = np.argsort(-score, kind="stable")[:MAX_COLUMNS]
        strong = score[ranking] >= _MIN_RELATIVE_SCORE * score[best]
        chosen.append(np.sort(ranking[strong]))
    return chosen

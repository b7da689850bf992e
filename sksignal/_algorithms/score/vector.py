"""The filter's loops for observations that depend linearly on several states.

Each fills ``updated``, and returns the row that diverges, if any. If ``chained``, it adds
to each row of ``predicted`` what the row before passes on. In the equations ``H`` is the
learning rate, ``p`` the prediction and ``x`` the update.
"""

import math
from typing import Any

import numpy as np

from sksignal._algorithms.score.one_state import NO_ROW
from sksignal._algorithms.score.updates import EXPLICIT, Rule, update
from sksignal._utils.jit import inline, jit
from sksignal._utils.typing import Array
from sksignal.families._kernels import PackedFamily

#: The square of a state beyond this is about to overflow.
_DIVERGED = 1e150

#: For code that allocates nothing, where counting references to arrays would cost more
#: than the arithmetic. Unlike ``lean_jit`` it keeps the order of sums.
uncounted_jit = jit(_nrt=False)


@uncounted_jit
def has_diverged(updated: Array, t: int) -> bool:
    """Tell whether a state at row ``t`` is NaN or about to overflow."""
    diverged = False
    for i in range(updated.shape[1]):
        diverged |= not abs(updated[t, i]) < _DIVERGED
    return diverged


@uncounted_jit
def predict(
    persistence: Array, mean: Array, predicted: Array, updated: Array, t: int
) -> None:
    """Add ``mean + persistence (x - mean)`` to the prediction of row ``t + 1``."""
    for i in range(len(mean)):
        total = mean[i]
        for j in range(len(mean)):
            total += persistence[i, j] * (updated[t, j] - mean[j])
        predicted[t + 1, i] += total


def linear_gains(
    Z: Array, R: Array, H: Array, kind: int, values: Array
) -> tuple[Array, Array]:
    """Return the transposed gain of each pattern of missing cells, and each row's pattern.

    For observations ``Z x`` with noise of covariance ``R``, the update is
    ``x = p + K (y - Z p)``, where::

        K = H Z' inv(R)              explicit
        K = H Z' inv(R + Z H Z')     implicit
    """
    observed = ~np.isnan(values)
    if observed.all():
        patterns = observed[:1]
        row_patterns = np.zeros(len(values), dtype=np.intp)
    else:
        patterns, row_patterns = np.unique(observed, axis=0, return_inverse=True)
    gains = np.zeros((len(patterns), *Z.shape))
    for gain, seen in zip(gains, patterns, strict=True):
        cov = R[np.ix_(seen, seen)]
        if kind != EXPLICIT:
            cov = cov + Z[seen] @ H @ Z[seen].T
        gain[seen] = np.linalg.solve(cov, Z[seen] @ H.T)
    return gains, row_patterns.ravel()


@uncounted_jit
def run_linear(
    y: Array,
    Z: Array,
    gains: Array,
    row_patterns: Array,
    persistence: Array,
    mean: Array,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Update by ``x = p + K (y - Z p)``, with the gains of ``linear_gains``."""
    for t in range(len(y)):
        for i in range(len(mean)):
            updated[t, i] = predicted[t, i]
        for j in range(len(Z)):
            if math.isnan(y[t, j]):
                continue
            error = y[t, j]
            for i in range(len(mean)):
                error -= Z[j, i] * predicted[t, i]
            for i in range(len(mean)):
                updated[t, i] += gains[row_patterns[t], j, i] * error
        if has_diverged(updated, t):
            return t
        if chained and t + 1 < len(y):
            predict(persistence, mean, predicted, updated, t)
    return NO_ROW


@inline
def filter_regression(
    update: Any,
    family: Any,
    y: Array,
    rule: Rule,
    design: Array,
    directions: Array,
    persistence: Array,
    mean: Array,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Update coefficients through their linear predictor.

    With regressors ``z``, the score is a multiple of ``z``, so the state moves along the
    direction ``H z``. The predictor ``s = z'p`` is updated as a single state with the
    rate ``z'H z``, and then::

        x = p + H z (updated s - s) / (z'H z)

    ``update`` is an argument so that this also runs, uncompiled, on a user's family.
    """
    for t in range(len(y)):
        signal = rate = move = 0.0
        for i in range(len(mean)):
            signal += design[t, i] * predicted[t, i]
            rate += design[t, i] * directions[t, i]
        if rate:
            new_signal = update(family, (y[t, 0], y[t, 1]), signal, rate, rule)
            move = (new_signal - signal) / rate
        for i in range(len(mean)):
            updated[t, i] = predicted[t, i] + move * directions[t, i]
        if has_diverged(updated, t):
            return t
        if chained and t + 1 < len(y):
            predict(persistence, mean, predicted, updated, t)
    return NO_ROW


@jit
def run_regression(
    family: PackedFamily,
    y: Array,
    rule: Rule,
    design: Array,
    directions: Array,
    persistence: Array,
    mean: Array,
    chained: bool,
    predicted: Array,
    updated: Array,
) -> int:
    """Run ``filter_regression`` for a compiled family."""
    return filter_regression(
        update, family, y, rule, design, directions,
        persistence, mean, chained, predicted, updated,
    )  # fmt: skip

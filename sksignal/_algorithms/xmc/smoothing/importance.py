"""Importance weights for drawn paths, as in section 4 of the smoother paper.

A path x drawn from the learned density f has the weight w ~ p(x, y) / f(x | y).
"""

import numpy as np

from sksignal._core.process import Process
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.typing import Array
from sksignal.distributions import Diffuse
from sksignal.distributions._foreign import as_law
from sksignal.distributions._protocol import dimension, parts

#: The weights have collapsed if their effective size is under 10, or under one draw in
#: 200. With fewer than 100 draws, the first limit is one draw in 10 instead.
_MIN_EFFECTIVE_SIZE = 10
_FEW_DRAWS_ONE_IN = 10
_MANY_DRAWS_ONE_IN = 200


def importance_weights(
    process: Process, paths: Array, log_proposal: Array, rows: Rows
) -> Array:
    """Return the normalised weights of ``paths`` (n_draws, n, n_states).

    An impossible path gets no weight. Its states are overwritten by possible ones, since
    the model's laws need not be defined at them.
    """
    with np.errstate(all="ignore"):
        log_weights = _log_joint(process, paths, rows) - log_proposal
    log_weights = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
    if log_weights.max() == -np.inf:
        raise RowError(
            rows.start,
            "every drawn path is impossible under the model. Set importance=False.",
        )
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Return the effective sample size, 1 / sum(w**2), of normalised weights."""
    return float(1 / (weights @ weights))


def collapse_warning(weights: Array, rows: Rows) -> RowError | None:
    """Return a warning if too few paths hold the weight."""
    n, size = len(weights), effective_size(weights)
    handful = min(_MIN_EFFECTIVE_SIZE, n / _FEW_DRAWS_ONE_IN)
    if size >= max(handful, n / _MANY_DRAWS_ONE_IN):
        return None
    return RowError(
        rows.stop - 1,
        f"the importance weights of whole paths have collapsed to an effective "
        f"sample size of {size:.1f} out of {n}, as they do on long series. Set "
        "importance=False, or use ParticleSmoother. On a short series, raise n_draws.",
    )


def _log_joint(process: Process, paths: Array, rows: Rows) -> Array:
    """Return log p(x, y) for each path. A diffuse start is flat, and adds nothing."""
    total = np.zeros(len(paths))
    column = 0
    for law in parts(as_law(process.model.initial(), "initial()")):
        width = dimension(law) or 1
        if not isinstance(law, Diffuse):
            total += law.logpdf(paths[:, 0, column : column + width])
        column += width
    for i, y in enumerate(rows.values):
        if i:
            transition = process.transition(paths[:, i - 1], rows.step(i))
            total += transition.logpdf(paths[:, i])
        is_possible = total > -np.inf
        if not is_possible.any():
            break
        paths[~is_possible, i] = paths[is_possible.argmax(), i]
        total += process.observation(paths[:, i], rows.step(i)).logpdf(y)
    return total

"""The Monte Carlo error of the maximum of a simulated likelihood."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sksignal._estimation.maximum import Maximum
from sksignal._estimation.objective import guarded
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array

#: The replication whose likelihood is maximised. The others measure its error.
MAIN_REPLICATION = 0
#: Each other replication costs a gradient. Six give a standard deviation to about a
#: third of its size.
_N_REPLICATIONS = 6
#: The step of that gradient, in standard errors. The bias of a forward difference is
#: the same for every seed, and so does not affect the spread over seeds.
_STEP = 0.1


def with_monte_carlo_error(
    found: Maximum, terms: Callable[[int, Array], Array]
) -> Maximum:
    """Add how far other seeds would move the estimates and the likelihood.

    ``terms(replication, point)`` sum to the log-likelihood under one seed. That seed's
    gradient ``g`` at the maximum gives its own maximum by one Newton step, ``cov @ g``.
    If the likelihood fails under some seed, its error is infinite, and the errors of the
    estimates are NaN.
    """

    def total(replication: int, point: Array) -> float:
        return float(terms(replication, point).sum())

    point = found.point
    root = covariance_root(found.cov) if len(point) else found.cov
    root = root[:, root.any(axis=0)]
    values, shifts = [], []
    for replication in range(MAIN_REPLICATION + 1, _N_REPLICATIONS + 1):
        objective = guarded(partial(total, replication))
        value = objective(point)
        slopes = [(objective(point + _STEP * axis) - value) / _STEP for axis in root.T]
        if not np.isfinite([value, *slopes]).all():
            unknown = np.full_like(found.cov, np.nan)
            return found._replace(monte_carlo_cov=unknown, monte_carlo_std=np.inf)
        values.append(value)
        shifts.append(root @ slopes)
    cov = np.atleast_2d(np.cov(np.transpose(shifts))) if len(point) else found.cov
    std = float(np.std(values, ddof=1))
    return found._replace(monte_carlo_cov=cov, monte_carlo_std=std)

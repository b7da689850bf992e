"""The exact law of a row's observations at a known state.

A score-driven filter's prediction is a function of past rows, so the one-step predictive
law is the family's own law at that prediction, and nothing need be simulated.
"""

from typing import Any

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.score.filters import Recursion
from sksignal._core.rows import Rows
from sksignal._utils.angles import nearest
from sksignal._utils.typing import Array
from sksignal.distributions._base import circular_columns
from sksignal.families._protocol import correlations_at


def exact_summaries(
    recursion: Recursion, rows: Rows, x: Array, request: Request
) -> Result | None:
    """Summarise each row's law at the states ``x``; None if the family gives none.

    A law without a mean, such as Cauchy's, is represented by its median, and one without
    a variance has an infinite spread.
    """
    distribution = recursion.distribution(x, rows.exog)
    if distribution is None:
        return None

    def by_cell(values: Any) -> Array:
        return values + np.zeros(rows.values.shape)

    mean = by_cell(distribution.mean())
    if not np.isfinite(mean).all():
        mean = np.where(np.isfinite(mean), mean, distribution.ppf(0.5))
    std = by_cell(distribution.std())
    result = Result(mean, np.where(np.isnan(std), np.inf, std))
    if request.levels:
        quantiles = [by_cell(distribution.ppf(level)) for level in request.levels]
        result.quantiles = np.stack(quantiles, axis=-1)
    if request.covariance:
        correlations = correlations_at(recursion.family, x)
        assert result.std is not None
        result.covariance = result.std[:, :, None] * correlations * result.std[:, None]
    if request.likelihood and request.horizon == 1:
        result.diagnostics = _transforms(recursion, distribution, rows.values, mean)
    return result


def _transforms(
    recursion: Recursion, distribution: Any, y: Array, mean: Array
) -> dict[str, Array]:
    """Return the probability integral transforms, which are NaN where ``y`` is.

    ``pit`` is ``P(Y <= y)``. For whole numbers, ``pit_below`` is ``P(Y < y)``.
    """
    y = nearest(y, mean, circular_columns(recursion.supports))
    transforms = {"pit": distribution.cdf(y)}
    if recursion.supports[0].integer:
        transforms["pit_below"] = distribution.cdf(y - 1)
    return transforms

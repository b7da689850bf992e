"""A mean and a learning rate of the right size for the data, from which to search.

A rate of one over the information makes the update about as large as the error. Under
Fisher scaling by ``power`` that rate is ``information ** (power - 1)``.
"""

import numpy as np

from sksignal._core.rows import Rows
from sksignal._utils.typing import Array
from sksignal.families import Family, LinearObservation, Regression
from sksignal.families._location import noise_start
from sksignal.families._protocol import (
    design_matrix,
    is_compiled,
    observation_matrices,
    score_scale,
    traits,
    typical_state,
)

#: Fisher scoring converges fast, and this is only a start.
_SCORING_STEPS = 5
#: Separated data drive a linear predictor to infinity, where its information is zero.
#: So it is kept this near the best constant state, which moves with the data's units.
_LARGEST_EFFECT = 15
#: The mean of a squared normal variable is about twice its median.
_MEAN_OVER_MEDIAN = 2


def _information(family: Family, rows: Rows, state: float) -> float:
    """Return the information at ``state``: exactly, or from the spread of the scores."""
    if is_compiled(family, with_information=True):
        return family.information(state) or 1.0
    y = rows.values[~np.isnan(rows.values).any(axis=1)]
    if traits(family).n_columns == 1:
        y = y[:, 0]
    scores = family.score(y, np.full(len(y), state))
    return float(_MEAN_OVER_MEDIAN * np.median(scores**2) / score_scale(family)) or 1.0


def for_one_state(family: Family, rows: Rows, power: float) -> tuple[float, float]:
    """Start at the constant state that fits best."""
    mean = typical_state(family, rows.values)
    return mean, _information(family, rows, mean) ** (power - 1)


def for_linear(
    family: LinearObservation, information: Array, rows: Rows, power: float
) -> tuple[Array, Array]:
    """Start at the state that fits the columns' means."""
    Z, offset, _ = observation_matrices(family)
    target = np.nanmean(rows.values, axis=0) - offset
    mean = np.linalg.lstsq(Z, target, rcond=None)[0]
    diagonal = information.diagonal()
    # A state that no column observes takes the rate of the best observed.
    return mean, np.where(diagonal > 0, diagonal, diagonal.max()) ** (power - 1)


def for_regression(family: Regression, rows: Rows, power: float) -> tuple[Array, Array]:
    """Start at constant coefficients, found by Fisher scoring where that is possible."""
    inner = family.family
    design = design_matrix(family, rows.exog)[rows.observed]
    y = rows.values[rows.observed, 0]
    state = typical_state(inner, rows.values)
    signal = np.full(len(y), state)
    if is_compiled(inner, with_information=True):
        for _ in range(_SCORING_STEPS):
            weights = np.sqrt(inner.information(signal))
            working = weights * signal + inner.score(y, signal) / weights
            mean = np.linalg.lstsq(design * weights[:, None], working, rcond=None)[0]
            signal = design @ mean
            if not traits(inner).is_location:
                signal = signal.clip(state - _LARGEST_EFFECT, state + _LARGEST_EFFECT)
        information = np.mean(weights**2)
    else:
        mean = np.linalg.lstsq(design, signal, rcond=None)[0]
        information = _information(inner, rows, state)
    # Each coefficient takes an equal share of the predictor's rate.
    squares = (design**2).mean(axis=0) * design.shape[1]
    return mean, information ** (power - 1) / np.where(squares > 0, squares, 1)


def for_location_scale(rows: Rows) -> tuple[Array, Array]:
    """Start at the median and the size of the noise. These rates have no units."""
    mean = [np.nanmedian(rows.values), 2 * np.log(noise_start(rows.values))]
    return np.array(mean), np.ones(2)

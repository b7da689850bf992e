"""Rough moments of a series with gaps, from which searches start."""

import numpy as np

from sksignal._utils.typing import Array


def observed_columns(values: Array) -> list[Array]:
    """Return each column without its missing cells."""
    return [column[~np.isnan(column)] for column in values.T]


def change_variance(values: Array) -> Array:
    """Return each column's mean squared change, or a positive number if that is zero."""
    result = []
    for column in observed_columns(values):
        change = np.mean(np.diff(column) ** 2) if len(column) > 1 else 0.0
        result.append(change or np.max(column**2, initial=0.0) or 1.0)
    return np.array(result)


def equal_noise_variance(values: Array) -> Array:
    """Return each column's noise variance under a local level with two equal noises.

    A change holds the level's noise once and the observation noise twice::

        var(y[t] - y[t-1]) = sigma_state**2 + 2 sigma_obs**2
    """
    return change_variance(values) / 3

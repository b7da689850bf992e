"""Arithmetic on angles. ``circular`` lists the columns, on the last axis, that hold them."""

import numpy as np

from sksignal._utils.typing import Array

TURN = 2 * np.pi
NO_COLUMNS = np.empty(0, dtype=np.intp)


def wrap(angles: Array) -> Array:
    """Return the same directions on (-pi, pi]."""
    return angles - TURN * np.ceil((angles - np.pi) / TURN)


def wrapped(values: Array, circular: Array) -> Array:
    """Return ``values`` with their circular columns on (-pi, pi]."""
    if not len(circular):
        return values
    values = np.array(values)
    values[..., circular] = wrap(values[..., circular])
    return values


def nearest(values: Array, reference: Array, circular: Array) -> Array:
    """Add whole turns to the circular columns, to bring them nearest to ``reference``."""
    if not len(circular):
        return values
    values, reference = np.broadcast_arrays(values, reference)
    turns = np.round((reference[..., circular] - values[..., circular]) / TURN)
    values = np.array(values)
    values[..., circular] += TURN * turns
    return values


def circular_mean(values: Array, weights: Array, circular: Array) -> Array:
    """Return the weighted mean of ``values`` (n, dim).

    That of an angle is the direction of the mean of its unit vectors.
    """
    mean = weights @ values
    angles = values[:, circular]
    mean[circular] = np.arctan2(weights @ np.sin(angles), weights @ np.cos(angles))
    return mean


def around_mean(values: Array, weights: Array, circular: Array) -> Array:
    """Cut the circle opposite the mean, so that ``values`` can be treated as numbers."""
    if not len(circular):
        return values
    return nearest(values, circular_mean(values, weights, circular), circular)

"""Arithmetic on angles. ``circular`` lists the columns, on the last axis, that hold them."""

import numpy as np

from sksignal._utils.typing import Array

TURN = 2 * np.pi
#: The value of ``circular`` where no column is an angle.
NO_COLUMNS = np.empty(0, dtype=np.intp)
#: The half-widths, in rows, that are tried for a running mean direction.
_HALF_WIDTHS = (1, 2, 4, 8, 16, 32, 64)
#: The mean cosine of a series' changes is 1 for an angle at rest, and 0 for one that
#: scatters all round the circle. Under this value it counts as scattered.
_SCATTERED = 0.4
#: That mean is judged only over this many rows or more, where its deviation is 0.16.
_FEWEST_JUDGED = 20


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

    The mean of an angle is the direction of the mean of its unit vectors.
    """
    mean = weights @ values
    angles = values[:, circular]
    mean[circular] = np.arctan2(weights @ np.sin(angles), weights @ np.cos(angles))
    return mean


def around_mean(values: Array, weights: Array, circular: Array) -> Array:
    """Return ``values`` with each angle within half a turn of its circular mean.

    The angles can then be treated as ordinary numbers.
    """
    if not len(circular):
        return values
    return nearest(values, circular_mean(values, weights, circular), circular)


def unwrapped(angles: Array) -> Array:
    """Add whole turns to a series (n, 1), so that it follows a continuous path.

    The path is the running mean direction that best predicts each row from the others.
    Unwrapping from row to row instead would slip by a turn at each large error.
    """
    seen = ~np.isnan(angles)
    if not seen.any():
        return angles
    vectors = np.exp(1j * angles[seen])

    def neighbours(half_width: int) -> Array:
        """Return the weighted sum of the unit vectors around each row, without its own."""
        weights = np.bartlett(2 * half_width + 3)[1:-1]
        return np.convolve(vectors, weights)[half_width:-half_width] - vectors

    def agreement(sums: Array) -> float:
        return np.cos(np.angle(sums / vectors)).sum()

    best = max(map(neighbours, _HALF_WIDTHS), key=agreement)
    path = np.unwrap(np.angle(best + vectors))
    on_path = path + wrap(angles[seen] - path)
    result = np.array(angles)
    result[seen] = on_path + (angles[seen][0] - on_path[0])
    return result


def looks_like_degrees(angles: Array) -> bool:
    """Tell whether a series spans several turns, and makes no sense as radians.

    Radians may lie on any turn, but one row is then near the last on the circle. Degrees
    that are read as radians scatter all round it.
    """
    angles = angles[~np.isnan(angles)]
    if len(angles) < _FEWEST_JUDGED or not 2 * TURN < np.abs(angles).max() <= 360:
        return False
    return bool(np.cos(np.diff(angles)).mean() < _SCATTERED)

"""The arithmetic of a row, on square roots of covariances.

A vector is ``mean + root @ u + diffuse_basis @ delta``, where ``u`` is standard Gaussian
and ``delta`` has a flat law. A covariance ``root @ root'`` is always semidefinite.
"""

import math

import numpy as np

from sksignal._utils.angles import TURN
from sksignal._utils.jit import fast_jit, inner_allocating_jit, inner_jit
from sksignal._utils.linalg import LOG_2PI, cholesky_into
from sksignal._utils.typing import Array

#: A result this small a share of the terms that made it is rounding.
ROUNDING = 1e-14
#: The same for a diffuse basis, which may have passed through numerical derivatives.
BASIS_TOLERANCE = 1e-9
#: A cell with no noise of its own is known in advance once the cells before it leave
#: this share of its deviation. It must then match its prediction to the same share.
_EXACT_WITHIN = 1e-6
#: That share is taken of the cell's size plus this many of its deviations.
_PREDICTION_REACH = 10


@inner_jit
def _dot(rows: Array, i: int, j: int) -> float:
    total = 0.0
    for k in range(rows.shape[1]):
        total += rows[i, k] * rows[j, k]
    return total


@inner_jit
def _subtract(rows: Array, i: int, factor: float, j: int) -> None:
    """Take a multiple of row ``j`` from row ``i``, and leave zeros where they cancel."""
    for k in range(rows.shape[1]):
        rest = rows[i, k] - factor * rows[j, k]
        rows[i, k] = 0.0 if abs(rest) <= ROUNDING * abs(rows[i, k]) else rest


@inner_allocating_jit
def _triangular(rows: Array) -> Array:
    """Return the lower triangular root of ``rows @ rows'``, and overwrite ``rows``.

    This is modified Gram-Schmidt. A zero pivot has a zero column.
    """
    n = len(rows)
    root = np.zeros((n, n))
    for j in range(n):
        variance = _dot(rows, j, j)
        if variance <= ROUNDING**2 * _dot(root, j, j):
            continue
        root[j, j] = math.sqrt(variance)
        for i in range(j + 1, n):
            cov = _dot(rows, i, j)
            if cov != 0.0:
                root[i, j] = cov / root[j, j]
                _subtract(rows, i, cov / variance, j)
    return root


@fast_jit
def product(left: Array, right: Array, within: float) -> Array:
    """Return ``left @ right``, with zeros where the terms cancel to the share ``within``."""
    result = np.zeros((len(left), right.shape[1]))
    sizes = np.zeros(result.shape)
    for i in range(len(left)):
        for k in range(len(right)):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    result[i, j] += left[i, k] * right[k, j]
                    sizes[i, j] += abs(left[i, k] * right[k, j])
        for j in range(right.shape[1]):
            if abs(result[i, j]) < within * sizes[i, j]:
                result[i, j] = 0.0
    return result


@fast_jit
def noise_root(cov: Array, n_spare: int) -> Array:
    """Return the Cholesky factor of ``cov``, followed by spare columns of zeros."""
    root = np.zeros((len(cov), len(cov) + n_spare))
    cholesky_into(cov, root)
    return root


@fast_jit
def sigma_points(mean: Array, root: Array, reach: float) -> Array:
    """Return ``mean``, then it plus each column of ``reach * root``, then it minus each."""
    m = len(mean)
    points = np.empty((2 * m + 1, m))
    for i in range(m):
        points[0, i] = mean[i]
        for j in range(m):
            points[1 + j, i] = mean[i] + reach * root[i, j]
            points[1 + m + j, i] = mean[i] - reach * root[i, j]
    return points


@inner_jit
def _whole_turns(angle: float) -> float:
    return TURN * np.rint(angle / TURN)


@fast_jit
def nearest_turn(values: Array, reference: Array, circular: Array) -> Array:
    """Return ``values`` with the flagged angles on the turn nearest to ``reference``."""
    near = np.empty(len(values))
    for i in range(len(values)):
        turns = _whole_turns(values[i] - reference[i]) if circular[i] else 0.0
        near[i] = values[i] - turns
    return near


@fast_jit
def regress(
    images: Array,
    cov: Array,
    circular: Array,
    reach: float,
    excess: float,
    second_order: bool,
) -> tuple[Array, Array, Array, bool]:
    """Return the mean, slope and noise root of a law, and whether all are finite.

    ``images`` are its means at the sigma points. With c the reach, along each column::

        slope[j] = (plus[j] - minus[j]) / (2 c)
        curve[j] = (plus[j] + minus[j] - 2 centre) / (2 c**2),    shift = sum(curve)

    To second order the mean is ``centre + shift``, and the noise is ``cov`` plus
    ``c**2 sum(curve curve') + excess shift shift'``. With ``excess = beta - alpha**2`` that
    is the scaled unscented transform. Its root has the columns ``c curve[j] + g shift``.
    """
    m = len(images) // 2
    dim = images.shape[1]
    mean, slope = np.empty(dim), np.empty((dim, m))
    noise = noise_root(cov, m)
    g = (math.sqrt(max(reach * reach + m * excess, 0.0)) - reach) / m
    total = 0.0  # This is finite only if all the results are.
    for i in range(dim):
        centre = images[0, i]
        shift = 0.0
        for j in range(m):
            up, down = images[1 + j, i] - centre, images[1 + m + j, i] - centre
            if circular[i]:
                up -= _whole_turns(up)
                down -= _whole_turns(down)
            slope[i, j] = (up - down) / (2 * reach)
            total += slope[i, j] * slope[i, j]
            if second_order and abs(up + down) > ROUNDING * (abs(centre) + abs(up)):
                noise[i, dim + j] = (up + down) / (2 * reach)
                shift += noise[i, dim + j] / reach
        for j in range(m):
            noise[i, dim + j] += g * shift
        mean[i] = centre + shift
        if circular[i]:
            mean[i] -= _whole_turns(mean[i])
        total += mean[i] + cov[i, i] + shift * shift
    return mean, slope, noise, math.isfinite(total)


@inner_allocating_jit
def _joint_root(slope: Array, noise: Array, root: Array, first: int) -> Array:
    """Return ``[[slope, noise], [root[first:], 0]]``; ``slope`` is padded with zeros."""
    dim, width = len(slope), len(root)
    rows = np.zeros((dim + width - first, width + noise.shape[1]))
    for i in range(dim):
        for j in range(slope.shape[1]):
            rows[i, j] = slope[i, j]
        for j in range(noise.shape[1]):
            rows[i, width + j] = noise[i, j]
    for i in range(first, width):
        for j in range(width):
            rows[dim + i - first, j] = root[i, j]
    return rows


@fast_jit
def predicted_root(slope: Array, noise: Array, root: Array) -> Array:
    """Return the root once a linear law's variable has taken the place of the state."""
    return _triangular(_joint_root(slope, noise, root, slope.shape[1]))


@inner_jit
def _rotate_onto(basis: Array, row: int, column: int) -> None:
    """Rotate the columns from ``column`` on, until ``row`` loads on that one alone."""
    for k in range(column + 1, basis.shape[1]):
        if basis[row, k] != 0.0:
            length = math.hypot(basis[row, column], basis[row, k])
            cos, sin = basis[row, column] / length, basis[row, k] / length
            for i in range(row, len(basis)):
                a, b = basis[i, column], basis[i, k]
                kept, rest = cos * a + sin * b, cos * b - sin * a
                # Entries that cancel become exact zeros.
                basis[i, column] = kept * (abs(kept) > BASIS_TOLERANCE * abs(cos * a))
                basis[i, k] = rest * (abs(rest) > BASIS_TOLERANCE * abs(cos * b))


@fast_jit
def condition(
    mean: Array,
    root: Array,
    diffuse_basis: Array,
    predicted: Array,
    slope: Array,
    noise: Array,
    y: Array,
) -> tuple[Array, Array, Array, int, float]:
    """Observe the cells of ``y`` in turn, under their joint law with the state.

    ``diffuse_basis`` holds the cells' rows first, then the state's, and is overwritten.
    A cell with the error v and the variance f moves each later variable by
    ``cov / f * v``. A cell that loads by b on a diffuse direction fixes that direction
    instead, and has the log density ``-log(2 pi b**2) / 2`` (Durbin and Koopman, 2012,
    chapter 5).

    Return the state's mean and root, the standardised innovations, the number of
    leading diffuse columns that are now fixed, and the log density, which is -inf if
    ``y`` is impossible.
    """
    p, m = len(y), len(mean)
    rows = _joint_root(slope, noise, root, np.int64(0))
    shifts, sizes, innovations = np.zeros(p + m), np.empty(p), np.empty(p)
    for j in range(p):
        sizes[j] = math.sqrt(_dot(rows, j, j))
        innovations[j] = np.nan
    n_fixed = 0
    log_density = 0.0
    for j in range(p):
        if math.isnan(y[j]):
            continue
        error = y[j] - predicted[j] - shifts[j]
        _rotate_onto(diffuse_basis, j, n_fixed)
        loading = diffuse_basis[j, n_fixed] if n_fixed < diffuse_basis.shape[1] else 0.0
        variance = _dot(rows, j, j)
        is_diffuse = loading != 0.0
        if is_diffuse:
            log_density -= 0.5 * LOG_2PI + math.log(abs(loading))
        elif rows[j, m + j] != 0.0 or variance > (_EXACT_WITHIN * sizes[j]) ** 2:
            innovations[j] = error / math.sqrt(variance)
            log_density -= 0.5 * (LOG_2PI + math.log(variance) + innovations[j] ** 2)
        else:
            if abs(error) > _EXACT_WITHIN * (abs(y[j]) + _PREDICTION_REACH * sizes[j]):
                log_density = -np.inf
            continue
        for i in range(j + 1, p + m):
            if is_diffuse:
                gain = diffuse_basis[i, n_fixed] / loading
            else:
                gain = _dot(rows, i, j) / variance
            shifts[i] += gain * error
            _subtract(rows, i, gain, j)
        n_fixed += is_diffuse
    updated = np.empty(m)
    for i in range(m):
        updated[i] = mean[i] + shifts[p + i]
    return updated, _triangular(rows[p:]), innovations, n_fixed, log_density


@fast_jit
def largest_errors(y: Array, predicted: Array, noise: Array) -> tuple[float, float]:
    """Return the largest prediction error and linearisation error of the observed cells.

    Both are in deviations of the law's own noise, whose root is the leading square of
    ``noise``. Its other columns are the root of the linearisation error.
    """
    error, nonlinearity = 0.0, 0.0
    for i in range(len(y)):
        if not math.isnan(y[i]):
            own, added = 0.0, 0.0
            for j in range(len(y)):
                own += noise[i, j] * noise[i, j]
            for j in range(len(y), noise.shape[1]):
                added += noise[i, j] * noise[i, j]
            if y[i] != predicted[i]:
                error = max(error, abs(y[i] - predicted[i]) / math.sqrt(own))
            if added > 0.0:
                nonlinearity = max(nonlinearity, math.sqrt(added / own))
    return error, nonlinearity

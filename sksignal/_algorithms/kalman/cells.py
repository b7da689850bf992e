"""The observations as cells with independent noise, which can enter one at a time."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sksignal._algorithms.kalman.system import System
from sksignal._utils.jit import fast_jit, inner_allocating_jit, inner_jit, jit
from sksignal._utils.linalg import LOG_2PI, covariance_root
from sksignal._utils.typing import Array
from sksignal._utils.vectors import add_scaled, stay_scalar

#: If decorrelating leaves under this share of a variance, that is rounding error.
_NO_VARIANCE = 1e-14
#: If it leaves under this share of a loading, that is rounding error too.
_NO_LOADING = 1e-13
#: Collapsing pays only with over this many columns for each state that they load on.
_COLUMNS_PER_STATE = 2
#: It also needs this many rows for each pattern of gaps, to repay its factorisation.
_ROWS_PER_PATTERN = 50

#: The ``pattern`` of cells whose matrices are indexed by time.
_BY_TIME = np.empty(0, np.intp)


class Cells(NamedTuple):
    """Rows of cells ``values = loadings @ x + offset + N(0, diag(noise))``.

    Attributes
    ----------
    values : ndarray of shape (n, p, n_series)
        NaN where missing. All the series have the same gaps.
    loadings, noise : ndarray of shape (n_patterns, p, m) and (n_patterns, p)
    offset : ndarray of shape (1 or n, p)
    pattern : ndarray of shape (n,)
        The index of each row's loadings and noise, which may depend on its pattern of
        gaps. Empty if they are indexed by time instead, with one for all rows or one
        for each.
    """

    values: Array
    loadings: Array
    noise: Array
    offset: Array
    pattern: Array

    def during(self, rows: slice) -> "Cells":
        """Return the cells of some of the rows."""
        loadings, noise = self.loadings, self.noise
        if not len(self.pattern):
            loadings = loadings[rows] if len(loadings) > 1 else loadings
            noise = noise[rows] if len(noise) > 1 else noise
        offset = self.offset[rows] if len(self.offset) > 1 else self.offset
        return Cells(self.values[rows], loadings, noise, offset, self.pattern[rows])


def as_cells(system: System, values: Array) -> Cells:
    """Return the rows ``values`` (n, p, n_series) as cells, each in its own column."""
    return decorrelated(system, values)[0]


def decorrelated(system: System, values: Array) -> tuple[Cells, Array | None]:
    """Return the cells, and the matrices ``M`` (n_patterns, p, p) that made them, if any.

    With ``H = L D L'`` over the observed cells and ``M`` the inverse of the unit lower
    triangular ``L``, the cells ``M (y - d)`` have the loadings ``M Z`` and the noise
    ``D``. Their density is that of ``y``.
    """
    Z, d, _ = system.observation
    if not system.has_correlated_noise:
        return Cells(values, Z, system.noise_variances, d, _BY_TIME), None
    transformed, loadings, noise, offset, pattern, transforms = _decorrelate(
        Z, d, system.noise_cov, values
    )
    return Cells(transformed, loadings, noise, offset, pattern), transforms


@fast_jit
def _decorrelate(Z: Array, d: Array, H: Array, y: Array) -> tuple[Array, ...]:
    """Return the fields of ``Cells``, followed by the matrices ``M``."""
    n, p, _ = y.shape
    m = Z.shape[2]
    if len(Z) > 1 or len(H) > 1:
        pattern = first_rows = np.arange(n)
    else:
        pattern, first_rows = find_patterns(y)
    loadings, noise = np.empty((len(first_rows), p, m)), np.empty((len(first_rows), p))
    transforms, work = np.empty((len(first_rows), p, p)), np.empty((p, p))
    for k in range(len(first_rows)):
        t = int(first_rows[k])
        now_Z, now_H = Z[min(t, len(Z) - 1)], H[min(t, len(H) - 1)]
        eliminate(now_Z, now_H, y[t], loadings[k], noise[k], transforms[k], work)
    transformed = np.empty(y.shape)
    _transform(transforms, pattern, d, y, transformed)
    return transformed, loadings, noise, np.zeros((1, p)), pattern, transforms


@inner_jit
def _transform(
    transforms: Array, pattern: Array, d: Array, y: Array, out: Array
) -> None:
    """Set ``out`` to ``M (y - d)``. A missing cell enters no other."""
    n, p, n_series = y.shape
    for t in range(n):
        offset, transform = d[min(t, len(d) - 1)], transforms[pattern[t]]
        for series in range(n_series):
            for i in range(p):
                total = y[t, i, series] - offset[i]
                for j in range(i):
                    stay_scalar()
                    if transform[i, j] != 0.0:
                        total += transform[i, j] * (y[t, j, series] - offset[j])
                out[t, i, series] = total


@inner_allocating_jit
def eliminate(
    Z: Array,
    H: Array,
    row: Array,
    loadings: Array,
    noise: Array,
    transform: Array,
    work: Array,
) -> None:
    """Decorrelate the observed cells of ``row`` (p, n_series), by Gaussian elimination.

    This fills ``loadings`` with ``M Z``, ``noise`` with ``D`` and ``transform`` with ``M``,
    as ``decorrelated`` defines them. ``work`` (p, p) is scratch.
    """
    p, m = Z.shape
    for i in range(p):
        for j in range(m):
            loadings[i, j] = Z[i, j]
        for j in range(p):
            work[i, j] = H[i, j]
            transform[i, j] = i == j
    for j in range(p):
        noise[j] = work[j, j] if work[j, j] > _NO_VARIANCE * H[j, j] else 0.0
        if math.isnan(row[j, 0]) or noise[j] == 0.0:
            continue
        for i in range(j + 1, p):
            ratio = work[j, i] / noise[j]
            if ratio == 0.0 or math.isnan(row[i, 0]):
                continue
            add_scaled(-ratio, work[j][i:], work[i][i:])
            add_scaled(-ratio, transform[j][: j + 1], transform[i][: j + 1])
            for k in range(m):
                rest = loadings[i, k] - ratio * loadings[j, k]
                is_left = abs(rest) > _NO_LOADING * abs(loadings[i, k])
                loadings[i, k] = rest if is_left else 0.0


@jit
def find_patterns(y: Array) -> tuple[Array, Array]:
    """Number the distinct patterns of gaps in ``y`` (n, p, n_series).

    Return the number of each row's pattern, and the first row that has each pattern.
    """
    n, p, _ = y.shape
    # A hash table with linear probing, at most half full. Its size is a power of two.
    size = 2
    while size < 2 * n and size < 2 << min(p, 30):
        size *= 2
    table = np.full(size, -1, np.intp)
    pattern, first_rows = np.empty(n, np.intp), np.empty(n, np.intp)
    n_patterns = 0
    for t in range(n):
        place = 0
        for j in range(p):
            stay_scalar()
            place = (3 * place + math.isnan(y[t, j, 0])) & (size - 1)
        while table[place] >= 0:
            other = first_rows[table[place]]
            is_same = True
            for j in range(p):
                stay_scalar()
                is_same &= math.isnan(y[t, j, 0]) == math.isnan(y[other, j, 0])
            if is_same:
                break
            place = (place + 1) & (size - 1)
        if table[place] < 0:
            table[place] = n_patterns
            first_rows[n_patterns] = t
            n_patterns += 1
        pattern[t] = table[place]
    return pattern, first_rows[:n_patterns]


def fewest_cells(system: System, values: Array) -> tuple[Cells, Array | None]:
    """Return the rows as cells, with their columns collapsed where that pays.

    Also return the log density (n, n_series) that collapsing set aside, if any.
    """
    return _collapsed(system, values) or (as_cells(system, values), None)


def _collapsed(system: System, values: Array) -> tuple[Cells, Array] | None:
    """Collapse many columns onto the few states that they load on, where that pays.

    Whiten the observed cells, and let ``U R`` be the QR decomposition of their loadings.
    Then ``U' y`` has the loadings ``R`` and unit noise, and what is left of ``y`` does
    not depend on the state (Jungbacker and Koopman, 2015, "Likelihood-based dynamic
    factor analysis for measurement and forecasting").

    Return the collapsed cells and the log density (n, n_series) of what is left, or
    None if collapsing does not pay or the noise is singular.
    """
    Z, d, H = system.observation
    n, p, n_series = values.shape
    if p <= _COLUMNS_PER_STATE or n < _ROWS_PER_PATTERN or len(Z) > 1 or len(H) > 1:
        return None
    loaded = np.flatnonzero(Z[0].any(axis=0))
    if not 0 < _COLUMNS_PER_STATE * len(loaded) < p:
        return None
    pattern, first_rows = find_patterns(values)
    if n < _ROWS_PER_PATTERN * len(first_rows):
        return None
    collapsed = np.full((n, len(loaded), n_series), np.nan)
    loadings = np.zeros((len(first_rows), len(loaded), Z.shape[2]))
    log_rest = np.zeros((n, n_series))
    for k, first_row in enumerate(first_rows):
        rows = np.flatnonzero(pattern == k)
        seen = ~np.isnan(values[first_row, :, 0])
        if not seen.any():
            continue
        root = covariance_root(H[0][np.ix_(seen, seen)])
        if not root.diagonal().all():
            return None
        centred = (values[rows] - d[rows % len(d), :, None])[:, seen]
        white = _solve(root, centred.swapaxes(0, 1).reshape(len(root), -1))
        U, R = np.linalg.qr(_solve(root, Z[0][seen][:, loaded]))
        projected = U.T @ white
        by_row = projected.reshape(len(R), len(rows), -1).swapaxes(0, 1)
        collapsed[rows, : len(R)] = by_row
        loadings[k][: len(R), loaded] = R
        squares = ((white - U @ projected) ** 2).sum(axis=0).reshape(len(rows), -1)
        constant = (len(root) - len(R)) * LOG_2PI + 2 * np.log(root.diagonal()).sum()
        log_rest[rows] = -0.5 * (squares + constant)
    noise, offset = np.ones(loadings.shape[:2]), np.zeros((1, len(loaded)))
    return Cells(collapsed, loadings, noise, offset, pattern), log_rest


def _solve(root: Array, right: Array) -> Array:
    """Return ``inverse(root) @ right``, for a lower triangular ``root``."""
    if np.count_nonzero(root) == len(root):
        return right / root.diagonal()[:, None]
    return solve_triangular(root, right, lower=True, check_finite=False)

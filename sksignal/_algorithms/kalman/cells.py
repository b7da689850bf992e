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

#: What is left of a variance, or of a loading, below this share is rounding error.
_NO_VARIANCE, _NO_LOADING = 1e-14, 1e-13
#: Columns are collapsed if there are over this many for each state that they load on...
_COLUMNS_PER_STATE = 2
#: ... and if this many rows share each pattern of gaps, to repay its factorisation.
_ROWS_PER_PATTERN = 50

_BY_TIME = np.empty(0, np.intp)


class Cells(NamedTuple):
    """Rows of cells ``values = loadings @ x + offset + N(0, diag(noise))``.

    Attributes
    ----------
    values : ndarray of shape (n, p, n_series)
        NaN where missing. All the series have the same gaps.
    loadings, noise : ndarray of shape (n_forms, p, m) and (n_forms, p)
    offset : ndarray of shape (1 or n, p)
    form : ndarray of shape (n,)
        Which loadings and noise each row has. Empty where they go by time instead: a
        single one for all rows, or one for each.
    """

    values: Array
    loadings: Array
    noise: Array
    offset: Array
    form: Array

    def during(self, rows: slice) -> "Cells":
        """Return the cells of some of the rows."""
        loadings, noise, offset = (
            array[rows] if len(array) > 1 and by_time else array
            for array, by_time in [
                (self.loadings, not len(self.form)),
                (self.noise, not len(self.form)),
                (self.offset, True),
            ]
        )
        return Cells(self.values[rows], loadings, noise, offset, self.form[rows])


def as_cells(system: System, values: Array) -> Cells:
    """Return the rows ``values`` (n, p, n_series) as cells, each in its own column."""
    return decorrelated(system, values)[0]


def decorrelated(system: System, values: Array) -> tuple[Cells, Array | None]:
    """Return the cells, and the matrices ``M`` (n_forms, p, p) that made them, if any.

    With ``H = L D L'`` over the observed cells and ``M`` the inverse of the unit lower
    triangular ``L``, the cells ``M (y - d)`` have the loadings ``M Z`` and the noise
    ``D``. Their density is that of ``y``.
    """
    Z, d, _ = system.observation
    if not system.has_correlated_noise:
        return Cells(values, Z, system.noise_variances, d, _BY_TIME), None
    mixed, loadings, noise, offset, form, mixes = _decorrelate(
        Z, d, system.noise_cov, values
    )
    return Cells(mixed, loadings, noise, offset, form), mixes


@fast_jit
def _decorrelate(Z: Array, d: Array, H: Array, y: Array) -> tuple[Array, ...]:
    (n, p, _), m = y.shape, Z.shape[2]
    if len(Z) > 1 or len(H) > 1:
        form = examples = np.arange(n)
    else:
        form, examples = find_patterns(y)
    loadings, noise = np.empty((len(examples), p, m)), np.empty((len(examples), p))
    mixes, work = np.empty((len(examples), p, p)), np.empty((p, p))
    for k in range(len(examples)):
        t = int(examples[k])
        now_Z, now_H = Z[min(t, len(Z) - 1)], H[min(t, len(H) - 1)]
        eliminate(now_Z, now_H, y[t], loadings[k], noise[k], mixes[k], work)
    mixed = np.empty(y.shape)
    _mix(mixes, form, d, y, mixed)
    return mixed, loadings, noise, np.zeros((1, p)), form, mixes


@inner_jit
def _mix(mixes: Array, form: Array, d: Array, y: Array, out: Array) -> None:
    """Set ``out`` to ``M (y - d)``. A missing cell enters no other."""
    n, p, n_series = y.shape
    for t in range(n):
        offset, mix = d[min(t, len(d) - 1)], mixes[form[t]]
        for series in range(n_series):
            for i in range(p):
                total = y[t, i, series] - offset[i]
                for j in range(i):
                    stay_scalar()
                    if mix[i, j] != 0.0:
                        total += mix[i, j] * (y[t, j, series] - offset[j])
                out[t, i, series] = total


@inner_allocating_jit
def eliminate(
    Z: Array,
    H: Array,
    row: Array,
    loadings: Array,
    noise: Array,
    mix: Array,
    work: Array,
) -> None:
    """Fill in ``M Z``, ``D`` and ``M`` for the observed cells of ``row`` (p, n_series)."""
    p, m = Z.shape
    for i in range(p):
        for j in range(m):
            loadings[i, j] = Z[i, j]
        for j in range(p):
            work[i, j], mix[i, j] = H[i, j], i == j
    for j in range(p):
        noise[j] = work[j, j] if work[j, j] > _NO_VARIANCE * H[j, j] else 0.0
        if math.isnan(row[j, 0]) or noise[j] == 0.0:
            continue
        for i in range(j + 1, p):
            ratio = work[j, i] / noise[j]
            if ratio == 0.0 or math.isnan(row[i, 0]):
                continue
            add_scaled(-ratio, work[j][i:], work[i][i:])
            add_scaled(-ratio, mix[j][: j + 1], mix[i][: j + 1])
            for k in range(m):
                rest = loadings[i, k] - ratio * loadings[j, k]
                is_left = abs(rest) > _NO_LOADING * abs(loadings[i, k])
                loadings[i, k] = rest if is_left else 0.0


@jit
def find_patterns(y: Array) -> tuple[Array, Array]:
    """Number the patterns of gaps. Return each row's, and the first row that has each."""
    n, p, _ = y.shape
    size = 2
    while size < 2 * n and size < 2 << min(p, 30):
        size *= 2
    table = np.full(size, -1, np.intp)
    form, examples, n_forms = np.empty(n, np.intp), np.empty(n, np.intp), 0
    for t in range(n):
        place = 0
        for j in range(p):
            stay_scalar()
            place = (3 * place + math.isnan(y[t, j, 0])) & (size - 1)
        while table[place] >= 0:
            other, is_same = examples[table[place]], True
            for j in range(p):
                stay_scalar()
                is_same &= math.isnan(y[t, j, 0]) == math.isnan(y[other, j, 0])
            if is_same:
                break
            place = (place + 1) & (size - 1)
        if table[place] < 0:
            table[place], examples[n_forms] = n_forms, t
            n_forms += 1
        form[t] = table[place]
    return form, examples[:n_forms]


def collapsed(system: System, values: Array) -> tuple[Cells, Array] | None:
    """Collapse many columns onto the few states that they load on, where that pays.

    Whiten the observed cells, and let ``U R`` be the QR decomposition of their loadings.
    Then ``U' y`` has the loadings ``R`` and unit noise, and what is left of ``y`` does
    not depend on the state (Jungbacker and Koopman, 2015, "Likelihood-based dynamic
    factor analysis for measurement and forecasting").

    Returns the few cells, and the log density (n, n_series) of what is left.
    """
    (Z, d, H), (n, p, n_series) = system.observation, values.shape
    if p <= _COLUMNS_PER_STATE or n < _ROWS_PER_PATTERN or len(Z) > 1 or len(H) > 1:
        return None
    loaded = np.flatnonzero(Z[0].any(axis=0))
    if not 0 < _COLUMNS_PER_STATE * len(loaded) < p:
        return None
    form, examples = find_patterns(values)
    if n < _ROWS_PER_PATTERN * len(examples):
        return None
    few = np.full((n, len(loaded), n_series), np.nan)
    loadings = np.zeros((len(examples), len(loaded), Z.shape[2]))
    log_rest = np.zeros((n, n_series))
    for k, example in enumerate(examples):
        rows, seen = np.flatnonzero(form == k), ~np.isnan(values[example, :, 0])
        if not seen.any():
            continue
        root = covariance_root(H[0][np.ix_(seen, seen)])
        if not root.diagonal().all():
            return None
        centred = (values[rows] - d[rows % len(d), :, None])[:, seen]
        white = _solve(root, centred.swapaxes(0, 1).reshape(len(root), -1))
        U, R = np.linalg.qr(_solve(root, Z[0][seen][:, loaded]))
        projected = U.T @ white
        few[rows, : len(R)] = projected.reshape(len(R), len(rows), -1).swapaxes(0, 1)
        loadings[k][: len(R), loaded] = R
        squares = ((white - U @ projected) ** 2).sum(axis=0).reshape(len(rows), -1)
        constant = (len(root) - len(R)) * LOG_2PI + 2 * np.log(root.diagonal()).sum()
        log_rest[rows] = -0.5 * (squares + constant)
    noise, offset = np.ones(loadings.shape[:2]), np.zeros((1, len(loaded)))
    return Cells(few, loadings, noise, offset, form), log_rest


def _solve(root: Array, right: Array) -> Array:
    if np.count_nonzero(root) == len(root):
        return right / root.diagonal()[:, None]
    return solve_triangular(root, right, lower=True, check_finite=False)

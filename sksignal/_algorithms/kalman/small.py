"""The plain recursion once more, compiled for one small number of states.

With the size known to the compiler and the matrices on the stack, its loops unroll and
its numbers stay in registers, which is several times faster. Compiling takes a few
seconds for each size, so only long series come here.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import uintp

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.recursion import (
    CONVERGED,
    OVERFLOW,
    Trace,
    check_status,
    run_rows,
)
from sksignal._algorithms.kalman.system import System
from sksignal._algorithms.kalman.update import SHARP
from sksignal._utils.jit import inlined, lean_jit, on_stack
from sksignal._utils.typing import Array
from sksignal._utils.vectors import stay_scalar

#: Beyond this many states the registers run out, and sparse loops do as well.
_MOST_STATES = 6
#: On fewer rows, the Python around the loop takes longer than the general loop does.
_LEAST_ROWS = 500
#: After a cell that is too sharp for this kernel, the general one takes this many rows,
#: and twice as many each time that it happens again.
_ROWS_HANDED_OVER = 16

#: The status at a cell that needs Joseph's form of the update, which this kernel lacks.
_TOO_SHARP = -1


def suits_small_kernel(cells: Cells, trace: Trace) -> bool:
    """Tell whether ``run_small`` is worth calling in place of ``run_rows``."""
    n, _, n_series = cells.values.shape
    is_small = cells.loadings.shape[2] <= _MOST_STATES and n_series == 1
    return n >= _LEAST_ROWS and is_small and not (len(trace.covs) or len(trace.gains))


def run_small(
    system: System, cells: Cells, start: int, X: Array, P: Array, trace: Trace
) -> None:
    """Do as ``run_rows`` for one series, keeping neither covariances nor gains."""
    n, p, _ = cells.values.shape
    kernel = _kernel_for(len(P))
    gains, error_variances = np.empty((p, len(P))), np.full(p, np.nan)
    n_handed_over = _ROWS_HANDED_OVER
    at = 0
    while at < n:
        rest = slice(at, None)
        status, n_done = kernel(
            *system.during(rest).transition,
            *cells.during(rest),
            start + at == 0,
            X,
            P,
            gains,
            error_variances,
            *trace.during(rest),
        )
        at += n_done
        if status != _TOO_SHARP:
            check_status(status, start + at)
            return
        rows = slice(at, at + n_handed_over)
        own, own_cells = system.during(rows), cells.during(rows)
        run_rows(own, own_cells, start + at, X, P, trace.during(rows))
        at = rows.stop
        n_handed_over *= 2


@inlined
def _row(array: Array, t: int) -> Any:
    """Return where row ``t`` is in an array that may have one entry for all rows."""
    return uintp(t if len(array) > 1 else 0)


@cache
def _kernel_for(m: int) -> Any:
    """Return the kernel for ``m`` states.

    Its arguments are the fields of the transition, of ``Cells`` and of ``Trace``, one by
    one, since Numba takes plain arrays from Python faster than named tuples.
    """
    m_squared = m * m

    @lean_jit
    def kernel(
        T: Array, c: Array, Q: Array,
        y: Array, Z: Array, h: Array, d: Array, pattern: Array,
        first: bool, mean: Array, cov: Array, K: Array, f: Array,
        means: Array, variances: Array, covs: Array,
        errors: Array, error_variances: Array, gains: Array,
    ) -> tuple[int, int]:  # fmt: skip
        """Return a status and the number of rows finished, as ``recursion`` does.

        ``mean`` and ``cov`` always hold the state after the last finished row.
        """
        a, Pz, moved = on_stack(m), on_stack(m), on_stack(m)
        P, TP = on_stack(m_squared), on_stack(m_squared)
        for i in range(m):
            a[i] = mean[i, 0]
            for k in range(m):
                P[i * m + k] = cov[i, k]
        is_constant = len(T) == len(Q) == 1 and (
            len(pattern) > 0 or len(Z) == len(h) == 1
        )
        is_steady = False
        for t in range(len(y)):
            now = pattern[t] if len(pattern) else t
            is_like_last = is_constant and t > 0
            if is_like_last and len(pattern):
                is_like_last = now == pattern[t - 1]
            for j in range(len(f)):
                stay_scalar()
                is_like_last &= math.isnan(y[t, j, 0]) == math.isnan(f[j])
            is_steady &= is_like_last

            # Predict: a = T a + c, and P = T P T' + Q.
            now_T, now_c, now_Q = T[_row(T, t)], c[_row(c, t)], Q[_row(Q, t)]
            if t or not first:
                for i in range(m):
                    total = now_c[i]
                    for k in range(m):
                        total += now_T[i, k] * a[k]
                    moved[i] = total
                for i in range(m):
                    a[i] = moved[i]
            if (t or not first) and not is_steady:
                for i in range(m):
                    for k in range(m):
                        total = 0.0
                        for s in range(m):
                            total += now_T[i, s] * P[s * m + k]
                        TP[i * m + k] = total
                for i in range(m):
                    for k in range(i + 1):
                        total = now_Q[i, k]
                        for s in range(m):
                            total += TP[i * m + s] * now_T[k, s]
                        P[i * m + k] = P[k * m + i] = total

            # Update by each cell: f = z P z' + h, K = P z' / f, and P = P - f K K'.
            now_Z, now_h = Z[_row(Z, now)], h[_row(h, now)]
            for j in range(len(f)):
                stay_scalar()
                v = y[t, j, 0] - d[_row(d, t)][j]
                if math.isnan(v):
                    f[j] = math.nan
                    continue
                if not is_steady:
                    variance = now_h[j]
                    for i in range(m):
                        total = 0.0
                        for k in range(m):
                            total += P[i * m + k] * now_Z[j, k]
                        Pz[i] = total
                        variance += now_Z[j, i] * total
                    if not now_h[j] > SHARP * variance:
                        return _TOO_SHARP, t
                    is_like_last &= abs(variance - f[j]) <= CONVERGED * variance
                    f[j] = variance
                    precision = 1.0 / variance
                    for i in range(m):
                        K[j, i] = gain = Pz[i] * precision
                        for k in range(i + 1):
                            P[i * m + k] = P[k * m + i] = P[i * m + k] - gain * Pz[k]
                for i in range(m):
                    v -= now_Z[j, i] * a[i]
                for i in range(m):
                    a[i] += K[j, i] * v
                if len(errors):
                    errors[t, j, 0], error_variances[t, j] = v, f[j]

            # The steady state begins once P repeats the last row's.
            if not is_steady:
                if is_like_last:
                    for i in range(m):
                        for k in range(i + 1):
                            change = P[i * m + k] - cov[i, k]
                            bound = CONVERGED**2 * cov[i, i] * cov[k, k]
                            is_like_last &= change == 0.0 or change**2 < bound
                is_steady = is_like_last
                for i in range(m):
                    for k in range(m):
                        cov[i, k] = P[i * m + k]

            # Record the row. The total is finite only if the whole state is.
            total = 0.0
            for i in range(m):
                total += a[i] + P[i * m + i]
                mean.flat[i] = a[i]
            if len(means):
                for i in range(m):
                    means.flat[t * m + i] = a[i]
            if len(variances):
                for i in range(m):
                    variances.flat[t * m + i] = P[i * m + i]
            if not math.isfinite(total):
                return OVERFLOW, t
        return 0, len(y)

    return kernel

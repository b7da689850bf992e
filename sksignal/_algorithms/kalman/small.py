"""The plain recursion once more, compiled for one small number of states.

With the size known to the compiler and the matrices on the stack, its loops unroll and
its numbers stay in registers, which is several times faster. Compiling takes a few
seconds for each size, so only long series come here.
"""

import math
from functools import cache
from typing import Any

from sksignal._algorithms.kalman.cells import Cells
from sksignal._algorithms.kalman.recursion import (
    OVERFLOW,
    Trace,
    check_status,
    run_rows,
)
from sksignal._algorithms.kalman.system import System
from sksignal._algorithms.kalman.update import SHARP
from sksignal._utils.jit import lean_jit, on_stack
from sksignal._utils.typing import Array

#: Beyond this many states the registers run out, and sparse loops do as well.
_MOST_STATES = 6
#: Fewer rows take less time than loading a kernel from the disk.
_LEAST_ROWS = 2000
#: After a cell that is too sharp for this kernel, the general one takes this many rows,
#: and twice as many each time that it happens again.
_ROWS_HANDED_OVER = 16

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
    n, at, n_handed_over = len(cells.values), 0, _ROWS_HANDED_OVER
    kernel = _kernel_for(len(P))
    while at < n:
        rest = slice(at, None)
        status, n_done = kernel(
            *system.during(rest).transition,
            *cells.during(rest),
            start + at == 0,
            X,
            P,
            *trace.during(rest),
        )
        at += n_done
        if status != _TOO_SHARP:
            check_status(status, start + at)
            return
        rows = slice(at, at + n_handed_over)
        own = system.during(rows), cells.during(rows)
        run_rows(*own, start + at, X, P, trace.during(rows))
        at, n_handed_over = rows.stop, 2 * n_handed_over


@cache
def _kernel_for(m: int) -> Any:
    m_squared = m * m

    @lean_jit
    def kernel(
        T: Array, c: Array, Q: Array,
        y: Array, Z: Array, h: Array, d: Array, form: Array,
        first: bool, mean: Array, cov: Array,
        means: Array, variances: Array, covs: Array,
        errors: Array, error_variances: Array, gains: Array,
    ) -> tuple[int, int]:  # fmt: skip
        """Filter until a cell is too sharp; ``mean`` and ``cov`` hold the row before."""
        a, Pz, moved = on_stack(m), on_stack(m), on_stack(m)
        P, TP = on_stack(m_squared), on_stack(m_squared)
        for i in range(m):
            a[i] = mean[i, 0]
            for k in range(m):
                P[i * m + k] = cov[i, k]
        for t in range(len(y)):
            if t or not first:
                now_T, now_Q = T[min(t, len(T) - 1)], Q[min(t, len(Q) - 1)]
                for i in range(m):
                    moved[i] = c[min(t, len(c) - 1), i]
                    for k in range(m):
                        moved[i] += now_T[i, k] * a[k]
                        total = 0.0
                        for s in range(m):
                            total += now_T[i, s] * P[s * m + k]
                        TP[i * m + k] = total
                for i in range(m):
                    a[i] = moved[i]
                    for k in range(i + 1):
                        total = now_Q[i, k]
                        for s in range(m):
                            total += TP[i * m + s] * now_T[k, s]
                        P[i * m + k] = P[k * m + i] = total
            now = form[t] if len(form) else t
            now_Z, now_h = Z[min(now, len(Z) - 1)], h[min(now, len(h) - 1)]
            for j in range(y.shape[1]):
                v, f = y[t, j, 0] - d[min(t, len(d) - 1), j], now_h[j]
                if math.isnan(v):
                    continue
                for i in range(m):
                    total = 0.0
                    for k in range(m):
                        total += P[i * m + k] * now_Z[j, k]
                    Pz[i] = total
                    f += now_Z[j, i] * total
                    v -= now_Z[j, i] * a[i]
                if not now_h[j] > SHARP * f:
                    return _TOO_SHARP, t
                precision = 1.0 / f
                for i in range(m):
                    gain = Pz[i] * precision
                    a[i] += gain * v
                    for k in range(i + 1):
                        P[i * m + k] = P[k * m + i] = P[i * m + k] - gain * Pz[k]
                if len(errors):
                    errors[t, j, 0], error_variances[t, j] = v, f
            total = 0.0
            for i in range(m):
                total += a[i] + P[i * m + i]
                mean[i, 0] = a[i]
                for k in range(m):
                    cov[i, k] = P[i * m + k]
                if len(means):
                    means[t, i, 0] = a[i]
                if len(variances):
                    variances[t, i] = P[i * m + i]
            if not math.isfinite(total):
                return OVERFLOW, t
        return 0, len(y)

    return kernel

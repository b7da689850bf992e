"""The Kalman smoother's pass back over the rows.

Two recursions give the same answer and fail in opposite cases. The disturbance form
(de Jong's r and N) subtracts from the filtered covariance, and loses every digit when
that is vast or diffuse. The conditional form (Rauch, Tung and Striebel) only adds, but
amplifies rounding when run for long on a state that the data determine exactly. So the
first is the rule, and the second serves the rows where the first would cancel.
"""

from dataclasses import dataclass

import numpy as np

from sksignal._algorithms.kalman.filtering import Filtered, Moments, State, System
from sksignal._algorithms.kalman.update import (
    accumulate,
    decorrelate,
    observe,
    project_flat,
)
from sksignal._utils.errors import RowError
from sksignal._utils.jit import fast_jit
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array

_CANCELS = 1e-3


@dataclass
class Smoother:
    """What smoothing needs of a series' gaps, apart from its values.

    Where ``conditional`` is set, ``back`` (n, m, m) maps the next state's surprise to
    this one's.
    """

    system: System
    filtered: Filtered
    start: State
    first: bool
    covs: Array
    flats: Array
    conditional: Array
    back: Array

    @classmethod
    def prepare(
        cls, system: System, filtered: Filtered, start: State, first: bool
    ) -> "Smoother":
        """Smooth the covariances, from a pass that kept covariances and gains."""
        _, covs, flats = filtered.moments
        T, _, Q = system.transition
        Z = system.observation.matrix
        results = _smooth_covs(
            T, Q, Z, covs, flats, filtered.gains, filtered.precisions
        )
        return cls(system, filtered, start, first, *results)

    def means(self, y: Array, rng: np.random.Generator | None = None) -> Array:
        """Smooth ``y`` (n_series, n, p), all with the same gaps.

        With ``rng``, they are draws from the model with all its means set to zero.
        """
        return self.passes(y, self.start.mean * (rng is None), rng is None)[0]

    def passes(self, y: Array, start: Array, offsets: bool) -> tuple[Array, Array]:
        """Return the states smoothed from ``start``, and the prediction errors."""
        (T, c, _), (Z, d, _) = self.system
        if not offsets:
            c, d = np.zeros_like(c[:1]), np.zeros_like(d[:1])
        filtered = self.filtered
        return _smooth_means(
            T, c, Z, d, y, start, self.first, filtered.moments.covs, filtered.gains,
            filtered.precisions, self.conditional, self.back,
        )  # fmt: skip

    def moments(self, y: Array) -> Moments:
        """Return the smoothed state at each row of ``y`` (n, p)."""
        return Moments(self.means(y[None])[0], self.covs, self.flats)

    def require_identified(self, start: int) -> None:
        """Refuse to draw a state that is still diffuse; the first row is at ``start``."""
        if (unknown := self.flats.any(axis=(1, 2))).any():
            raise RowError(
                start + int(unknown.argmax()),
                "the data do not identify a diffuse state, so it cannot be drawn. Give "
                "it a proper initial law, or more rows.",
            )

    def errors(self, rng: np.random.Generator, n_draws: int) -> Array:
        """Draw paths less their smoothed mean, shape (n_draws, n, m).

        Each is a path of the model less its own smoothed mean (Durbin and Koopman,
        2002, "A simple and efficient simulation smoother").
        """
        (T, _, Q), (Z, _, H) = self.system
        n, (p, m) = len(self.covs), Z.shape[1:]
        x = rng.standard_normal((n_draws, n, m))
        y = rng.standard_normal((n_draws, n, p))
        start = rng.standard_normal((n_draws, m)) @ covariance_root(self.start.cov).T
        _propagate(
            T, covariance_root(Q), Z, covariance_root(H), start, self.first, x, y
        )
        x -= self.means(y, rng)
        return x


@fast_jit
def _multiply(A: Array, B: Array, out: Array) -> None:
    """Set ``out`` to ``A @ B``; BLAS costs more than it saves on small matrices."""
    for i in range(len(A)):
        for j in range(B.shape[1]):
            total = 0.0
            for k in range(len(B)):
                total += A[i, k] * B[k, j]
            out[i, j] = total


@fast_jit
def _add_sandwich(A: Array, B: Array, sign: float, out: Array, work: Array) -> None:
    """Add ``sign * A @ B @ A.T`` to the symmetric ``out``."""
    _multiply(A, B, work)
    for i in range(len(A)):
        for j in range(i + 1):
            total = 0.0
            for k in range(len(B)):
                total += work[i, k] * A[j, k]
            out[i, j] = out[j, i] = out[i, j] + sign * total


@fast_jit
def _condition_on_next(T: Array, Q: Array, P: Array, A: Array, back: Array) -> int:
    """Treat the next state as an observation of this one; return the rank left."""
    m = len(P)
    loads, noise, mix = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    work, error = np.empty((2, m)), np.empty(m)
    decorrelate(T, Q, np.arange(m), m, loads, noise, mix)
    rank = 0
    for r in range(m):
        if np.any(A[r] != 0.0):
            rank = r + 1
    for j in range(m):
        rank -= observe(P, A, rank, loads, j, noise[j, j], work)[1]
        accumulate(loads, mix, j, m, work, back, error)
    return rank


@fast_jit
def _smooth_covs(
    T: Array, Q: Array, Z: Array, P: Array, A: Array, gains: Array, precisions: Array
) -> tuple[Array, Array, Array, Array]:
    n, m, p = gains.shape
    V, flats = P.copy(), A.copy()
    conditional, back = np.zeros(n, np.bool_), np.zeros((n, m, m))
    N, ahead, kept = np.zeros((m, m)), np.zeros((m, m)), np.empty((m, m))
    work, flipped, loads = np.empty((m, max(m, p))), np.empty((m, m)), np.empty((m, p))
    for t in range(n - 2, -1, -1):
        next_T, next_Z = T[min(t + 1, len(T) - 1)], Z[min(t + 1, len(Z) - 1)]
        conditional[t] = t < len(A)
        if not conditional[t]:
            _multiply(gains[t + 1], next_Z, work)
            for i in range(m):
                for k in range(m):
                    kept[k, i], flipped[k, i] = (i == k) - work[i, k], next_T[i, k]
                for k in range(p):
                    loads[i, k] = next_Z[k, i]
            ahead[:] = 0.0
            _add_sandwich(loads, precisions[t + 1], 1.0, ahead, work)
            _add_sandwich(kept, N, 1.0, ahead, work)
            N[:] = 0.0
            _add_sandwich(flipped, ahead, 1.0, N, work)
            _add_sandwich(P[t], N, -1.0, V[t], work)
            for i in range(m):
                conditional[t] |= V[t, i, i] < _CANCELS * P[t, i, i]
        if conditional[t]:
            for i in range(m):
                for k in range(m):
                    V[t, i, k] = P[t, i, k]
            flat = flats[t] if t < len(A) else np.zeros((m, m))
            next_Q = Q[min(t + 1, len(Q) - 1)]
            rank = _condition_on_next(next_T, next_Q, V[t], flat, back[t])
            _add_sandwich(back[t], V[t + 1], 1.0, V[t], work)
            if t + 1 < len(A):
                for direction in project_flat(back[t], flats[t + 1], m):
                    if rank < m and np.any(direction != 0.0):
                        for k in range(m):
                            flat[rank, k] = direction[k]
                        rank += 1
    return V, flats, conditional, back


@fast_jit
def _smooth_means(
    T: Array, c: Array, Z: Array, d: Array, y: Array, start: Array, first: bool,
    P: Array, gains: Array, precisions: Array, conditional: Array, back: Array,
) -> tuple[Array, Array]:  # fmt: skip
    n, m, p = gains.shape
    x, predicted, v = np.empty((len(y), n, m)), np.empty((n, m)), np.empty(y.shape)
    r, ahead, u = np.empty(m), np.empty(m), np.empty(p)
    for s in range(len(y)):
        for t in range(n):
            tT, tZ = min(t, len(T) - 1), min(t, len(Z) - 1)
            for i in range(m):
                total = c[min(t, len(c) - 1), i]
                for k in range(m):
                    total += T[tT, i, k] * (x[s, t - 1, k] if t else start[k])
                predicted[t, i] = start[i] if first and not t else total
            for j in range(p):
                total = y[s, t, j] - d[min(t, len(d) - 1), j]
                for k in range(m):
                    total -= Z[tZ, j, k] * predicted[t, k]
                v[s, t, j] = 0.0 if np.isnan(total) else total
            for i in range(m):
                total = predicted[t, i]
                for j in range(p):
                    total += gains[t, i, j] * v[s, t, j]
                x[s, t, i] = total
        r[:] = 0.0
        for t in range(n - 2, -1, -1):
            tT, tZ = min(t + 1, len(T) - 1), min(t + 1, len(Z) - 1)
            for j in range(p):
                total = 0.0
                for k in range(p):
                    total += precisions[t + 1, j, k] * v[s, t + 1, k]
                for i in range(m):
                    total -= gains[t + 1, i, j] * r[i]
                u[j] = total
            for i in range(m):
                total = r[i]
                for j in range(p):
                    total += Z[tZ, j, i] * u[j]
                ahead[i] = total
            for i in range(m):
                total = 0.0
                for k in range(m):
                    total += T[tT, k, i] * ahead[k]
                r[i] = total
            for i in range(m):
                total = 0.0
                for k in range(m):
                    if conditional[t]:
                        total += back[t, i, k] * (x[s, t + 1, k] - predicted[t + 1, k])
                    else:
                        total += P[t, i, k] * r[k]
                x[s, t, i] += total
    return x, v


@fast_jit
def _propagate(
    T: Array, Q_root: Array, Z: Array, H_root: Array, start: Array, first: bool,
    x: Array, y: Array,
) -> None:  # fmt: skip
    """Turn standard normal ``x`` and ``y`` into paths of the centred model."""
    n, m, p = x.shape[1], x.shape[2], y.shape[2]
    for s in range(len(x)):
        for t in range(n):
            tT, tQ = min(t, len(T) - 1), min(t, len(Q_root) - 1)
            tZ, tH = min(t, len(Z) - 1), min(t, len(H_root) - 1)
            # From the last entry up, as the roots are lower triangular.
            for i in range(m - 1, -1, -1):
                total = 0.0
                for k in range(m):
                    total += T[tT, i, k] * (x[s, t - 1, k] if t else start[s, k])
                for k in range(i + 1):
                    total += Q_root[tQ, i, k] * x[s, t, k]
                x[s, t, i] = start[s, i] if first and not t else total
            for j in range(p - 1, -1, -1):
                total = 0.0
                for k in range(m):
                    total += Z[tZ, j, k] * x[s, t, k]
                for k in range(j + 1):
                    total += H_root[tH, j, k] * y[s, t, k]
                y[s, t, j] = total

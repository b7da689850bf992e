"""Diffuse states that the first rows can hardly tell apart.

Slow harmonics and regressors far from zero are such: their covariance is at first so
vast that it keeps no digits. The state is then written as a proper part plus
``loads.T @ delta``, and the flat ``delta`` is found by a QR decomposition that grows
row by row (de Jong, 1991, "The diffuse Kalman filter").
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sksignal._algorithms.kalman.filtering import (
    STRAIN,
    Filtered,
    IllConditioned,
    Moments,
    State,
    System,
    kalman_filter,
)
from sksignal._algorithms.kalman.smoothing import Smoother
from sksignal._algorithms.kalman.update import CANCELLED
from sksignal._core.rows import Rows
from sksignal._utils.errors import RowError
from sksignal._utils.jit import jit
from sksignal._utils.linalg import covariance_root
from sksignal._utils.typing import Array
from sksignal.distributions._protocol import Affine

_BLOCK = 128
_NONE = np.empty((0, 0, 0))


class Augmented(NamedTuple):
    """A state in parts. ``evidence`` is ``[R, r]``: ``R @ delta - r`` is white noise."""

    proper: State
    loads: Array
    evidence: Array

    @classmethod
    def of(cls, state: State) -> "Augmented":
        """Return the parts that ``state`` holds, or split off its flat directions."""
        if state.split is not None:
            return state.split
        proper, k = State(state.mean, state.cov, 0 * state.flat, 0), state.rank
        return cls(proper, state.flat[:k], np.zeros((k, k + 1)))


def exact_filter(system: System, state: State, rows: Rows, **wanted: bool) -> Filtered:
    """Do as ``kalman_filter``, with the state in parts for as long as it needs to be."""
    if state.split is None:
        try:
            return kalman_filter(system, state, rows, **wanted)
        except IllConditioned:
            pass
    parts: list[Filtered] = []
    end, at = state, 0
    try:
        while at < len(rows) and (not parts or end.split is not None):
            block = slice(at, at := at + _BLOCK)
            part = _filter(_during(system, block), Augmented.of(end), rows[block])[0]
            if not wanted.get("covs"):
                part = part._replace(moments=part.moments._replace(covs=_NONE))
            parts.append(part)
            end = part.end
    except RowError:
        return _without_noise(system, state, rows, **wanted)
    if at < len(rows):
        rest = _during(system, slice(at, None))
        parts.append(kalman_filter(rest, end, rows[at:], **wanted))

    def joined(arrays: Any) -> Array:
        return np.concatenate([a for a in arrays if len(a)] or arrays[:1])

    moments, *outputs, ends = zip(*parts, strict=True)
    whole = Moments(*map(joined, zip(*moments, strict=True)))
    return Filtered._make([whole, *map(joined, outputs), ends[-1]])


def exact_smoother(
    system: System, state: State, rows: Rows, likelihood: bool
) -> Smoother:
    """Filter ``rows``, and return what smooths them."""
    wanted, first = (
        {"covs": True, "gains": True, "likelihood": likelihood},
        not rows.start,
    )
    if state.split is None:
        try:
            filtered = kalman_filter(system, state, rows, **wanted)
            return Smoother.prepare(system, filtered, state, first)
        except IllConditioned:
            pass
    try:
        return AugmentedSmoother.of(system, Augmented.of(state), rows)
    except RowError:
        filtered = _without_noise(system, state, rows, **wanted)
        return Smoother.prepare(system, filtered, state, first)


def _without_noise(
    system: System, state: State, rows: Rows, **wanted: bool
) -> Filtered:
    """Go on unsplit while digits are left: the parts need noise in every observation."""
    return kalman_filter(system, state, rows, strain=STRAIN**2, **wanted)


def _during(system: System, block: slice) -> System:
    return System(
        *(Affine(*(a[block] if len(a) > 1 else a for a in law)) for law in system)
    )


def _whiteners(precisions: Array) -> Array:
    """Return the lower triangular maps from a row's errors to its innovations."""
    return (
        covariance_root(precisions[:, ::-1, ::-1])[:, ::-1, ::-1].swapaxes(1, 2).copy()
    )


def _filter(system: System, split: Augmented, rows: Rows) -> tuple[Filtered, Filtered]:
    """Return the pass of the whole state, and that of its proper part."""
    proper = kalman_filter(
        system, split.proper, rows, covs=True, gains=True, likelihood=True
    )
    if (np.isnan(proper.innovations) != np.isnan(rows.values)).any():
        raise RowError(rows.start, "an observation has no noise.")
    (n, _), (k, m) = rows.values.shape, split.loads.shape
    loads, evidence = split.loads.copy(), split.evidence.copy()
    log_density, innovations = proper.log_density.copy(), proper.innovations.copy()
    roots, shifts, known = np.empty((n, k, m)), np.empty((n, k)), np.empty((n, k), bool)
    _gather(
        system.transition.matrix, system.observation.matrix, rows.start == 0,
        proper.gains, _whiteners(proper.precisions), loads, evidence,
        log_density, innovations, roots, shifts, known,
    )  # fmt: skip
    finite = roots * known[..., None]
    means = proper.moments.means + np.einsum("nk,nkm->nm", shifts, finite)
    covs = proper.moments.covs + finite.swapaxes(1, 2) @ finite
    flats = np.zeros((n, m, m))
    flats[:, :k] = roots - finite
    rank, z = k - int(known[-1].sum()), system.observation.matrix[-1]
    seen = np.diagonal(z @ covs[-1] @ z.T + system.observation.cov[-1])
    strained = rank or (z**2 @ covs[-1].diagonal() > 1e-2 * STRAIN * seen).any()
    # A last row that loads on few states, or on none, says nothing of the others.
    scaled = evidence[:, :k] / np.linalg.norm(evidence[:, :k], axis=0).clip(1e-300)
    strained = strained or np.linalg.cond(scaled) ** 2 > 1e-2 * STRAIN
    parts = Augmented(proper.end, loads, evidence) if strained else None
    end = State(means[-1].copy(), covs[-1].copy(), flats[-1].copy(), rank, parts)
    moments = Moments(means, covs, flats[~known.all(axis=1)])
    variances = covs.diagonal(axis1=1, axis2=2).copy()
    return Filtered(
        moments, variances, log_density, innovations, _NONE, _NONE, end
    ), proper


@jit
def _gather(
    T: Array, Z: Array, first: bool, gains: Array, whiteners: Array, A: Array, R: Array,
    log_density: Array, innovations: Array, roots: Array, shifts: Array, known: Array,
) -> None:  # fmt: skip
    """Move the loads ``A`` through the rows, and rotate each cell into ``R``.

    ``roots`` receives ``inverse(R).T @ A``, with unit pivots where none is ``known``.
    """
    (n, m, p), k = gains.shape, len(A)
    row, moved, effects = np.empty(k + 1), np.empty(m), np.empty((k, p))
    for t in range(n):
        for i in range(k):
            if t or not first:
                _apply(T[min(t, len(T) - 1)], A[i], moved)
                for s in range(m):
                    A[i, s] = moved[s]
            _apply(Z[min(t, len(Z) - 1)], A[i], effects[i])
            _apply(gains[t], effects[i], moved)
            for s in range(m):
                A[i, s] -= moved[s]
        for j in range(p):
            if not math.isnan(innovations[t, j]):
                _apply(effects, whiteners[t, j], row)
                row[k] = innovations[t, j]
                log_density[t] += row[k] ** 2 / 2
                log_density[t] += _rotate(R, row)
                innovations[t, j] = row[k]
        for i in range(k):
            known[t, i], shifts[t, i] = R[i, i] != 0.0, R[i, k]
            for s in range(m):
                total, size = A[i, s], abs(A[i, s])
                for r in range(i):
                    total -= R[r, i] * roots[t, r, s]
                    size += abs(R[r, i] * roots[t, r, s])
                if known[t, i]:
                    roots[t, i, s] = total / R[i, i]
                else:
                    roots[t, i, s] = total if abs(total) > CANCELLED * size else 0.0


@jit
def _apply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(matrix)):
        out[i] = 0.0
        for s in range(len(vector)):
            out[i] += matrix[i, s] * vector[s]


@jit
def _rotate(R: Array, row: Array) -> float:
    """Fold ``row`` into ``R``, leave its innovation last, and return its log density."""
    k, log_density = len(R), 0.0
    for i in range(k):
        if row[i] == 0.0:
            continue
        length = math.hypot(R[i, i], row[i])
        c, s = R[i, i] / length, row[i] / length
        for j in range(i, k + 1):
            u, v = R[i, j], row[j]
            R[i, j], row[j] = c * u + s * v, c * v - s * u
            if j < k and abs(row[j]) <= 1e-13 * abs(c * v):
                row[j] = 0.0
        if c == 0.0:
            row[k] = np.nan
            return log_density - math.log(length)
        log_density += math.log(c)
    return log_density - row[k] ** 2 / 2


@dataclass
class AugmentedSmoother(Smoother):
    """Smooths the proper part, and adds the least squares estimate of the flat one."""

    proper: Smoother
    whiteners: Array
    prior: Array
    basis: Array
    roots: Array

    @classmethod
    def of(cls, system: System, split: Augmented, rows: Rows) -> "AugmentedSmoother":
        """Filter ``rows`` in parts, and regress all their innovations on the loads."""
        filtered, inner = _filter(system, split, rows)
        proper = Smoother.prepare(system, inner, split.proper, rows.start == 0)
        whiteners, (k, m) = _whiteners(inner.precisions), split.loads.shape
        passes = [proper.passes(0 * rows.values[None], a, False) for a in split.loads]
        paths, errors = map(np.concatenate, zip(*passes, strict=True))
        effects = -np.einsum("nij,knj->nik", whiteners, errors).reshape(-1, k)
        design = np.vstack([split.evidence[:, :k], effects])
        parts = filtered.end.split
        known = np.ones(k, bool) if parts is None else parts.evidence.diagonal() != 0
        basis, R = np.linalg.qr(design[:, known])
        roots = solve_triangular(R, paths[known].reshape(len(R), -1), trans="T")
        roots = roots.reshape(len(R), len(rows), m)
        shares = design[:, ~known].T @ basis
        rest = paths[~known] - np.tensordot(shares, roots, 1)
        size = np.abs(paths[~known]) + np.tensordot(np.abs(shares), np.abs(roots), 1)
        flats = np.where(np.abs(rest) > 1e-7 * size, rest, 0.0).swapaxes(0, 1)
        covs = proper.covs + np.einsum("kni,knj->nij", roots, roots)
        return cls(
            system, filtered, proper.start, proper.first, covs, flats, proper.conditional,
            proper.back, proper, whiteners, split.evidence[:, k], basis, roots,
        )  # fmt: skip

    def means(self, y: Array, rng: np.random.Generator | None = None) -> Array:
        start, prior = self.start.mean, np.tile(self.prior, (len(y), 1))
        if rng is not None:
            start, prior = 0 * start, rng.standard_normal(prior.shape)
        x, errors = self.proper.passes(y, start, rng is None)
        white = np.einsum("nij,snj->sni", self.whiteners, errors).reshape(len(y), -1)
        return x + np.tensordot(np.hstack([prior, white]) @ self.basis, self.roots, 1)

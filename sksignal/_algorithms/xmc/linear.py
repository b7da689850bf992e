"""Least squares for any view, as a solve on one matrix of moments."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, pinvh

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.xmc.sample import Draws, Sample
from sksignal._algorithms.xmc.windows import EMPTY, Views, Window, group_rows
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array

_POOLED_ROWS = 400_000
_SHARED_COLUMNS = 1600
_CACHED_BYTES = 2e8
#: How many times its fitted length a path may be drawn to span a gap.
STRETCH = 64


class Block(NamedTuple):
    """Rows of the sample: those at ``offsets`` from each of the ``anchors``."""

    anchors: tuple[int, ...]
    offsets: tuple[int, ...]

    def gather(
        self, draws: Draws, of: str, paths: range
    ) -> Iterator[tuple[Array, Array]]:
        """Yield (observations, targets) as matrices, some thousand rows at a time."""
        for t in self.anchors:
            times = t + np.array(self.offsets, dtype=int)
            for start in range(paths.start, paths.stop, 10_000):
                part = slice(start, min(start + 10_000, paths.stop))
                y = draws.at(of, t, part).astype(float)
                X = draws.observations[times, part].swapaxes(0, 1)
                yield X.reshape(len(y), -1).astype(float), y


class Moments(NamedTuple):
    """The means and covariances of a block's cells, followed by the targets."""

    mean: Array
    cov: Array
    n_rows: int

    @classmethod
    def of(cls, chunks: Iterator[tuple[Array, Array]]) -> "Moments":
        """Accumulate around the first chunk's mean, so that nothing cancels."""
        shift: Any = None
        total = gram = n = 0
        for chunk in map(np.hstack, chunks):
            shift = chunk.mean(axis=0) if shift is None else shift
            chunk -= shift
            total, gram, n = (
                total + chunk.sum(axis=0),
                gram + chunk.T @ chunk,
                n + len(chunk),
            )
        mean = np.divide(total, n)
        return cls(shift + mean, gram / n - np.outer(mean, mean), n)

    def solve(self, cells: Array, n_targets: int) -> "Line":
        """Regress the targets on some cells."""
        gram, cross = self.cov[np.ix_(cells, cells)], self.cov[cells, -n_targets:]
        try:
            root = cho_factor(gram, check_finite=False)
            if (root[0].diagonal() ** 2 < 1e-13 * gram.diagonal()).any():
                raise LinAlgError
            slopes = cho_solve(root, cross, check_finite=False) if len(cells) else cross
        except LinAlgError:
            slopes = pinvh(gram, rtol=1e-13) @ cross
        cov = self.cov[-n_targets:, -n_targets:] - cross.T @ slopes
        cov = cov * self.n_rows / max(self.n_rows - len(cells) - 1, 1)
        return Line(slopes, self.mean[-n_targets:] - self.mean[cells] @ slopes, cov)

    def loss(self, cells: Array, line: "Line") -> Array:
        """Return each target's mean squared error under a line fitted elsewhere."""
        k = len(line.intercept)
        weights = np.zeros((len(self.mean), k))
        weights[cells], weights[-k:] = -line.slopes, np.eye(k)
        bias = self.mean @ weights - line.intercept
        return (weights * (self.cov @ weights)).sum(axis=0) + bias**2


@dataclass
class Line:
    """A fitted regression, with the covariance of its errors."""

    slopes: Array
    intercept: Array
    cov: Array

    @cached_property
    def std(self) -> Array:
        """The standard deviations of the errors."""
        return np.sqrt(self.cov.diagonal().clip(0))


def affordable_rows(n_columns: int) -> float:
    """Return how many rows to pool: fewer for wide regressions, whose cost is steep."""
    return min(_POOLED_ROWS, 4e10 / max(n_columns, 1) ** 2)


def pooled_times(draws: Draws, back: int, ahead: int, n_rows: float) -> tuple[int, ...]:
    """Return late times, which stand for the long run, enough to give ``n_rows``."""
    last = draws.n_steps - 1 - ahead
    first = min(max(back, draws.n_steps // 2), last)
    count = int(np.clip(n_rows // len(draws.paths(False)), 1, last - first + 1))
    return tuple(np.linspace(last, first, count).round().astype(int).tolist())


@dataclass
class LinearRegressions:
    """The least squares regression of ``of`` on each view that is asked for."""

    sample: Sample
    window: Window
    of: str
    steady_state: int | None
    _cache: dict[Any, Any] = field(default_factory=dict)

    def prepare(self) -> None:
        """Fit the regressions that a series without gaps needs."""
        n = self.sample.n_steps
        times = np.arange(
            n if self.steady_state is None else min(self.steady_state + 1, n)
        )
        views = Views.plain(self.window, times, n, self.sample.n_observations)
        tasks = [(views, i) for i in range(len(times))]
        # In this process: each is a few products, on moments that the others share.
        serial = type(self.sample.workers)(None, self.sample.workers.verbose)
        list(serial.map(self.line, tasks, len(tasks), "Regressing"))

    def anchors(self, views: Views) -> Array:
        """Return the time at which each view is fitted; -1 where it is pooled."""
        if self.steady_state is None:
            return views.t
        full = views.offsets[:, 0] != EMPTY
        steady = full & (views.t >= self.steady_state)
        return np.where(
            steady, -1, np.minimum(views.t, STRETCH * self.sample.n_steps - 1)
        )

    def line(self, views: Views, i: int) -> Line:
        """Return the regression for the ``i``-th view, on its cells that are seen."""
        anchor = int(self.anchors(views.take(slice(i, i + 1)))[0])
        key = anchor, views.offsets[i].tobytes(), views.seen[i].tobytes()
        if (line := self._cache.get(key)) is None:
            draws, block, cells = self._locate(anchor, views.offsets[i], views.seen[i])
            line = self.moments(draws, block).solve(cells, self.sample.dim(self.of))
            self._remember(key, line, line.slopes.nbytes + line.cov.nbytes)
        return line

    def moments(self, draws: Draws, block: Block, validation: bool = False) -> Moments:
        """Return the moments of a block of the training or the validation paths."""
        key = "moments", draws.n_steps, block, validation
        if (moments := self._cache.get(key)) is None:
            width = len(block.offsets) * self.sample.n_observations
            check_memory(
                8.0 * width * (3 * width + 30_000), "Least squares", "Lower window."
            )
            moments = Moments.of(block.gather(draws, self.of, draws.paths(validation)))
            self._remember(key, moments, moments.cov.nbytes)
        return moments

    def _remember(self, key: Any, value: Any, n_bytes: int) -> None:
        held = self._cache.get("bytes", 0) + n_bytes + 1000
        if held > _CACHED_BYTES:
            self._cache, held = {}, 0
        self._cache.update({key: value, "bytes": held})

    def _locate(
        self, anchor: int, offsets: Array, seen: Array
    ) -> tuple[Draws, Block, Array]:
        """Find the paths and the block that hold a view, and its cells in that block."""
        sample, p = self.sample, self.sample.n_observations
        filled = offsets != EMPTY
        used = within_reach(offsets[filled], STRETCH * sample.n_steps // 2, sample)
        back, ahead = (
            -int(used.min(initial=0)),
            int(used.max(initial=self.of == "pairs")),
        )
        if anchor >= 0:
            anchor = max(anchor, back)
        draws = sample.draws(max(anchor, back) + ahead + 1)
        # Views with different gaps share one block, where that stays small.
        size = self.window.size
        wide_back, wide_ahead = (
            min(-(-reach // size) * size, draws.n_steps - 1) if reach > 1 else reach
            for reach in (back, ahead)
        )
        if anchor >= 0:
            wide_back, wide_ahead = (
                min(wide_back, anchor),
                min(wide_ahead, draws.n_steps - 1 - anchor),
            )
        span = wide_back + wide_ahead + 1
        if span * p <= _SHARED_COLUMNS and span <= min(draws.n_steps, 4 * size + 16):
            rows, back, ahead = (
                np.arange(-wide_back, wide_ahead + 1),
                wide_back,
                wide_ahead,
            )
        else:
            rows = used
        # A view that is rare, as inside a long gap, is worth fewer rows.
        common = rows is not used or np.array_equal(offsets, self.window.usual)
        n_rows = affordable_rows(len(rows) * p) / (1 if common else 20)
        times = (anchor,) if anchor >= 0 else pooled_times(draws, back, ahead, n_rows)
        cells = (np.searchsorted(rows, used)[:, None] * p + np.arange(p))[seen[filled]]
        return draws, Block(times, tuple(rows.tolist())), cells

    def predict(self, views: Views, values: Array, request: Request) -> Result:
        """Regress on ``values`` (n_series, n, size, p), giving (n_series, n, k)."""
        shape = (*values.shape[:2], self.sample.dim(self.of))
        mean = np.empty(shape)
        std = np.empty(shape) if request.spread else None
        quantiles = np.empty((*shape, len(request.levels))) if request.levels else None
        for rows, line, centre in self.by_line(views, values):
            mean[:, rows] = centre
            if std is not None:
                std[:, rows] = line.std
            if quantiles is not None:
                errors = np.quantile(
                    self.errors(views, rows[0]), request.levels, axis=0
                ).T
                quantiles[:, rows] = centre[..., None] + errors
        return Result(mean, std, quantiles)

    def by_line(
        self, views: Views, values: Array
    ) -> Iterator[tuple[Array, Line, Array]]:
        """Yield the rows that share a regression, that regression, and its means."""
        for rows in group_rows(self.anchors(views), views.offsets, views.seen):
            line, seen = self.line(views, rows[0]), views.seen[rows[0]].ravel()
            X = values[:, rows].reshape(len(values), len(rows), -1)
            yield (
                rows,
                line,
                (X if seen.all() else X[..., seen]) @ line.slopes + line.intercept,
            )

    def errors(self, views: Views, i: int) -> Array:
        """Return the errors of the ``i``-th view's regression on the training paths."""
        anchor = int(self.anchors(views.take(slice(i, i + 1)))[0])
        draws, block, cells = self._locate(anchor, views.offsets[i], views.seen[i])
        line, paths = self.line(views, i), draws.paths(False)
        n_rows = int(np.clip(5e6 / (len(cells) + 1), 20_000, 100_000))
        block = block._replace(anchors=block.anchors[: -(-n_rows // len(paths))])
        chunks = block.gather(draws, self.of, paths[:n_rows])
        return np.concatenate(
            [y - X[:, cells] @ line.slopes - line.intercept for X, y in chunks]
        )

    def is_gaussian(self) -> bool:
        """Tell whether the errors at the last time have a Gaussian law's shape."""
        n, p = self.sample.n_steps, self.sample.n_observations
        errors = self.errors(Views.plain(self.window, np.array([n - 1]), n, p), 0)
        z = errors[:, errors.std(axis=0) > 1e-7]
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        departure = (z**3).mean(axis=0) ** 2 / 6 + ((z**4).mean(axis=0) - 3) ** 2 / 24
        return bool((departure < 1e-3 + 30 / len(z)).all())

    def __getstate__(self) -> dict[str, Any]:
        lines = {k: v for k, v in list(self._cache.items()) if isinstance(v, Line)}
        return vars(self) | {"_cache": lines}


def within_reach(offsets: Array, reach: int, sample: Sample) -> Array:
    """Draw the rows of a view closer where they lie over ``reach`` rows away.

    A process that forgets has forgotten them by then, so the distance is moot.
    """
    if not sample.invariant or np.abs(offsets).max(initial=0) <= reach:
        return offsets
    if sample.wanders and np.abs(offsets).min() > reach:
        raise ValueError(
            f"A gap or forecast of {np.abs(offsets).min()} rows is too long for paths "
            f"of n_steps={sample.n_steps}. Raise n_steps."
        )
    n = len(offsets)
    return offsets.clip(np.arange(n) - reach, np.arange(n) + reach - n)

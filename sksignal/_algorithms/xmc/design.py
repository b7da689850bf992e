"""The rows and features that a nonlinear learner is trained on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request
from sksignal._algorithms.xmc.linear import LinearRegressions, within_reach
from sksignal._algorithms.xmc.sample import Draws, Sample
from sksignal._algorithms.xmc.screening import MOST_COLUMNS, screen
from sksignal._algorithms.xmc.windows import EMPTY, Views, Window, gap_views, group_rows
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array

USUAL, EDGE, GAPS = range(3)
_TIMES_PER_NETWORK = 128
_BEYOND = 8
_VALIDATION_ROWS = 40_000
#: Limits on one regression, on all of a group's, and on the cells of one table.
MOST_ROWS, _MOST_ROWS_IN_ALL, _MOST_CELLS = 1.2e6, 5e7, 8e7
_MOST_SCREENED_ROWS = 5e5


class Group(NamedTuple):
    """The views that share a regression.

    Attributes
    ----------
    kind : int
        ``USUAL`` has full windows without gaps, ``EDGE`` the rows near the ends of a
        series without gaps, and ``GAPS`` all others.
    times : tuple of int
        The times it serves; empty where a time-invariant model is pooled over all.
    """

    kind: int
    times: tuple[int, ...] = ()


class Block(NamedTuple):
    """Targets that are learned together, and the columns that they are learned from."""

    targets: Array
    columns: Array


class Picks(NamedTuple):
    """Rows of the sample, each a path seen through one of the ``views``."""

    draws: Draws
    views: Views
    view: Array
    path: Array

    @property
    def t(self) -> Array:
        """The time of each row."""
        return self.views.t[self.view]


@dataclass
class Design:
    """Sorts views into groups, and turns them into features.

    Outside the usual group, a window's values come with their distances in time and
    with the least squares estimate for that very view, from which a learner need
    only learn the departures.

    Attributes
    ----------
    joint : bool
        Whether one regression serves all targets and many times.
    whole : bool
        Whether all targets are learned together from all columns, as a density must.
    backward : bool
        Whether the next state comes first among the features of sampled rows.
    """

    sample: Sample
    window: Window
    of: str
    steady_state: int | None
    joint: bool
    seed: int
    whole: bool = False
    backward: bool = False

    @cached_property
    def linear(self) -> LinearRegressions:
        """Least squares on the same views."""
        return LinearRegressions(self.sample, self.window, self.of, self.steady_state)

    @cached_property
    def blocks(self) -> list[Block]:
        """The separate regressions that each group needs."""
        targets = np.arange(self.sample.dim(self.of))
        columns = np.arange(self.sample.n_observations)
        if len(columns) > MOST_COLUMNS and not self.whole:
            if self.of not in self.sample.screened:
                self.sample.screened[self.of] = screen(self.sample.draws(), self.of)
            chosen = self.sample.screened[self.of]
            return [Block(targets[[j]], chosen[j]) for j in targets]
        if self.joint or self.whole:
            return [Block(targets, columns)]
        return [Block(targets[[j]], columns) for j in targets]

    def split(self, views: Views) -> list[tuple[Group, Array]]:
        """Return each group that ``views`` fall in, with the numbers of its views."""
        usual = (views.offsets == self.window.usual).all(axis=1)
        if self.steady_state is not None:
            usual &= views.t >= self.steady_state
        kinds = np.where(views.gapless, np.where(usual, USUAL, EDGE), GAPS)
        if self.steady_state is not None:
            return [(Group(int(kinds[r[0]])), r) for r in group_rows(kinds)]
        # At a time of its own a row near the start is usual, but for empty slots. Near
        # the end it is so only if the series ends where the simulated paths do.
        plain = Views.plain_offsets(
            self.window, views.t, np.maximum(self.sample.n_steps, views.t + 1)
        )
        kinds[views.gapless & (views.offsets == plain).all(axis=1)] = USUAL
        n = self.sample.n_steps
        step = _TIMES_PER_NETWORK if self.joint else 1
        first = np.where(views.t < n, views.t // step * step, views.t)
        return [
            (Group(int(kinds[r[0]]), tuple(range(t, min(t + step, max(n, t + 1))))), r)
            for r in group_rows(kinds, first)
            for t in [int(first[r[0]])]
        ]

    def picks(self, group: Group, n_rows: int, validation: bool) -> Picks:
        """Draw up to ``n_rows`` rows of the training or the validation paths."""
        draws = self.sample.draws(max(group.times, default=0) + 1 + self.backward)
        views, paths = self._views(group, draws), draws.paths(validation)
        rng = make_rng(self.seed, "rows", validation, group.kind, *group.times[:1])
        n_rows = min(n_rows, len(views.t) * len(paths))
        check_memory(
            40.0 * n_rows * self.window.size,
            "The regression",
            "Lower n_paths or window.",
        )
        path, turn = np.divmod(np.arange(n_rows), len(paths))[::-1]
        view = (rng.integers(len(views.t), size=len(paths))[path] + turn) % len(views.t)
        return Picks(draws, views, view, paths.start + path)

    def _views(self, group: Group, draws: Draws) -> Views:
        n, p, window = (
            draws.n_steps - self.backward,
            self.sample.n_observations,
            self.window,
        )
        rng = make_rng(self.seed, "views", group.kind, *group.times[:1])
        times, ahead = np.array(group.times, dtype=int), max(window.usual[-1], 0)
        if group.kind == GAPS:
            count = 256 if len(times) == 1 else 1024 if p <= MOST_COLUMNS else 256
            if not len(times):
                times = (n * rng.random(count) ** 0.6).astype(int)
            return gap_views(window, np.resize(times, count), n, p, rng)
        if group.kind == USUAL:
            if not len(times):
                last = n - 1 - ahead
                times = rng.permutation(
                    np.arange(min(max(self.steady_state or 0, n // 4), last), last + 1)
                )
            end = np.maximum(self.sample.n_steps, times + 1)
            return Views.plain(window, times, end, p)
        if len(times):  # Series that end before the simulated paths do.
            times = np.resize(times, max(len(times), 64) * 4)
            reach = min(window.size, window.lead)
            return Views.plain(
                window,
                times,
                np.minimum(times + 1 + rng.integers(reach, size=len(times)), n),
                p,
            )
        times = np.append(
            np.arange(min(self.steady_state or 0, n)), np.arange(n - ahead, n)
        )
        ends = np.full(len(times), n)
        if window.lead > 0:  # Series shorter than the window.
            short = rng.integers(1, min(window.size, n) + 1, size=len(times) // 4 + 1)
            times, ends = np.append(times, rng.integers(short)), np.append(ends, short)
        order = rng.permutation(len(times))
        return Views.plain(window, times[order], ends[order], p)

    def tables(self, group: Group, n_rows: int | None) -> Iterator[tuple[Array, ...]]:
        """Yield each block's training rows, if any, and its validation rows."""
        sizes = [(_VALIDATION_ROWS, True)]
        if n_rows is not None:
            sizes = [(n_rows, False), (min(_VALIDATION_ROWS, n_rows), True)]
        picks = [self.picks(group, *size) for size in sizes]
        both = [(one, self.projections(group, one)) for one in picks]
        for block in self.blocks:
            yield sum((self.table(group, block, *one) for one in both), ())

    def n_rows(self, group: Group, per_path: float) -> int:
        """Return how many training rows a group gets, at about ``per_path`` a path."""
        n_paths = len(self.sample.draws().paths(False))
        if group.kind == GAPS:  # A path teaches something new under each pattern.
            per_path = max(2 * per_path, 8)
        width = self.window.size * len(self.blocks[0].columns) + len(group.times)
        n_rows = min(
            n_paths * per_path,
            _MOST_SCREENED_ROWS if self.of in self.sample.screened else MOST_ROWS,
            _MOST_ROWS_IN_ALL / len(self.blocks),
            _MOST_CELLS / width,
        )
        return int(
            max(
                n_rows / (3 if group.kind == EDGE else 1),
                min(n_paths, _MOST_CELLS / width),
            )
        )

    def seed_for(self, group: Group, block: int = 0) -> int:
        """Return the seed of one regression."""
        return derive_seed(self.seed, "learner", block, group.kind, *group.times[:1])

    def projections(self, group: Group, picks: Picks) -> Array | None:
        """Return the least squares estimates for sampled rows, where they are used."""
        if group.kind == USUAL:
            return None
        result = np.empty(
            (len(picks.view), picks.draws.of(self.of).shape[2]), self.sample.dtype
        )
        for rows in group_rows(picks.view):
            i = picks.view[rows[0]]
            line, views = self.linear.line(picks.views, i), picks.views
            times = (views.t[i] + views.offsets[i]).clip(0)
            values = picks.draws.observations[times[None], picks.path[rows, None]]
            result[rows] = values[:, views.seen[i]] @ line.slopes + line.intercept
        return result

    def table(
        self, group: Group, block: Block, picks: Picks, projections: Array | None
    ) -> tuple[Array, Array]:
        """Return the features and the targets of sampled rows."""
        views, draws = picks.views, picks.draws
        observations = draws.observations
        if len(block.columns) < observations.shape[2]:
            observations = np.ascontiguousarray(observations[..., block.columns])
        slots = self._layout(group, views)
        offsets = np.take_along_axis(views.offsets, slots, axis=1)
        starts = (views.t[:, None] + offsets).clip(0) * observations.shape[1]
        flat = observations.reshape(-1, len(block.columns))
        values = flat.take(starts[picks.view] + picks.path[:, None], axis=0)
        seen = np.take_along_axis(
            views.seen[..., block.columns], slots[..., None], axis=1
        )
        if not (seen := seen & (slots >= 0)[..., None]).all():
            values[~seen[picks.view]] = np.nan
        context = self._context(group, views)[picks.view]
        y = draws.of(self.of)[picks.t[:, None], picks.path[:, None], block.targets]
        X = self._join(block, values, context, projections)
        return (
            np.hstack([draws.states[picks.t + 1, picks.path], X])
            if self.backward
            else X
        ), y

    def features(self, group: Group, views: Views, values: Array) -> list[Array]:
        """Return each block's features for ``values`` (n_series, n, size, p)."""
        projections = None
        if group.kind != USUAL:
            projections = np.concatenate(
                self.linear.predict(views, values, Request()).mean
            )
        context = np.tile(self._context(group, views), (len(values), 1))
        if group.kind != USUAL:
            slots = self._layout(group, views)
            values = values[:, np.arange(len(slots))[:, None], slots]
            values[:, slots < 0] = np.nan
        flat = values.reshape(-1, *values.shape[2:])
        return [
            self._join(b, flat[..., b.columns], context, projections)
            for b in self.blocks
        ]

    def _layout(self, group: Group, views: Views) -> Array:
        """Return which of a view's slots fills each place of the features, or -1.

        A row keeps the place that its time would have without gaps, so that a place
        always means the same. The nearest rows beyond that span follow, side by side.
        """
        size, usual = self.window.size, self.window.usual
        if group.kind == USUAL:
            return np.broadcast_to(np.arange(size), views.offsets.shape)
        slots = np.full(views.offsets.shape, -1)
        view, slot = np.nonzero(
            (views.offsets >= usual[0]) & (views.offsets <= usual[-1])
        )
        slots[view, views.offsets[view, slot] - usual[0]] = slot
        extra = np.arange(min(size, _BEYOND))
        before = (views.offsets < usual[0]).sum(axis=1, keepdims=True) - 1 - extra
        after = (views.offsets <= usual[-1]).sum(axis=1, keepdims=True) + extra
        parts = [before[:, ::-1].clip(-1), slots]
        if self.window.lead > usual[-1]:
            parts.insert(0, np.where(after < size, after, -1))
        slots = np.hstack(parts)
        return np.where(
            np.take_along_axis(views.offsets, slots, axis=1) == EMPTY, -1, slots
        )

    def _context(self, group: Group, views: Views) -> Array:
        """Describe the views: their time and, if they are unusual, their distances."""
        parts = [np.empty((len(views.t), 0))]
        if len(group.times) > 1:
            parts.append(views.t[:, None] == np.array(group.times))
        if group.kind != USUAL:
            n = self.sample.n_steps
            empty = views.offsets == EMPTY
            if self.sample.wanders and not group.times:
                nearest = np.where(empty, 2**50, np.abs(views.offsets)).min(axis=1)
                within_reach(
                    nearest[~empty.all(axis=1)].max(keepdims=True, initial=0),
                    n,
                    self.sample,
                )
            usual = self.window.usual
            before = np.where(views.offsets < usual[0], views.offsets, EMPTY).max(
                axis=1
            )
            after = np.where(views.offsets > usual[-1], views.offsets, -EMPTY).min(
                axis=1
            )
            parts.append(np.arcsinh(np.column_stack([before, after]).clip(-n, n)))
            if not group.times:
                parts.append(
                    np.log1p(np.minimum(views.t, self.steady_state or 0))[:, None]
                )
        return np.hstack(parts).astype(np.float32)

    def _join(
        self, block: Block, values: Array, context: Array, projections: Array | None
    ) -> Array:
        # Latest first, so that whitening takes each earlier row given the later ones.
        parts = [values[:, ::-1].reshape(len(values), -1), context]
        if projections is not None:
            parts.insert(0, projections[:, block.targets])
        return np.concatenate(parts, axis=1, dtype=self.sample.dtype)

"""The tables that a nonlinear learner is trained on and evaluated at."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksignal._algorithms.base import Request
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.screening import MAX_COLUMNS
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.windowed.features import context, layout
from sksignal._algorithms.xmc.windowed.groups import Group, Grouping, Kind
from sksignal._algorithms.xmc.windowed.least_squares import LinearRegressions
from sksignal._algorithms.xmc.windowed.windows import Window, WindowPatterns, group_rows
from sksignal._utils.memory import check_memory
from sksignal._utils.random import derive_seed, make_rng
from sksignal._utils.typing import Array

#: Three limits on the training rows bound the time of a fit. They apply to one
#: regression, to one regression of a model with many columns (which needs many
#: regressions), and to all the regressions of a group together.
MAX_ROWS = 1.2e6
_MAX_WIDE_ROWS = 5e5
_MAX_GROUP_ROWS = 5e7
#: The limit on a table's memory: 320 MB in float32.
_MAX_TABLE_VALUES = 8e7
#: These many validation rows suffice for early stopping and for learning the spread of
#: the errors, and are quick to predict.
_VALIDATION_ROWS = 40_000
#: A path gives a new example under each pattern of gaps, so it yields more rows there.
_GAP_ROWS_FACTOR = 2
_MIN_GAP_ROWS_PER_PATH = 8
#: Few rows of a series lie near its ends, so their regression gets this many times
#: fewer training rows.
_EDGE_DIVISOR = 3
#: A rough allowance for a slot of a row: its index, its values and their copies.
_BYTES_PER_SLOT = 40.0


class Block(NamedTuple):
    """Responses that are learned together, and the columns they are learned from."""

    responses: Array
    columns: Array


class Table(NamedTuple):
    """The arguments of a learner's ``fit``."""

    X: Array
    y: Array
    X_val: Array
    y_val: Array


class _SampledRows(NamedTuple):
    """Rows of a table: row i is path ``path[i]`` under pattern ``pattern[i]``."""

    paths: PathArrays
    patterns: WindowPatterns
    pattern: Array
    path: Array


@dataclass
class Design:
    """Turns windows, of the paths or of a series, into features.

    Attributes
    ----------
    of : {"states", "observations"}
        The responses.
    steady_state : int or None
        The row from which regressions are pooled over time.
    joint : bool
        Whether one regression serves all responses and many times.
    for_density : bool
        Whether all responses are learned together from all columns, as a density must.
    given_next_state : bool
        Whether x_{t+1} comes first among the features of the training rows.
    linear : LinearRegressions
        Least squares on the same windows.
    """

    data: TrainingSet
    window: Window
    of: str
    steady_state: int | None
    seed: int
    joint: bool
    for_density: bool = False
    given_next_state: bool = False
    linear: LinearRegressions = field(init=False)

    def __post_init__(self) -> None:
        self.linear = LinearRegressions(
            self.data, self.window, self.of, self.steady_state
        )

    @property
    def grouping(self) -> Grouping:
        """Which patterns share a regression."""
        return Grouping(self.data, self.window, self.steady_state, self.joint)

    @cached_property
    def blocks(self) -> list[Block]:
        """The separate regressions that each group needs."""
        responses = np.arange(self.data.n_responses(self.of))
        columns = np.arange(self.data.n_observations)
        if len(columns) > MAX_COLUMNS and not self.for_density:
            chosen = self.data.screened_columns(self.of)
            return [Block(responses[[j]], chosen[j]) for j in responses]
        if self.joint or self.for_density:
            return [Block(responses, columns)]
        return [Block(responses[[j]], columns) for j in responses]

    def gapless_groups(self, times: Array) -> list[Group]:
        """Return the groups of ``times``, in a full-length series without gaps."""
        patterns = WindowPatterns.without_gaps(
            self.window, times, self.data.n_steps, self.data.n_observations
        )
        return [group for group, _ in self.grouping.split(patterns)]

    def seed_for(self, group: Group, block: int = 0) -> int:
        """Return the seed of one regression."""
        return derive_seed(self.seed, "learner", block, *group.seed_keys)

    def n_rows(self, group: Group, per_path: float, at_least: int = 0) -> int:
        """Return how many training rows a group gets, at about ``per_path`` a path."""
        n_paths = len(self.data.paths().training)
        if group.kind == Kind.GAPS:
            per_path = max(_GAP_ROWS_FACTOR * per_path, _MIN_GAP_ROWS_PER_PATH)
        width = self.window.size * len(self.blocks[0].columns) + len(group.times)
        fitting_in_memory = _MAX_TABLE_VALUES / width
        is_predictive = self.for_density and self.of == "observations"
        is_wide = self.data.n_observations > MAX_COLUMNS and not is_predictive
        n_rows = min(
            n_paths * per_path,
            _MAX_WIDE_ROWS if is_wide else MAX_ROWS,
            _MAX_GROUP_ROWS / len(self.blocks),
            fitting_in_memory,
        )
        if group.kind == Kind.EDGE:
            n_rows /= _EDGE_DIVISOR
        # If memory allows, there are ``at_least`` rows, and every path is used.
        return int(max(n_rows, min(max(n_paths, at_least), fitting_in_memory)))

    def tables(self, group: Group, n_rows: int) -> Iterator[Table]:
        """Yield each block's table, with up to ``n_rows`` training rows."""
        training = self._samples(group, n_rows, validation=False)
        validation = self._samples(
            group, min(_VALIDATION_ROWS, n_rows), validation=True
        )
        for (X, y), (X_val, y_val) in zip(training, validation, strict=True):
            yield Table(X, y, X_val, y_val)

    def validation_tables(self, group: Group) -> Iterator[tuple[Array, Array]]:
        """Yield each block's features and responses on the validation paths."""
        return self._samples(group, _VALIDATION_ROWS, validation=True)

    def features(
        self, group: Group, patterns: WindowPatterns, values: Array
    ) -> list[Array]:
        """Return each block's features (n_series * n, n_features).

        ``values`` holds the windows of the ``patterns``, with shape (n_series, n, size,
        p).
        """
        estimates = None
        if group.kind != Kind.USUAL:
            fitted = self.linear.predict(patterns, values, Request()).mean
            estimates = np.concatenate(fitted)
            slots = layout(self.window, group, patterns)
            values = values[:, np.arange(len(slots))[:, None], slots]
            values[:, slots < 0] = np.nan
        extra = np.tile(context(self.grouping, group, patterns), (len(values), 1))
        flat = values.reshape(-1, *values.shape[2:])
        return [
            self._join(block, estimates, flat[..., block.columns], extra)
            for block in self.blocks
        ]

    def _samples(
        self, group: Group, n_rows: int, validation: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each block's features and responses, on the same sampled rows."""
        rows = self._sample_rows(group, n_rows, validation)
        estimates = None if group.kind == Kind.USUAL else self._linear_estimates(rows)
        extra = context(self.grouping, group, rows.patterns)[rows.pattern]
        t = rows.patterns.t[rows.pattern]
        responses = rows.paths.responses(self.of)
        for block in self.blocks:
            X = self._join(block, estimates, self._values(group, block, rows), extra)
            if self.given_next_state:
                X = np.hstack([rows.paths.states[t + 1, rows.path], X])
            yield X, responses[t[:, None], rows.path[:, None], block.responses]

    def _sample_rows(self, group: Group, n_rows: int, validation: bool) -> _SampledRows:
        """Draw up to ``n_rows`` distinct pairs of a path and a pattern."""
        rows_after = int(self.given_next_state)
        paths = self.data.paths(max(group.times, default=0) + 1 + rows_after)
        patterns = self.grouping.training_patterns(
            group,
            paths.n_steps - rows_after,
            make_rng(self.seed, "views", *group.seed_keys),
        )
        numbers = paths.validation if validation else paths.training
        n_patterns = len(patterns.t)
        n_rows = min(n_rows, n_patterns * len(numbers))
        check_memory(
            _BYTES_PER_SLOT * n_rows * self.window.size,
            "The regression",
            "Lower n_paths or window.",
        )
        # Each path starts at a random pattern, and takes the next one at each turn.
        rng = make_rng(self.seed, "rows", validation, *group.seed_keys)
        starts = rng.integers(n_patterns, size=len(numbers))
        turn, path = np.divmod(np.arange(n_rows), len(numbers))
        pattern = (starts[path] + turn) % n_patterns
        return _SampledRows(paths, patterns, pattern, numbers.start + path)

    def _linear_estimates(self, rows: _SampledRows) -> Array:
        """Return each row's least squares estimates, of shape (n, n_responses)."""
        patterns = rows.patterns
        shape = len(rows.path), self.data.n_responses(self.of)
        estimates = np.empty(shape, self.data.standardiser.dtype)
        for alike in group_rows(rows.pattern):
            i = rows.pattern[alike[0]]
            times = (patterns.t[i] + patterns.offsets[i]).clip(0)
            values = rows.paths.observations[times[None], rows.path[alike, None]]
            fit = self.linear.fit(patterns, i)
            estimates[alike] = fit.predict(values[:, patterns.seen[i]])
        return estimates

    def _values(self, group: Group, block: Block, rows: _SampledRows) -> Array:
        """Return the windows' values (n, n_places, n_columns), NaN where unseen."""
        patterns = rows.patterns
        observations = rows.paths.observations
        if len(block.columns) < observations.shape[2]:
            observations = np.ascontiguousarray(observations[..., block.columns])
        slots = layout(self.window, group, patterns)
        offsets = np.take_along_axis(patterns.offsets, slots, axis=1)
        # One index into the (time, path) pairs is faster than an index for each.
        starts = (patterns.t[:, None] + offsets).clip(0) * observations.shape[1]
        flat = observations.reshape(-1, len(block.columns))
        values = flat.take(starts[rows.pattern] + rows.path[:, None], axis=0)
        seen = patterns.seen[..., block.columns]
        seen = np.take_along_axis(seen, slots[..., None], axis=1)
        seen &= (slots >= 0)[..., None]
        if not seen.all():
            values[~seen[rows.pattern]] = np.nan
        return values

    def _join(
        self, block: Block, estimates: Array | None, values: Array, extra: Array
    ) -> Array:
        """Return a block's features (n, n_features), laid out as ``features.py`` says."""
        # Latest first, so that whitening takes each earlier row given the later ones.
        parts = [values[:, ::-1].reshape(len(values), -1), extra]
        if estimates is not None:
            parts.insert(0, estimates[:, block.responses])
        return np.concatenate(parts, axis=1, dtype=self.data.standardiser.dtype)

"""The validation loss of a candidate, from small regressions at a few late times."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.base import clone

from sksignal._algorithms.base import Engine, Request
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._algorithms.xmc.simulation.traits import FLOAT32_ROUNDING
from sksignal._algorithms.xmc.windowed.design import Design
from sksignal._algorithms.xmc.windowed.groups import Group, Kind
from sksignal._algorithms.xmc.windowed.learned import fit_mean
from sksignal._algorithms.xmc.windowed.least_squares import LinearRegressions
from sksignal._algorithms.xmc.windowed.windows import Window, WindowPatterns
from sksignal._core.rows import Rows
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.learners import Learner
from sksignal.learners._base import seeded
from sksignal.learners._protocol import fits_jointly

#: The training rows of a trial: enough to rank candidates, and few beside a full fit.
TRIAL_ROWS = 30_000
#: The number of validation rows. All candidates share them, so most of the noise
#: cancels when they are compared.
_JUDGED_ROWS = 16_000
#: A time-varying model is judged at this many times, since a single time may be unlike
#: the rest. If each time needs its own fit, each fit gets this many times fewer rows.
_N_CHANGING_TIMES = 8
_PER_TIME_DIVISOR = 3
#: A time-invariant model is judged over the last of this many equal parts of the paths.
#: For a smoother the times move back by up to one part, to leave rows on both sides.
_JUDGED_ONE_IN = 3
#: The longest pooled window, as a share of the path: the rest gives times to pool over.
_MAX_WINDOW_SHARE = 0.75
#: Each target may cost a regression. With more than this many, only a few are judged.
_MAX_JUDGED_TARGETS = 8
_N_SAMPLED_TARGETS = 3
#: At this correlation of the errors' sizes with a cell, the spread varies by about a tenth.
_LEAST_CORRELATION = 0.15
#: A correlation must also exceed this many of its standard errors, as many are tried.
_CHANCE_LIMIT = 6.0
#: Values that vary by less than this hold only rounding, which a regression adds up.
_ROUNDING = 10 * FLOAT32_ROUNDING


@dataclass
class Validation:
    """Fits candidates on training paths, and judges them on the same validation rows.

    A loss is the mean squared error of the standardised targets.

    Attributes
    ----------
    at_times : tuple of int, optional
        The times to judge at, in place of the late ones.
    """

    data: TrainingSet
    lead: int
    seed: int
    workers: Workers
    at_times: tuple[int, ...] | None = None

    @property
    def max_window(self) -> int:
        """The longest window that the paths leave room for."""
        room = self.data.n_steps + min(self.lead, 0)
        if self.data.time_invariant:
            room = int(_MAX_WINDOW_SHARE * room)
        return max(room, 1)

    @cached_property
    def times(self) -> tuple[int, ...]:
        """The times t*: at the end for a filter, in the middle for a smoother."""
        if self.at_times is not None:
            return self.at_times
        part = self.data.n_steps // _JUDGED_ONE_IN
        stop = self.data.n_steps - max(min(self.lead, part), 0)
        count = max(part, 1) if self.data.time_invariant else _N_CHANGING_TIMES
        return tuple(range(max(stop - count, 0), stop))

    @cached_property
    def _paths(self) -> slice:
        """The validation paths in use."""
        numbers = self.data.paths().validation[: _JUDGED_ROWS // len(self.times)]
        return slice(numbers.start, numbers.stop)

    @cached_property
    def _targets(self) -> Array:
        """The targets in use."""
        n = self.data.n_responses("states")
        if n <= _MAX_JUDGED_TARGETS:
            return np.arange(n)
        return np.linspace(0, n - 1, _N_SAMPLED_TARGETS).astype(int)

    def on(self, data: TrainingSet) -> "Validation":
        """Return a validation with the same settings, on another training set."""
        return replace(self, data=data)

    def engine_loss(self, engine: Engine) -> tuple[float, float]:
        """Return a fitted engine's loss, and the loss that its own variances predict."""
        means, variances = self.estimates(engine)
        return self._loss(means), float(np.mean(variances[..., self._targets]))

    def estimates(self, engine: Engine) -> tuple[Array, Array]:
        """Return an engine's means and variances, each (n_times, n_paths, n_targets)."""
        request = Request(horizon=max(-self.lead, 0), spread=True)
        times = np.array(self.times)
        means, stds = [], []
        for y in self.data.paths().observations[:, self._paths].swapaxes(0, 1):
            result = engine.run(None, Rows(y.astype(float)), request)[times]
            assert result.std is not None
            means.append(result.mean)
            stds.append(result.std)
        return np.stack(means, axis=1), np.stack(stds, axis=1) ** 2

    def linear_loss(self, size: int) -> float:
        """Return the loss of least squares on a window."""
        return self._loss(self._linear_estimates(size)[0])

    def linear_spread_varies(self, size: int) -> bool:
        """Tell whether the window foretells the size of the errors of least squares.

        It does if the absolute errors are correlated with some cell, or with its size.
        """
        estimates, values = self._linear_estimates(size)
        sizes = _standardised(np.abs(self._errors(estimates)))
        n_rows = sizes.shape[0] * sizes.shape[1]
        largest = 0.0
        # One row of the window at a time, since a wide model's windows are large.
        for cells in map(_standardised, values.transpose(2, 1, 0, 3)):
            for features in (cells, _standardised(np.abs(cells))):
                products = np.tensordot(sizes, features, axes=((0, 1), (0, 1)))
                largest = max(largest, np.abs(products).max() / n_rows)
        return bool(largest > max(_LEAST_CORRELATION, _CHANCE_LIMIT / np.sqrt(n_rows)))

    def _linear_estimates(self, size: int) -> tuple[Array, Array]:
        """Return the estimates of least squares, and the windows that they read.

        The shapes are (n_times, n_paths, n_targets) and (n_paths, n_times, size, p).
        """
        window = Window(size, self.lead)
        linear = LinearRegressions(self.data, window, "states", self._pooled(window))
        patterns, values = self._windows(window)
        return linear.predict(patterns, values, Request()).mean.swapaxes(0, 1), values

    def learned_loss(self, learner: Learner, size: int, n_rows: int) -> float:
        """Return a learner's loss when it is trained on about ``n_rows`` rows."""
        window = Window(size, self.lead)
        joint = fits_jointly(learner)
        design = Design(
            self.data, window, "states", self._pooled(window), self.seed, joint
        )
        design.blocks = [
            block
            for block in design.blocks
            if np.isin(block.responses, self._targets).any()
        ]
        groups = self._groups(joint)
        if not (self.data.time_invariant or joint):
            n_rows //= _PER_TIME_DIVISOR

        prototype = seeded(learner, derive_seed(self.seed, "trial"))
        tasks = (
            (clone(prototype), table)
            for group in groups
            for table in design.tables(group, n_rows)
        )
        n_tasks = len(groups) * len(design.blocks)
        fitted = iter(list(self.workers.map(fit_mean, tasks, n_tasks, "Trying")))

        patterns, values = self._windows(window)
        estimates = np.zeros((*values.shape[:2], self.data.n_responses("states")))
        for group, rows in groups.items():
            features = design.features(group, patterns.take(rows), values[:, rows])
            for block, X in zip(design.blocks, features, strict=True):
                mean = next(fitted).predict(X).reshape(len(values), len(rows), -1)
                estimates[:, rows[:, None], block.responses] = mean
        return self._loss(estimates.swapaxes(0, 1))

    def _groups(self, joint: bool) -> dict[Group, Array]:
        """Return the groups that a trial fits, each with its indices into ``times``."""
        every_time = np.arange(len(self.times))
        if self.data.time_invariant:
            return {Group(Kind.USUAL): every_time}
        if joint:
            return {Group(Kind.USUAL, self.times): every_time}
        return {
            Group(Kind.USUAL, (t,)): np.array([i]) for i, t in enumerate(self.times)
        }

    def _loss(self, estimates: Array) -> float:
        """Return the mean squared error of ``estimates`` (n_times, n_paths, n_targets)."""
        return float(np.mean(self._errors(estimates) ** 2))

    def _errors(self, estimates: Array) -> Array:
        """Return the errors of ``estimates`` in the targets that are judged."""
        truth = self.data.paths().targets[self.times, self._paths]
        truth = self.data.standardiser.targets.nearest(truth, estimates)
        return estimates[..., self._targets] - truth[..., self._targets]

    def _windows(self, window: Window) -> tuple[WindowPatterns, Array]:
        """Return the judged rows' patterns, and values (n_paths, n_times, size, p)."""
        paths = self.data.paths()
        t = np.array(self.times)
        patterns = WindowPatterns.without_gaps(
            window, t, paths.n_steps, self.data.n_observations
        )
        rows = (t[:, None] + patterns.offsets).clip(0)
        values = np.moveaxis(paths.observations[rows, self._paths], 2, 0)
        return patterns, np.where(patterns.seen, values, np.nan)

    def _pooled(self, window: Window) -> int | None:
        """Return the row from which a trial pools: the first with a full window."""
        return window.back if self.data.time_invariant else None


def _standardised(values: Array) -> Array:
    """Standardise ``values`` (n_times, n_paths, k) over the paths; a missing cell is 0."""
    centred = np.nan_to_num(values - values.mean(axis=1, keepdims=True))
    std = centred.std(axis=1, keepdims=True)
    return centred / np.where(std > _ROUNDING, std, np.inf)

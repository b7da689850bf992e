"""Choosing the window, the steady state and the settings on the validation paths."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone

from sksignal._algorithms.base import Engine, Request
from sksignal._algorithms.xmc.design import USUAL, Design, Group
from sksignal._algorithms.xmc.linear import (
    Block,
    LinearRegressions,
    affordable_rows,
    pooled_times,
)
from sksignal._algorithms.xmc.regressions import fit_learner
from sksignal._algorithms.xmc.sample import Sample
from sksignal._algorithms.xmc.screening import MOST_COLUMNS
from sksignal._algorithms.xmc.windows import EMPTY, Views, Window
from sksignal._core.rows import Rows
from sksignal._utils.random import derive_seed
from sksignal._utils.typing import Array
from sksignal.learners import Boosting, Learner, Network
from sksignal.learners._base import seeded

TRIAL_ROWS = 30_000
_JUDGED_ROWS = 16_000
_LINEAR_COLUMNS = 800
_LEARNED_COLUMNS = 128
_TRIAL_BLOCKS = 3


def _sizes(largest: int, ratio: float) -> list[int]:
    sizes = np.round(ratio ** np.arange(40)).clip(max=largest)
    return np.unique(sizes).astype(int).tolist()


def search(
    loss: Callable[[Any, int], float],
    learner: Any,
    window: int,
    largest: int | None,
    n_trials: int,
    seed: int,
) -> tuple[Any, int]:
    """Improve on a learner and a window by TPE; with no ``largest`` the window stays."""
    import optuna

    tried = [(loss(learner, window), learner, window)]
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        sampler = optuna.samplers.TPESampler(
            seed=derive_seed(seed, "tune"), n_startup_trials=min(10, n_trials // 2 + 1)
        )
        study = optuna.create_study(sampler=sampler)
        for _ in range(n_trials):
            trial, size = study.ask(), window
            if largest is not None:
                size = trial.suggest_int(
                    "window", 1, min(largest, 4 * window), log=True
                )
            candidate = learner and clone(learner).set_params(**learner._suggest(trial))
            tried.append((loss(candidate, size), candidate, size))
            study.tell(trial, tried[-1][0])
    finally:
        optuna.logging.set_verbosity(level)
    return min(tried, key=lambda entry: entry[0])[1:]


@dataclass
class Trials:
    """Small regressions at a few late times, all judged on the same validation rows.

    A loss is the mean squared error of the standardised targets.
    """

    sample: Sample
    lead: int
    seed: int

    @cached_property
    def largest(self) -> int:
        """The longest window that the paths leave room to pool."""
        n = self.sample.n_steps + min(self.lead, 0)
        return max(3 * n // 4 if self.sample.invariant else n, 1)

    @cached_property
    def times(self) -> tuple[int, ...]:
        """The times t*: at the end for a filter, in the middle for a smoother."""
        n = self.sample.n_steps
        centre = n - 1 - max(min(self.lead, n // 3), 0)
        count = max(n // 3, 1) if self.sample.invariant else 8
        return tuple(range(max(centre + 1 - count, 0), centre + 1))

    @cached_property
    def paths(self) -> range:
        """The validation paths in use."""
        return self.sample.draws().paths(True)[: _JUDGED_ROWS // len(self.times)]

    @cached_property
    def targets(self) -> Array:
        """The targets in use: a few stand for many."""
        n = self.sample.dim("states")
        if n <= 8:
            return np.arange(n)
        return np.linspace(0, n - 1, _TRIAL_BLOCKS).astype(int)

    def _loss(self, estimates: Array) -> float:
        """Judge estimates of shape (times, paths, targets)."""
        truth = self.sample.draws().targets[
            self.times, self.paths.start : self.paths.stop
        ]
        return float(np.mean((estimates - truth[..., self.targets]) ** 2))

    def _windows(self, window: Window) -> tuple[Views, Array]:
        draws, t = self.sample.draws(), np.array(self.times)
        views = Views.plain(window, t, draws.n_steps, self.sample.n_observations)
        rows = (t[:, None] + views.offsets).clip(0)
        values = draws.observations[rows, self.paths.start : self.paths.stop]
        values = np.moveaxis(values, 2, 0)
        return views, np.where(views.seen, values, np.nan)

    def _pooled_from(self, window: Window) -> int | None:
        return max(-int(window.usual[0]), 0) if self.sample.invariant else None

    def engine_loss(self, engine: Engine) -> tuple[float, float]:
        """Return a finished engine's loss, and the loss that it expects itself."""
        y = self.sample.draws().observations
        request = Request(horizon=max(-self.lead, 0), spread=True)
        results = [
            engine.run(None, Rows(y[:, path].astype(float)), request)[
                np.array(self.times)
            ]
            for path in self.paths
        ]
        means, stds = (
            np.stack(a, axis=1)[..., self.targets]
            for a in zip(*((r.mean, r.std) for r in results), strict=True)
        )
        return self._loss(means), float(np.mean(stds**2))

    def linear_loss(self, size: int) -> float:
        """Return the loss of least squares on a window."""
        window = Window(size, self.lead)
        linear = LinearRegressions(
            self.sample, window, "states", self._pooled_from(window)
        )
        mean = linear.predict(*self._windows(window), Request()).mean
        return self._loss(mean.swapaxes(0, 1)[..., self.targets])

    def loss(self, learner: Learner, size: int, n_rows: int) -> float:
        """Return a learner's loss when it is trained on about ``n_rows`` rows."""
        window = Window(size, self.lead)
        views, values = self._windows(window)
        design = Design(
            self.sample,
            window,
            "states",
            self._pooled_from(window),
            learner._joint,
            self.seed,
        )
        design.blocks = [
            b for b in design.blocks if np.isin(b.targets, self.targets).any()
        ]
        if self.sample.invariant or learner._joint:
            times = () if self.sample.invariant else self.times
            groups = [(Group(USUAL, times), np.arange(len(self.times)))]
        else:
            groups = [
                (Group(USUAL, (t,)), np.array([i])) for i, t in enumerate(self.times)
            ]
            n_rows //= 3
        prototype = seeded(learner, derive_seed(self.seed, "trial"))
        tasks = (
            (clone(prototype), *table)
            for group, _ in groups
            for table in design.tables(group, n_rows)
        )
        total = len(groups) * len(design.blocks)
        fitted = iter(
            list(self.sample.workers.map(fit_learner, tasks, total, "Trying"))
        )
        estimates = np.zeros((*values.shape[:2], self.sample.dim("states")))
        for group, rows in groups:
            features = design.features(group, views.take(rows), values[:, rows])
            for block, X in zip(design.blocks, features, strict=True):
                mean = next(fitted).predict(X).reshape(len(values), len(rows), -1)
                estimates[:, rows[:, None], block.targets] = mean
        return self._loss(estimates.swapaxes(0, 1)[..., self.targets])

    def linear_window(self) -> int:
        """Return the shortest window whose least squares are as good as any."""
        draws, p = self.sample.draws(), self.sample.n_observations
        largest = min(self.largest, max(_LINEAR_COLUMNS // p, 4))
        widest = Window(largest, self.lead)
        linear = LinearRegressions(self.sample, widest, "states", None)
        if self.sample.invariant:
            offsets = widest.usual
            times = pooled_times(
                draws, -offsets[0], max(offsets[-1], 0), affordable_rows(largest * p)
            )
        else:
            times = self.times[-1:]
            offsets = Views.plain_offsets(widest, np.array(times), draws.n_steps)[0]
            offsets = offsets[offsets != EMPTY]
        block = Block(times, tuple(offsets.tolist()))
        training, validation = (linear.moments(draws, block, v) for v in (False, True))
        nearest = np.argsort(np.abs(offsets + 0.25), kind="stable")
        losses = {}
        for size in _sizes(largest, 1.2):
            cells = (nearest[:size, None] * p + np.arange(p)).ravel()
            line = training.solve(cells, draws.targets.shape[2])
            losses[size] = validation.loss(cells, line)
        best = np.min(list(losses.values()), axis=0).clip(1e-14)
        excess = {
            size: np.mean(loss.clip(1e-14) / best) for size, loss in losses.items()
        }
        return next(s for s, e in excess.items() if e <= min(excess.values()) + 1e-4)

    def learned_window(self, learner: Learner) -> int:
        """Double the window while that helps a small fit, and lean to the longer."""
        proxy = (
            Network(hidden=(32, 32), epochs=6)
            if isinstance(learner, Network)
            else learner
        )
        if isinstance(learner, Boosting):
            proxy = clone(learner).set_params(learning_rate=0.2)
        columns = min(self.sample.n_observations, MOST_COLUMNS)
        losses: dict[int, float] = {}
        for size in _sizes(min(self.largest, _LEARNED_COLUMNS // columns), 2.0)[1:] or [
            1
        ]:
            losses[size] = self.loss(proxy, size, TRIAL_ROWS)
            if len(losses) > 1 and losses[size] > 0.997 * min(
                list(losses.values())[:-1]
            ):
                break
        size = min(losses, key=losses.__getitem__)
        # The final fit has more rows than these trials, and can use a longer window.
        more = self.sample.invariant or self.sample.n_paths > TRIAL_ROWS
        return min(3 * size // 2, self.largest) if more else size

    def tuned(
        self, learner: Learner | None, size: int | None, n_trials: int
    ) -> tuple[Any, int]:
        """Search the learner's settings, and the window unless given, with Optuna."""
        start = size or (
            self.learned_window(learner) if learner else self.linear_window()
        )
        return search(
            self._full_loss,
            learner,
            start,
            None if size else self.largest,
            n_trials,
            self.seed,
        )

    def _full_loss(self, learner: Learner | None, size: int) -> float:
        return (
            self.loss(learner, size, 3 * self.sample.n_paths)
            if learner
            else self.linear_loss(size)
        )

    def steady_state(self, learner: Learner | None, size: int) -> int:
        """Return the first time from which the pooled regression serves (equation 7).

        It must be about as good as a regression fitted at that time, over a run of
        three: at one time alone, it could be so by chance.
        """
        window, n = Window(size, self.lead), self.sample.n_steps
        start = max(-int(window.usual[0]), 0)
        if learner is not None and self._starts_stationary():
            return start  # The test would pass, at the price of several fits.
        last = n - 3 - max(int(window.usual[-1]), 0)
        while start < min(last, n // 2 if learner is None else n // 4):
            pooled, own = self._compare(learner, window, tuple(range(start, start + 3)))
            if pooled <= own * (1.002 if learner is None else 1.02):
                break
            start += 1 + start // (8 if learner is None else 1)
        return start

    def _starts_stationary(self) -> bool:
        states = self.sample.draws().states[[0, -1], :5000]
        cuts = np.quantile(states[1], [0.1, 0.5, 0.9], axis=0)[:, None]
        first, last = ((x <= cuts).mean(axis=1) for x in states)
        drift = np.abs(first - last).max() < 2.5 / np.sqrt(states.shape[1])
        return bool(drift and not self.sample.wanders)

    def _compare(
        self, learner: Learner | None, window: Window, times: tuple[int, ...]
    ) -> tuple[float, float]:
        early = Trials(self.sample, self.lead, self.seed)
        early.times = times
        separate = Trials(replace(self.sample, invariant=False), self.lead, self.seed)
        separate.times = times
        if learner is None:
            return early.linear_loss(window.size), separate.linear_loss(window.size)
        return early.loss(learner, window.size, TRIAL_ROWS), separate.loss(
            learner, window.size, TRIAL_ROWS
        )

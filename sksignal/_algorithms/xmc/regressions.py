"""A nonlinear learner's regressions, fitted when their group is first needed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.xmc.design import Design, Group
from sksignal._algorithms.xmc.windows import Views
from sksignal._utils.typing import Array
from sksignal.learners import Forest, Learner
from sksignal.learners._base import seeded


def fit_learner(
    learner: Learner, X: Array, y: Array, X_val: Array, y_val: Array
) -> Any:
    """Fit one regression. Its arguments are all that a worker is sent."""
    if y.shape[1] == 1:
        y, y_val = y[:, 0], y_val[:, 0]
    return learner.fit(X, y, X_val, y_val)


def fit_spread(learner: Learner, X: Array, y: Array, seed: int) -> list[Forest]:
    """Learn each target's error, given the features and the estimate.

    The rows are validation rows, on which the errors are as large as they will be on
    data. Trees split on the error's size as well as its sign.
    """
    mean = learner.predict(X).reshape(y.shape)
    forests = []
    for estimate, error in zip(mean.T, (y - mean).T, strict=True):
        size = np.abs(error).argsort().argsort() / len(error)
        guide = np.column_stack([error.argsort().argsort() / len(error), 2 * size])
        forest = Forest(
            n_estimators=16, min_samples_split=150, max_features=0.5, random_state=seed
        )
        forests.append(forest._grow(np.column_stack([estimate, X]), error, guide))
    return forests


@dataclass
class LearnedRegressions:
    """The regressions of one design by one learner."""

    design: Design
    learner: Learner
    _means: dict[Group, list[Any]] = field(default_factory=dict)
    _spreads: dict[Group, list[Any]] = field(default_factory=dict)

    def prepare(self) -> None:
        """Fit the regressions that a series without gaps needs."""
        sample = self.design.sample
        times = np.arange(sample.n_steps)
        views = Views.plain(
            self.design.window, times, len(times), sample.n_observations
        )
        self._fit([group for group, _ in self.design.split(views)])

    def _fit(self, groups: Sequence[Group]) -> None:
        design, groups = self.design, [g for g in groups if g not in self._means]
        tasks = (
            (seeded(self.learner, design.seed_for(group, i)), *table)
            for group in groups
            for n_rows in [design.n_rows(group, self.learner._rows_per_path)]
            for i, table in enumerate(design.tables(group, n_rows))
        )
        self._means |= self._by_group(fit_learner, tasks, groups, "Regressing")

    def _fit_spreads(self, groups: Sequence[Group]) -> None:
        design, groups = self.design, [g for g in groups if g not in self._spreads]
        tasks = (
            (self._means[group][i], *table, design.seed_for(group, i))
            for group in groups
            for i, table in enumerate(design.tables(group, None))
        )
        self._spreads |= self._by_group(fit_spread, tasks, groups, "Spreads")

    def _by_group(
        self, function: Any, tasks: Any, groups: Sequence[Group], label: str
    ) -> dict[Group, list[Any]]:
        if not groups:
            return {}
        n = len(self.design.blocks)
        fitted = list(
            self.design.sample.workers.map(function, tasks, n * len(groups), label)
        )
        return {group: fitted[i * n : (i + 1) * n] for i, group in enumerate(groups)}

    def predict(self, views: Views, values: Array, request: Request) -> Result:
        """Regress on ``values`` (n_series, n, size, p), giving (n_series, n, k)."""
        design, parts = self.design, self.design.split(views)
        self._fit([group for group, _ in parts])
        if (request.spread or request.levels) and not self._own_quantiles(request):
            self._fit_spreads([group for group, _ in parts])
        shape = (*values.shape[:2], design.sample.dim(design.of))
        mean, std = np.empty(shape), np.empty(shape)
        quantiles = np.empty((*shape, len(request.levels)))
        for group, rows in parts:
            features = design.features(group, views.take(rows), values[:, rows])
            for i, (block, X) in enumerate(zip(design.blocks, features, strict=True)):
                centres = self._means[group][i].predict(X).reshape(len(X), -1)
                for j, (target, centre) in enumerate(
                    zip(block.targets, centres.T, strict=True)
                ):
                    at, size = (slice(None), rows, target), (len(values), len(rows))
                    mean[at] = centre.reshape(size)
                    if request.spread or request.levels:
                        spread, points = self._summarise(
                            group, i, j, X, centre, request
                        )
                        std[at], quantiles[at] = (
                            spread.reshape(size),
                            points.reshape(*size, -1),
                        )
        return Result(
            mean, std if request.spread else None, quantiles if request.levels else None
        )

    def _own_quantiles(self, request: Request) -> bool:
        """Tell whether a forest's leaves serve: for a median or mode, they do.

        As a measure of spread they are too wide, by the width of the leaves.
        """
        return request.point and isinstance(self.learner, Forest)

    def _summarise(
        self, group: Group, i: int, j: int, X: Array, mean: Array, request: Request
    ) -> tuple[Array, Array]:
        if self._own_quantiles(request):
            return np.zeros(len(X)), self._means[group][i]._quantiles(X, request.levels)
        forest, X = (
            self._spreads[group][i][j],
            np.column_stack([mean, X]).astype(X.dtype),
        )
        quantiles = mean[:, None] + forest._quantiles(X, request.levels)
        return np.sqrt(forest._mean_square(X)), quantiles

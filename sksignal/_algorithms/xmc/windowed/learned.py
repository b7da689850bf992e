"""A nonlinear learner's regressions, fitted when their group is first needed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sksignal._algorithms.base import Request, Result
from sksignal._algorithms.xmc.cache import Cache
from sksignal._algorithms.xmc.correlations import outer_products, with_deviations
from sksignal._algorithms.xmc.windowed.design import Design, Table
from sksignal._algorithms.xmc.windowed.groups import Group
from sksignal._algorithms.xmc.windowed.windows import WindowPatterns
from sksignal._utils.memory import check_memory
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers
from sksignal.learners import Forest, Learner
from sksignal.learners._base import seeded
from sksignal.learners._protocol import (
    grow_forest,
    has_leaf_quantiles,
    leaf_mean_square,
    leaf_quantiles,
    rows_per_path,
)

#: The settings of the forest that learns the errors. Quantiles need many rows in each
#: leaf, and with large leaves a few trees suffice.
_ERROR_FOREST = {"n_estimators": 16, "min_samples_split": 150, "max_features": 0.5}
#: Its splits weigh an error's size this much more than its signed value, since the mean
#: has been taken out already.
_SIZE_WEIGHT = 2
#: The forest that learns correlations. One leaf's estimate is off by about 0.06.
_CORRELATION_FOREST = {"n_estimators": 16, "min_samples_leaf": 300, "max_features": 0.5}
#: That forest's fit holds about four float64 copies of each product of two errors.
_BYTES_PER_PRODUCT = 32.0


def fit_mean(learner: Learner, table: Table) -> Any:
    """Fit one regression. This is a plain function, so a worker is sent nothing else."""
    X, y, X_val, y_val = table
    if y.shape[1] == 1:
        y, y_val = y[:, 0], y_val[:, 0]
    return learner.fit(X, y, X_val, y_val)


def fit_spread(fitted: Learner, X: Array, y: Array, seed: int) -> list[Forest]:
    """Learn the law of each response's error, given the estimate and the features.

    Returns a forest for each response. ``X`` and ``y`` must be validation rows, on
    which the errors are as large as on new data.
    """
    mean = fitted.predict(X).reshape(y.shape)
    forests = []
    for estimate, error in zip(mean.T, (y - mean).T, strict=True):
        ranks = np.column_stack([_ranks(error), _SIZE_WEIGHT * _ranks(np.abs(error))])
        features = np.column_stack([estimate, X])
        forests.append(
            grow_forest(features, error, ranks, random_state=seed, **_ERROR_FOREST)
        )
    return forests


def _ranks(values: Array) -> Array:
    return values.argsort().argsort() / len(values)


@dataclass
class LearnedRegressions:
    """Equation 4 over a learner's functions, solved for each group of a design.

    Attributes
    ----------
    means : Cache
        For each group, a fitted learner for each block.
    spreads : Cache
        For each group and block, a forest of errors for each response.
    correlations : Cache
        For each group, a forest of the products of all responses' standardised errors.
    """

    design: Design
    learner: Learner
    workers: Workers
    means: Cache[Group, list[Any]] = field(default_factory=Cache)
    spreads: Cache[Group, list[list[Forest]]] = field(default_factory=Cache)
    correlations: Cache[Group, Any] = field(default_factory=Cache)

    def prepare(self) -> None:
        """Fit the regressions that a series without gaps needs."""
        times = np.arange(self.design.data.n_steps)
        self.means.fill(self.design.gapless_groups(times), self._fit_means)

    def predict(
        self, patterns: WindowPatterns, values: Array, request: Request
    ) -> Result:
        """Return estimates (n_series, n, k) from the windows (n_series, n, size, p)."""
        design = self.design
        parts = design.grouping.split(patterns)
        groups = [group for group, _ in parts]
        self.means.fill(groups, self._fit_means)
        if self._needs_spreads(request):
            self.spreads.fill(groups, self._fit_spreads)

        shape = (*values.shape[:2], design.data.n_responses(design.of))
        mean, std = np.empty(shape), np.zeros(shape)
        quantiles = np.empty((*shape, len(request.levels)))
        products = np.ones((*shape, shape[2])) if request.covariance else None
        for group, rows in parts:
            features = design.features(group, patterns.take(rows), values[:, rows])
            size = len(values), len(rows)
            for response, found in self._evaluate(group, features, request):
                mean[:, rows, response] = found.mean.reshape(size)
                if found.std is not None:
                    std[:, rows, response] = found.std.reshape(size)
                if found.quantiles is not None:
                    quantiles[:, rows, response] = found.quantiles.reshape(*size, -1)
            if products is not None and shape[2] > 1:
                forest = self.correlations.get(
                    group, partial(self._fit_correlations, group)
                )
                inputs = np.hstack([np.concatenate(mean[:, rows]), features[0]])
                products[:, rows] = forest.predict(inputs).reshape(*size, shape[2], -1)
        return Result(
            mean,
            std if request.spread else None,
            quantiles if request.levels else None,
            covariance=None if products is None else with_deviations(products, std),
        )

    def _fit_correlations(self, group: Group) -> Any:
        """Learn the mean of z z' given the estimates, for standardised errors z.

        A forest averages such matrices, so its predictions are positive semidefinite.
        """
        from sklearn.ensemble import ExtraTreesRegressor  # Slow to import.

        features, responses = zip(*self.design.validation_tables(group), strict=True)
        y = np.hstack(responses)
        n_products = y.size * y.shape[1]
        check_memory(_BYTES_PER_PRODUCT * n_products, "The covariances", "Use std.")
        mean, std = np.empty((2, *y.shape))
        for j, found in self._evaluate(group, list(features), Request(spread=True)):
            mean[:, j], std[:, j] = found.mean, found.std
        z = (y - mean) / np.where(std > 0, std, np.inf)
        forest = ExtraTreesRegressor(
            random_state=self.design.seed_for(group), **_CORRELATION_FOREST
        )
        products = outer_products(z).reshape(len(z), -1)
        return forest.fit(np.hstack([mean, features[0]]), products)

    def _needs_spreads(self, request: Request) -> bool:
        """Tell whether a request needs the forests of errors."""
        # A forest's own leaves serve for a median or a mode. As a measure of spread
        # they are too wide, by the width of the leaves.
        if request.point and has_leaf_quantiles(self.learner):
            return False
        return request.spread or bool(request.levels)

    def _evaluate(
        self, group: Group, features: list[Array], request: Request
    ) -> Iterator[tuple[int, Result]]:
        """Yield the index of each response, with its estimates."""
        for i, (block, X) in enumerate(zip(self.design.blocks, features, strict=True)):
            fitted = self.means[group][i]
            means = fitted.predict(X).reshape(len(X), -1)
            for j, response in enumerate(block.responses):
                found = Result(means[:, j])
                if self._needs_spreads(request):
                    forest = self.spreads[group][i][j]
                    inputs = np.column_stack([found.mean, X]).astype(X.dtype)
                    errors = leaf_quantiles(forest, inputs, request.levels)
                    found.quantiles = found.mean[:, None] + errors
                    found.std = np.sqrt(leaf_mean_square(forest, inputs))
                elif request.levels:
                    found.quantiles = leaf_quantiles(fitted, X, request.levels)
                yield response, found

    def _fit_means(self, groups: list[Group]) -> dict[Group, list[Any]]:
        design = self.design

        def tasks() -> Iterator[tuple[Any, ...]]:
            for group in groups:
                n_rows = design.n_rows(group, rows_per_path(self.learner))
                for i, table in enumerate(design.tables(group, n_rows)):
                    yield seeded(self.learner, design.seed_for(group, i)), table

        return self._run(fit_mean, tasks(), groups, "Regressing")

    def _fit_spreads(self, groups: list[Group]) -> dict[Group, list[Any]]:
        tasks = (
            (self.means[group][i], X, y, self.design.seed_for(group, i))
            for group in groups
            for i, (X, y) in enumerate(self.design.validation_tables(group))
        )
        return self._run(fit_spread, tasks, groups, "Spreads")

    def _run(
        self,
        function: Callable[..., Any],
        tasks: Iterator[tuple[Any, ...]],
        groups: list[Group],
        label: str,
    ) -> dict[Group, list[Any]]:
        """Run a task for each block of each group, and sort the results by group."""
        n = len(self.design.blocks)
        fitted = list(self.workers.map(function, tasks, n * len(groups), label))
        return {group: fitted[i * n : (i + 1) * n] for i, group in enumerate(groups)}

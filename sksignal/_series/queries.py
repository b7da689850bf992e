"""The sources from which a posterior answers a request: a new pass, or kept summaries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sksignal._algorithms.base import Request, Result, gaussian_quantiles
from sksignal._series.passes import Pass
from sksignal._series.runner import Runner, labelled, warn_of_first
from sksignal._utils.memory import check_memory
from sksignal._utils.random import make_rng
from sksignal._utils.typing import Array

#: The levels at which a mixture's quantiles are kept. The outermost are 0.00023 from 0 and
#: 1, which is about as far as its pooled sample reaches.
TABULATED_LEVELS = ndtr(np.linspace(-3.5, 3.5, 57))
#: The memory allowed for each drawn value: four floats, for the copies that reorder it.
BYTES_PER_DRAW = 32.0


@dataclass(frozen=True)
class Query:
    """Passes of a fitted method, which are run again for whatever is asked of them."""

    runner: Runner
    passes: list[Pass]
    is_forecast: bool = False

    def __call__(self, request: Request) -> list[Result]:
        if not self.is_forecast:
            return self.runner.run(self.passes, request)
        engine = self.runner.engine
        results = []
        for one in self.passes:
            with labelled(one):
                results.append(engine.forecast(one.origin.carry, one.rows, request))
        warn_of_first(self.passes, results)
        return list(map(Pass.select, self.passes, results))

    def draw_ahead(self, seed: int, n_draws: int) -> list[Array]:
        """Draw each series' future observations, shape (n_rows, n_draws, p)."""
        n_cells = sum(one.rows.values.size for one in self.passes)
        check_memory(BYTES_PER_DRAW * n_draws * n_cells, "The draws", "Lower n_draws.")
        parts = []
        for i, one in enumerate(self.passes):
            rng = make_rng(seed, "ahead", i)
            with labelled(one):
                draws = self.runner.engine.draw_ahead(
                    one.origin.carry, one.rows, rng, n_draws
                )
            parts.append(one.select(draws.swapaxes(0, 1)))
        return parts


@dataclass(frozen=True)
class GaussianSummaries:
    """Means and deviations from a bootstrap, whose quantiles are taken as Gaussian."""

    results: list[Any]

    def __call__(self, request: Request) -> list[Result]:
        if request.likelihood:
            raise ValueError(
                "A bootstrap has no likelihood: use the estimator's own infer(X)."
            )
        if request.covariance:
            raise ValueError(
                "A bootstrap widens each state's band on its own, and has no "
                "covariances: use the estimator's own infer(X)."
            )
        return [
            Result(r.mean, r.std, gaussian_quantiles(r.mean, r.std, request.levels))
            for r in self.results
        ]


@dataclass(frozen=True)
class TabulatedSummaries:
    """A mixture's moments, with its quantiles at ``TABULATED_LEVELS``."""

    results: list[Any]

    def __call__(self, request: Request) -> list[Result]:
        if request.likelihood:
            raise ValueError(
                "An average over parameters has no likelihood: use an estimator's infer(X)."
            )
        if request.covariance and self.results[0].covariance is None:
            raise ValueError(
                "The covariances of so many rows were not kept. Pass fewer, or use std."
            )
        # Each level lies between two of the table's, which are even in normal scores.
        n = len(TABULATED_LEVELS)
        places = np.interp(ndtri(request.levels), ndtri(TABULATED_LEVELS), range(n))
        below = np.minimum(places.astype(int), n - 2)
        share = places - below
        return [
            replace(
                r,
                quantiles=(1 - share) * r.quantiles[..., below]
                + share * r.quantiles[..., below + 1],
            )
            for r in self.results
        ]

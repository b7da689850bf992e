"""Paths that no learner has seen, and an engine's pass over them."""

import numpy as np

from sksignal._algorithms.base import Engine, Request, Result
from sksignal._algorithms.xmc.simulation.arrays import PathArrays
from sksignal._algorithms.xmc.simulation.sources import CHECK_BATCH
from sksignal._algorithms.xmc.simulation.training_set import TrainingSet
from sksignal._core.rows import Rows
from sksignal._utils.typing import Array


def unseen_paths(data: TrainingSet, n_steps: int, n_paths: int) -> PathArrays:
    """Return new paths, or validation paths at their own length if none can be drawn."""
    if data.simulator is None:
        paths = data.paths()
        numbers = paths.validation[:n_paths]
        return PathArrays(*(part[:, numbers.start : numbers.stop] for part in paths))
    drawn = data.simulator(n_steps + data.traits.lookahead, CHECK_BATCH, n_paths)
    return data.standardiser(*drawn, n_steps)


def as_series(observations: Array) -> list[tuple[None, Rows]]:
    """Return observations (n_steps, n_paths, p) as series that start afresh."""
    by_path = np.ascontiguousarray(observations.swapaxes(0, 1), dtype=float)
    return [(None, Rows(y)) for y in by_path]


def pass_over(engine: Engine, observations: Array, request: Request) -> list[Result]:
    """Return the result for each path of ``observations`` (n_steps, n_paths, p)."""
    series = as_series(observations)
    return engine.run_many(series, request) or [
        engine.run(carry, rows, request) for carry, rows in series
    ]

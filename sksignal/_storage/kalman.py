"""The records of the Kalman methods."""

from typing import Any

import numpy as np

from sksignal._algorithms.base import Engine
from sksignal._algorithms.kalman.augmented import Augmented
from sksignal._algorithms.kalman.exact import KalmanEngine, KalmanSmoothingEngine
from sksignal._algorithms.kalman.filtering import State
from sksignal._algorithms.kalman.non_gaussian import (
    ApproximateEngine,
    ApproximateSmoothingEngine,
)
from sksignal._core.process import Process
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers

_ENGINES: dict[str, Any] = {
    "kalman_filter": KalmanEngine,
    "kalman_smoother": KalmanSmoothingEngine,
    "kalman_approximate_filter": ApproximateEngine,
    "kalman_approximate_smoother": ApproximateSmoothingEngine,
}
_METHODS = {engine: method for method, engine in _ENGINES.items()}


def describe(engine: Engine) -> Record:
    """Return the name of the method, and the seed of one that draws."""
    seeded = {"seed": engine.seed} if isinstance(engine, ApproximateEngine) else {}
    return {"method": _METHODS[type(engine)], **seeded}


def rebuild(record: Record, process: Process, workers: Workers) -> Engine:
    """Return the engine of a record."""
    seeded = {"seed": record["seed"]} if "seed" in record else {}
    return _ENGINES[record["method"]](process, **seeded)


def describe_carry(state: State) -> Record:
    """Return the law of the last state."""
    record: Record = {
        "mean": state.mean,
        "cov": state.cov,
        "diffuse_basis": state.flat[: state.rank],
        "augmented": None,
    }
    if state.split is not None:
        record["augmented"] = {
            "mean": state.split.proper.mean,
            "cov": state.split.proper.cov,
            "diffuse_basis": state.split.loads,
            "information": state.split.evidence,
        }
    return record


def rebuild_carry(record: Record) -> State:
    """Return the state of a record."""
    flat, rank = np.zeros_like(record["cov"]), len(record["diffuse_basis"])
    flat[:rank] = record["diffuse_basis"]
    split = record["augmented"]
    if split is not None:
        proper = State(split["mean"], split["cov"], np.zeros_like(flat), 0)
        split = Augmented(proper, split["diffuse_basis"], split["information"])
    return State(record["mean"], record["cov"], flat, rank, split)

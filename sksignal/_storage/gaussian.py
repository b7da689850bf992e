"""The records of the extended and unscented methods."""

import numpy as np

from sksignal._algorithms.divergence import Cusum
from sksignal._algorithms.gaussian.belief import Belief
from sksignal._algorithms.gaussian.filtering import Carry, GaussianFilter
from sksignal._algorithms.gaussian.smoothing import GaussianSmoother
from sksignal._core.process import Process
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers

_ENGINES = {"gaussian_filter": GaussianFilter, "gaussian_smoother": GaussianSmoother}
_METHODS = {engine: method for method, engine in _ENGINES.items()}


def describe(engine: GaussianFilter) -> Record:
    """Return the name of the method and its settings."""
    return {
        "method": _METHODS[type(engine)],
        "sigma_points": engine.sigma_points,
        "max_iter": engine.max_steps,
    }


def rebuild(record: Record, process: Process, workers: Workers) -> GaussianFilter:
    """Return the engine of a record."""
    engine = _ENGINES[record["method"]]
    return engine(process, record["sigma_points"], record["max_iter"])


def describe_carry(carry: Carry) -> Record:
    """Return the law of the last state, and the evidence that the filter is lost."""
    mean, root, flat = carry.belief
    cusum = carry.cusum._asdict()
    return {"mean": mean, "root": root, "flat": flat, "suspicion": cusum}


def rebuild_carry(record: Record) -> Carry:
    """Return the carry of a record."""
    arrays = (np.array(record[name]) for name in ("mean", "root", "flat"))
    return Carry(Belief(*arrays), Cusum(**record["suspicion"]))

"""The records of the hidden Markov methods."""

import numpy as np

from sksignal._algorithms.hmm.exact import ForwardBackwardSmoother, ForwardFilter
from sksignal._core.process import Process
from sksignal._utils.storage import Record
from sksignal._utils.typing import Array
from sksignal._utils.workers import Workers

_ENGINES = {"hmm_filter": ForwardFilter, "hmm_smoother": ForwardBackwardSmoother}
_METHODS = {engine: method for method, engine in _ENGINES.items()}


def describe(engine: ForwardFilter) -> Record:
    """Return the name of the method, which has no settings."""
    return {"method": _METHODS[type(engine)]}


def rebuild(record: Record, process: Process, workers: Workers) -> ForwardFilter:
    """Return the engine of a record."""
    return _ENGINES[record["method"]](process)


def describe_carry(carry: Array) -> Record:
    """Return the log probability of each state, with the first column varying fastest."""
    return {"log_probabilities": carry}


def rebuild_carry(record: Record) -> Array:
    """Return the carry of a record."""
    return np.array(record["log_probabilities"])

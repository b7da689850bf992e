"""The records of the Kalman methods."""

from typing import Any

from sksignal._algorithms.base import Engine
from sksignal._algorithms.kalman.blocks import BlockState
from sksignal._algorithms.kalman.exact import KalmanEngine, KalmanSmoothingEngine
from sksignal._algorithms.kalman.matching import Matched
from sksignal._algorithms.kalman.non_gaussian import (
    ApproximateEngine,
    ApproximateSmoothingEngine,
)
from sksignal._algorithms.kalman.regression import Evidence
from sksignal._algorithms.kalman.state import Diffuse, State
from sksignal._core.process import Process
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers

_ENGINES: dict[str, Any] = {
    "kalman_filter": KalmanEngine,
    "kalman_smoother": KalmanSmoothingEngine,
    "kalman_approximate_filter": ApproximateEngine,
    "kalman_approximate_smoother": ApproximateSmoothingEngine,
}
_EVIDENCE = ("triangle", "floors", "frame", "shift", "totals", "n_constraints")
_METHODS = {engine: method for method, engine in _ENGINES.items()}


def describe(engine: Engine) -> Record:
    """Return the name of the method, and the seed of one that draws."""
    seeded = {"seed": engine.seed} if isinstance(engine, ApproximateEngine) else {}
    return {"method": _METHODS[type(engine)], **seeded}


def rebuild(record: Record, process: Process, workers: Workers) -> Engine:
    """Return the engine of a record."""
    seeded = {"seed": record["seed"]} if "seed" in record else {}
    return _ENGINES[record["method"]](process, **seeded)


def describe_carry(state: State | BlockState | Matched) -> Record:
    """Return the law of the last state, or of each of its independent blocks."""
    if isinstance(state, Matched):
        return {
            "state": describe_carry(state.state),
            "skews": state.skews,
            "bias": state.bias,
        }
    if isinstance(state, BlockState):
        return {
            "members": state.members,
            "blocks": list(map(describe_carry, state.parts)),
        }
    diffuse = state.diffuse and {
        "basis": state.diffuse.basis,
        "tolerance": state.diffuse.tolerance,
        "log_volume": state.diffuse.log_volume,
        **{name: getattr(state.diffuse.evidence, name) for name in _EVIDENCE},
    }
    return {"mean": state.mean[:, 0], "cov": state.cov, "diffuse": diffuse}


def rebuild_carry(record: Record) -> Any:
    """Return the state of a record."""
    if "skews" in record:
        return Matched(rebuild_carry(record["state"]), record["skews"], record["bias"])
    if "blocks" in record:
        return BlockState(record["members"], list(map(rebuild_carry, record["blocks"])))
    fields = record["diffuse"]
    diffuse = fields and Diffuse(
        fields["basis"],
        Evidence(**{name: fields[name] for name in _EVIDENCE}),
        fields["tolerance"],
        fields["log_volume"],
    )
    return State(record["mean"][:, None], record["cov"], diffuse)

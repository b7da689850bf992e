"""The record of each method: what rebuilds its engine, and what it carries on."""

from collections.abc import Callable
from typing import Any, NamedTuple

from sksignal._algorithms.base import Engine
from sksignal._core.process import Process
from sksignal._storage import gaussian, hmm, kalman, particle, score, xmc
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers


class _Method(NamedTuple):
    """The four conversions of a family of methods."""

    describe: Callable[[Any], Record]
    rebuild: Callable[[Record, Any, Workers], Engine]
    describe_carry: Callable[[Any], Any]
    rebuild_carry: Callable[[Any], Any]


_FAMILIES = {
    name: _Method(
        module.describe, module.rebuild, module.describe_carry, module.rebuild_carry
    )
    for name, module in [
        ("gaussian", gaussian),
        ("hmm", hmm),
        ("kalman", kalman),
        ("particle", particle),
        ("score", score),
        ("xmc", xmc),
    ]
}


def _family_of(record: Record) -> _Method:
    """Find the family by the first word of the method, as in ``"kalman_smoother"``."""
    return _FAMILIES[record["method"].partition("_")[0]]


def describe_engine(engine: Engine) -> Record:
    """Return the settings, the seeds and the learned arrays of an engine."""
    # Each family's engines live in ``sksignal._algorithms.<family>``.
    package = type(engine).__module__.split(".")[2]
    return _FAMILIES[package].describe(engine)


def rebuild_engine(record: Record, process: Process | None, workers: Workers) -> Engine:
    """Return the engine that ``record`` describes, without training anything."""
    return _family_of(record).rebuild(record, process, workers)


def describe_carry(method: Record, carry: Any) -> Any:
    """Return the record of what ``method`` carries from one pass to the next."""
    return None if carry is None else _family_of(method).describe_carry(carry)


def rebuild_carry(method: Record, record: Any) -> Any:
    """Return the carry that ``record`` describes."""
    return None if record is None else _family_of(method).rebuild_carry(record)

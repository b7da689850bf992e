"""The records of the score-driven filters."""

from typing import Any

from sksignal._algorithms.score.filtering import ScoreEngine
from sksignal._algorithms.score.filters import Recursion
from sksignal._algorithms.score.updates import EXPLICIT, IMPLICIT, NEWTON, Rule
from sksignal._algorithms.score.vector_filters import recursion_class
from sksignal._utils.errors import RowError
from sksignal._utils.storage import Record
from sksignal._utils.workers import Workers

_UPDATES = {"implicit": IMPLICIT, "newton": NEWTON, "explicit": EXPLICIT}
_UPDATE_NAMES = {kind: name for name, kind in _UPDATES.items()}
_PARAMETERS = ("family", "learning_rate", "persistence", "mean", "initial_state")
#: An older record lacks these, and the recursion then takes its defaults.
_OPTIONAL = ("leverage", "exog_names", "exog_coefficients", "exog_mean")


def describe_recursion(recursion: Recursion) -> Record:
    """Return the update and the parameters of one filter."""
    rule = recursion.rule
    return {
        "update": _UPDATE_NAMES[rule.kind],
        "scaling": rule.power,
        "bounds": (rule.low, rule.high),
        **{name: getattr(recursion, name) for name in _PARAMETERS + _OPTIONAL},
    }


def rebuild_recursion(record: Record) -> Recursion:
    """Return the filter of a record."""
    rule = Rule(_UPDATES[record["update"]], record["scaling"], *record["bounds"])
    parameters = {name: record[name] for name in _PARAMETERS}
    parameters |= {name: record[name] for name in _OPTIONAL if name in record}
    return recursion_class(record["family"])(rule=rule, **parameters)


def describe(engine: ScoreEngine) -> Record:
    """Return the one filter, or that of each column, and the seed of forecasts."""
    filters = [describe_recursion(recursion) for recursion in engine.recursions]
    return {"method": "score", "filters": filters, "seed": engine.seed}


def rebuild(record: Record, process: Any, workers: Workers) -> ScoreEngine:
    """Return the engine of a record."""
    return ScoreEngine(list(map(rebuild_recursion, record["filters"])), record["seed"])


def describe_carry(carry: Any) -> Record:
    """Return each filter's next prediction before its inputs, or why it diverged."""
    if isinstance(carry, RowError):
        return {"diverged": {"row": carry.t, "reason": carry.reason}}
    return {"predictions": list(carry)}


def rebuild_carry(record: Record) -> Any:
    """Return the carry of a record."""
    if failure := record.get("diverged"):
        return RowError(failure["row"], failure["reason"])
    return list(record["predictions"])

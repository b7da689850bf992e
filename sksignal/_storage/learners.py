"""The records of learners: their settings, and their learned arrays by part."""

from typing import Any

from sksignal._utils.storage import Record
from sksignal.learners._base import MedianImputer
from sksignal.learners._perceptron import DenseNetwork
from sksignal.learners._scaling import FeatureMap, TargetScaler
from sksignal.learners._trees import FlatForest

#: The field that marks a record as a part of a learner, and says which.
_PART = "sksignal_part"

#: Each part's class, and the fields of its record.
_PARTS: dict[str, tuple[type, tuple[str, ...]]] = {
    "imputer": (MedianImputer, ("flagged", "medians")),
    "features": (FeatureMap, ("filler", "real", "centre", "spread", "whitener")),
    "targets": (
        TargetScaler,
        ("inputs", "slopes", "light", "centre", "shift", "spread"),
    ),
    "layers": (DenseNetwork, ("shapes", "weights")),
    "trees": (
        FlatForest,
        ("roots", "feature", "threshold", "link", "bounds", "members"),
    ),
}
_PART_NAMES = {kind: name for name, (kind, _) in _PARTS.items()}


def _write(value: Any) -> Any:
    if (name := _PART_NAMES.get(type(value))) is None:
        return value
    fields = {field: _write(getattr(value, field)) for field in _PARTS[name][1]}
    return {_PART: name, **fields}


def _read(value: Any) -> Any:
    if not (isinstance(value, dict) and _PART in value):
        return value
    kind, names = _PARTS[value[_PART]]
    fields = {name: _read(value[name]) for name in names}
    if issubclass(kind, tuple):
        return kind(**fields)
    # The constructor of a part would learn it again from data.
    part: Any = object.__new__(kind)
    vars(part).update(fields)
    return part


def write_learner(attributes: Record) -> Record:
    """Return a learner's attributes, with a record in place of each private part."""
    return {name: _write(value) for name, value in attributes.items()}


def read_learner(record: Record) -> Record:
    """Return the attributes of a learner."""
    return {name: _read(value) for name, value in record.items()}

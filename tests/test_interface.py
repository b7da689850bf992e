"""A program written against the public names of commit 3d48576 keeps working.

``interface.json`` lists them. It was written with a checkout of that commit, by::

    PYTHONPATH=<checkout> python -P tests/test_interface.py
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

import sksignal

RELEASED = Path(__file__).with_name("interface.json")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
SPECIAL = ("__add__", "__call__", "__getitem__", "__iter__", "__len__")


def describe_function(function):
    """Return the name, the kind and the default's text (or None) of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe_class(name, cls):
    found = {name: describe_function(cls)}
    members = set(dir(cls))
    if dataclasses.is_dataclass(cls):
        members |= {field.name for field in dataclasses.fields(cls)}
    for member in sorted(members):
        if member.startswith("_") and member not in SPECIAL:
            continue
        value = getattr(cls, member, None)
        if not inspect.isroutine(value) or not callable(value):
            found[f"{name}.{member}"] = "attribute"
        elif (getattr(value, "__module__", None) or "").startswith("sksignal"):
            found[f"{name}.{member}"] = describe_function(value)
        elif not (member.startswith("set_") and member.endswith("_request")):
            # The signature is scikit-learn's or Python's, and changes with them.
            found[f"{name}.{member}"] = "inherited"
    return found


def describe_module(module):
    found = {}
    for member in module.__all__:
        name, value = f"{module.__name__}.{member}", getattr(module, member)
        if inspect.ismodule(value):
            found[name] = "module"
            found |= describe_module(importlib.import_module(name))
        elif inspect.isclass(value):
            found |= describe_class(name, value)
        else:
            found[name] = describe_function(value) if callable(value) else "attribute"
    return found


def signature_breaks(old, new):
    """Yield each way in which a call that suited ``old`` may not suit ``new``."""
    by_name = {parameter[0]: parameter for parameter in new}
    for position, parameter in enumerate(old):
        name, kind, _ = parameter
        if kind in VARIADIC:
            if kind not in [other[1] for other in new]:
                yield f"{name} is gone"
            elif kind == "VAR_POSITIONAL" and new[position][1] != kind:
                yield f"{name} has moved"
        elif name not in by_name:
            yield f"{name} is gone"
        elif by_name[name] != parameter:
            yield f"{parameter} is now {by_name[name]}"
        elif kind in POSITIONAL and new.index(parameter) != position:
            yield f"{name} has moved"
    known = {parameter[0] for parameter in old}
    for name, kind, default in new:
        if name not in known and default is None and kind not in VARIADIC:
            yield f"{name} is new and required"


def breaks(released, current):
    found = []
    for name, old in released.items():
        new = current.get(name)
        if new is None:
            found.append(f"{name} is gone")
        elif isinstance(old, list) and isinstance(new, list):
            found += [f"{name}: {reason}" for reason in signature_breaks(old, new)]
        elif old != new and not (old == "inherited" and isinstance(new, list)):
            found.append(f"{name} was {old} and is now {new}")
    return found


def test_the_released_interface_is_kept():
    released = json.loads(RELEASED.read_text())
    assert "sksignal.KalmanFilter.transform" in released
    assert breaks(released, describe_module(sksignal)) == []


def breaks_of(changed):
    released = {"f": describe_function(lambda a, b=1, *, c=2: None)}
    return breaks(released, {"f": describe_function(changed)})


@pytest.mark.parametrize(
    "changed",
    [
        pytest.param(lambda a, b=1: None, id="removed"),
        pytest.param(lambda x, b=1, *, c=2: None, id="renamed"),
        pytest.param(lambda a, d=0, b=1, *, c=2: None, id="shifted"),
        pytest.param(lambda a, b=3, *, c=2: None, id="other default"),
        pytest.param(lambda a, b, *, c=2: None, id="no default"),
        pytest.param(lambda a, *, b=1, c=2: None, id="other kind"),
        pytest.param(lambda a, b=1, *, c=2, d: None, id="new and required"),
    ],
)
def test_a_changed_signature_is_noticed(changed):
    assert breaks_of(changed)


def test_additions_are_allowed():
    assert breaks_of(lambda a, b=1, d=0, *, e=None, c=2: None) == []
    assert breaks({}, {"new": "attribute"}) == []


def test_changes_to_the_package_are_noticed(monkeypatch):
    before = describe_module(sksignal)
    monkeypatch.setattr(sksignal.datasets, "__all__", ["load_nile"])
    monkeypatch.setattr(sksignal.Posterior, "mean", lambda self: None, raising=False)
    monkeypatch.setattr(sksignal.Stream, "update", sksignal.Stream.forecast)
    found = " ".join(breaks(before, describe_module(sksignal)))
    for name in ("load_co2 is gone", "Posterior.mean was", "update: row is gone"):
        assert name in found


if __name__ == "__main__":
    entries = sorted(describe_module(sksignal).items())
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries]
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")

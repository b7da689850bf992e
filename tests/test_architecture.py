import ast
import inspect
import re
import sys
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import sksignal
from sksignal._storage.format1.addresses import STAND_INS

ROOT = Path(sksignal.__file__).parent
LAYERS = [
    "plotting", "_estimators", "_storage", "_estimation", "_series", "_algorithms", "learners",
    "models", "_core", "_calendar",
    "families", "_parameters", "distributions", "datasets", "_utils",
]  # fmt: skip


@cache
def modules():
    """Return the path of each module, with all the nodes of its syntax tree."""
    return [(p, list(ast.walk(ast.parse(p.read_text())))) for p in ROOT.rglob("*.py")]


def imports():
    """Yield the parts of each module's path, and of each name that it imports."""
    for path, nodes in modules():
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom) and own != ("__init__",):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield own, (prefix + alias.name).split(".")


def test_imports_run_downward():
    inner = [(own, name[1:]) for own, name in imports() if name[0] == "sksignal"]
    assert [
        (own, name)
        for own, name in inner
        if LAYERS.index(name[0]) < LAYERS.index(own[0])
    ] == []
    methods = {path.name for path in (ROOT / "_algorithms").iterdir() if path.is_dir()}
    across = [
        (own, name)
        for own, name in inner
        if own[0] == name[0] == "_algorithms"
        and name[1] in methods - {own[1]}
        and (own[1], name[1]) != ("xmc", "hmm")
    ]
    assert across == []


def test_no_modules_import_each_other():
    graph = defaultdict(set)
    for own, name in imports():
        if name[0] == "sksignal":
            parts = (
                name[1:]
                if ROOT.joinpath(*name[1:]).with_suffix(".py").exists()
                else name[1:-1]
            )
            graph[".".join(own).removesuffix(".__init__")].add(".".join(parts))
    assert len(list(TopologicalSorter(graph).static_order())) > 100  # Or CycleError.


def test_no_package_touches_the_underscore_members_of_another():
    defined, used = defaultdict(set), set()
    for path, nodes in modules():
        package = path.relative_to(ROOT).parts[0]
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                for member in node.body:
                    targets = getattr(
                        member, "targets", [getattr(member, "target", member)]
                    )
                    for target in targets:
                        defined[package].add(
                            getattr(target, "id", getattr(target, "name", ""))
                        )
            elif isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr):
                if isinstance(node.ctx, ast.Store):
                    defined[package].add(node.attr)
                elif ast.unparse(node.value) not in ("self", "cls", "super()"):
                    used.add((package, node.attr))
    of_python = {"_asdict", "_fields", "_getframe", "_make", "_replace"}
    assert {
        (p, name) for p, name in used if name not in defined[p] | of_python
    } == set()


def test_general_code_knows_no_built_in_model():
    known = {
        ("/".join(own), name[-1])
        for own, name in imports()
        if name[:2] == ["sksignal", "models"] and own[0] != "models"
    }
    general = {"Paths", "StateSpaceModel", "log_squares", "observed_columns"}
    assert {pair for pair in known if pair[1] not in general} == {
        ("_estimators/base", "LocalLevel"),  # The default models.
        ("_estimators/hmm", "MarkovSwitching"),
    }


def test_nothing_lives_where_format_1_looks_for_its_private_classes():
    taken = [
        (module, name)
        for (module, name), stand_in in STAND_INS.items()
        if getattr(import_module(f"sksignal.{module}"), name) is not stand_in
    ]
    assert taken == []


def test_algorithms_use_no_pandas_and_nothing_uses_private_scikit_learn():
    for own, name in imports():
        assert (own[0], name[0]) != ("_algorithms", "pandas")
        assert name[0] != "sklearn" or not any(part.startswith("_") for part in name)


def test_what_is_public_is_what_the_reference_lists():
    text = (Path(__file__).parents[1] / "doc" / "reference.rst").read_text()
    listed = set()
    for section in text.split(".. currentmodule:: ")[1:]:
        module = sys.modules[section.split()[0]]
        listed |= {
            getattr(module, name)
            for name in re.findall(r"^   (\w+)$", section, re.MULTILINE)
        }
    top = [getattr(sksignal, name) for name in sksignal.__all__]
    modules = [sksignal, *filter(inspect.ismodule, top)]
    public = {
        getattr(module, name) for module in modules for name in module.__all__
    } - set(modules)
    assert public == listed
    assert [item for item in public if "Examples" not in item.__doc__] == []

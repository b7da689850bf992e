import ast
import inspect
import re
import sys
from pathlib import Path

import sksignal

ROOT = Path(sksignal.__file__).parent
LAYERS = [
    "plotting", "_estimators", "_storage", "_estimation", "_series", "_algorithms", "learners",
    "models", "_core", "families", "_parameters", "distributions", "datasets", "_utils",
]  # fmt: skip


def imports():
    """Yield the parts of each module's path, and of each name that it imports."""
    for path in ROOT.rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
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
        if own[0] == name[0] == "_algorithms" and name[1] in methods - {own[1]}
    ]
    assert across == []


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

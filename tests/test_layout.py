"""The layers of docs/contributing.md: what each folder may import, and no circles."""

import ast
from collections import Counter
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import calver
from calver.moved import MOVED

PACKAGE = Path(calver.__file__).parent
BASE = {"compute", "core"}
MAY_IMPORT = {
    "compute": set(),
    "core": {"compute"},
    "cases": BASE,
    "models": BASE,
    "methods": BASE,
    "checks": BASE,
    "plots": BASE | {"models", "methods", "checks"},
    "paper": BASE | {"models", "methods", "checks"},
    "runner": BASE | {"paper", "checks", "plots"},
}
# `report.plot()` is the one call against the flow.
AGAINST_THE_FLOW = {
    ("calver.checks.sbc.report", "calver.plots.sbc"),
    ("calver.checks.fit.report", "calver.plots.fit"),
    ("calver.checks.forecasts", "calver.plots.forecasts"),
}
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text("utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


@cache
def import_statements(source):
    nodes = ast.walk(ast.parse(source))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(sources):
    """Each module's imports from the package, those inside functions included."""
    graph = {module: set() for module in sources}
    for module, source in sources.items():
        for node in import_statements(source):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in sources else node.module for name in named}
    return {m: {n for n in found if n.split(".")[0] == "calver"} for m, found in graph.items()}


def forbidden(sources):
    found = set()
    for module, targets in imports(sources).items():
        _, folder, family, *_ = [*module.split("."), None, None]
        for target in targets - {"calver.moved"} if folder in MAY_IMPORT else ():
            _, other, other_family, *_ = [*target.split("."), None, None]
            rivals = folder == other == "methods" and family != other_family
            if other not in {folder, *MAY_IMPORT[folder]} or (
                rivals and (PACKAGE / "methods" / other_family).is_dir()
            ):
                found.add((module, target))
    return found - AGAINST_THE_FLOW


def test_each_folder_imports_only_from_the_layers_below_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
    assert not forbidden(SOURCES)


def test_no_modules_import_each_other_however_long_the_way_round():
    TopologicalSorter(imports(SOURCES)).prepare()


@pytest.mark.parametrize(
    ("module", "target"),
    [
        ("calver.models.growth", "calver.checks.bands"),
        ("calver.compute.cache", "calver.core.prior"),
        ("calver.methods.ode.hmc", "calver.methods.history.wave"),
        ("calver.core.seeds", "calver.prior"),
    ],
)
def test_a_planted_import_across_the_layers_is_found(module, target):
    planted = SOURCES | {module: f"def late():\n    import {target}"}
    assert forbidden(planted) == {(module, target)}


def test_a_planted_circle_is_found():
    planted = SOURCES | {"calver.core.validate": "from calver.core import prior"}
    with pytest.raises(CycleError):
        TopologicalSorter(imports(planted)).prepare()


def test_folders_are_small_and_say_what_they_hold():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py") if path.stem != "__init__")
    for folder, size in sizes.items():
        assert size <= 13, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_path_gives_the_module_itself(old):
    assert old not in SOURCES and import_module(old) is import_module(MOVED[old])

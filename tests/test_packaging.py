"""The files that repeat one another's facts must agree."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import calver

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = [line for extra in PROJECT["optional-dependencies"].values() for line in extra]
REQUIRED = {Requirement(line) for line in PROJECT["dependencies"] + EXTRAS if "calver" not in line}


def test_the_conda_environment_lists_what_pyproject_does():
    python, *packages, pip, from_pypi = yaml.safe_load((ROOT / "environment.yml").read_text())[
        "dependencies"
    ]
    assert {Requirement(line) for line in packages + from_pypi["pip"][:-1]} == REQUIRED
    assert python.startswith(f"python{PROJECT['requires-python']}") and pip == "pip"


def test_the_constraints_pin_every_requirement_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = (line.split("==") for line in lines if not line.startswith("#"))
    versions = {canonicalize_name(name): version for name, version in pins}
    for requirement in REQUIRED:
        assert versions[canonicalize_name(requirement.name)] in requirement.specifier


def test_every_library_that_the_package_imports_is_declared():
    imported = set()
    for path in (ROOT / "calver").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    lines = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dask"]
    declared = {canonicalize_name(Requirement(line).name) for line in lines}
    owners = packages_distributions()
    libraries = imported - sys.stdlib_module_names - {"calver"}
    assert "numpy" in libraries
    assert not [
        name for name in libraries if not declared & {*map(canonicalize_name, owners[name])}
    ]


def test_there_is_one_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert calver.__version__ == PROJECT["version"] == citation["version"]

"""The package stays small and plain. Size is counted in syntax nodes, so that space is free."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WALRUS_LIMIT = 40
NODE_LIMIT = 215_000
# Other libraries' attributes: a NamedTuple's, and the one by which numba's cache is reached.
NOT_OURS = {"_replace", "_asdict", "_fields", "_make", "_cache"}


@pytest.fixture(scope="module")
def package():
    paths = sorted(ROOT.glob("calver/**/*.py"))
    return parsed({path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths})


def parsed(sources):
    """The syntax nodes of each file."""
    return {path: list(ast.walk(ast.parse(source))) for path, source in sources.items()}


def check_size(files):
    size = sum(map(len, files.values()))
    assert size < NODE_LIMIT, f"{size:,} syntax nodes; merge or remove a mechanism"


def check_walruses(files):
    found = [
        f"{path}:{node.lineno}"
        for path, nodes in files.items()
        for node in nodes
        if isinstance(node, ast.NamedExpr)
    ]
    assert len(found) < WALRUS_LIMIT, f"{len(found)} uses of := at {', '.join(found)}"


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def is_own_object(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def defined(nodes):
    """The names of a file's functions, classes and variables, and of its objects' attributes."""
    for node in nodes:
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                yield name
            case ast.Name(id=name, ctx=ast.Store()):
                yield name
            case ast.Attribute(attr=name, ctx=ast.Store()) if is_own_object(node.value):
                yield name


def private_uses(files):
    """Where a file reaches for another's private name. A subclass may use those of its base."""
    own = {path: set(defined(nodes)) for path, nodes in files.items()}
    in_package = set().union(*own.values()) - NOT_OURS
    for path, nodes in files.items():
        imported = {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
        for node in nodes:
            if isinstance(node, ast.alias) and is_private(node.name):
                yield f"{path}:{node.lineno} {node.name}"
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                foreign = node.attr not in own[path] or ast.unparse(node.value) in imported
                if foreign and node.attr in in_package and not is_own_object(node.value):
                    yield f"{path}:{node.lineno} {node.attr}"


def test_the_package_is_small(package):
    check_size(package)


def test_assignment_expressions_are_rare(package):
    check_walruses(package)


def test_no_module_uses_the_private_names_of_another(package):
    found = list(private_uses(package))
    assert not found, "\n".join(found)


def test_planted_bulk_is_found():
    (nodes,) = parsed({"a.py": "x = y + 1"}).values()
    copies = NODE_LIMIT // len(nodes)
    check_size(dict.fromkeys(range(copies - 1), nodes))
    with pytest.raises(AssertionError, match="syntax nodes"):
        check_size(dict.fromkeys(range(copies + 1), nodes))


def test_planted_assignment_expressions_are_found():
    files = parsed({"a.py": "(x := 1)\n" * (WALRUS_LIMIT - 1)})
    check_walruses(files)
    with pytest.raises(AssertionError, match="b.py:1"):
        check_walruses(files | parsed({"b.py": "if y := f(): pass"}))


OWNER = """
def _helper(): ...
def _replace(): ...
class Fit:
    def __init__(self, other):
        self._points = other._points
"""


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from calver.a import _helper", ["b.py:1 _helper"]),
        ("from calver import a\ndef _helper(): a._helper()", ["b.py:2 _helper"]),
        ("def show(fit): return fit._points", ["b.py:1 _points"]),
        ("def reset(match): match.fit()._points = None", ["b.py:1 _points"]),
        ("class Child(Fit):\n    def show(self): return self._points", []),
        ("def change(row): return row._replace(x=1)", []),
    ],
)
def test_a_planted_use_of_a_private_name_is_found(source, expected):
    assert list(private_uses(parsed({"a.py": OWNER, "b.py": source}))) == expected

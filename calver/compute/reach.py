"""Everything that a function or object can reach: its settings, its code, and what that uses."""

import dis
import functools
import os
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

_ATOMS = (str, bytes, int, float, complex, range, Path, type(None))
_STANDARD_LIBRARY = sysconfig.get_path("stdlib") + os.sep
# The rest of calver counts by name, so that an upgrade leaves the keys of users' runs alone.
_READ_IN_FULL = ("calver.models", "calver.methods", "calver.checks", "calver.paper")


def walk(root: Any, *, into_sets: bool = True) -> Iterator[tuple[Any, str]]:
    """Each value reached, with a line that describes it. No value is entered twice.

    The lines and the contents of the arrays are the same in every process.
    """
    seen: dict[int, tuple[int, Any]] = {}  # holding the values keeps their ids from being reused
    stack, places = [root], dict[int, list[str]]()
    while stack:
        value = stack.pop()
        if isinstance(value, _ATOMS):
            yield value, repr(value)
        elif id(value) in seen:
            yield None, f"again {seen[id(value)][0]}"
        else:
            if not _is_constant(value):
                seen[id(value)] = len(seen), value
            if is_plain_array(value):
                yield value, f"{value.dtype}{value.shape}"
                continue
            if type(value) in (set, frozenset):
                parts = _in_order(value, places) if into_sets else [len(value)]
            else:
                parts = _parts(value)
            yield value, f"{type(value).__name__} {len(parts)}"
            stack.extend(reversed(parts))


def is_plain_array(value: Any) -> bool:
    arrays = isinstance(value, np.ndarray | np.generic) and not np.ma.isMaskedArray(value)
    return arrays and not value.dtype.hasobject


def library_version(module_name: str | None) -> str | None:
    """The version of the library that holds a module; None for code that counts in full."""
    top = (module_name or "").partition(".")[0]
    if top == "calver":
        return None if (module_name or "").startswith(_READ_IN_FULL) else "calver"
    if top in sys.stdlib_module_names:
        return "python"
    return _installed_version(top) if is_installed(module_name) else None


def is_installed(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    path = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    installed = "site-packages" in path or "dist-packages" in path
    return module_name != "__main__" and (installed or path.startswith(_STANDARD_LIBRARY))


def used_globals(function: types.FunctionType) -> dict[str, Any]:
    """The globals that a function reads, as module.name, following `package.module.name` too."""
    home, free = function.__globals__, _closure(function)
    used = {}
    for name, *attributes in _chains(function.__code__):
        if name not in free and name in home:
            used[f"{home.get('__name__')}.{name}"] = home[name]
        value = free.get(name, home.get(name))
        for attribute in attributes:
            if not isinstance(value, types.ModuleType):
                break
            if library_version(owner := value.__name__) not in (None, "calver"):
                break
            value = getattr(value, attribute, None)
            used[f"{owner}.{attribute}"] = value
    return used


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple, deque):
        return list(value)
    if type(value) in (dict, types.MappingProxyType):
        return [part for item in list(value.items()) for part in item]
    match value:
        case types.MethodType():
            return [value.__func__, value.__self__]
        case staticmethod() | classmethod():
            return [value.__func__]
        case property():
            return [value.fget]
        case functools.cached_property():
            return [value.func]
        case types.CodeType():
            return [value.co_code, value.co_exceptiontable, value.co_consts, value.co_names]
        case types.ModuleType():
            version = library_version(value.__name__)
            return (
                ["calver"] if version == "calver" else [value.__name__, version or _source(value)]
            )
        case types.FunctionType():
            cells = list(_closure(value).values())
            if version := library_version(value.__globals__.get("__name__")):
                return [_library(value.__module__, version), value.__qualname__, cells]
            defaults = [value.__defaults__, value.__kwdefaults__]
            return [value.__code__, *defaults, cells, [*used_globals(value).values()], vars(value)]
        case type():
            if version := library_version(value.__module__):
                return [_library(value.__module__, version), value.__qualname__]
            members = {k: v for k, v in vars(value).items() if _is_behaviour(k, v)}
            return [value.__qualname__, list(value.__bases__), members]
    return _object_parts(value)


def _object_parts(value: Any) -> list[Any]:
    kind, attributes = type(value), dict(getattr(value, "__dict__", {}))
    for wrapped in ("py_func", "__wrapped__"):  # by numba or functools
        if wrapped in attributes and library_version(kind.__module__):
            return [attributes[wrapped]]
    # SciPy's distributions hold NumPy's global random state and caches, which use changes.
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        plain = str | int | float | tuple | np.ndarray
        skipped = ("_size", "__doc__")
        return [
            kind,
            {k: v for k, v in attributes.items() if isinstance(v, plain) and k not in skipped},
        ]
    if hasattr(kind, "icdf") and kind.__module__.startswith("scipy."):
        return [kind, repr(value)]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # an open file or a lock: only a replay can tell what it does
        recipe = ()
    if isinstance(recipe, str):  # a function written in C
        return [recipe, sys.modules.get(getattr(value, "__module__", None) or "")]
    _, arguments, state, items, pairs = [*recipe, *[None] * 5][:5]
    if library_version(kind.__module__) in (None, "calver"):
        slots = object.__getstate__(value)
        ignored = getattr(kind, "__not_in_cache_key__", ())
        state = {
            name: item
            for name, item in (attributes | (slots[1] if type(slots) is tuple else {})).items()
            # Cached properties follow from the rest.
            if not isinstance(getattr(kind, name, None), functools.cached_property)
            and name not in ignored
        }
        if hasattr(kind, "__cache_key__"):  # what the object depends on and does not hold
            state["__cache_key__"] = value.__cache_key__()
    return [kind, list(arguments or ()), state, list(items or ()), list(pairs or ())]


def _in_order(items: Any, places: dict[int, list[str]]) -> list[Any]:
    """A set's order changes from one process to the next, so sort by a glance at each item."""

    def place(item: Any) -> list[str]:
        if id(item) not in places:
            fields = getattr(item, "__dict__", item)  # without the class, which they all share
            places[id(item)] = [line for _, line in islice(walk(fields, into_sets=False), 64)]
        return places[id(item)]

    return sorted(items, key=place)


def _is_constant(value: Any) -> bool:
    """Python shares equal constants as it likes, so their identity must not count."""
    if type(value) is tuple:
        return len(value) < 256 and all(isinstance(item, _ATOMS) for item in value)
    return isinstance(value, np.generic)


def _is_behaviour(name: str, member: Any) -> bool:
    if name.startswith("__"):
        return isinstance(member, types.FunctionType) or name == "__call__"
    return name != "_abc_impl" and not isinstance(member, types.MemberDescriptorType)


def _closure(function: types.FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


@functools.lru_cache(maxsize=4096)
def _chains(code: types.CodeType) -> list[tuple[str, ...]]:
    """Each outer name that the code loads, with the attributes that it takes from it."""
    chains: list[list[str]] = []
    chain: list[str] = []
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") or (
            step.opname == "LOAD_DEREF" and step.argval in code.co_freevars
        ):
            chains.append(chain := [step.argval])
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            chain = []
    inner = (c for const in code.co_consts if type(const) is types.CodeType for c in _chains(const))
    return sorted({*map(tuple, chains), *(c for c in inner if c[0] not in code.co_cellvars)})


def _library(module_name: str | None, version: str) -> str:
    """calver's modules may move."""
    return version if version == "calver" else f"{module_name} {version}"


@functools.cache
def _installed_version(top: str) -> str:
    # Not by getattr, which several libraries answer with a DeprecationWarning.
    if isinstance(version := getattr(sys.modules.get(top), "__dict__", {}).get("__version__"), str):
        return version
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(top)
    owners = metadata.packages_distributions().get(top, ())
    return " ".join(map(metadata.version, owners)) or "installed"


def _source(module: types.ModuleType) -> bytes:
    path = Path(getattr(module, "__file__", None) or "")
    return path.read_bytes() if path.is_file() else b""

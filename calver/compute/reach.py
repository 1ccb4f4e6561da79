"""Everything that a function or object can reach: its settings, its code, and what that uses."""

import dis
import functools
import hashlib
import inspect
import os
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable, Iterator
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


def walk(root: object, *, into_sets: bool = True) -> Iterator[tuple[Any, str]]:
    """Each value reached, with a line that describes it. No value is entered twice.

    The lines and the contents of the arrays are the same in every process.
    """
    seen: dict[int, tuple[int, object]] = {}  # holding the values keeps their ids from being reused
    sort_keys: dict[int, list[str]] = {}
    stack: list[Any] = [root]
    while stack:
        value = stack.pop()
        if isinstance(value, _ATOMS):
            yield value, repr(value)
            continue
        if id(value) in seen:
            yield None, f"again {seen[id(value)][0]}"
            continue
        if not _is_constant(value):
            seen[id(value)] = len(seen), value
        if is_plain_array(value):
            yield value, f"{value.dtype}{value.shape}"
            continue

        if type(value) in (set, frozenset):
            parts = _in_order(value, sort_keys) if into_sets else [len(value)]
        else:
            parts = _parts(value)
        yield value, f"{type(value).__name__} {len(parts)}"
        stack.extend(reversed(parts))


def is_plain_array(value: object) -> bool:
    return (
        isinstance(value, np.ndarray | np.generic)
        and not np.ma.isMaskedArray(value)
        and not value.dtype.hasobject
    )


def library(module_name: str | None) -> str | None:
    """A library's module by its name and version; None for code that counts in full."""
    module_name = module_name or ""
    top = module_name.partition(".")[0]
    if top == "calver":  # its modules may move
        return None if module_name.startswith(_READ_IN_FULL) else "calver"
    if top in sys.stdlib_module_names:
        return module_name
    return f"{module_name} {_installed_version(top)}" if _is_installed(module_name) else None


def users_modules() -> dict[str, str]:
    """The file of each loaded module that is not a library, calver or the main program."""
    return {
        name: path
        for name, module in list(sys.modules.items())
        if type(module) is types.ModuleType
        and name.partition(".")[0] not in ("calver", "__main__", "__mp_main__")
        and (path := vars(module).get("__file__"))
        and not _is_installed(name)
        and os.path.isfile(path)
    }


def _is_installed(module_name: str) -> bool:
    module = sys.modules.get(module_name)
    path = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    installed = "site-packages" in path or "dist-packages" in path
    return module_name != "__main__" and (installed or path.startswith(_STANDARD_LIBRARY))


def used_globals(function: types.FunctionType) -> dict[str, object]:
    """The globals that a function reads, as module.name, following `package.module.name` too."""
    home = function.__globals__
    used = {}
    loaded: Any = None  # by the step before
    for operation, name in _steps(function.__code__):
        if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in home:
            loaded = used[f"{home.get('__name__')}.{name}"] = home[name]
        elif operation == "LOAD_DEREF":
            loaded = _closure(function).get(name)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and _is_followed(loaded):
            path = f"{loaded.__name__}.{name}"
            loaded = used[path] = getattr(loaded, name, None)
        elif operation != "EXTENDED_ARG":
            loaded = None
    return used


def _is_followed(value: object) -> bool:
    return isinstance(value, types.ModuleType) and library(value.__name__) in (None, "calver")


@functools.lru_cache(maxsize=4096)
def _steps(code: types.CodeType) -> list[tuple[str, str]]:
    """The operation and argument of each instruction, those of inner functions included."""
    steps = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    for inner in filter(inspect.iscode, code.co_consts):
        steps += _steps(inner)
    return steps


def file_hash(path: str | None) -> str:
    """Of a file's contents, or "" if there is no such file."""
    if not (path and os.path.isfile(path)):
        return ""
    status = os.stat(path)
    return _hashed(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@functools.lru_cache(maxsize=1024)
def _hashed(path: str, *_stamp: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _parts(value: Any) -> list[object]:
    """What a value holds or depends on, one level down."""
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
            return [library(value.__name__) or file_hash(vars(value).get("__file__"))]
        case types.FunctionType():
            cells = list(_closure(value).values())
            origin = library(value.__globals__.get("__name__"))
            if origin:
                return [origin, value.__qualname__, cells]
            used = list(used_globals(value).values())
            defaults = [value.__defaults__, value.__kwdefaults__]
            return [value.__code__, *defaults, cells, used, vars(value)]
        case type():
            if library(value.__module__):
                return [library(value.__module__), value.__qualname__]
            members = {k: v for k, v in vars(value).items() if _is_behaviour(k, v)}
            return [value.__qualname__, list(value.__bases__), members]
    return _object_parts(value)


def _object_parts(value: Any) -> list[object]:
    """What pickle would store of an instance, without what use alone changes."""
    kind = type(value)
    attributes = dict(getattr(value, "__dict__", {}))
    for wrapped in ("py_func", "__wrapped__"):  # by numba or functools
        if wrapped in attributes and library(kind.__module__):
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
    _, arguments, state, items, pairs, *_ = recipe + (None,) * 5  # its last entries are optional

    if library(kind.__module__) in (None, "calver"):
        default_state = object.__getstate__(value)
        if type(default_state) is tuple:  # the second entry holds the slots
            attributes |= default_state[1]
        ignored = getattr(kind, "__not_in_cache_key__", ())
        state = {
            name: item
            for name, item in attributes.items()
            # Cached properties follow from the rest.
            if not isinstance(getattr(kind, name, None), functools.cached_property)
            and name not in ignored
        }
    return [kind, list(arguments or ()), state, list(items or ()), list(pairs or ())]


def _in_order(items: Iterable[object], keys: dict[int, list[str]]) -> list[object]:
    """A set's order changes from one process to the next, so sort by each item's first lines."""
    for item in items:
        if id(item) not in keys:
            fields = getattr(item, "__dict__", item)  # without the class, which they all share
            keys[id(item)] = [line for _, line in islice(walk(fields, into_sets=False), 64)]
    return sorted(items, key=lambda item: keys[id(item)])


def _is_constant(value: object) -> bool:
    """Python shares equal constants as it likes, so their identity must not count."""
    if type(value) is tuple:
        return len(value) < 256 and all(isinstance(item, _ATOMS) for item in value)
    return isinstance(value, np.generic)


def _is_behaviour(name: str, member: object) -> bool:
    if name.startswith("__"):
        return isinstance(member, types.FunctionType) or name == "__call__"
    return name != "_abc_impl" and not isinstance(member, types.MemberDescriptorType)


def _closure(function: types.FunctionType) -> dict[str, object]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


@functools.cache
def _installed_version(top: str) -> str:
    # Not by getattr, which several libraries answer with a DeprecationWarning.
    version = getattr(sys.modules.get(top), "__dict__", {}).get("__version__")
    if isinstance(version, str):
        return version
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(top)
    owners = metadata.packages_distributions().get(top, ())
    return " ".join(map(metadata.version, owners)) or "installed"

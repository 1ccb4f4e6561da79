"""A hash of everything that decides what a function or model computes."""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from scipy import stats

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(value: Any) -> str:
    """Changes with the value's settings, its code, and the code and globals which that uses.

    Installed libraries count by name and version. Files that the code reads do not count.
    """
    digest = hashlib.sha256()
    for piece in _pieces(value, {}):
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()[:32]


def _pieces(value: Any, open_values: dict[int, int]) -> Iterator[bytes | memoryview]:
    if isinstance(value, str | bytes | int | float | complex | range | Path | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif id(value) in open_values:
        yield f"cycle {open_values[id(value)]}".encode()
    else:
        open_values[id(value)] = len(open_values)
        parts = _parts(value)
        yield f"{type(value).__name__} {len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, open_values)
        del open_values[id(value)]


def _parts(value: Any) -> list[Any]:
    match value:
        case dict():
            return [part for item in value.items() for part in item]
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(fingerprint(item) for item in value)
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case staticmethod() | classmethod():
            return [value.__func__]
        case property():
            return [value.fget]
        case functools.cached_property():
            return [value.func]
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case types.ModuleType():
            return [value.__name__, _library_version(value.__name__) or _source(value)]
        case types.FunctionType() | type() if version := _library_version(value.__module__):
            return [value.__module__, value.__qualname__, version, _closure(value)]
        case types.FunctionType():
            defaults = [value.__defaults__, value.__kwdefaults__]
            return [value.__code__, *defaults, _closure(value), _used_globals(value), vars(value)]
        case type():
            members = {k: v for k, v in vars(value).items() if _is_behaviour(k, v)}
            return [value.__qualname__, value.__bases__, members]
    if hasattr(value, "py_func"):  # compiled by numba
        return [value.py_func]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # frozen by scipy.stats
        quantiles = value.ppf(np.linspace(0.01, 0.99, 99))
        return [value.dist.name, value.args, value.kwds, quantiles]
    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        # Without its random state, which is NumPy's global one and differs in every process.
        kinds = str | int | float | tuple | np.ndarray
        return [type(value), {k: v for k, v in vars(value).items() if isinstance(v, kinds)}]
    if hasattr(value, "__dict__") and not _library_version(type(value).__module__):
        # Cached properties are left out: they follow from the rest.
        state = {
            name: item
            for name, item in vars(value).items()
            if not isinstance(getattr(type(value), name, None), functools.cached_property)
        }
        return [type(value), state]
    try:
        return [hashlib.sha256(cloudpickle.dumps(value)).hexdigest()]
    except Exception as error:
        raise TypeError(
            f"cannot cache work that depends on a {type(value).__name__}, because its state "
            "cannot be read; pass cache=None"
        ) from error


def _is_behaviour(name: str, member: Any) -> bool:
    if name.startswith("__"):
        return name in ("__call__", "__init__", "__post_init__")
    return name != "_abc_impl" and not isinstance(member, types.MemberDescriptorType)


def _closure(function: Any) -> list[Any]:
    cells = function.__closure__ if isinstance(function, types.FunctionType) else None
    return [cell.cell_contents for cell in cells or ()]


def _used_globals(function: types.FunctionType) -> dict[str, Any]:
    names = sorted(_names(function.__code__))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    # `helpers.rate` reaches into a module of the user's: follow the attribute too.
    for prefix, module in list(used.items()):
        if isinstance(module, types.ModuleType) and not _library_version(module.__name__):
            members = {name: vars(module)[name] for name in names if name in vars(module)}
            used |= {f"{prefix}.{k}": v for k, v in members.items() if type(v) is not type(module)}
    return used


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return set(code.co_names).union(*inner)


def _library_version(module_name: str | None) -> str | None:
    """The version of the installed library that holds a module; None for the user's own code."""
    top = (module_name or "").partition(".")[0]
    if top in sys.stdlib_module_names:
        return "python"
    module = sys.modules.get(top)
    if top != "__main__" and (getattr(module, "__file__", "") or "").startswith(_LIBRARY_FOLDERS):
        # calver's own code counts in full, so that its runs outlive a release that leaves it alone.
        return None if top == "calver" else str(getattr(module, "__version__", "installed"))
    return None


def _source(module: types.ModuleType) -> bytes:
    path = getattr(module, "__file__", None)
    return Path(path).read_bytes() if path else b""

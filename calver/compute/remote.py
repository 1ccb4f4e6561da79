"""A function on its way to other processes, which must run the very code that this one does.

A notebook's functions travel whole. Those of a module travel by name, and the worker imports its
own copy, which may be older or newer. So each worker reports what it has, and that is compared.
"""

import os
import sys
import types
import uuid
from collections.abc import Callable, Iterator
from functools import cached_property
from importlib.machinery import SourceFileLoader
from itertools import filterfalse
from typing import NamedTuple

import cloudpickle
import numpy as np

from calver.compute.fingerprint import fingerprint, is_current, loaded_code
from calver.compute.notices import warn
from calver.compute.reach import used_globals, users_modules, walk

_SETTINGS = (int, float, str, tuple, list, dict, np.ndarray, np.generic)

# Of every module that a worker has loaded. This process may never import some of them.
_stamps: set[str] = set()


class Reply(NamedTuple):
    """A task's result, with hashes of the worker's copies of the user's code and settings."""

    value: object
    code: dict[str, str]
    settings: dict[str, str]
    stamps: list[str]


class PickledFunction:
    """Unpickled at its first use, so that a failed import fails a task and not the worker."""

    def __init__(self, function: Callable) -> None:
        self.token = uuid.uuid4().hex
        self._pickled = cloudpickle.dumps(function)

    def __call__(self, task: object) -> Reply:
        function, settings = self._loaded
        value = function(task)
        return Reply(value, self._code, settings, loaded_code(self.token, len(sys.modules)))

    @cached_property
    def _loaded(self) -> tuple[Callable, dict[str, str]]:
        try:
            function = cloudpickle.loads(self._pickled)
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"a worker cannot import what the work needs ({error}); install that module "
                "where the workers run, or restart them if it has been edited"
            ) from error
        return function, _module_settings(function)

    @cached_property
    def _code(self) -> dict[str, str]:
        return _module_code()


class VersionCheck:
    """Compares the workers' copies of the user's modules with this process's."""

    def __init__(self, function: Callable) -> None:
        self._code = _module_code()
        self._settings = _module_settings(function)

    def accept(self, reply: Reply) -> object:
        _stamps.update(reply.stamps)
        name = _first_difference(self._code, reply.code)
        if name:
            raise ValueError(
                f"the workers have another version of {name.split()[0]} than this process; save "
                "the module, reload it here, and restart any workers that you started yourself"
            )
        name = _first_difference(self._settings, reply.settings)
        if name:
            del self._settings[name]
            warn(
                f"{name} has another value on the workers, which import its module afresh; pass "
                "the value to the simulator, as with functools.partial, or use no workers"
            )
        return reply.value


def environment_key() -> str:
    """Changes whenever a process started earlier could see other code or files than this one."""
    # A file counts by its contents, and a reload makes a new spec.
    loads = [(path, id(sys.modules[name].__spec__)) for name, path in users_modules().items()]
    outdated = sorted(filterfalse(is_current, _stamps))
    return fingerprint([loads, outdated, os.getcwd(), list(map(str, sys.path)), dict(os.environ)])


def _first_difference(ours: dict[str, str], theirs: dict[str, str]) -> str | None:
    return next((name for name in theirs if ours.get(name, theirs[name]) != theirs[name]), None)


def _module_code() -> dict[str, str]:
    """Named with Python's version, since another one may compile the same source differently."""
    return {
        f"{path} {sys.version_info[:3]}": fingerprint([function.__code__, _defaults(function)])
        for name in users_modules()
        # An import hook, such as pytest's, may rewrite the modules that it loads.
        if type(sys.modules[name].__loader__) is SourceFileLoader
        for path, function in _functions(name, sys.modules[name])
    }


def _defaults(function: types.FunctionType) -> list[float]:
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return [value for value in values if isinstance(value, int | float)]


def _functions(prefix: str, holder: object) -> Iterator[tuple[str, types.FunctionType]]:
    for name, member in list(vars(holder).items()):
        if isinstance(member, type):
            if member.__module__ == prefix:
                yield from _functions(f"{prefix}.{name}", member)
        elif callable(member) or isinstance(member, property | classmethod):
            inside = (getattr(member, key, None) for key in ("__wrapped__", "fget"))
            for function in (*inside, member):
                if type(function) is types.FunctionType:
                    yield f"{prefix}.{name}", function
                    break


def _module_settings(root: object) -> dict[str, str]:
    """The plain values that the code reads from modules. Empty ones are caches, yet to fill."""
    modules = users_modules()
    if not modules:
        return {}
    used = {}
    for value, _ in walk(root):
        if type(value) is types.FunctionType:
            used.update(used_globals(value))
    return {
        name: fingerprint(setting)
        for name, setting in used.items()
        if name.rpartition(".")[0] in modules
        and isinstance(setting, _SETTINGS)
        and not (isinstance(setting, list | dict) and not setting)
    }

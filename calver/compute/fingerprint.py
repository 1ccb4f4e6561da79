"""Hashes that tell whether code has changed: of a value, and of the user's loaded modules."""

import hashlib
import os
import sys
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil

from calver.compute.reach import file_hash, is_plain_array, users_modules, walk

_SCRIPTS = (".r", ".py", ".jl", ".sh", ".pl", ".js", ".m", ".jar", ".nlogo", ".nlogox")
_PROCESS_STARTED = psutil.Process().create_time()


def fingerprint(value: object) -> str:
    """Changes with the value's settings, its code, and the code and globals which that uses.

    Installed libraries count by name and version, and a script or program that is named counts by
    its contents. Other files do not count, since they may be logs that the runs write.
    """
    digest = hashlib.sha256()
    for part, line in walk(value):
        pieces: list[bytes | memoryview] = [line.encode(errors="replace")]
        if is_plain_array(part):
            pieces.append(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        elif isinstance(part, str | Path) and _may_be_code(str(part)):
            pieces.append(file_hash(str(part)).encode())
        for piece in pieces:
            digest.update(len(piece).to_bytes(8, "little"))
            digest.update(piece)
    return digest.hexdigest()[:32]


def _may_be_code(path: str) -> bool:
    is_file = os.path.isabs(path) and os.path.isfile(path)
    return path.lower().endswith(_SCRIPTS) or (is_file and os.access(path, os.X_OK))


@lru_cache(maxsize=8)
def loaded_code(*_occasion: object) -> list[str]:
    """A stamp for each loaded module of the user's, taken once for each `_occasion`.

    A file that was edited since this process began may not be what the process runs. So its stamp
    also holds a hash of the module as it is in memory.
    """
    stamps = []
    for name, path in users_modules().items():
        edited = max(os.path.getmtime(path), os.path.getctime(path)) > _PROCESS_STARTED
        stamps.append(f"{name}+{file_hash(path)}+{_in_memory(name) if edited else ''}")
    return stamps


def is_current(stamp: str) -> bool:
    """Whether the module of that name is still the same, be it loaded or not."""
    name, on_disk, in_memory = stamp.rsplit("+", 2)
    if on_disk != file_hash(_file_of(name)):
        return False
    return not in_memory or in_memory == _in_memory(name)


def _file_of(name: str) -> str | None:
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None)
    try:
        return getattr(find_spec(name), "origin", None)
    except ImportError:  # of the package that held it
        return None


def _in_memory(name: str) -> str:
    members = getattr(sys.modules.get(name), "__dict__", {}).copy()
    return fingerprint({key: members[key] for key in members if not key.startswith("__")})

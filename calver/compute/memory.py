"""Refusing a request that would not fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# For cgroup versions 2 and 1: the mount, the limit, the use, and the part of it that can be freed.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    "memory": (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
}


def available_memory(root: Path = Path("/")) -> int:
    """Free bytes, within what is left of any limit that a container or a SLURM job sets."""
    limits = [psutil.virtual_memory().available, *_left_in_cgroups(root)]
    return max(min(limits), 0)


def _left_in_cgroups(root: Path) -> Iterator[int]:
    """For this process's group and each above it, since any of them may hold the limit."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        for kind in _CGROUPS.keys() & set(controllers.split(",")):
            mount, limit, used, freeable = _CGROUPS[kind]
            group = Path(name.lstrip("/"))
            for ancestor in (group, *group.parents):
                folder = root / mount / ancestor
                with suppress(OSError, ValueError):  # no such file, or a limit of "max"
                    left = int((folder / limit).read_text()) - int((folder / used).read_text())
                    yield left + _statistic(folder / "memory.stat", freeable)


def _statistic(path: Path, name: str) -> int:
    words = path.read_text().split() if path.is_file() else []
    return int(words[words.index(name) + 1]) if name in words else 0


def fits_in_memory(what: str, n_bytes: float, advice: str = "ask for less") -> None:
    """Refuse a request before any of its memory is taken."""
    if n_bytes <= 50e6:  # not worth the time that looking takes
        return
    free = available_memory()
    if n_bytes > free:
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free; {advice}"
        )

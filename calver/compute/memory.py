"""Refusing a request that would not fit in memory."""

from pathlib import Path

import psutil


def available_memory() -> int:
    """Free bytes, within a container's limit where there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def fits_in_memory(what: str, n_bytes: float, advice: str = "ask for less") -> None:
    """Refuse a request before any of its memory is taken."""
    if n_bytes > 50e6 and n_bytes > (free := available_memory()):
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB of memory, "
            f"and {free / 1e9:,.1f} GB is free; {advice}"
        )

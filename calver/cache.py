"""Long work in chunks, each stored under a hash of its inputs, so that any run can resume."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from calver import storage
from calver.fingerprint import fingerprint
from calver.parallel import Pool, progress
from calver.storage import Arrays, PathLike

_DAY = 86_400


def default_folder() -> Path:
    """CALVER_CACHE if set; data/cache in a checkout; otherwise the user's cache folder."""
    if chosen := os.environ.get("CALVER_CACHE"):
        return Path(chosen)
    checkout = Path(__file__).parent.parent
    if (checkout / "notebooks").is_dir() and (checkout / "pyproject.toml").is_file():
        return checkout / "data" / "cache"
    return platformdirs.user_cache_path("calver")


def load(path: Path) -> Arrays | None:
    """A stored chunk, or None if it is absent or damaged."""
    try:
        return storage.read(path, "chunk")[1]
    except (OSError, storage.DamagedFileError):
        return None


def store(path: Path, arrays: Arrays) -> None:
    """Store a chunk. A full or read-only disk costs the copy, not the result."""
    try:
        storage.write(path, "chunk", {}, arrays)
    except OSError as error:
        warnings.warn(f"the cache cannot be written ({error.strerror}); going on", stacklevel=1)


def map_chunks(
    function: Callable[[Any], Arrays],
    tasks: Sequence[Any],
    *,
    cache: PathLike | None = None,
    label: str | None = None,
    workers: int | None = None,
    executor: Any = None,
    threads: bool = False,
) -> Iterator[Arrays]:
    """`function(task)` for each task in order, from the cache where it is there.

    Only this process touches the cache, so workers need no shared disk.
    """
    paths = _chunk_paths(cache, function, tasks)
    stored = [path is not None and path.is_file() for path in paths]
    with (
        Pool(function, workers=workers, executor=executor, threads=threads) as pool,
        progress(label, len(tasks), "chunk") as bar,
    ):
        fresh = pool.map(task for task, done in zip(tasks, stored, strict=True) if not done)
        for task, path, done in zip(tasks, paths, stored, strict=True):
            arrays = load(path) if done and path else None
            if arrays is None:
                arrays = function(task) if done else next(fresh)
                if path:
                    store(path, arrays)
            bar.update()
            yield arrays


def _chunk_paths(cache: PathLike | None, function: Any, tasks: Sequence[Any]) -> list[Path | None]:
    if cache is None:
        return [None] * len(tasks)
    if not isinstance(cache, str | os.PathLike):
        raise TypeError(f"cache must be a folder or None, not {cache!r}")
    folder = Path(cache) / fingerprint(function)
    for abandoned in folder.glob(".*.partial"):
        with suppress(OSError):
            if abandoned.stat().st_mtime < time.time() - _DAY:
                abandoned.unlink()
    return [folder / f"{fingerprint(task)}.npz" for task in tasks]

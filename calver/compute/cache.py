"""Long work in chunks, each stored under a hash of its inputs, so that any run can resume."""

import os
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from calver.compute import storage
from calver.compute.fingerprint import fingerprint
from calver.compute.parallel import Pool, progress
from calver.compute.storage import Arrays, PathLike

_DAY = 86_400


def default_folder() -> Path:
    """CALVER_CACHE if set; data/cache in a checkout; otherwise the user's cache folder."""
    if chosen := os.environ.get("CALVER_CACHE"):
        return Path(chosen)
    checkout = Path(__file__).parents[2]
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


class CachedPool(Pool):
    """A pool whose results are kept in the folder `cache`, if one is given.

    Only this process touches the cache, so workers need no shared disk.
    """

    def __init__(
        self, function: Callable[[Any], Arrays], *, cache: PathLike | None = None, **where: Any
    ) -> None:
        super().__init__(function, **where)
        if not isinstance(cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a folder or None, not {cache!r}")
        self._folder = None if cache is None else Path(cache) / fingerprint(function)
        for abandoned in self._folder.glob(".*.partial") if self._folder else ():
            with suppress(OSError):
                if abandoned.stat().st_mtime < time.time() - _DAY:
                    abandoned.unlink()

    def chunks(self, tasks: Sequence[Any], here: bool = False) -> Iterator[Arrays]:
        """`function(task)` for each task in order. With `here`, no worker is used."""
        paths = [self._folder and self._folder / f"{fingerprint(task)}.npz" for task in tasks]
        stored = [path is not None and path.is_file() for path in paths]
        missing = (task for task, done in zip(tasks, stored, strict=True) if not done)
        fresh = map(self._function, missing) if here else self.map(missing)
        for task, path, done in zip(tasks, paths, stored, strict=True):
            arrays = load(path) if done and path else None
            if arrays is None:
                arrays = self._function(task) if done else next(fresh)
                if path:
                    store(path, arrays)
            yield arrays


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
    """`function(task)` for each task in order, from the cache where it is there."""
    pool = CachedPool(function, cache=cache, workers=workers, executor=executor, threads=threads)
    with pool, progress(label, len(tasks), "chunk") as bar:
        for arrays in pool.chunks(tasks):
            bar.update()
            yield arrays

"""Long work in chunks, each stored under a hash of its inputs, so that any run can resume.

No hash sees everything that code depends on. So before stored chunks are used, a little of the
work is done again and compared.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from calver.compute import storage
from calver.compute.fingerprint import fingerprint
from calver.compute.notices import collected, warn
from calver.compute.parallel import Pool, progress
from calver.compute.storage import Arrays, PathLike

_DAY = 86_400
_CHUNKS_SEARCHED = 16  # for the stored results that are most worth replaying


class Work:
    """A function of one task, with what the cache needs to know about it."""

    replays = 1  # how many witnesses are made again before stored chunks are used
    adopts = False  # whether it can take over chunks that were stored under a key of release 0.1

    def __call__(self, task: Any) -> Arrays:
        raise NotImplementedError

    def key(self) -> Any:
        """What the results depend on, besides the task."""
        return self

    def witness(self, task: Any, chunk: Arrays) -> tuple[Any, Arrays]:
        """A task, as small as may be, and the part of `chunk` that it must reproduce."""
        return task, chunk

    def is_final(self, task: Any, chunk: Arrays) -> bool:
        """False if the chunk holds a failure that has since passed."""
        return True


def versions(*functions: Any) -> list[Any] | None:
    """The `cache_version` of each, if the user has given one to all."""
    found = [getattr(function, "cache_version", None) for function in functions]
    return None if any(version is None for version in found) else found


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
        warn(f"the cache cannot be written ({error.strerror}); going on")


class CachedPool(Pool):
    """A pool whose results are kept in the folder `cache`, if one is given.

    Only this process touches the cache, so workers need no shared disk.
    """

    def __init__(self, work: Work, *, cache: PathLike | None = None, **where: Any) -> None:
        super().__init__(work, **where)
        if not isinstance(cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a folder or None, not {cache!r}")
        self._work, self._root = work, None if cache is None else Path(cache)
        # Taken now, because running may change a counter or a buffer of the user's.
        self._key = self._root and fingerprint(work.key())
        self._folder: Path | None = None
        self._replayed: dict[str, Arrays] = {}

    def start_anew(self) -> None:
        """The next tasks are a request of their own, with its own folder and replays."""
        self._folder = None

    def chunks(self, tasks: Sequence[Any], here: bool = False) -> Iterator[Arrays]:
        """`work(task)` for each task in order. With `here`, no worker is used."""

        def compute(todo: Any) -> Iterator[Arrays]:
            return map(self._work, todo) if here else self.map(todo)

        if self._root is None or not len(tasks):
            yield from compute(tasks)
            return
        # Paired in a list, not a dict: two tasks may be equal.
        named = [(f"{fingerprint(task)}.npz", task) for task in tasks]
        folder = self._folder = self._folder or self._find_folder(self._root, dict(named), here)
        stored = [(folder / name).is_file() for name, _ in named]
        fresh = compute(task for task, done in zip(tasks, stored, strict=True) if not done)
        for (name, task), done in zip(named, stored, strict=True):
            arrays = load(folder / name) if done else None
            if arrays is None or not self._work.is_final(task, arrays):
                arrays = next(compute([task]) if done else fresh)
                store(folder / name, arrays)
            yield arrays

    def _find_folder(self, root: Path, tasks: dict[str, Any], here: bool) -> Path:
        """The first of this request's folders whose chunks still hold, or else a new one."""
        stem = fingerprint([self._key, next(iter(tasks))])
        for number in count():
            folder = root / f"{stem}-{number}"
            if not folder.is_dir():
                if self._work.adopts and not number:
                    self._adopt(folder, tasks, here)
                break
            if not (changed := self._changed(folder, tasks, self._work.replays, here)):
                break
            task, expected = changed
            once, twice = self._again(task, here), self._compute_one(task, here)
            if not _same({name: np.asarray(once.get(name)) for name in expected}, twice):
                warn(
                    "the same seed gave two different results, so the cache cannot tell whether "
                    f"those in {folder} are up to date, and uses them. Take all random numbers "
                    "from the rng or seed that is passed in, or set `.cache_version` on your "
                    "function and change it with each edit"
                )
                break
        for abandoned in folder.glob(".*.partial"):
            with suppress(OSError):
                if abandoned.stat().st_mtime < time.time() - _DAY:
                    abandoned.unlink()
        return folder

    def _changed(
        self, folder: Path, tasks: dict[str, Any], replays: int, here: bool
    ) -> tuple[Any, Arrays] | None:
        """The first witness that no longer gives what is stored, if there is one."""
        names = [name for name in tasks if replays and (folder / name).is_file()]
        spread = np.linspace(0, len(names) - 1, min(len(names), _CHUNKS_SEARCHED)).astype(int)
        chunks = ((tasks[names[i]], load(folder / names[i])) for i in spread)
        witnesses = [self._work.witness(task, chunk) for task, chunk in chunks if chunk]
        # A run in which nothing happened looks the same under most edits.
        witnesses.sort(key=lambda pair: -sum(map(variety, pair[1].values())))
        for task, expected in witnesses[:replays]:
            if not _same(expected, self._again(task, here)):
                return task, expected
        return None

    def _adopt(self, folder: Path, tasks: dict[str, Any], here: bool) -> None:
        """Release 0.1's keys covered calver's own code, so its runs are known only by replaying."""
        earlier = [path for path in folder.parent.glob("[0-9a-f]" * 32) if path.is_dir()]
        for old in sorted(earlier, key=lambda path: -path.stat().st_mtime):
            names = [name for name in tasks if load(old / name)]
            if len(names) > 1 and not self._changed(old, tasks, _CHUNKS_SEARCHED, here):
                with suppress(OSError):
                    folder.mkdir()
                    for name in names:
                        (old / name).rename(folder / name)
                    warn(
                        "runs that an earlier calver stored are used again, because a sample of "
                        "them came out the same. If you have edited the simulator since, delete "
                        f"{folder}"
                    )
                return

    def _again(self, task: Any, here: bool) -> Arrays:
        if (name := fingerprint(task)) not in self._replayed:
            self._replayed[name] = self._compute_one(task, here)
        return self._replayed[name]

    def _compute_one(self, task: Any, here: bool) -> Arrays:
        if here or self._executor is None:
            with collected():
                return self._work(task)
        return next(self.map([task]))  # other machines may round differently


def variety(values: np.ndarray) -> int:
    """How many different numbers there are, besides NaN."""
    return len(np.unique(values[values == values]))


def map_chunks(
    function: Callable[[Any], Arrays],
    tasks: Sequence[Any],
    *,
    cache: PathLike | None = None,
    label: str | None = None,
    workers: int | None = None,
    executor: Any = None,
    threads: bool = False,
    replay: bool = True,
) -> Iterator[Arrays]:
    """`function(task)` for each task in order, from the cache where it is there.

    `replay=False` is for a function that reads nothing but its arguments.
    """
    work = function if isinstance(function, Work) else _Plain(function, replay)
    pool = CachedPool(work, cache=cache, workers=workers, executor=executor, threads=threads)
    with pool, progress(label, len(tasks), "chunk") as bar:
        for arrays in pool.chunks(tasks):
            bar.update()
            yield arrays


class _Plain(Work):
    def __init__(self, function: Callable[[Any], Arrays], replay: bool) -> None:
        self.function, self.replays = function, int(replay and not versions(function))

    def __call__(self, task: Any) -> Arrays:
        return self.function(task)

    def key(self) -> Any:
        return [self.function, versions(self.function)]


def _same(expected: Arrays, found: Arrays) -> bool:
    """Equal up to rounding, which may differ with the size of a batch."""
    for name, values in expected.items():
        other = np.asarray(found.get(name))
        if values.dtype.kind in "biuf" and other.dtype.kind in "biuf":
            if not (np.isfinite(values).any() or np.isfinite(other).any()):
                continue  # a failed run has no shape of its own
            if values.shape != other.shape or not np.allclose(values, other, 1e-9, 0, True):
                return False
        elif not np.array_equal(values, other):
            return False
    return True

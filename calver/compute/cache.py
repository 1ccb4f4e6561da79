"""Long work in chunks, each stored under a hash of its inputs, so that any run can resume.

No hash sees everything that code depends on. So before stored chunks are used, a little of the
work is done again and compared.
"""

import os
import re
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import platformdirs
from tqdm import tqdm

from calver.compute import storage
from calver.compute.fingerprint import fingerprint
from calver.compute.notices import collected, warn
from calver.compute.pacing import Pace, timed
from calver.compute.parallel import ExecutorLike, Pool, advance, progress
from calver.compute.storage import Arrays, PathLike

_DAY = 86_400
_CHUNKS_SEARCHED = 16  # for the stored results that are most worth replaying
_ROWS_NAME = re.compile(r"(\d+)-(\d+)-\w+\.npz")

Named = dict[str, Any]  # tasks, by the names of their files


class Resources(TypedDict, total=False):
    """Where long work runs and is stored, as in `simulate_at`."""

    workers: int | None
    executor: ExecutorLike | None
    cache: PathLike | None


class Work:
    """A function of one task, with what the cache needs to know about it."""

    replays = 1  # how many witnesses are made again before stored chunks are used
    adopts = False  # whether it can take over chunks that were stored under a key of release 0.1

    def __call__(self, task: Any) -> Arrays:
        raise NotImplementedError

    def key(self) -> Any:
        """What the results depend on, besides the task."""
        return self

    def spot_check(self, task: Any, chunk: Arrays) -> tuple[Any, Arrays]:
        """A task, as small as may be, and the part of `chunk` that it must reproduce."""
        return task, chunk

    def is_final(self, task: Any, chunk: Arrays) -> bool:
        """False if the chunk holds a failure that has since passed."""
        return True

    def has_failures(self, chunk: Arrays) -> bool:
        return False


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
        super().__init__(partial(timed, work), **where)
        if not isinstance(cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a folder or None, not {cache!r}")
        self._work, self._root = work, None if cache is None else Path(cache)
        # Taken now, because running may change a counter or a buffer of the user's.
        self._key = self._root and fingerprint(work.key())
        self._folder: Path | None = None
        self._replayed: dict[str, Arrays] = {}
        self._pace = Pace()

    def start_anew(self) -> None:
        """The next tasks are a request of their own, with its own folder and replays."""
        self._folder = None

    def chunks(
        self, tasks: Sequence[Any], here: bool = False, bar: tqdm | None = None, anchor: Any = None
    ) -> Iterator[Arrays]:
        """`work(task)` for each task in order. With `here`, no worker is used."""
        paths: list[Path | None] = [None] * len(tasks)
        if self._root and len(tasks):
            names = [_name(task) for task in tasks]
            named = dict(zip(names, tasks, strict=True))
            anchor = names[0] if anchor is None else anchor
            folder = self._find_folder(self._root, anchor, lambda _: named, here)
            paths = [folder / name for name in names]
        stored = [path is not None and path.is_file() for path in paths]
        todo = [i for i, done in enumerate(stored) if not done]

        def keep(number: int, result: tuple[Arrays, float]) -> Arrays:
            if path := paths[todo[number]]:
                store(path, result[0])
            return result[0]

        fresh = self.map_keeping((tasks[i] for i in todo), keep, here)
        for task, path, done in zip(tasks, paths, stored, strict=True):
            arrays = self._restored(path, task, here) if path and done else next(fresh)
            advance(bar, 1, free=done)
            yield arrays

    def rows(
        self,
        task_of: Callable[[range], Any],
        wanted: range,
        most: int,
        bar: tqdm,
        here: bool = False,
    ) -> Iterator[tuple[range, Arrays]]:
        """Like `chunks`, for work in which no row depends on another; `task_of` makes the tasks.

        A task has at most `most` rows, and fewer if they are slow. Stored rows are found however
        an earlier request was cut.
        """
        folder, stored = None, dict[int, range]()
        if self._root and wanted:

            def named(pieces: Iterable[range]) -> Named:
                return {_name(task := task_of(rows), rows): task for rows in pieces}

            folder = self._find_folder(
                self._root,
                ["rows", _name(task_of(wanted[:1]))],
                lambda folder: named(_stored_rows(folder, task_of, wanted).values()),
                here,
                lambda: named(wanted[i : i + most] for i in range(0, len(wanted), most)),
            )
            stored = _stored_rows(folder, task_of, wanted)
        starts = [wanted.start, *(rows.stop for rows in stored.values())]
        gaps, pieces = map(range, starts, [*stored, wanted.stop]), list[range]()

        def tasks() -> Iterator[Any]:
            for rows in self._pace.cut(gaps, most):
                pieces.append(rows)
                yield task_of(rows)

        def keep(number: int, result: tuple[Arrays, float]) -> tuple[range, Arrays]:
            rows, (arrays, seconds) = pieces[number], result
            self._pace.note(len(rows), seconds)
            # A stored failure is tried again here, alone. A slow one is better left to the workers.
            if folder and not (len(rows) == 1 and self._work.has_failures(arrays)):
                store(folder / _name(task_of(rows), rows), arrays)
            return rows, arrays

        fresh, at = self.map_keeping(tasks(), keep, here), wanted.start
        while at < wanted.stop:
            if folder and (rows := stored.get(at)):
                task = task_of(rows)
                arrays = self._restored(folder / _name(task, rows), task, here)
            else:
                rows, arrays = next(fresh)
            advance(bar, len(rows), free=at in stored)
            yield rows, arrays
            at = rows.stop

    def _restored(self, path: Path, task: Any, here: bool) -> Arrays:
        if (arrays := load(path)) is None or not self._work.is_final(task, arrays):
            store(path, arrays := next(self.map_keeping([task], lambda _, made: made[0], here)))
        return arrays

    def _find_folder(
        self,
        root: Path,
        anchor: Any,
        tasks_in: Callable[[Path], Named],
        here: bool,
        as_released: Callable[[], Named] | None = None,
    ) -> Path:
        """The first of this request's folders whose chunks still hold, or else a new one."""
        if self._folder:
            return self._folder
        stem = fingerprint([self._key, anchor])
        for number in count():
            folder = self._folder = root / f"{stem}-{number}"
            if not folder.is_dir():
                if as_released and self._work.adopts and not number:
                    self._adopt(folder, as_released, here)
                break
            if not (changed := self._changed(folder, tasks_in(folder), self._work.replays, here)):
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
        self, folder: Path, tasks: Named, replays: int, here: bool
    ) -> tuple[Any, Arrays] | None:
        """The first witness that no longer gives what is stored, if there is one."""
        names = [name for name in tasks if replays and (folder / name).is_file()]
        spread = np.linspace(0, len(names) - 1, min(len(names), _CHUNKS_SEARCHED)).astype(int)
        chunks = ((tasks[names[i]], load(folder / names[i])) for i in spread)
        witnesses = [self._work.spot_check(task, chunk) for task, chunk in chunks if chunk]
        # A run in which nothing happened looks the same under most edits.
        witnesses.sort(key=lambda pair: -sum(map(variety, pair[1].values())))
        for task, expected in witnesses[:replays]:
            if not _same(expected, self._again(task, here)):
                return task, expected
        return None

    def _adopt(self, folder: Path, as_released: Callable[[], Named], here: bool) -> None:
        """Release 0.1's keys covered calver's own code, so its runs are known only by replaying."""
        earlier = [path for path in folder.parent.glob("[0-9a-f]" * 32) if path.is_dir()]
        named = as_released() if earlier else {}
        renamed = {name.rpartition("-")[2]: name for name in named}
        tasks = {old_name: named[name] for old_name, name in renamed.items()}
        for old in sorted(earlier, key=lambda path: -path.stat().st_mtime):
            names = [name for name in tasks if load(old / name)]
            if len(names) > 1 and not self._changed(old, tasks, _CHUNKS_SEARCHED, here):
                with suppress(OSError):
                    folder.mkdir()
                    for name in names:
                        (old / name).rename(folder / renamed[name])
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
        return next(self.map([task]))[0]  # other machines may round differently


def _name(task: Any, rows: range | None = None) -> str:
    return (f"{rows.start}-{rows.stop}-" if rows else "") + f"{fingerprint(task)}.npz"


def _stored_rows(folder: Path, task_of: Callable[[range], Any], wanted: range) -> dict[int, range]:
    """By their first row and in order, with no overlaps."""
    names = set(os.listdir(folder)) if folder.is_dir() else set()
    spans = {(int(m[1]), -int(m[2])) for m in map(_ROWS_NAME.fullmatch, names) if m}
    found, at = {}, wanted.start
    for rows in (range(start, -stop) for start, stop in sorted(spans)):
        inside = rows and at <= rows.start and rows.stop <= wanted.stop
        if inside and _name(task_of(rows), rows) in names:
            found[rows.start], at = rows, rows.stop
    return found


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
    unit: str = "chunk",
    anchor: Any = None,
) -> Generator[Arrays, None, None]:
    """`function(task)` for each task in order, from the cache where it is there.

    `replay=False` is for a function that reads nothing but its arguments. Requests share their
    chunks if they have the same first task, or the same `anchor`.
    """
    work = function if isinstance(function, Work) else _Plain(function, replay)
    pool = CachedPool(work, cache=cache, workers=workers, executor=executor, threads=threads)
    with pool, progress(label, len(tasks), unit) as bar:
        yield from pool.chunks(tasks, bar=bar, anchor=anchor)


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

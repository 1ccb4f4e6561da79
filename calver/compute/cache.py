"""Long work in chunks, each stored under a hash of its inputs, so that any run can resume.

Three things keep stored chunks from going out of date:

1. Their folder is named by a key, the hash of the work's settings and code.
2. The folder holds a stamp of each of the user's modules that was loaded where they were made.
3. No hash sees data files and the like, so a little of the work is done again and compared.
"""

from __future__ import annotations

import os
import re
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Generic, TypedDict, TypeVar

import numpy as np
import platformdirs
from tqdm import tqdm

from calver.compute import storage
from calver.compute.fingerprint import fingerprint, is_current, loaded_code
from calver.compute.notices import collected, warn
from calver.compute.pacing import TaskSizer, timed
from calver.compute.parallel import ExecutorLike, Pool, advance, progress
from calver.compute.storage import Arrays, PathLike

Task = TypeVar("Task")
Outcome = tuple[Arrays, float, list[str]]  # a chunk, the seconds it took, and its `loaded_code`

_DAY = 86_400
_CHUNKS_SEARCHED = 16  # for the stored results that are most worth replaying
_ROWS_NAME = re.compile(r"(\d+)-(\d+)-\w+\.npz")


class Resources(TypedDict, total=False):
    """The keywords that say where long work runs, and where it is kept."""

    workers: int | None
    executor: ExecutorLike | None
    cache: PathLike | None


class Work(Generic[Task]):
    """A function of one task, with what the cache needs to know about it."""

    replays = 1  # how many spot checks are made before stored chunks are used

    def __call__(self, task: Task) -> Arrays:
        raise NotImplementedError

    def key(self) -> object:
        """What the results depend on, besides the task."""
        return self

    def spot_check(self, task: Task, chunk: Arrays) -> tuple[Task, Arrays]:
        """A task, as small as may be, and the part of `chunk` that it must reproduce."""
        return task, chunk

    def is_final(self, task: Task, chunk: Arrays) -> bool:
        """False if the chunk holds a failure that has since passed."""
        return True

    def has_failures(self, chunk: Arrays) -> bool:
        return False


def versions(*functions: object) -> list[object] | None:
    """The `cache_version` of each, if the user has given one to all."""
    found = [getattr(function, "cache_version", None) for function in functions]
    return None if any(version is None for version in found) else found


def default_folder() -> Path:
    """CALVER_CACHE if set; data/cache in a checkout; otherwise the user's cache folder."""
    chosen = os.environ.get("CALVER_CACHE")
    if chosen:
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


def store(path: Path, arrays: Arrays, stamps: Iterable[str] = ()) -> None:
    """Store a chunk after the stamps of its code. A full disk costs the copy, not the result."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        for stamp in stamps:
            path.with_name(f"{stamp}.code").touch()
        storage.write(path, "chunk", {}, arrays)
    except OSError as error:
        warn(f"the cache cannot be written ({error.strerror}); going on")


def _perform(work: Work[Task], occasion: str | None, task: Task) -> Outcome:
    """Runs on a worker. The work may import modules, so they are stamped after it."""
    arrays, seconds = timed(work, task)
    return arrays, seconds, loaded_code(occasion, len(sys.modules)) if occasion else []


@dataclass
class _Request(Generic[Task]):
    """The rows `wanted`, in chunks of up to `most`. With `here`, no worker is used."""

    task_of: Callable[[range], Task]
    wanted: range
    most: int
    here: bool
    names: Sequence[str] = ()  # of each row's file, if each row is a task of the caller's making

    def name(self, rows: range) -> str:
        if self.names:
            return self.names[rows.start]
        return f"{rows.start}-{rows.stop}-{_file_name(self.task_of(rows))}"

    def stored_pieces(self, folder: Path) -> list[range]:
        """In order, with no overlaps. Of two that start together, the longer is taken."""
        files = set(os.listdir(folder)) if folder.is_dir() else set()
        if self.names:
            return [range(i, i + 1) for i in self.wanted if self.names[i] in files]

        spans = {range(int(m[1]), int(m[2])) for m in map(_ROWS_NAME.fullmatch, files) if m}
        found = []
        at = self.wanted.start
        for rows in sorted(spans, key=lambda rows: (rows.start, -rows.stop)):
            if at <= rows.start < rows.stop <= self.wanted.stop and self.name(rows) in files:
                found.append(rows)
                at = rows.stop
        return found


class CachedPool(Pool[Task, Outcome]):
    """A pool whose results are kept in the folder `cache`, if one is given.

    Only this process touches the cache, so workers need no shared disk.
    """

    def __init__(
        self,
        work: Work[Task],
        *,
        cache: PathLike | None = None,
        workers: int | None = None,
        executor: ExecutorLike | None = None,
        threads: bool = False,
    ) -> None:
        perform = partial(_perform, work, None if cache is None else uuid.uuid4().hex)
        super().__init__(perform, workers=workers, executor=executor, threads=threads)
        if not isinstance(cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a folder or None, not {cache!r}")
        self._work = work
        self._root = None if cache is None else Path(cache)
        # Taken now, because running may change a counter or a buffer of the user's.
        self._key = self._root and fingerprint(work.key())
        self.start_anew()

    def start_anew(self) -> None:
        """The next tasks are a request of their own, with its own folder and replays."""
        self._folder: Path | None = None
        self._sizer = TaskSizer()

    def chunks(
        self,
        tasks: Sequence[Task],
        here: bool = False,
        bar: tqdm | None = None,
        anchor: object = None,
    ) -> Iterator[Arrays]:
        """`work(task)` for each task in order. With `here`, no worker is used."""
        request = _Request(lambda rows: tasks[rows.start], range(len(tasks)), 1, here)
        if self._root and request.wanted:
            request.names = [_file_name(task) for task in tasks]
            self._choose_folder(self._root, request.names[0] if anchor is None else anchor, request)
        for _, arrays in self._results(request, bar):
            yield arrays

    def rows(
        self,
        task_of: Callable[[range], Task],
        wanted: range,
        most: int,
        bar: tqdm,
        here: bool = False,
    ) -> Iterator[tuple[range, Arrays]]:
        """Like `chunks`, for work in which no row depends on another; `task_of` makes the tasks.

        A task has at most `most` rows, and fewer if they are slow. Stored rows are found however
        an earlier request was cut.
        """
        request = _Request(task_of, wanted, most, here)
        if self._root and wanted:
            self._choose_folder(self._root, ["rows", _file_name(task_of(wanted[:1]))], request)
        yield from self._results(request, bar)

    def _results(self, request: _Request, bar: tqdm | None) -> Iterator[tuple[range, Arrays]]:
        """The stored chunks and, in the gaps between them, new ones."""
        folder = self._folder
        stored = {rows.start: rows for rows in request.stored_pieces(folder)} if folder else {}
        at = request.wanted.start
        gap_starts = [at, *(rows.stop for rows in stored.values())]
        gaps = map(range, gap_starts, [*stored, request.wanted.stop])
        sent: list[range] = []

        def tasks() -> Iterator[Task]:
            for rows in self._sizer.cut(gaps, request.most):
                sent.append(rows)
                yield request.task_of(rows)

        def keep(number: int, result: Outcome) -> tuple[range, Arrays]:
            rows = sent[number]
            arrays, seconds, stamps = result
            self._sizer.record(len(rows), seconds)
            # A stored failure is tried again here, alone. A slow one is better left to the workers.
            if folder and not (len(rows) == 1 and self._work.has_failures(arrays)):
                store(folder / request.name(rows), arrays, stamps)
            return rows, arrays

        fresh = self.map_keeping(tasks(), keep, request.here)
        while at < request.wanted.stop:
            if folder and at in stored:
                rows = stored[at]
                path = folder / request.name(rows)
                arrays = self._restored(path, request.task_of(rows), request.here)
            else:
                rows, arrays = next(fresh)
            advance(bar, len(rows), free=at in stored)
            yield rows, arrays
            at = rows.stop

    def _restored(self, path: Path, task: Task, here: bool) -> Arrays:
        arrays = load(path)
        if arrays is None or not self._work.is_final(task, arrays):
            arrays, _, stamps = self._compute(task, here)
            store(path, arrays, stamps)
        return arrays

    def _choose_folder(self, root: Path, anchor: object, request: _Request) -> None:
        """Take the first of this request's folders whose chunks still hold, or else a new one."""
        if self._folder:
            return
        stem = fingerprint([self._key, anchor])
        for number in count():
            folder = root / f"{stem}-{number}"
            if self._is_usable(folder, request):
                break
        self._folder = folder

        for leftover in folder.glob(".*.partial"):
            with suppress(OSError):
                if leftover.stat().st_mtime < time.time() - _DAY:
                    leftover.unlink()

    def _is_usable(self, folder: Path, request: _Request) -> bool:
        """Whether no stamp and no spot check shows the chunks in `folder` to be out of date."""
        if not all(is_current(stamp.stem) for stamp in folder.glob("*.code")):
            return False
        for task, stored in self._spot_checks(folder, request):
            found = self._replay(task, request.here)
            if _same(stored, found, stored):
                continue
            if _same(found, self._replay(task, request.here), stored):
                return False
            warn(
                "the same seed gave two different results, so the cache cannot tell whether "
                f"those in {folder} are up to date, and uses them. Take all random numbers "
                "from the rng or seed that is passed in, or set `.cache_version` on your "
                "function and change it with each edit"
            )
            break
        return True

    def _spot_checks(self, folder: Path, request: _Request) -> list[tuple[Task, Arrays]]:
        """Small tasks, each with what it must give. They come from all over the request."""
        pieces = request.stored_pieces(folder) if self._work.replays else []
        checks = []
        for i in np.linspace(0, len(pieces) - 1, min(len(pieces), _CHUNKS_SEARCHED), dtype=int):
            chunk = load(folder / request.name(pieces[i]))
            if chunk:
                checks.append(self._work.spot_check(request.task_of(pieces[i]), chunk))
        # A run in which nothing happened looks the same under most edits.
        checks.sort(key=lambda check: -sum(map(variety, check[1].values())))
        return checks[: self._work.replays]

    def _replay(self, task: Task, here: bool) -> Arrays:
        if here or self._executor is None:
            with collected():
                return self._work(task)
        return self._compute(task, here)[0]  # other machines may round differently

    def _compute(self, task: Task, here: bool) -> Outcome:
        return next(self.map_keeping([task], lambda _, result: result, here))


def _file_name(task: object) -> str:
    return f"{fingerprint(task)}.npz"


def variety(values: np.ndarray) -> int:
    """How many different numbers there are, besides NaN."""
    return len(np.unique(values[values == values]))


def map_chunks(
    function: Callable[[Task], Arrays],
    tasks: Sequence[Task],
    *,
    cache: PathLike | None = None,
    label: str | None = None,
    workers: int | None = None,
    executor: ExecutorLike | None = None,
    threads: bool = False,
    replay: bool = True,
    unit: str = "chunk",
    anchor: object = None,
) -> Generator[Arrays, None, None]:
    """Call `function` on each task, or take its result from the cache.

    Parameters
    ----------
    function : callable
        Takes one task, and returns a dict of arrays.
    tasks : sequence
        Each must hold all that its result depends on, its seed included.
    cache : path, optional
        A folder in which each result is stored as soon as it is made.
    label : str, optional
        The text of the progress bar. Without it there is no bar.
    workers, executor : optional
        As in `simulate_at`.
    threads : bool, default False
        Whether `function` releases the GIL, so that workers can be threads.
    replay : bool, default True
        Whether to do one stored task again, to see that the cache is up to date. False is for a
        function that reads nothing but its arguments.
    unit : str, default "chunk"
        What the progress bar calls a task.
    anchor : object, optional
        Requests share their stored results if they have the same anchor. By default it is the
        first task.

    Yields
    ------
    dict of arrays
        The result of each task, in order.

    Examples
    --------
    >>> import numpy as np
    >>> from calver.compute.cache import map_chunks
    >>> def squares(n):
    ...     return {"squares": np.arange(n) ** 2}
    >>> [chunk["squares"].tolist() for chunk in map_chunks(squares, [2, 3])]
    [[0, 1], [0, 1, 4]]
    """
    work = function if isinstance(function, Work) else _Function(function, replay)
    pool = CachedPool(work, cache=cache, workers=workers, executor=executor, threads=threads)
    with pool, progress(label, len(tasks), unit) as bar:
        yield from pool.chunks(tasks, bar=bar, anchor=anchor)


class _Function(Work[Task]):
    def __init__(self, function: Callable[[Task], Arrays], replay: bool) -> None:
        self.function = function
        self.replays = int(replay and not versions(function))

    def __call__(self, task: Task) -> Arrays:
        return self.function(task)

    def key(self) -> object:
        return [self.function, versions(self.function)]


def _same(one: Arrays, other: Arrays, names: Iterable[str]) -> bool:
    """Whether these arrays are equal up to rounding, which may differ with the size of a batch."""
    return all(_close(np.asarray(one.get(name)), np.asarray(other.get(name))) for name in names)


def _close(one: np.ndarray, other: np.ndarray) -> bool:
    if one.dtype.kind not in "biuf" or other.dtype.kind not in "biuf":
        return np.array_equal(one, other)
    if not (np.isfinite(one).any() or np.isfinite(other).any()):
        return True  # a failed run has no shape of its own
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True)

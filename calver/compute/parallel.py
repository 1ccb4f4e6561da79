"""Map one function over tasks: in this thread, on threads, on processes or on any executor."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from numbers import Integral
from queue import SimpleQueue
from threading import Event
from typing import Any, Protocol, Self

import loky
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from calver.compute.abandoning import watching
from calver.compute.parcel import Answer, Inspector, Parcel, surroundings

# For each worker: tasks sent and not finished, and those together with results that wait in line.
_UNDER_WAY, _AHEAD = 2, 16


def progress(label: str | None, total: float | None, unit: str = "it") -> tqdm:
    """A bar that appears after two seconds. CALVER_PROGRESS=0, or no label, turns it off."""
    hidden = label is None or os.environ.get("CALVER_PROGRESS") == "0"
    # Results come in bursts, so the time left is judged by the mean rate.
    steady = {"smoothing": 0, "miniters": 1, "mininterval": 1}
    return tqdm(desc=label, total=total, unit=unit, delay=2, leave=False, disable=hidden, **steady)


def advance(bar: tqdm | None, steps: int, *, free: bool) -> None:
    """`free` steps came from the cache, and say nothing about the time left."""
    if bar is not None and not bar.disable:
        bar.initial += steps * free
        bar.update(steps)


class ExecutorLike(Protocol):
    """A Dask client or a `concurrent.futures` executor."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class Backend(Protocol):
    """Where a pool's tasks run. It already holds the function."""

    def size(self) -> int:
        """How many tasks it can run at once."""

    def submit(self, task: Any) -> Any:
        """A future, which has `cancel` and `add_done_callback`."""

    def result(self, future: Any, task: Any) -> Any: ...


class Pool:
    """Runs `function(task)`, sending `function` and all it holds to each worker once.

    With `threads=True` (for code that releases the GIL) the default is one thread a core.
    Otherwise the default is this thread alone, and `workers=k` starts k processes.
    `executor` is a Dask client or a `concurrent.futures` executor.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        workers: int | None = None,
        executor: Any = None,
        threads: bool = False,
    ) -> None:
        if isinstance(workers, bool) or not isinstance(workers, Integral | None):
            raise TypeError(f"workers must be a whole number, not {workers!r}")
        if workers is not None and workers < 1:
            raise ValueError(f"workers must be at least 1, not {workers}")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a Dask client or a concurrent.futures executor, not {executor!r}"
            )
        self._function, self._executor, self._threads = function, executor, threads
        self._workers = workers or (loky.cpu_count() if threads else 1)
        self._backend: Backend | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
        self._backend = None

    def map(self, tasks: Iterable[Any]) -> Iterator[Any]:
        """Results in the order of the tasks, with a bounded number under way."""
        return self.map_keeping(tasks, lambda number, result: result)

    def map_keeping(
        self, tasks: Iterable[Any], keep: Callable[[int, Any], Any], here: bool = False
    ) -> Iterator[Any]:
        """`keep(number, result)` in the order of the tasks. With `here`, no worker is used.

        `keep` is called as soon as a task ends, so a slow one puts no later result at risk.
        """
        numbered = enumerate(tasks)
        if here or (self._executor is None and self._workers == 1):
            yield from (keep(number, self._function(task)) for number, task in numbered)
            return
        under_way: dict[int, tuple[Any, Any]] = {}
        waiting: dict[int, Any] = {}
        errors: dict[int, Exception] = {}  # raised in their turn, so that the first is always first
        ended: SimpleQueue[int] = SimpleQueue()
        turn, size = 0, 1
        try:
            while True:
                room = min(_UNDER_WAY * size, _AHEAD * size - len(waiting)) - len(under_way)
                if room > 0 and not errors and (item := next(numbered, None)):
                    backend = self._backend = self._backend or self._start()
                    future, size = backend.submit(item[1]), backend.size()
                    under_way[item[0]] = future, item[1]
                    future.add_done_callback(lambda _, number=item[0]: ended.put(number))
                elif turn in errors:
                    raise errors[turn]
                elif turn in waiting:
                    yield waiting.pop(turn)
                    turn += 1
                elif under_way:
                    number = ended.get()
                    try:
                        waiting[number] = keep(number, backend.result(*under_way.pop(number)))
                    except Exception as error:
                        errors[number] = error
                else:
                    return
        finally:
            for future, _ in under_way.values():
                future.cancel()

    def _start(self) -> Backend:
        executor = self._executor
        if executor is None and self._threads:
            self._cleanup.enter_context(threadpool_limits(1, "blas"))
            executor = self._cleanup.enter_context(ThreadPoolExecutor(self._workers))
        elif executor is None:
            single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
            # loky keeps its workers between calls, unless their environment is to change.
            env = single | {"CALVER_SURROUNDINGS": surroundings()}
            executor = loky.get_reusable_executor(self._workers, timeout=60, env=env)
        if hasattr(executor, "scatter"):
            from calver.compute.dask_workers import DaskWorkers

            return self._cleanup.enter_context(closing(DaskWorkers(executor, self._function)))
        if isinstance(executor, ThreadPoolExecutor):
            self._cleanup.callback((over := Event()).set)
            return _Threads(executor, watching(over, self._function))
        return _Processes(executor, self._function)


class _Threads:
    def __init__(self, executor: Executor, function: Callable[[Any], Any]) -> None:
        self.executor, self.function = executor, function

    def size(self) -> int:
        return getattr(self.executor, "_max_workers", None) or loky.cpu_count()

    def submit(self, task: Any) -> Any:
        return self.executor.submit(self.function, task)

    def result(self, future: Any, task: Any) -> Any:
        return future.result()


class _Processes(_Threads):
    """The first tasks carry the function; later ones name it, and carry it only after a miss."""

    def __init__(self, executor: Executor, function: Callable[[Any], Any]) -> None:
        super().__init__(executor, function)
        self.parcel, self.inspector, self.sent = Parcel(function), Inspector(function), 0

    def submit(self, task: Any) -> Any:
        self.sent += 1
        return self._send(task, self.parcel if self.sent <= self.size() else None)

    def result(self, future: Any, task: Any) -> Any:
        return self.inspector.accept(future.result() or self._send(task, self.parcel).result())

    def _send(self, task: Any, parcel: Parcel | None) -> Any:
        return self.executor.submit(_call_remembered, self.parcel.token, parcel, task)


_remembered: dict[str, Parcel] = {}


def _call_remembered(token: str, parcel: Parcel | None, task: Any) -> Answer | None:
    if parcel and token not in _remembered:
        _remembered.clear()  # one training set at a time
        _remembered[token] = parcel
    return _remembered[token](task) if token in _remembered else None

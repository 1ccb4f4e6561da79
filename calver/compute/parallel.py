"""Map one function over tasks: in this thread, on threads, on processes or on any executor."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from numbers import Integral
from queue import SimpleQueue
from threading import Event
from typing import Any, Generic, Protocol, Self, TypeVar

import loky
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from calver.compute.cancellation import cancellable
from calver.compute.remote import PickledFunction, Reply, VersionCheck, environment_key

Task = TypeVar("Task")
Result = TypeVar("Result")
Kept = TypeVar("Kept")

_RUNNING_PER_WORKER = 2  # tasks sent and not finished
_AHEAD_PER_WORKER = 16  # those, and the results that wait for their turn


def progress(label: str | None, total: float | None, unit: str = "it") -> tqdm:
    """A progress bar that appears after two seconds, unless CALVER_PROGRESS=0.

    Parameters
    ----------
    label : str or None
        The text before the bar. None hides the bar.
    total : float or None
        The number of steps, if it is known.
    unit : str, default "it"
        What one step is called.

    Returns
    -------
    tqdm
        Use it in a `with` block, and call its `update` after each step.
    """
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        delay=2,
        leave=False,
        disable=label is None or os.environ.get("CALVER_PROGRESS") == "0",
        smoothing=0,  # results come in bursts, so the time left is judged by the mean rate
        miniters=1,
        mininterval=1,
    )


def advance(bar: tqdm | None, steps: int, *, free: bool) -> None:
    """`free` steps came from the cache, and say nothing about the time left."""
    if bar is not None and not bar.disable:
        if free:
            bar.initial += steps
        bar.update(steps)


class ExecutorLike(Protocol):
    """A Dask client or a `concurrent.futures` executor."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class Backend(Protocol):
    """Where a pool's tasks run. It already holds the function."""

    def size(self) -> int:
        """How many tasks it can run at once."""

    def submit(self, task: object) -> Any:
        """A future, Dask's or Python's, which has `cancel` and `add_done_callback`."""

    def result(self, future: Any, task: object) -> Any:
        """What the function returned."""


class Pool(Generic[Task, Result]):
    """Runs `function(task)`, sending `function` and all it holds to each worker once.

    With `threads=True` (for code that releases the GIL) the default is one thread a core.
    Otherwise the default is this thread alone, and `workers=k` starts k processes.
    """

    def __init__(
        self,
        function: Callable[[Task], Result],
        *,
        workers: int | None = None,
        executor: ExecutorLike | None = None,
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
        self._function = function
        self._executor = executor
        self._threads = threads
        self._workers = workers or (loky.cpu_count() if threads else 1)
        self._backend: Backend | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
        self._backend = None

    def map_keeping(
        self, tasks: Iterable[Task], keep: Callable[[int, Result], Kept], here: bool = False
    ) -> Iterator[Kept]:
        """`keep(number, result)` in the order of the tasks. With `here`, no worker is used.

        `keep` is called as soon as a task ends, so a slow one puts no later result at risk.
        """
        numbered = enumerate(tasks)
        if here or (self._executor is None and self._workers == 1):
            for number, task in numbered:
                yield keep(number, self._function(task))
            return

        running: dict[int, tuple[Future, Task]] = {}
        finished: dict[int, Kept] = {}
        errors: dict[int, Exception] = {}  # raised in their turn, so that the first is always first
        ended: SimpleQueue[int] = SimpleQueue()
        turn = 0
        size = 1
        try:
            while True:
                limit = min(_RUNNING_PER_WORKER * size, _AHEAD_PER_WORKER * size - len(finished))
                if len(running) < limit and not errors and (item := next(numbered, None)):
                    number, task = item
                    backend = self._backend = self._backend or self._start()
                    future = backend.submit(task)
                    running[number] = future, task
                    future.add_done_callback(lambda _, number=number: ended.put(number))
                    size = backend.size()  # a cluster may grow
                elif turn in errors:
                    raise errors[turn]
                elif turn in finished:
                    yield finished.pop(turn)
                    turn += 1
                elif running:
                    number = ended.get()
                    try:
                        finished[number] = keep(number, backend.result(*running.pop(number)))
                    except Exception as error:
                        errors[number] = error
                else:
                    return
        finally:
            for future, _ in running.values():
                future.cancel()

    def _start(self) -> Backend:
        executor = self._own_executor() if self._executor is None else self._executor
        if hasattr(executor, "scatter"):
            from calver.compute.dask_workers import DaskWorkers

            return self._cleanup.enter_context(closing(DaskWorkers(executor, self._function)))
        if isinstance(executor, ThreadPoolExecutor):
            closed = Event()
            self._cleanup.callback(closed.set)
            return _Threads(executor, cancellable(self._function, closed))
        return _Processes(executor, self._function)

    def _own_executor(self) -> ExecutorLike:
        if self._threads:
            self._cleanup.enter_context(threadpool_limits(1, "blas"))
            return self._cleanup.enter_context(ThreadPoolExecutor(self._workers))
        # loky keeps its workers between calls, unless their environment is to change.
        env = {
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "CALVER_SURROUNDINGS": environment_key(),
        }
        return loky.get_reusable_executor(self._workers, timeout=60, env=env)


class _Threads:
    def __init__(self, executor: ExecutorLike, function: Callable) -> None:
        self.executor = executor
        self.function = function

    def size(self) -> int:
        return getattr(self.executor, "_max_workers", None) or loky.cpu_count()

    def submit(self, task: object) -> Future:
        return self.executor.submit(self.function, task)

    def result(self, future: Future, task: object) -> object:
        return future.result()


class _Processes(_Threads):
    """The first tasks carry the function; later ones name it, and carry it only after a miss."""

    function: PickledFunction

    def __init__(self, executor: ExecutorLike, function: Callable) -> None:
        super().__init__(executor, PickledFunction(function))
        self.check = VersionCheck(function)
        self.sent = 0

    def submit(self, task: object) -> Future:
        self.sent += 1
        return self._send(task, self.function if self.sent <= self.size() else None)

    def result(self, future: Future, task: object) -> object:
        reply = future.result() or self._send(task, self.function).result()
        return self.check.accept(reply)

    def _send(self, task: object, function: PickledFunction | None) -> Future:
        return self.executor.submit(_call_remembered, self.function.token, function, task)


_remembered: dict[str, PickledFunction] = {}


def _call_remembered(token: str, function: PickledFunction | None, task: object) -> Reply | None:
    """Runs on a worker. None says that it has not been sent the function."""
    if function and token not in _remembered:
        _remembered.clear()  # one training set at a time
        _remembered[token] = function
    return _remembered[token](task) if token in _remembered else None

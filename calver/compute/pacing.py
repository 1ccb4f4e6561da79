"""Cutting rows into tasks of about a second, so that a bar moves and a kill costs little."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_TASK_SECONDS = 1.0
_TASKS_REMEMBERED = 8


def timed(function: Callable[[Task], Result], task: Task) -> tuple[Result, float]:
    started = time.perf_counter()
    return function(task), time.perf_counter() - started


class TaskSizer:
    """Sizes each task by how long the latest ones took."""

    def __init__(self) -> None:
        self._rows_timed = 0
        self._rows_in_time = 0
        self._latest: deque[tuple[int, float]] = deque(maxlen=_TASKS_REMEMBERED)

    def record(self, rows: int, seconds: float) -> None:
        self._rows_timed += rows
        self._latest.append((rows, seconds))
        rows, seconds = map(sum, zip(*self._latest, strict=True))
        self._rows_in_time = int(rows * _TASK_SECONDS / max(seconds, 1e-9))

    def cut(self, gaps: Iterable[range], most: int) -> Iterator[range]:
        """Each piece is sized only when it is asked for."""
        for gap in gaps:
            while gap:
                # One quick run says little about the next thousand, so sizes grow by doubling.
                size = max(min(most, self._rows_timed, self._rows_in_time), 1)
                yield gap[:size]
                gap = gap[size:]

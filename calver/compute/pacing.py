"""Cutting rows into tasks of about a second, so that a bar moves and a kill costs little."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

_TASK_SECONDS = 1.0
_TASKS_REMEMBERED = 8


def timed(function: Callable[[Any], Any], task: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(task), time.perf_counter() - started


class Pace:
    """How long rows have taken lately."""

    def __init__(self) -> None:
        self._rows_timed = 0
        self._latest: deque[tuple[int, float]] = deque(maxlen=_TASKS_REMEMBERED)

    def note(self, rows: int, seconds: float) -> None:
        self._rows_timed += rows
        self._latest.append((rows, seconds))

    def cut(self, gaps: Iterable[range], most: int) -> Iterator[range]:
        """Each piece is sized only when it is asked for."""
        for gap in gaps:
            while gap:
                # One quick run says little about the next thousand, so sizes grow by doubling.
                size = max(min(most, self._rows_timed, self._rows_in_time()), 1)
                yield gap[:size]
                gap = gap[size:]

    def _rows_in_time(self) -> int:
        rows, seconds = (sum(task[k] for task in self._latest) for k in (0, 1))
        return int(rows * _TASK_SECONDS / max(seconds, 1e-9))

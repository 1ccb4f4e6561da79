"""Cancelling work on other threads, since Ctrl-C reaches the main thread alone."""

from collections.abc import Callable
from contextvars import ContextVar
from threading import Event
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_events: ContextVar[tuple[Event, ...]] = ContextVar("events", default=())


class Cancelled(BaseException):
    """Like KeyboardInterrupt, it must not be taken for a failed run."""


def cancellable(function: Callable[[Task], Result], event: Event) -> Callable[[Task], Result]:
    """`function`, in which `stop_if_cancelled` obeys `event` and those of the present thread."""
    events = (*_events.get(), event)

    def call(task: Task) -> Result:
        token = _events.set(events)
        try:
            return function(task)
        finally:
            _events.reset(token)

    return call


def stop_if_cancelled() -> None:
    if any(event.is_set() for event in _events.get()):
        raise Cancelled

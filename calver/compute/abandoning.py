"""Telling work on other threads that nobody waits for it. Ctrl-C reaches the main thread alone."""

from collections.abc import Callable
from contextvars import ContextVar
from threading import Event
from typing import Any

_signs: ContextVar[tuple[Event, ...]] = ContextVar("signs", default=())


class Abandoned(BaseException):
    """Like KeyboardInterrupt, it must not be taken for a failed run."""


def watching(sign: Event, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, in which `stop_if_abandoned` obeys `sign` and those of the present thread."""
    signs = (*_signs.get(), sign)

    def call(task: Any) -> Any:
        token = _signs.set(signs)
        try:
            return function(task)
        finally:
            _signs.reset(token)

    return call


def stop_if_abandoned() -> None:
    if any(sign.is_set() for sign in _signs.get()):
        raise Abandoned

"""Warnings: one base class, shown at the user's own line, or collected for a report."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collecting: ContextVar[list[str] | None] = ContextVar("collecting", default=None)


class CalverWarning(UserWarning):
    """A result is returned, but there is a reason to doubt it. Every calver warning is one."""


def warn(message: str, kind: type[CalverWarning] = CalverWarning) -> None:
    if (found := _collecting.get()) is not None:
        found.append(message)
        return
    # Python shows a warning once for each line, so that line must be the user's.
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("calver", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` is not safe on threads."""
    found: list[str] = []
    token = _collecting.set(found)
    try:
        yield found
    finally:
        _collecting.reset(token)

"""Warnings: one base class, shown at the user's own line, or collected for a report."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOT_USERS = ("calver", "contextlib")
_collecting: ContextVar[list[str] | None] = ContextVar("collecting", default=None)


class CalverWarning(UserWarning):
    """A result is returned, but there is a reason to doubt it.

    Every warning of calver's is of this class or a subclass, so one filter covers them all.

    Examples
    --------
    To stop at the first warning, make it an error:

    >>> import sys, warnings
    >>> import calver
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", calver.CalverWarning)
    ...     try:
    ...         calver.Program([sys.executable, "-c", "print({rate})"], names=["rate"])
    ...     except calver.CalverWarning as warning:
    ...         print(str(warning).split(".")[0])
    the program is given no seed
    """


def warn(message: str, kind: type[CalverWarning] = CalverWarning) -> None:
    """Warn at the user's own line, or add the message to the list of `collected`."""
    found = _collecting.get()
    if found is not None:
        found.append(message)
        return

    # Python shows a warning once for each line, so that line must be the user's.
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_USERS):
        frame = frame.f_back
        level += 1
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

"""numba's `njit`, with a disk cache that follows every file of a kernel."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable], Any]:
    """Compiled code is kept until any Python file of the function's folder changes.

    numba alone looks at one file, and would keep old copies of functions from the others.
    """

    def decorate(function: Callable) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        # With nowhere to write, or with NUMBA_DISABLE_JIT, the code runs without a cache.
        if dispatcher is not function:
            with suppress(RuntimeError):
                dispatcher.enable_caching()
                folder = Path(function.__code__.co_filename).parent
                dispatcher._cache._cache_file._source_stamp = _stamp(folder)
        return dispatcher

    return decorate


@cache
def _stamp(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()

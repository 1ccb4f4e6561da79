"""One terminal for several notebooks. Its last line shows the progress bar of one at a time."""

import re
import sys
import threading
import time

# tqdm redraws its line after a carriage return, and moves up a line when bars are nested.
_BAR = re.compile(r"\r(?!\n)[^\r\n]*|\x1b\[A")
_SECONDS_HELD = 3.0

_lock = threading.Lock()
_holder = 0  # the sender whose bar is shown
_held_until = 0.0


def say(line: str, error: bool = False) -> None:
    with _lock:
        if _held_until and sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        print(line, file=sys.stderr if error else sys.stdout, flush=True)


def relay(text: str, sender: int) -> str:
    """Show what a notebook wrote to stderr, and return the part that is no progress bar."""
    global _holder, _held_until
    rest = _BAR.sub("", text)
    now = time.monotonic()
    with _lock:
        if rest != text:
            if sender == _holder or now > _held_until:
                _holder = sender
                _held_until = now + _SECONDS_HELD
            else:
                text = rest if rest.strip() else ""
        print(text, end="", file=sys.stderr, flush=True)
    return rest

"""Running one command to its end, and leaving nothing of it behind."""

import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil

from calver.compute.cancellation import stop_if_cancelled

_POLL_SECONDS = 0.05


def run(args: list[str], folder: Path, stdout: Path, stderr: Path, timeout: float | None) -> str:
    """What went wrong, or nothing. Output goes to files, which cannot fill up as pipes do."""
    stop_if_cancelled()
    temporary = dict.fromkeys(("TMPDIR", "TEMP", "TMP", "PWD"), str(folder))
    with stdout.open("wb") as out, stderr.open("wb") as errors:
        try:
            process = subprocess.Popen(
                args,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
                cwd=folder,
                env=os.environ | temporary,
                start_new_session=True,
            )
        except OSError as error:
            return f"could not be started ({error.strerror})"
        try:
            status = _wait(process, timeout)
        finally:
            _kill(process)

    if status is None:
        return f"was stopped at its time-out of {timeout:g} s"
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with exit status {status}" if status else ""


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int | None:
    started = time.monotonic()
    while timeout is None or time.monotonic() - started < timeout:
        with suppress(subprocess.TimeoutExpired):
            return process.wait(_POLL_SECONDS)
        stop_if_cancelled()
    return process.poll()


def _kill(process: subprocess.Popen[bytes]) -> None:
    """The group holds children whose parent has gone; the tree, those that left the group."""
    tree = []
    if process.poll() is None:
        with suppress(psutil.Error):
            tree = psutil.Process(process.pid).children(recursive=True)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    for child in tree:
        with suppress(psutil.Error):
            child.kill()
    process.wait()

"""Running the jobs, and publishing each as it finishes."""

import json
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from calver.compute import bundled
from calver.runner import kernel, pages, results, terminal, turns
from calver.runner.plan import Job

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# glibc would hand each large temporary array back to the system, and ask for the pages again.
_KEEP_FREED_MEMORY = {
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    "MALLOC_TOP_PAD_": str(64 << 20),
}
_PUBLISHING = threading.Lock()  # results.json and index.html are read, changed and written


def run_all(
    jobs: Sequence[Job],
    out: Path,
    *,
    cache: Path | None = None,
    scheduler: str | None = None,
    at_once: int | None = None,
) -> int:
    """Returns the exit status. One notebook's failure does not stop the others."""
    for option, folder in (("--out", out), ("--cache", cache)):
        if folder and folder.exists() and not folder.is_dir():
            raise ValueError(f"{option} {folder} is a file; give a folder")
    if at_once is not None and at_once < 1:
        raise ValueError(f"--jobs must be at least 1, not {at_once}")
    results.read(out)
    width = at_once or turns.default_width()
    environment = _environment(cache, scheduler)
    out.mkdir(parents=True, exist_ok=True)
    for folder in {job.notebook.parent for job in jobs} - {bundled.NOTEBOOKS.resolve()}:
        print(f"Notebooks from {folder}")

    def run(job: Job) -> float:
        terminal.say(f"[{next(numbers)}/{len(jobs)}] {job.key}")
        if not turns.is_the_papers(job):
            spares.close()
            return _run(job, out, environment)
        return _run(job, out, environment | tuning, spares if turns.is_unedited(job) else None)

    # Their long work has threads of its own, against which those of BLAS would only spin.
    tuning = dict.fromkeys(_BLAS_THREADS, "1") | _KEEP_FREED_MEMORY
    tuning = {name: os.environ.get(name, value) for name, value in tuning.items()}
    numbers, finished, failed, started = count(1), 0, 0, time.perf_counter()
    with _stop_request() as stop, closing(kernel.Spares()) as spares:
        for job, outcome in turns.as_finished(jobs, run, width, stop.is_set):
            try:
                terminal.say(f"      {job.key} done in {outcome.result():.0f} s")
                finished += 1
            except kernel.NotebookError as error:
                if not stop.is_set():
                    terminal.say(f"      {job.key} failed: {error}", error=True)
                    failed += 1
    if stop.is_set():
        print("\nStopped. Finished runs and cached simulations are kept.", file=sys.stderr)
    page = f" Open {out / 'index.html'}" if finished or failed else ""
    seconds = time.perf_counter() - started
    print(f"{finished} of {len(jobs)} runs finished in {seconds:.0f} s.{page}")
    return 130 if stop.is_set() else int(failed > 0)


def _run(
    job: Job, out: Path, environment: dict[str, str], spares: kernel.Spares | None = None
) -> float:
    """Work in a folder apart, so that an earlier result is replaced only by a whole new one."""
    failure = out / "failed" / f"{job.key.replace('/', '-')}.ipynb"
    with tempfile.TemporaryDirectory(prefix=".running-", dir=out) as scratch:
        folder = Path(scratch).resolve() / "run"
        folder.mkdir()
        executed, started = folder / f"{job.notebook.stem}.ipynb", time.perf_counter()
        try:
            kernel.execute(job, executed, environment | {"CALVER_OUT": str(folder)}, spares)
        except kernel.NotebookError as error:
            if not executed.exists():
                raise
            with _PUBLISHING:
                failure.parent.mkdir(exist_ok=True)
                executed.replace(failure)
                pages.write_notebook(failure, index="../index.html")
                pages.write_index(out, results.merge(out, {}))
            raise kernel.NotebookError(f"{error}\n      See {failure}") from None
        seconds = round(time.perf_counter() - started, 1)
        with _PUBLISHING:
            _publish(job, folder, out, seconds, failure)
    return seconds


def _publish(job: Job, folder: Path, out: Path, seconds: float, failure: Path) -> None:
    pages.write_notebook(folder / f"{job.notebook.stem}.ipynb", index="../../../index.html")
    recorded = folder / "values.json"
    values = json.loads(recorded.read_text("utf-8")) if recorded.exists() else {}
    shutil.rmtree(out / job.key, ignore_errors=True)
    (out / job.key).parent.mkdir(parents=True, exist_ok=True)
    folder.rename(out / job.key)
    for stale in (failure, failure.with_suffix(".html")):
        stale.unlink(missing_ok=True)
    run = {"parameters": job.parameters, "seconds": seconds, "values": values}
    pages.write_index(out, results.merge(out, {job.key: run}))


def _environment(cache: Path | None, scheduler: str | None) -> dict[str, str]:
    """What calver.lab reads. Bars are drawn only for a terminal, unless the user says otherwise."""
    shown = os.environ.get("CALVER_PROGRESS", str(int(sys.stderr.isatty())))
    environment = {"CALVER_PROGRESS": shown}
    if cache:
        environment["CALVER_CACHE"] = str(cache.resolve())
    if scheduler:
        _check_scheduler(scheduler)
        environment["CALVER_SCHEDULER"] = scheduler
    return environment


def _check_scheduler(address: str) -> None:
    try:
        from distributed import Client

        Client(address, timeout=5, set_as_default=False).close()
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install distributed") from None
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no Dask scheduler answers at {address!r} ({error}); start one with `dask scheduler`"
        ) from None


@contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Ctrl-C ends the kernel but never this process in the middle of writing a result."""
    stop, over = threading.Event(), threading.Event()

    def end_kernels() -> None:
        while not over.wait(0.1):  # repeatedly, since a kernel may be just starting
            if stop.is_set():
                kernel.kill()

    watcher = threading.Thread(target=end_kernels)
    signals = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, lambda *_: stop.set()) for number in signals]
    watcher.start()
    try:
        yield stop
    finally:
        over.set()
        watcher.join()
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)

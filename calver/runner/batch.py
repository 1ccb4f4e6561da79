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
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path

from calver.compute import bundled
from calver.runner import kernel, pages, results, scheduling, terminal
from calver.runner.plan import Job

_PAPER_TUNING = {
    # The paper's long work has threads of its own, against which those of BLAS would only spin.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # glibc would hand each large temporary array back to the system, and ask for the pages again.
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
    results.read(out)  # refuses a results.json that is not calver's
    environment = _environment(cache, scheduler)
    out.mkdir(parents=True, exist_ok=True)
    for folder in {job.notebook.parent for job in jobs} - {bundled.NOTEBOOKS.resolve()}:
        print(f"Notebooks from {folder}")

    tuning = {name: os.environ.get(name, value) for name, value in _PAPER_TUNING.items()}
    numbers = count(1)
    pool = kernel.KernelPool()

    def run(job: Job) -> float:
        terminal.say(f"[{next(numbers)}/{len(jobs)}] {job.key}")
        if not scheduling.is_paper_notebook(job):
            pool.close()
            return _run(job, out, environment)
        return _run(job, out, environment | tuning, pool if scheduling.is_unedited(job) else None)

    def stopped() -> bool:
        if stop.is_set():
            kernel.kill()  # each time it is asked, since a kernel may be just starting
        return stop.is_set()

    width = at_once or scheduling.default_width()
    finished = failed = 0
    started = time.perf_counter()
    with _stop_request() as stop, closing(pool):
        for job, outcome in scheduling.as_finished(jobs, run, width, stopped):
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
    job: Job, out: Path, environment: dict[str, str], pool: kernel.KernelPool | None = None
) -> float:
    """Work in a folder apart, so that an earlier result is replaced only by a whole new one."""
    failure = out / "failed" / f"{job.key.replace('/', '-')}.ipynb"
    with tempfile.TemporaryDirectory(prefix=".running-", dir=out) as scratch:
        executed = Path(scratch).resolve() / "run" / f"{job.notebook.stem}.ipynb"
        executed.parent.mkdir()
        started = time.perf_counter()
        try:
            kernel.execute(job, executed, environment | {"CALVER_OUT": str(executed.parent)}, pool)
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
            _publish(job, executed, out, seconds, failure)
    return seconds


def _publish(job: Job, executed: Path, out: Path, seconds: float, failure: Path) -> None:
    """Move a finished run's folder into place, and forget any earlier failure."""
    pages.write_notebook(executed, index="../../../index.html")
    recorded = executed.with_name("values.json")
    values = json.loads(recorded.read_bytes()) if recorded.exists() else {}

    target = out / job.key
    shutil.rmtree(target, ignore_errors=True)
    target.parent.mkdir(parents=True, exist_ok=True)
    executed.parent.rename(target)
    failure.unlink(missing_ok=True)
    failure.with_suffix(".html").unlink(missing_ok=True)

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
    """Ctrl-C only sets this event, so that it never ends this process while a result is written."""
    stop = threading.Event()
    with ExitStack() as handlers:
        for number in (signal.SIGINT, signal.SIGTERM):
            usual = signal.signal(number, lambda *_: stop.set())
            handlers.callback(signal.signal, number, usual)
        yield stop

"""Which jobs may run side by side.

The paper's notebooks share nothing but the cache, and each leaves a core idle for much of its
time. Any other notebook may read what an earlier one wrote, so it runs alone and in its turn.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import loky

from calver.compute import bundled
from calver.compute.memory import available_memory
from calver.runner.plan import PAPER_NOTEBOOKS, Job

_BYTES_FOR_A_JOB = 2_000_000_000


def default_width() -> int:
    return max(min(loky.cpu_count(), available_memory() // _BYTES_FOR_A_JOB), 1)


def as_finished(
    jobs: Sequence[Job], run: Callable[[Job], float], width: int, stopped: Callable[[], bool]
) -> Iterator[tuple[Job, Future]]:
    """Each job with the outcome of `run(job)`. None is started once `stopped()`."""
    waiting = list(jobs)
    running: dict[Future, Job] = {}
    with ThreadPoolExecutor(width) as threads:
        while running or waiting:
            if stopped():
                waiting.clear()
            unfinished = [*running.values(), *waiting]
            for job in waiting.copy():
                blocked = any(other in unfinished for other in _prerequisites(job, jobs))
                if len(running) < width and not blocked:
                    waiting.remove(job)
                    running[threads.submit(run, job)] = job

            for future in wait(running, 0.2, FIRST_COMPLETED).done:
                yield running.pop(future), future


def is_paper_notebook(job: Job) -> bool:
    name = job.notebook.name
    return name.startswith(PAPER_NOTEBOOKS) and (bundled.NOTEBOOKS / name).is_file()


def is_unedited(job: Job) -> bool:
    return job.notebook.read_bytes() == (bundled.NOTEBOOKS / job.notebook.name).read_bytes()


def _prerequisites(job: Job, jobs: Sequence[Job]) -> Sequence[Job]:
    """The jobs that must end before this one starts."""
    earlier = jobs[: jobs.index(job)]
    if not is_paper_notebook(job):
        return earlier
    awaited = [other for other in earlier if not is_paper_notebook(other)]

    # The first to need a case's simulations makes them, and the rest find them in the cache.
    if _reads_cache(job):
        for other in filter(_reads_cache, earlier):
            if other.parameters.get("case") == job.parameters.get("case"):
                return [*awaited, other]
    return awaited


def _reads_cache(job: Job) -> bool:
    return not job.notebook.name.startswith("01")

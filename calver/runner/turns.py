"""Which jobs may run side by side.

The paper's notebooks share nothing but the cache, and each leaves a core idle for much of its
time. Any other notebook may read what an earlier one wrote, so it runs alone and in its turn.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import loky

from calver.compute import bundled
from calver.compute.memory import available_memory
from calver.runner.plan import PAPER_NOTEBOOKS, Job

_BYTES_FOR_A_JOB = 2_000_000_000


def default_width() -> int:
    return max(min(loky.cpu_count(), available_memory() // _BYTES_FOR_A_JOB), 1)


def as_finished(
    jobs: Sequence[Job], run: Callable[[Job], Any], width: int, stopped: Callable[[], bool]
) -> Iterator[tuple[Job, Future]]:
    """Each job with the outcome of `run(job)`. None is started once `stopped()`."""
    waiting, running = list(jobs), dict[Future, Job]()
    with ThreadPoolExecutor(width) as threads:
        while running or (waiting and not stopped()):
            unfinished = {job.key for job in (*waiting, *running.values())}
            ready = [job for job in waiting if not unfinished & _awaited(job, jobs)]
            for job in () if stopped() else ready[: width - len(running)]:
                waiting.remove(job)
                running[threads.submit(run, job)] = job
            for future in wait(running, 0.2, FIRST_COMPLETED).done:
                yield running.pop(future), future


def is_the_papers(job: Job) -> bool:
    name = job.notebook.name
    return name.startswith(PAPER_NOTEBOOKS) and (bundled.NOTEBOOKS / name).is_file()


def is_unedited(job: Job) -> bool:
    return job.notebook.read_bytes() == (bundled.NOTEBOOKS / job.notebook.name).read_bytes()


def _awaited(job: Job, jobs: Sequence[Job]) -> set[str]:
    """The keys of the jobs that must end before this one starts."""
    earlier = jobs[: jobs.index(job)]
    alone = [other for other in earlier if not (is_the_papers(job) and is_the_papers(other))]
    # The first to need a case's simulations makes them, and the rest find them in the cache.
    case = job.parameters.get("case")
    sharing = [
        other for other in earlier if _reads_cache(other) and other.parameters.get("case") == case
    ]
    return {other.key for other in alone + sharing[: _reads_cache(job)]}


def _reads_cache(job: Job) -> bool:
    return not job.notebook.name.startswith("01")

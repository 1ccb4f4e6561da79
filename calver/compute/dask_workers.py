"""A `Pool` on a Dask cluster.

The function travels as a worker plugin, which the scheduler gives once to every worker, late
and restarted ones included. Scattered data would be dropped from idle workers and sent again.
"""

import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from threading import Event
from typing import Any

from distributed import Future, Scheduler, SchedulerPlugin, Worker, WorkerPlugin, get_worker

from calver.compute.cancellation import cancellable
from calver.compute.remote import PickledFunction, Reply, VersionCheck


class DaskWorkers:
    """A `Backend`. `client` is a `distributed.Client`, or anything that acts as one."""

    def __init__(self, client: Any, function: Callable) -> None:
        self.client = client
        self.name = _unique_name()
        self._check = VersionCheck(function)
        plugin = _FunctionPlugin(PickledFunction(function))
        client.register_plugin(_CleanupPlugin(self.name, client.id), name=self.name)
        try:
            client.register_plugin(plugin, name=self.name)
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def submit(self, task: object) -> Future:
        # Inside a partial, Dask does not search the task for keys and tasks of its own.
        return self.client.submit(partial(_call, self.name, task), key=_unique_name())

    def result(self, future: Future, task: object) -> object:
        try:
            return self._check.accept(future.result())
        finally:
            future.release()  # a notebook keeps the last traceback, and this future with it

    def close(self) -> None:
        # The plugin may never have arrived, and a lost connection leaves it to the scheduler.
        with suppress(Exception):
            self.client.unregister_worker_plugin(self.name)
        with suppress(Exception):
            self.client.unregister_scheduler_plugin(self.name)


class _FunctionPlugin(WorkerPlugin):
    def __init__(self, function: PickledFunction) -> None:
        self.function = function

    def setup(self, worker: Worker) -> None:
        self.removed = Event()

    def teardown(self, worker: Worker) -> None:
        self.removed.set()


class _CleanupPlugin(SchedulerPlugin):
    """Takes the function off the cluster if its client is killed before it can do so."""

    def __init__(self, name: str, owner: str) -> None:
        self.name = name
        self.owner = owner

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.owner:
            scheduler.loop.add_callback(self._clean_up, scheduler)

    async def _clean_up(self, scheduler: Scheduler) -> None:
        scheduler.remove_plugin(self.name)
        if self.name in scheduler.worker_plugins:
            await scheduler.unregister_worker_plugin(None, self.name)


def _unique_name() -> str:
    return f"calver-{uuid.uuid4().hex}"


def _call(name: str, task: object) -> Reply:
    plugin: Any = get_worker().plugins[name]
    return cancellable(plugin.function, plugin.removed)(task)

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

from distributed import Client, Scheduler, SchedulerPlugin, WorkerPlugin, get_worker

from calver.compute.abandoning import watching
from calver.compute.parcel import Answer, Inspector, Parcel


class DaskWorkers:
    def __init__(self, client: Client, function: Callable[[Any], Any]) -> None:
        self.client, self.name = client, f"calver-{uuid.uuid4().hex}"
        self._inspector, holder = Inspector(function), _Holder(Parcel(function))
        client.register_plugin(_Sweeper(self.name, client.id), name=self.name)
        try:
            client.register_plugin(holder, name=self.name)
        except BaseException:
            self.close()
            raise

    def size(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def submit(self, task: Any) -> Any:
        # Inside a partial, Dask does not search the task for keys and tasks of its own.
        call = partial(_call, self.name, task)
        return self.client.submit(call, key=f"calver-{uuid.uuid4().hex}")

    def result(self, future: Any, task: Any) -> Any:
        try:
            return self._inspector.accept(future.result())
        finally:
            future.release()  # a notebook keeps the last traceback, and this future with it

    def close(self) -> None:
        # The plugin may never have arrived, and a lost connection leaves it to the sweeper.
        with suppress(Exception):
            self.client.unregister_worker_plugin(self.name)
        with suppress(Exception):
            self.client.unregister_scheduler_plugin(self.name)


class _Holder(WorkerPlugin):
    def __init__(self, parcel: Parcel) -> None:
        self.parcel = parcel

    def setup(self, worker: Any) -> None:
        self.over = Event()

    def teardown(self, worker: Any) -> None:
        self.over.set()


class _Sweeper(SchedulerPlugin):
    """Takes the function off the cluster if its client is killed before it can do so."""

    def __init__(self, name: str, owner: str) -> None:
        self.name, self.owner = name, owner

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.owner:
            scheduler.loop.add_callback(self._sweep, scheduler)

    async def _sweep(self, scheduler: Scheduler) -> None:
        scheduler.remove_plugin(self.name)
        if self.name in scheduler.worker_plugins:
            await scheduler.unregister_worker_plugin(None, self.name)


def _call(name: str, task: Any) -> Answer:
    holder: Any = get_worker().plugins[name]
    return watching(holder.over, holder.parcel)(task)

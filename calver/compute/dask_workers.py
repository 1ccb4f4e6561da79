"""A `Pool` on a Dask cluster.

The function travels as a worker plugin, which the scheduler gives once to every worker, late
and restarted ones included. Scattered data would be dropped from idle workers and sent again.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

from distributed import Client, WorkerPlugin, get_worker


class DaskWorkers:
    def __init__(self, client: Client, function: Callable[[Any], Any]) -> None:
        self.client, self.name = client, f"calver-{uuid.uuid4().hex}"
        client.register_plugin(_Holder(function), name=self.name)

    def size(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def submit(self, task: Any) -> Any:
        # Inside a partial, Dask does not search the task for keys and tasks of its own.
        call = partial(_call, self.name, task)
        return self.client.submit(call, key=f"calver-{uuid.uuid4().hex}")

    def result(self, future: Any, task: Any) -> Any:
        return future.result()

    def close(self) -> None:
        self.client.unregister_worker_plugin(self.name)


class _Holder(WorkerPlugin):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function


def _call(name: str, task: Any) -> Any:
    holder: Any = get_worker().plugins[name]
    return holder.function(task)

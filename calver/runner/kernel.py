"""Executing one notebook with papermill, on this interpreter."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import papermill
import psutil
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.utils import run_sync
from nbformat import NotebookNode
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import Engine, NotebookExecutionManager, papermill_engines
from papermill.translators import PythonTranslator, papermill_translators

from calver.runner import terminal
from calver.runner.plan import Job

_RESET = """
__import__("os").environ["CALVER_OUT"] = {out!r}
get_ipython().reset()
"""


class NotebookError(Exception):
    """A cell raised, or the kernel died."""


class KernelPool:
    """Kernels that have finished a notebook, kept so that the next one need not import again."""

    def __init__(self) -> None:
        self._idle: list[AsyncKernelManager] = []

    def take(self) -> AsyncKernelManager:
        try:
            return self._idle.pop()
        except IndexError:
            return _ThisInterpreter(kernel_name="python3")

    def keep(self, manager: AsyncKernelManager) -> None:
        self._idle.append(manager)

    def close(self) -> None:
        while self._idle:
            _shut_down(self.take())


def execute(
    job: Job, target: Path, environment: Mapping[str, str], pool: KernelPool | None = None
) -> None:
    """Write the executed notebook to `target`; if a cell raises, as far as it got.

    Give `pool` only for notebooks that are known to leave the modules as they found them, and
    whose environments differ in `CALVER_OUT` alone.
    """
    logging.getLogger("papermill").setLevel(logging.ERROR)  # it warns of names already checked
    # A module beside the notebook can be imported, as it can in JupyterLab.
    search = filter(None, [os.environ.get("PYTHONPATH"), str(job.notebook.parent)])
    try:
        papermill.execute_notebook(
            _escape_braces(job.notebook),
            _escape_braces(target),
            job.overrides,
            engine_name="calver",
            kernel_name="python3",
            language="python",
            progress_bar=False,
            request_save_on_cell_execute=False,
            environment={**os.environ, **environment, "PYTHONPATH": os.pathsep.join(search)},
            pool=pool,
        )
    except papermill.PapermillExecutionError as error:
        raise NotebookError(f"cell {error.exec_count}: {error.ename}: {error.evalue}") from None
    except RuntimeError as error:
        raise NotebookError(
            f"the kernel stopped; it may have run out of memory ({error})"
        ) from None


def kill() -> None:
    """End the running kernels and their workers. The cache is written atomically, so it is safe."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()


def _shut_down(manager: AsyncKernelManager) -> None:
    if manager.has_kernel:
        run_sync(manager.shutdown_kernel)(now=True)


def _escape_braces(path: Path) -> str:
    """Papermill would take {name} in a path for a placeholder."""
    return str(path).replace("{", "{{").replace("}", "}}")


class _ThisInterpreter(AsyncKernelManager):
    """With no folder to search, "python3" is ipykernel on `sys.executable`."""

    def __init__(self, **settings: object) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **settings)
        with suppress(Exception):  # older versions, and builds of ZeroMQ without encryption
            self.transport_encryption = "auto"


class _Client(PapermillNotebookClient):
    """Shows the kernel's stderr as it comes, and saves what is not a progress bar."""

    def reset_kernel(self, out: str) -> None:
        self.start_new_kernel_client()
        reply = self.wait_for_reply(self.kc.execute(_RESET.format(out=out), silent=True))
        if reply["content"]["status"] != "ok":
            raise RuntimeError(f"it could not be reset: {reply['content'].get('evalue')}")

    def output(
        self, outs: list[NotebookNode], msg: dict[str, Any], *rest: object
    ) -> NotebookNode | None:
        if msg["msg_type"] == "stream":
            content = msg["content"]
            if content["name"] == "stderr":
                content["text"] = terminal.relay(content["text"], id(self))
                if not content["text"].strip():
                    return None
            # Join text that came in pieces. nbclient's own option would also move it above figures.
            continues = outs and outs[-1].get("name") == content["name"]
            if continues and not self.clear_before_next_output:
                outs[-1].text += content["text"]
                return None
        return super().output(outs, msg, *rest)


class _Engine(Engine):
    @classmethod
    def execute_managed_notebook(
        cls,
        nb_man: NotebookExecutionManager,
        kernel_name: str,
        *,
        pool: KernelPool | None,
        environment: dict[str, str],
        **unused: object,
    ) -> None:
        client = _Client(
            nb_man,
            km=pool.take() if pool else None,
            kernel_name=kernel_name,
            kernel_manager_class=_ThisInterpreter,
            startup_timeout=300,
            extra_arguments=["--IPKernelApp.log_level=CRITICAL"],  # it logs its own shutdown
        )
        if pool is None:  # the client starts a kernel, and ends it
            client.execute(env=environment)
            return

        manager = client.km
        reusable = False
        try:
            if manager.has_kernel:
                client.reset_kernel(environment["CALVER_OUT"])
            client.execute(env=environment)
            reusable = not any(cell.metadata.papermill.exception for cell in nb_man.nb.cells)
        finally:
            if client.kc:
                client.kc.stop_channels()
            if reusable:
                pool.keep(manager)
            else:
                _shut_down(manager)


class _Translator(PythonTranslator):
    """Papermill's own turns a mapping's keys into text."""

    @classmethod
    def translate_dict(cls, val: dict[object, object]) -> str:
        items = (f"{cls.translate(key)}: {cls.translate(value)}" for key, value in val.items())
        return "{" + ", ".join(items) + "}"


papermill_engines.register("calver", _Engine)
papermill_translators.register("python", _Translator)

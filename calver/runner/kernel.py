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
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import Engine, papermill_engines
from papermill.translators import PythonTranslator, papermill_translators

from calver.runner import terminal
from calver.runner.plan import Job

_FORGET = """
__import__("os").environ["CALVER_OUT"] = {out!r}
get_ipython().reset()
"""


class NotebookError(Exception):
    """A cell raised, or the kernel died."""


class Spares:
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
            _end(self.take())


def execute(
    job: Job, target: Path, environment: Mapping[str, str], spares: Spares | None = None
) -> None:
    """Write the executed notebook to `target`; if a cell raises, as far as it got.

    Give `spares` only for notebooks that are known to leave the modules as they found them, and
    whose environments differ in `CALVER_OUT` alone.
    """
    logging.getLogger("papermill").setLevel(logging.ERROR)  # it doubts names already checked
    # A module beside the notebook can be imported, as it can in JupyterLab.
    search = filter(None, [os.environ.get("PYTHONPATH"), str(job.notebook.parent)])
    try:
        papermill.execute_notebook(
            _without_placeholders(job.notebook),
            _without_placeholders(target),
            job.overrides,
            engine_name="calver",
            kernel_name="python3",
            language="python",
            progress_bar=False,
            request_save_on_cell_execute=False,
            environment={**os.environ, **environment, "PYTHONPATH": os.pathsep.join(search)},
            spares=spares,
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


def _end(manager: AsyncKernelManager) -> None:
    if manager.has_kernel:
        run_sync(manager.shutdown_kernel)(now=True)


def _without_placeholders(path: Path) -> str:
    return str(path).replace("{", "{{").replace("}", "}}")


class _ThisInterpreter(AsyncKernelManager):
    """With no folder to search, "python3" is ipykernel on `sys.executable`."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **settings)
        with suppress(Exception):  # older versions, and builds of ZeroMQ without encryption
            self.transport_encryption = "auto"


class _Client(PapermillNotebookClient):
    """Shows the kernel's stderr as it comes, and saves what is not a progress bar."""

    def start_afresh(self, out: str) -> None:
        self.start_new_kernel_client()
        reply = self.wait_for_reply(self.kc.execute(_FORGET.format(out=out), silent=True))
        if reply["content"]["status"] != "ok":
            raise RuntimeError(f"it could not be reset: {reply['content'].get('evalue')}")

    def output(self, outs: list[Any], msg: dict[str, Any], *rest: Any) -> Any:
        content = msg["content"]
        if msg["msg_type"] == "stream" and content["name"] == "stderr":
            content["text"] = terminal.relay(content["text"], id(self))
            if not content["text"].strip():
                return None
        # Join text that came in pieces. nbclient's own option would also move it above figures.
        continues = outs and outs[-1].get("name") == content.get("name")
        if msg["msg_type"] == "stream" and continues and not self.clear_before_next_output:
            outs[-1].text += content["text"]
            return None
        return super().output(outs, msg, *rest)


class _Engine(Engine):
    @classmethod
    def execute_managed_notebook(cls, nb_man: Any, kernel_name: str, **settings: Any) -> None:
        spares, environment = settings["spares"], settings["environment"]
        manager = spares.take() if spares else None
        client = _Client(
            nb_man,
            km=manager,
            kernel_name=kernel_name,
            kernel_manager_class=_ThisInterpreter,
            startup_timeout=300,
            extra_arguments=["--IPKernelApp.log_level=CRITICAL"],  # it logs its own shutdown
        )
        if manager is None:
            client.execute(env=environment)
            return
        try:
            if manager.has_kernel:
                client.start_afresh(environment["CALVER_OUT"])
            client.execute(env=environment)
            if not any(cell.metadata.papermill.exception for cell in nb_man.nb.cells):
                spares.keep(manager)
                manager = None
        finally:
            if client.kc:
                client.kc.stop_channels()
            if manager:
                _end(manager)


class _Translator(PythonTranslator):
    """Papermill's own turns a mapping's keys into text."""

    @classmethod
    def translate_dict(cls, val: dict[Any, Any]) -> str:
        return (
            "{" + ", ".join(f"{cls.translate(k)}: {cls.translate(v)}" for k, v in val.items()) + "}"
        )


papermill_engines.register("calver", _Engine)
papermill_translators.register("python", _Translator)

"""Compiled code, memory limits and the disk."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import caching

import calver
from calver.compute import memory
from calver.compute.compiling import compiled

HEAD = "from calver.compute.compiling import compiled\n"


def test_editing_any_file_of_a_kernel_recompiles_it(tmp_path):
    kernel = "from helper import step\n@compiled()\ndef run():\n    return step()\n"
    (tmp_path / "kernel.py").write_text(HEAD + kernel)
    job = "from kernel import run; print(run(), sum(run.stats.cache_hits.values()))"
    printed = []
    for value in (1, 1, 22):
        (tmp_path / "helper.py").write_text(f"{HEAD}@compiled()\ndef step():\n    return {value}\n")
        printed.append(subprocess.check_output([sys.executable, "-c", job], cwd=tmp_path).split())
    assert printed == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]


def test_code_compiles_with_nowhere_to_write(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled()(lambda x: 2 * x)(21) == 42


def test_every_compiled_function_goes_through_that_decorator():
    folder = os.path.dirname(calver.__file__)
    for place, _, names in os.walk(folder):
        for name in (name for name in names if name.endswith(".py")):
            with open(os.path.join(place, name), encoding="utf-8") as file:
                assert "cache=True" not in file.read(), name


@pytest.mark.parametrize(
    "files",
    [
        {  # version 2, with the limit on a SLURM job above this process's own group
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/step/memory.max": "max",
            "sys/fs/cgroup/job/memory.max": "2000000000",
            "sys/fs/cgroup/job/memory.current": "1950000000",
            "sys/fs/cgroup/job/memory.stat": "anon 5\ninactive_file 50000000",
        },
        {  # version 1, in a container that sees its own group as the root
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "2000000000",
            "sys/fs/cgroup/memory/memory.usage_in_bytes": "1900000000",
        },
    ],
)
def test_the_memory_guard_follows_cgroup_limits(files, tmp_path, monkeypatch):
    assert memory.available_memory(tmp_path) > 2e8
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory.available_memory, "__defaults__", (tmp_path,))
    with pytest.raises(ValueError, match="0.2 GB of memory, and 0.1 GB is free"):
        calver.simulate_at(lambda theta, rng: rng.random(25_000), np.ones((1000, 1)), seed=1)


def test_a_saved_file_is_on_the_disk_before_it_takes_its_name(tmp_path, monkeypatch):
    path, synced = tmp_path / "posterior.npz", []
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_size, path.exists()))
    )
    calver.Posterior(["a"], np.ones((5, 1))).save(path)
    assert synced[0] == (path.stat().st_size, False)

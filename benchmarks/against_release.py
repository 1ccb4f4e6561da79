"""The wait for `calver run` and for the README's example, as ratios to release 342331d.

Both versions run here, in turn, on the same libraries. It needs a git clone.
"""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "342331d"


def timed(arguments, source, folder):
    """Seconds and peak bytes. Compiled code and the cache stay in `folder`, which starts empty."""
    environment = os.environ | {
        "PYTHONPATH": str(source),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "CALVER_CACHE": str(folder / "cache"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    while True:
        try:
            if process.wait(0.25):
                sys.exit(f"{arguments} failed in {source}")
            return time.perf_counter() - start, peak
        except psutil.TimeoutExpired:
            peak = max(peak, resident_bytes(process))


def resident_bytes(process):
    try:
        return sum(p.memory_info().rss for p in [process, *process.children(recursive=True)])
    except psutil.NoSuchProcess:
        return 0


def example(source):
    return ["-c", re.findall(r"```python\n(.*?)```", (source / "README.md").read_text(), re.S)[0]]


def steps(source, release):
    """In order: each finds what those before it in its folder have cached."""
    run, quick = ["-m", "calver", "run"], ["--scale", "quick"]
    yield "cold run", "paper", [*run, "--out", "cold"]
    yield "re-run", "paper", [*run, "--out", "again"]
    yield "quick run, compiled", "paper", [*run, *quick, "--out", "quick"]
    yield "quick re-run", "paper", [*run, *quick, "--out", "quick-again"]
    yield "its README's example, first time", "example", example(source)
    yield "its README's example, again", "example", example(source)
    yield "the release's example, again", "example", example(release)


def compare(keep=None):
    with tempfile.TemporaryDirectory() as scratch:
        folder, release = Path(keep or scratch).resolve(), Path(scratch, "release")
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        for (what, place, theirs), (_, _, ours) in zip(
            steps(release, release), steps(ROOT, release), strict=True
        ):
            before, old_peak = timed(theirs, release, folder / "before" / place)
            now, peak = timed(ours, ROOT, folder / "now" / place)
            print(
                f"{what}: {now:.1f} s; {RELEASE} {before:.1f} s; ratio {now / before:.2f}; "
                f"peak {peak / 1e9:.2f} GB against {old_peak / 1e9:.2f}",
                flush=True,
            )

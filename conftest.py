"""Settings for every test and for the notebooks that nbval runs."""

import gc
import os
import tempfile
from pathlib import Path

import pytest

# These are slow at their defaults, so tests/test_notebooks.py runs them at the quick scale.
collect_ignore_glob = [f"notebooks/{number}_*.ipynb" for number in ("05", "06", "07", "18", "21")]

LINES = (Path(__file__).parent / "tests" / "slow.txt").read_text("utf-8").splitlines()
SLOW = [line for line in LINES if line and not line.startswith("#")]

# At Python's default of 700, a sixth of the time of imports goes on looking for garbage.
GC_THRESHOLD = 20_000


def pytest_configure(config):
    """One empty cache and IPython profile for the run; kernels and xdist's workers inherit them."""
    gc.set_threshold(GC_THRESHOLD)
    if hasattr(config, "workerinput"):
        return

    scratch = tempfile.TemporaryDirectory(prefix="calver-test-")
    config.add_cleanup(scratch.cleanup)
    cache = Path(scratch.name, "cache")
    cache.mkdir()

    ipython = Path(scratch.name, "ipython")
    startup = ipython / "profile_default" / "startup"
    startup.mkdir(parents=True)
    # It binds no name, which could hide a notebook's missing import.
    (startup / "threshold.py").write_text(f"__import__('gc').set_threshold({GC_THRESHOLD})")

    os.environ.update(CALVER_CACHE=str(cache), IPYTHONDIR=str(ipython), CALVER_PROGRESS="0")
    for name in ("CALVER_OUT", "CALVER_SCHEDULER"):
        os.environ.pop(name, None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
        function = item.nodeid.partition("[")[0]
        if item.path.suffix == ".ipynb" or function in SLOW or item.nodeid in SLOW:
            item.add_marker(pytest.mark.slow)
    if hasattr(config, "workerinput"):
        items[:] = longest_first(items)


def group(item):
    """A file stays on one worker. So do notebooks 00 to 04, which share their simulations."""
    in_paper = item.path.suffix == ".ipynb" and item.path.name < "08"
    return "paper" if in_paper else item.path.stem


def longest_first(items):
    """Small files come last, so that the workers finish together.

    The other lessons run from the last to the first. Those that use the paper's model then find
    it compiled, and its simulations stored.
    """
    lessons = {item.path.stem for item in items if item.path.suffix == ".ipynb"}
    files = [Path(name.partition("::")[0]).stem for name in SLOW]
    order = ["paper", *sorted(lessons, reverse=True), *files, *map(group, items)]
    return sorted(items, key=lambda item: order.index(group(item)))


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """`workers=2` starts new processes whenever the environment changes, as this variable does."""
    os.environ["PYTEST_CURRENT_TEST"] = pyfuncitem.path.name

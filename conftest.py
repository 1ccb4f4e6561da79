"""Settings for every test and for the notebooks that nbval runs."""

import os
import tempfile

import pytest

# These take minutes at their defaults, so tests/test_notebooks.py runs them at the quick scale.
collect_ignore = ["notebooks/18_starsim_and_optuna.ipynb", "notebooks/21_two_parameters.ipynb"]


def pytest_configure(config):
    """One empty cache for the whole run; kernels and xdist's workers inherit it."""
    if hasattr(config, "workerinput"):
        return
    cache = tempfile.TemporaryDirectory(prefix="calver-test-cache-")
    config.add_cleanup(cache.cleanup)
    os.environ.update(CALVER_CACHE=cache.name, CALVER_PROGRESS="0")
    for name in ("CALVER_OUT", "CALVER_SCHEDULER"):
        os.environ.pop(name, None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file stays on one worker. So do notebooks 00 to 07, which share their simulations."""
    for item in items:
        in_paper = item.path.suffix == ".ipynb" and item.path.name < "08"
        item.add_marker(pytest.mark.xdist_group("paper" if in_paper else item.path.stem))

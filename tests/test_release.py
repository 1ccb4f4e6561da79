"""A program written against a release keeps working, and what it saved still opens."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import release_surface as surface

from calver import Posterior, Simulations
from calver.runner import results

RELEASE = Path(__file__).parent / "fixtures" / "release-342331d"
PROMISED = json.loads((RELEASE / "surface.json").read_text())
SAVED = json.loads((RELEASE / "saved.json").read_text())


def breaks(old, new):
    """The ways in which a call that suited the `old` arguments could fail with the `new`."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    found = []
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and kind != by_name[name][1]:
            found.append(f"{name} is no longer {kind}")
        elif kind.startswith("POSITIONAL") and place != by_name[name][0]:
            found.append(f"{name} has moved")
        elif default not in ("required", by_name[name][2]):
            found.append(f"{name} has another default")
    added = [entry for entry in new if entry[0] not in {name for name, _, _ in old}]
    return found + [
        f"{name} is new and required"
        for name, kind, default in added
        if default == "required" and not kind.startswith("VAR")
    ]


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, []),
        (lambda a, *, c=2: 0, ["b is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b is no longer POSITIONAL_OR_KEYWORD"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, b=1, *, c=3: 0, ["c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_the_comparison_sees_each_kind_of_break(changed, expected):
    old = surface.signature(lambda a, b=1, *, c=2: 0)
    assert breaks(old, surface.signature(changed)) == expected


def test_every_released_name_is_there_and_takes_its_old_arguments():
    found = {}
    for path, old in PROMISED["names"].items():
        value = surface.resolve(path)
        if old is not None and (broken := breaks(old, surface.signature(value))):
            found[path] = broken
    assert not found


def test_a_released_module_is_reached_by_attribute_after_a_plain_import():
    code = (
        "import calver; calver.prior.draw; calver.methods.abc_core.NoMatchError; "
        "calver.methods.ode_problem.ODEModel; calver.models.agents_plain.frames"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_results_keep_their_attributes_info_and_columns():
    now = surface.attributes()
    lost = {kind: set(old) - set(now[kind]) for kind, old in PROMISED["objects"].items()}
    assert not any(lost.values()), lost


def test_the_command_keeps_its_flags():
    now = surface.flags()
    for flag, (values, default, *choices) in PROMISED["flags"].items():
        assert now[flag][:2] == [values, default] and set(choices) <= set(now[flag][2:]), flag


def test_notebooks_keep_their_names_and_parameters():
    now = surface.notebooks()
    for name, defaults in PROMISED["notebooks"].items():
        assert defaults.items() <= now[name].items(), name


def test_saved_simulations_open_whole():
    runs, saved = Simulations.load(RELEASE / "simulations.npz"), SAVED["simulations"]
    assert runs.theta.sum(axis=0) == pytest.approx(saved["theta"], rel=1e-12)
    assert runs.data.sum(axis=0).tolist() == saved["data"]
    assert {name: p.median() for name, p in runs.prior.items()} == pytest.approx(saved["medians"])


@pytest.mark.parametrize("name", ["weighted", "chains", "smooth"])
def test_a_saved_posterior_opens_whole(name):
    posterior, saved = Posterior.load(RELEASE / f"{name}.npz"), SAVED[name]
    draws = posterior.draws if posterior.chains is None else posterior.chains
    assert type(posterior).__name__ == saved["kind"] and list(draws.shape) == saved["shape"]
    assert np.allclose(posterior.quantile([0.25, 0.5, 0.75]), saved["quartiles"])
    assert posterior.simulations_used == saved["used"]
    assert {k: np.ravel(v).tolist()[-3:] for k, v in posterior.info.items()} == saved["info"]


def test_saved_results_open_whole():
    assert results.read(RELEASE) == json.loads((RELEASE / "results.json").read_text())["runs"]

"""A program written against a release keeps working, and what it saved still opens."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import release_calls as calls
import release_surface as surface

from calver import NeuralFit, Posterior, Simulations, simulate
from calver.runner import results

FIXTURES = Path(__file__).parent / "fixtures"
FIRST, SECOND = FIXTURES / "release-342331d", FIXTURES / "release-77a5edb"
SAVED = json.loads((FIRST / "saved.json").read_text())
ANSWERS = json.loads((SECOND / "answers.json").read_text())


@pytest.fixture(params=sorted(FIXTURES.glob("release-*")), ids=lambda folder: folder.name)
def promised(request):
    return json.loads((request.param / "surface.json").read_text())


@pytest.fixture(scope="module")
def attributes():
    return surface.attributes()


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


def test_every_released_name_is_there_and_takes_its_old_arguments(promised):
    found = {}
    for path, old in promised["names"].items():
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


def test_results_keep_their_attributes_info_and_columns(promised, attributes):
    lost = {kind: set(old) - set(attributes[kind]) for kind, old in promised["objects"].items()}
    assert not any(lost.values()), lost


def test_the_command_keeps_its_flags(promised):
    now = surface.flags()
    for flag, (values, default, *choices) in promised["flags"].items():
        assert now[flag][:2] == [values, default] and set(choices) <= set(now[flag][2:]), flag


def test_notebooks_keep_their_names_and_parameters(promised):
    now = surface.notebooks()
    for name, defaults in promised["notebooks"].items():
        assert defaults.items() <= now[name].items(), name


def test_saved_simulations_open_whole():
    runs, saved = Simulations.load(FIRST / "simulations.npz"), SAVED["simulations"]
    assert runs.theta.sum(axis=0) == pytest.approx(saved["theta"], rel=1e-12)
    assert runs.data.sum(axis=0).tolist() == saved["data"]
    assert {name: p.median() for name, p in runs.prior.items()} == pytest.approx(saved["medians"])


@pytest.mark.parametrize("name", ["weighted", "chains", "smooth"])
def test_a_saved_posterior_opens_whole(name):
    posterior, saved = Posterior.load(FIRST / f"{name}.npz"), SAVED[name]
    draws = posterior.draws if posterior.chains is None else posterior.chains
    assert type(posterior).__name__ == saved["kind"] and list(draws.shape) == saved["shape"]
    assert np.allclose(posterior.quantile([0.25, 0.5, 0.75]), saved["quartiles"])
    assert posterior.simulations_used == saved["used"]
    assert {k: np.ravel(v).tolist()[-3:] for k, v in posterior.info.items()} == saved["info"]


def test_saved_results_open_whole():
    assert results.read(FIRST) == json.loads((FIRST / "results.json").read_text())["runs"]


def assert_same(now, then):
    """Nested JSON values, with numbers equal up to rounding."""
    if isinstance(then, dict):
        assert now.keys() == then.keys()
        now, then = list(now.values()), list(then.values())
    if isinstance(then, list):
        for ours, theirs in zip(now, then, strict=True):
            assert_same(ours, theirs)
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-9)
    else:
        assert now == then


@pytest.mark.filterwarnings("ignore:the program is given no seed")
@pytest.mark.parametrize("name", calls.CALLS)
def test_a_released_call_gives_its_old_answer(name):
    assert_same(calls.CALLS[name](), ANSWERS[name])


@pytest.mark.filterwarnings("ignore::calver.CalverWarning")
@pytest.mark.parametrize("name", calls.NEURAL_FITS)
def test_a_saved_neural_fit_gives_its_old_posterior_and_can_be_saved_again(name, tmp_path):
    summary = calls.NEURAL_FITS[name][2]
    fit = NeuralFit.load(SECOND / f"neural-fit-{name}.npz", summary=summary)
    fit.save(tmp_path / "again.npz")
    for one in (fit, NeuralFit.load(tmp_path / "again.npz", summary=summary)):
        answer = calls.neural_answer(name, one)
        np.testing.assert_allclose(answer, ANSWERS[f"NeuralFit {name}"], rtol=1e-3)


def test_saved_runs_of_a_table_open_whole():
    saved = Simulations.load(SECOND / "simulations-table.npz")
    again = simulate(calls.table, calls.RATE, 30, seed=1)
    assert np.allclose(saved.theta, again.theta) and np.array_equal(saved.data, again.data)

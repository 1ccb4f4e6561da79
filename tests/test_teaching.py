"""What a student can count on in every notebook, and in the pages beside them."""

import itertools
import re

import nbformat
import numpy as np
import pytest

import calver
from calver.compute import bundled

START, *LESSONS = sorted(bundled.NOTEBOOKS.glob("*.ipynb"))
PAGES = sorted(bundled.NOTEBOOKS.glob("*.md"))
CITATION = re.compile(r"([A-Z][\w']+)(?: et al\.| and [A-Z]\w+) \(?((?:19|20)\d\d)")
each_lesson = pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)


def cells(path):
    return [
        (c.cell_type, c.metadata.get("tags", []), c.source) for c in nbformat.read(path, 4).cells
    ]


def prose(path):
    return "\n".join(source for kind, _, source in cells(path) if kind == "markdown")


@each_lesson
def test_a_lesson_has_goals_written_answers_and_a_place_in_the_reading_order(path):
    found = cells(path)
    assert "You will learn" in found[0][2] and f"({path.name})" in prose(START)
    answers = [kind for kind, tags, _ in found if "answer" in tags]
    assert answers == ["markdown", "code"] * (len(answers) // 2)
    assert not [
        source for _, tags, source in found if "run.record" in source and "record" not in tags
    ]


def test_each_lesson_points_to_the_next_in_the_reading_order():
    order = re.findall(r"^\| \[.*?\]\((\w+\.ipynb)\)", prose(START), re.M)
    assert sorted(order) == [path.name for path in LESSONS]
    for name, following in itertools.pairwise(order):
        link = re.search(r"\*\*Next:\*\*.*?\]\((.*?)\)", prose(bundled.NOTEBOOKS / name))
        assert link[1] == following


@each_lesson
def test_a_lesson_states_a_finding_and_captions_every_figure(path):
    assert any("finding=" in source for _, tags, source in cells(path) if "record" in tags)
    for cell in nbformat.read(path, 4).cells:
        if cell.cell_type == "code" and "run.figure(" in cell.source:
            assert {*re.findall(r'run\.figure\("(\w+)"', cell.source)} <= {*cell.metadata.captions}


@each_lesson
def test_whoever_is_cited_is_in_the_bibliography(path):
    entries = (bundled.NOTEBOOKS / "bibliography.md").read_text("utf-8")
    for author, year in CITATION.findall(prose(path)):
        assert re.search(rf"^- {author} [^(]*\({year}\)", entries, re.M), f"{author} {year}"


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_the_pages_links_lead_somewhere(path):
    links = re.findall(r"\]\(([^:#)]+)\)", path.read_text("utf-8"))
    assert links and all((path.parent / link).exists() for link in links)


@pytest.mark.parametrize(("peer", "block"), [("pyabc", 0), ("epydemix", 1)])
def test_the_primers_code_for_another_library_gives_the_same_posterior(peer, block):
    pytest.importorskip(peer)  # see benchmarks/requirements-peers.txt
    primer, names = bundled.NOTEBOOKS / "19_bayes_and_abc.ipynb", {}
    for kind, tags, source in cells(primer):
        if kind == "code" and "answer" not in tags:
            exec(re.sub(r"run\.figure.*", "plt.close()", source), names)
    np.random.seed(1)  # noqa: NPY002 - pyABC draws from the global state
    exec(re.findall(r"```python\n(.*?)```", prose(primer), re.S)[block], names)
    theirs = calver.Posterior(["p"], names["draws"], weights=names["weights"]).summary()
    by_rejection = names["by_abc"][2]
    assert abs(theirs["mean"].item() - by_rejection.mean()) < 0.3 * by_rejection.std()
    assert theirs["sd"].item() == pytest.approx(by_rejection.std(), rel=0.2)

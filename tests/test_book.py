"""The parts of `make book`. `.ci/run` builds the whole."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[1]
RENDER = "import sys, build; sys.exit(build.render(*map(build.Path, sys.argv[1:])))"


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "book")


def test_a_lesson_has_folded_answers_and_captions_and_a_broken_link_fails_the_build(tmp_path):
    import lessons

    source = tmp_path / "source"
    source.mkdir()
    page = lessons.page(ROOT / "notebooks" / "19_bayes_and_abc.ipynb")
    (source / "lesson.ipynb").write_text(
        re.sub(r"\]\((?!http)[^)]*\)", "](index.md)", page), "utf-8"
    )
    links = "[a](lesson.ipynb#exercises) [b](nowhere.ipynb) [c](lesson.ipynb#no-such-heading)"
    (source / "index.md").write_text(f"# A book\n\n{links}\n\n```{{toctree}}\nlesson\n```\n")
    command = [sys.executable, "-c", RENDER, source, tmp_path / "site"]
    done = subprocess.run(command, cwd=ROOT / "book", capture_output=True, text=True)

    warnings = [line for line in done.stderr.splitlines() if "WARNING" in line]
    assert done.returncode and len(warnings) == 2
    assert "nowhere" in warnings[0] and "no-such-heading" in warnings[1]
    html = (tmp_path / "site" / "lesson.html").read_text("utf-8")
    answers = re.findall(r"<summary>Worked answer</summary>(.*?)</details>", html, re.S)
    assert len(answers) == 3 and "Her posterior lies" in answers[0] and "classrooms:" in answers[0]
    assert html.count('class="figure-caption"') == 3
    assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', html)


def test_a_displayed_formula_is_a_paragraph_of_its_own():
    """Jupyter renders one inside a paragraph, but the book garbles it without a warning."""
    for path in ROOT.glob("notebooks/*.ipynb"):
        for cell in nbformat.read(path, 4).cells:
            for paragraph in cell.source.split("\n\n"):
                assert "$$" not in paragraph or paragraph[:2] == paragraph[-2:] == "$$", path.name


def test_the_contents_hold_every_page_once():
    import contents

    listed = re.findall(r"(?m)^(?:docs|notebooks)/\S+$", contents.front_page(ROOT))
    pages = [
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("notebooks/*.md"),
        *ROOT.glob("notebooks/*.ipynb"),
    ]
    assert sorted(listed) == sorted(p.relative_to(ROOT).with_suffix("").as_posix() for p in pages)

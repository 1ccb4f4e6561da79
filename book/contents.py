"""The book's parts. Notebook 00 orders the lessons, and the README orders the manual."""

import re
from pathlib import Path

import nbformat

_PAPER = "The paper, step by step"


def front_page(root: Path) -> str:
    readme = (root / "README.md").read_text("utf-8")
    parts = {"Start": ["notebooks/00_start_here", "notebooks/syllabus"]} | _lessons(root)
    parts[_PAPER] += ["case-one", "case-two"]
    table = readme.partition("## Manual")[2]
    for part, folder in {"Manual": "", "How it works": "methods/", "Measured": "measured/"}.items():
        parts[part] = re.findall(rf"\((docs/{folder}[\w-]+)\.md\)", table)
    parts["Manual"] = [page for page in parts["Manual"] if page != "docs/reference"]
    parts["Reference"] = [
        "docs/reference",
        "notebooks/glossary",
        "notebooks/bibliography",
        "data/README",
    ]
    return readme + "".join(
        "\n".join(["", "```{toctree}", ":hidden:", f":caption: {part}", *pages, "```", ""])
        for part, pages in parts.items()
    )


def _lessons(root: Path) -> dict[str, list[str]]:
    order = nbformat.read(root / "notebooks" / "00_start_here.ipynb", 4).cells[-1].source
    return {
        part.partition("\n")[0]: [
            f"notebooks/{name}" for name in re.findall(r"^\| \[.*?\]\((\w+)\.ipynb\)", part, re.M)
        ]
        for part in order.split("\n### ")[1:]
    }

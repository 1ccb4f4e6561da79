"""What a notebook says of itself: its title, and the captions of its figures."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def title(notebook: Path) -> str:
    """The notebook's first heading, or else its name."""
    prose = (_text(cell) for cell in _cells(notebook) if cell["cell_type"] == "markdown")
    lines = (line for text in prose for line in text.splitlines())
    return next((line[2:] for line in lines if line.startswith("# ")), notebook.stem)


def captions(notebook: Path, figures: Iterable[str]) -> dict[str, str]:
    """From `captions` in a cell's metadata; or else the figure's name, after its cell's heading."""
    found, heading = {name: name.replace("_", " ") for name in figures}, ""
    for cell in _cells(notebook):
        if cell["cell_type"] == "markdown":
            heading = [heading, *re.findall(r"^##+ (.+)", _text(cell), re.M)][-1]
            continue
        written = cell["metadata"].get("captions")
        for name in found:
            if isinstance(written, dict) and name in written:
                found[name] = str(written[name])
            elif heading and re.search(rf"figure\(.{re.escape(name)}.\)", _text(cell)):
                found[name] = f"{heading}: {name.replace('_', ' ')}"
    return found


def _cells(notebook: Path) -> list[dict[str, Any]]:
    try:
        return list(json.loads(notebook.read_text("utf-8"))["cells"])
    except (OSError, ValueError, KeyError, TypeError):  # an index must outlive a damaged notebook
        return []


def _text(cell: dict[str, Any]) -> str:
    return "".join(cell["source"])

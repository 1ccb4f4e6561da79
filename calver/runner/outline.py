"""What a notebook says of itself: its title, and the captions of its figures."""

import json
import re
from collections.abc import Iterable
from pathlib import Path


def title(notebook: Path) -> str:
    """The notebook's first heading, or else its name."""
    for is_prose, text, _ in _cells(notebook):
        heading = re.search(r"^# ([^\r\n]*)", text, re.M)
        if is_prose and heading:
            return heading[1]
    return notebook.stem


def captions(notebook: Path, figures: Iterable[str]) -> dict[str, str]:
    """From `captions` in a cell's metadata; or else the figure's name, after its cell's heading."""
    found = {name: name.replace("_", " ") for name in figures}
    headings = []
    for is_prose, text, written in _cells(notebook):
        if is_prose:
            headings += re.findall(r"^##+ (.+)", text, re.M)
            continue
        for name in found:
            if isinstance(written, dict) and name in written:
                found[name] = str(written[name])
            elif headings and re.search(rf"figure\(.{re.escape(name)}.\)", text):
                found[name] = f"{headings[-1]}: {name.replace('_', ' ')}"
    return found


def _cells(notebook: Path) -> list[tuple[bool, str, object]]:
    """For each cell: whether it is prose, its text, and the captions in its metadata."""
    try:
        return [
            (
                cell["cell_type"] == "markdown",
                "".join(cell["source"]),
                cell["metadata"].get("captions"),
            )
            for cell in json.loads(notebook.read_text("utf-8"))["cells"]
        ]
    except (OSError, ValueError, KeyError, TypeError):  # an index must outlive a damaged notebook
        return []

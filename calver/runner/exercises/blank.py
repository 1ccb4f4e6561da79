"""A solved notebook, with each worked answer replaced by a cell to work in."""

import json
from pathlib import Path
from typing import Any

from calver.runner.exercises.keys import Key, keys


def without_answers(path: Path) -> bytes:
    notebook = json.loads(path.read_text("utf-8"))
    cells = [cell for cell in notebook["cells"] if "answer" in cell["metadata"].get("tags", ())]
    names = [name for name in keys() if name.startswith(f"{path.name[:2]}-")]
    for name, prose, code in zip(names, cells[::2], cells[1::2], strict=True):
        key = keys()[name]
        _replace(prose, _question(key))
        _replace(
            code,
            f'# Work here.\n\nanswer = None  # {key.expected}\nlab.check_answer("{name}", answer)',
        )
        code.update(outputs=[], execution_count=None)
    return json.dumps(notebook, indent=1, ensure_ascii=False).encode() + b"\n"


def _question(key: Key) -> str:
    choices = [f"- **{a}.** {text}" for a, text in zip(key.letters, key.choices, strict=True)]
    return "\n".join([f"**Your turn.** {key.ask}", "", *choices]).strip()


def _replace(cell: dict[str, Any], source: str) -> None:
    cell.update(metadata={}, source=source.splitlines(keepends=True))

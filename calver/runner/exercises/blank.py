"""A solved notebook, with each worked answer replaced by a cell to work in."""

import json
from pathlib import Path

from calver.runner.exercises.keys import Key, keys


def without_answers(path: Path) -> bytes:
    notebook = json.loads(path.read_text("utf-8"))
    cells = [cell for cell in notebook["cells"] if "answer" in cell["metadata"].get("tags", ())]
    names = [name for name in keys() if name.startswith(f"{path.name[:2]}-")]

    # Each answer is a cell of prose and a cell of code.
    for name, prose, code in zip(names, cells[::2], cells[1::2], strict=True):
        key = keys()[name]
        blank = [
            "# Work here.\n",
            "\n",
            f"answer = None  # {key.expected}\n",
            f'lab.check_answer("{name}", answer)',
        ]
        prose.update(metadata={}, source=_question(key).splitlines(keepends=True))
        code.update(metadata={}, source=blank, outputs=[], execution_count=None)
    return json.dumps(notebook, indent=1, ensure_ascii=False).encode() + b"\n"


def _question(key: Key) -> str:
    choices = [f"- **{a}.** {text}" for a, text in zip(key.letters, key.choices, strict=True)]
    return "\n".join([f"**Your turn.** {key.ask}", "", *choices]).strip()

"""Writing the text files of a results folder."""

from pathlib import Path

import jinja2

from calver.compute import storage

TEMPLATES = Path(__file__).parent / "templates"
JINJA = jinja2.Environment(
    loader=jinja2.FileSystemLoader(TEMPLATES), autoescape=True, trim_blocks=True
)


def write_text(path: Path, text: str) -> None:
    """A reader sees the old file or the whole new one."""
    with storage.atomic_write(path) as file:
        file.write(text.encode(errors="replace"))

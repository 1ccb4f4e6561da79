"""Links between the pages of a results folder, which change as more notebooks are run."""

import html
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from calver.runner.output import write_text

_LINK = re.compile(r'<a data-page="([^"]*)" href="[^"]*">')


def to_page(name: str, text: str) -> str:
    """A link to a notebook, or to a page beside the notebooks, whose address `update` fills in."""
    return f'<a data-page="{html.escape(name)}" href="">{text}</a>'


def update(out: Path, page: Path, runs: Iterable[str]) -> set[str]:
    """Point each link at the run most like the page's own, or at the index if there is none.

    Returns the names that the page links to.
    """
    case_and_scale = page.parent.relative_to(out).parts[1:]

    def likeness(key: str) -> list[bool]:
        return [a == b for a, b in zip(key.split("/")[1:], case_and_scale, strict=False)]

    def with_address(link: re.Match[str]) -> str:
        name = Path(html.unescape(link[1]))
        keys = [key for key in runs if key.startswith(f"{name.stem}/")]
        anchor = ""
        if name.suffix != ".ipynb":
            target = f"{name.stem}.html"
        elif keys:
            target = f"{max(keys, key=likeness)}/{name.stem}.html"
        else:
            target = "index.html"
            anchor = f"#{quote(name.stem)}"
        relative = Path(os.path.relpath(out / target, page.parent))
        return f'<a data-page="{link[1]}" href="{quote(relative.as_posix())}{anchor}">'

    before = page.read_text("utf-8")
    after = _LINK.sub(with_address, before)
    if after != before:
        write_text(page, after)
    return set(map(html.unescape, _LINK.findall(after)))

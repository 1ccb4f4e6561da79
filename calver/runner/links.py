"""Links between the pages of a results folder, which change as more notebooks are run."""

import html
import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from calver.compute import storage

_LINK = re.compile(r'<a data-page="([^"]*)" href="[^"]*">')


def to_page(name: str, text: str) -> str:
    """A link to a notebook, or to a page beside the notebooks, for `update` to aim."""
    return f'<a data-page="{html.escape(name)}" href="">{text}</a>'


def wanted(page: Path) -> set[str]:
    return {html.unescape(name) for name in _LINK.findall(page.read_text("utf-8"))}


def update(out: Path, page: Path, runs: Iterable[str]) -> None:
    """Aim each link at the run most like the page's own, or at the index if there is none."""
    own = page.parent.relative_to(out).parts[1:]

    def likeness(key: str) -> list[bool]:
        return [a == b for a, b in zip(key.split("/")[1:], own, strict=False)]

    def aimed(link: re.Match[str]) -> str:
        name = Path(html.unescape(link[1]))
        target, anchor = out / f"{name.stem}.html", ""
        if name.suffix == ".ipynb":
            if keys := [key for key in runs if key.split("/")[0] == name.stem]:
                target = out / max(keys, key=likeness) / target.name
            else:
                target, anchor = out / "index.html", f"#{quote(name.stem)}"
        path = quote(Path(os.path.relpath(target, page.parent)).as_posix())
        return f'<a data-page="{link[1]}" href="{path}{anchor}">'

    before = page.read_text("utf-8")
    if (after := _LINK.sub(aimed, before)) != before:
        with storage.atomic_write(page) as file:
            file.write(after.encode())

"""A reader's own copy of the notebooks and data."""

import os
from pathlib import Path

from calver.compute import bundled


def create(folder: Path) -> tuple[list[Path], list[Path]]:
    """Copy what is missing into `folder`. Returns the files copied and the files left alone."""
    sources = [*bundled.NOTEBOOKS.glob("*.ipynb"), *bundled.NOTEBOOKS.glob("*.md")]
    sources += bundled.DATA.glob("[!.]*.*")
    targets = {source: folder / source.parent.name / source.name for source in sorted(sources)}
    for place in {folder, *(target.parent for target in targets.values())}:
        if place.exists() and not place.is_dir():
            raise ValueError(f"{place} is a file; choose another folder for the copy")
    copied, kept = [], []
    for source, target in targets.items():
        if os.path.lexists(target):
            kept.append(target)
            continue
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(source.read_bytes())
        copied.append(target)
    return copied, kept

"""A reader's own copy of the notebooks, the data and the manual."""

import os
from pathlib import Path

from calver.compute import bundled
from calver.runner.exercises.blank import without_answers


def create(folder: Path, student: bool = False) -> tuple[list[Path], list[Path]]:
    """Copy what is missing into `folder`. Returns the files copied and the files left alone."""
    sources = [*bundled.NOTEBOOKS.glob("*.ipynb"), *bundled.NOTEBOOKS.glob("*.md")]
    sources += [*bundled.DATA.glob("[!.]*.*"), *bundled.DOCS.rglob("*.md")]
    root = bundled.NOTEBOOKS.parent
    targets = {source: folder / source.relative_to(root) for source in sorted(sources)}

    for place in {folder, *(target.parent for target in targets.values())}:
        if place.exists() and not place.is_dir():
            raise ValueError(f"{place} is a file; choose another folder for the copy")
    for target in targets.values():
        if student and _has_answers(target):
            raise ValueError(
                f"{target} has worked answers, and init overwrites nothing; "
                "choose another folder for the students' copy"
            )

    copied = []
    kept = []
    for source, target in targets.items():
        if os.path.lexists(target):
            kept.append(target)
            continue
        blanked = student and source.suffix == ".ipynb"
        content = without_answers(source) if blanked else source.read_bytes()
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(content)
        copied.append(target)
    return copied, kept


def _has_answers(path: Path) -> bool:
    return path.suffix == ".ipynb" and path.is_file() and b'"**Answer.**' in path.read_bytes()

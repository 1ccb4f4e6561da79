"""Run the notebooks at their defaults, and rewrite notebooks/ and figures/ from the results."""

import argparse
import shutil
import sys
from pathlib import Path

import nbformat

from calver.core.choices import CASES
from calver.runner import batch, parameters, plan, results

ROOT = Path(__file__).resolve().parent.parent
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", metavar="NOTEBOOK", help="(default: all)")
    parser.add_argument(
        "--from", dest="out", type=Path, help="publish this results folder as it is"
    )
    options = parser.parse_args()
    try:
        notebooks = [ROOT / "notebooks" / plan.find(name).name for name in options.notebooks]
        notebooks = notebooks or sorted(ROOT.glob("notebooks/*.ipynb"))
        out = options.out or ROOT / "results"
        if not options.out:
            jobs = plan.jobs([str(path) for path in notebooks])
            wanted = [job for job in jobs if not job.overrides or in_paper(job.notebook)]
            if status := batch.run_all(wanted, out):
                return status
        publish(out, notebooks, ROOT / "figures")
    except ValueError as error:
        sys.exit(f"refresh: {error}")
    return 0


def publish(out: Path, notebooks: list[Path], figures: Path) -> None:
    """Take the runs that changed nothing but case and scale. Nothing is written if one is unfit."""
    runs, kept, cleaned, images = results.read(out), {}, {}, {}
    for notebook in notebooks:
        defaults = parameters.defaults(notebook)
        for key, run in runs.items():
            name, case, scale = key.split("/")
            changed = {n for n, value in run["parameters"].items() if value != defaults.get(n)}
            if name != notebook.stem or changed - {"case", "scale"}:
                continue
            kept[key] = run
            if not changed:
                cleaned[notebook] = clean(out / key / notebook.name, notebook)
            for image in (
                (out / key).glob("*.png") if in_paper(notebook) and scale == "paper" else ()
            ):
                if images.setdefault(figures / f"{case}-{image.name}", image) != image:
                    raise ValueError(f"two notebooks have a figure called {image.stem}; rename one")
    if not kept:
        raise ValueError(f"{out} holds no run of these notebooks at their default parameters")

    results.merge(figures, kept)
    if all(job.key in kept for job in plan.jobs()):
        for earlier in (path for case in CASES for path in figures.glob(f"{case}-*.png")):
            earlier.unlink()
    for target, image in images.items():
        shutil.copyfile(image, target)
    for notebook, executed in cleaned.items():
        nbformat.write(executed, notebook)
    print(f"Published {len(kept)} runs, {len(cleaned)} notebooks and {len(images)} figures.")


def clean(executed_path: Path, notebook: Path) -> nbformat.NotebookNode:
    """The executed notebook without times and paths, and with its answers and records folded."""
    executed, current = nbformat.read(executed_path, 4), nbformat.read(notebook, 4)
    if [cell.source for cell in executed.cells] != [cell.source for cell in current.cells]:
        raise ValueError(f"{notebook.name} has been edited since {executed_path} ran; run it again")
    executed.metadata = nbformat.from_dict(METADATA)
    for cell, original in zip(executed.cells, current.cells, strict=True):
        kept = {name: x for name in ("tags", "captions") if (x := original.metadata.get(name))}
        cell.metadata = nbformat.from_dict(kept)
        if {"answer", "record"} & set(kept.get("tags", ())):
            cell.metadata["jupyter"] = {"outputs_hidden": True, "source_hidden": True}
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                raise ValueError(f"{notebook.name} wrote to stderr; fix the cause:\n{output.text}")
    return executed


def in_paper(notebook: Path) -> bool:
    return notebook.name.startswith(plan.PAPER_NOTEBOOKS)


if __name__ == "__main__":
    sys.exit(main())

"""results.json: the parameters, time and values of every finished run, beside the paper's."""

import json
from pathlib import Path
from typing import Any, TypeVar

from calver.paper.reported import comparison
from calver.runner.output import write_text

FORMAT = "calver-results"
VERSION = 1
T = TypeVar("T")
Runs = dict[str, dict[str, Any]]


def read(folder: Path) -> Runs:
    """The runs that a folder already holds."""
    path = folder / "results.json"
    if not path.exists():
        return {}
    try:
        results = json.loads(path.read_text("utf-8"))
        ours = results["format"] == FORMAT
        version = int(results["version"])
        if ours and version <= VERSION:
            fields = ("parameters", "seconds", "values")
            return {key: {f: run[f] for f in fields} for key, run in results["runs"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        ours = False
    if ours:
        raise ValueError(f"{path} has format version {version}; upgrade calver or change --out")
    raise ValueError(f"{path} is damaged or is not calver's; move it away or change --out")


def merge(folder: Path, new: Runs) -> dict[str, Any]:
    """Add runs to the folder's results.json, replacing any of the same key, and return it all."""
    runs = _without_nan(dict(sorted((read(folder) | new).items())))
    paper = _without_nan(comparison(runs))
    results = {"format": FORMAT, "version": VERSION, "runs": runs, "paper": paper}
    write_text(folder / "results.json", json.dumps(results, indent=1, ensure_ascii=False) + "\n")
    return results


def _without_nan(value: T) -> T:
    """JSON has no NaN or infinity, so they become null."""
    return json.loads(json.dumps(value), parse_constant=lambda _: None)

"""results.json: the parameters, time and values of every finished run, beside the paper's."""

import json
from pathlib import Path
from typing import Any

from calver.compute import storage
from calver.paper.reported import comparison

FORMAT, VERSION = "calver-results", 1
Runs = dict[str, dict[str, Any]]


def read(folder: Path) -> Runs:
    """The runs that a folder already holds."""
    path = folder / "results.json"
    if not path.exists():
        return {}
    try:
        results = json.loads(path.read_text("utf-8"))
        ours, version = results["format"] == FORMAT, int(results["version"])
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
    runs = _strict(dict(sorted((read(folder) | new).items())))
    paper = _strict(comparison(runs))
    results = {"format": FORMAT, "version": VERSION, "runs": runs, "paper": paper}
    with storage.atomic_write(folder / "results.json") as file:
        file.write(json.dumps(results, indent=1, ensure_ascii=False).encode() + b"\n")
    return results


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    return json.loads(json.dumps(value), parse_constant=lambda _: None)

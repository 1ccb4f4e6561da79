"""From a command line to a list of runs. Every name is checked here, before a kernel starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from calver.compute import bundled
from calver.core.choices import CASES, SCALES
from calver.core.validate import one_of, whole_number
from calver.runner import parameters

PAPER_NOTEBOOKS = ("01", "02", "03", "04", "05", "06", "07")


@dataclass(frozen=True)
class Job:
    """One run of one notebook."""

    notebook: Path
    defaults: dict[str, object]
    overrides: dict[str, object]

    @property
    def parameters(self) -> dict[str, object]:
        return self.defaults | self.overrides

    @property
    def key(self) -> str:
        """Its name in results.json, and its folder: notebook/case/scale."""
        case = self.parameters.get("case") or "none"
        scale = self.parameters.get("scale") or "none"
        return f"{self.notebook.stem}/{case}/{scale}"


def jobs(
    wanted: Sequence[str] = (),
    *,
    case: str | None = None,
    scale: str | None = None,
    seed: int | None = None,
    overrides: Mapping[str, str] | None = None,
) -> list[Job]:
    """Every notebook for the first case, then those that have a `case` for the second."""
    notebooks = list(dict.fromkeys(find(name) for name in wanted or PAPER_NOTEBOOKS))
    if len({path.stem for path in notebooks}) < len(notebooks):
        raise ValueError("two of these notebooks have the same name; give each its own --out")
    defaults = {path: parameters.defaults(path) for path in notebooks}

    texts = dict(overrides or {})
    known = dict.fromkeys(name for values in defaults.values() for name in values)
    for name in texts:
        one_of("parameter", name, known or ["none: there is no cell tagged `parameters`"])
    for name, value in {"case": case, "scale": scale, "seed": seed}.items():
        if value is not None and texts.setdefault(name, str(value)) != str(value):
            raise ValueError(f"--{name} {value} contradicts -p {name} {texts[name]}; give one")

    cases = [one_of("case", texts["case"], CASES)] if "case" in texts else CASES
    planned = {}  # by key, so that a notebook without cases runs once
    for each in cases:
        for path in notebooks:
            job = _job(path, defaults[path], texts | {"case": each})
            planned[job.key] = job
    return list(planned.values())


def find(wanted: str) -> Path:
    """A notebook by its number (5), name (sbc, 05_sbc) or path."""
    path = Path(wanted).expanduser()
    if path.suffix and path.is_file():
        return path.resolve()
    known = catalogue()
    name = wanted.zfill(2) if wanted.isdigit() else wanted.removesuffix(".ipynb")
    if name in known:
        return known[name]
    for stem in known:
        if name in stem.split("_", 1):
            return known[stem]
    raise ValueError(f"unknown notebook {wanted!r}; give a path or one of {', '.join(known)}")


def catalogue() -> dict[str, Path]:
    """Calver's notebooks, replaced by edited copies in ./notebooks or here, then any others."""
    folders = (bundled.NOTEBOOKS, Path.cwd(), Path.cwd() / "notebooks")
    return {
        path.stem: path.resolve() for folder in folders for path in sorted(folder.glob("*.ipynb"))
    }


def _job(notebook: Path, defaults: dict[str, object], texts: dict[str, str]) -> Job:
    overrides = {}
    for name, text in texts.items():
        if name not in defaults:
            continue
        default = defaults[name]
        value = parameters.parse(name, text, default)
        if name == "seed":
            try:
                whole_number("seed", value, minimum=0)
            except TypeError as error:
                raise ValueError(error) from None
        # Leaving out what changes nothing keeps a default run the same as the committed notebook.
        if default is None or repr(value) != repr(default):
            overrides[name] = value

    job = Job(notebook, defaults, overrides)
    if job.parameters.get("scale") is not None:
        one_of("scale", job.parameters["scale"], SCALES)
    return job

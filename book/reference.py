"""The reference page, from the docstrings of the public names and of what they return."""

import re
from typing import Any

import calver

_RETURNED = {
    "sbc": "calver.checks.sbc.report.Report",
    "check_fit": "calver.checks.fit.report.FitReport",
    "history_match": "calver.methods.history.result.HistoryMatch",
    "select_model": "calver.methods.samplers.model_selection.ModelSelection",
}
_ENTRY = re.compile(r"(\S.*?) {2,}(\S.*)")


def page() -> str:
    lines = ["Reference", "=========", ""]
    lines += ["Every name is `calver.NAME`. The :doc:`interface <docs/interface>` groups them.", ""]
    for name in sorted(calver.__all__, key=str.lower):
        lines += [name, "-" * len(name), ""]
        if isinstance(getattr(calver, name), type):
            inherited = "   :inherited-members: BaseException"
            lines += [f".. autoclass:: calver.{name}", "   :members:", inherited, ""]
        else:
            lines += [f".. autofunction:: calver.{name}", ""]
        if name in _RETURNED:
            lines += [f".. autoclass:: {_RETURNED[name]}()", "   :members:", ""]
    return "\n".join(lines)


def as_rst(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Docstrings are plain text, and list names in two columns. Those become definition lists."""
    converted, listing = [], False
    for line in (re.sub(r"([*|])", r"\\\1", line) for line in lines):
        if entry := _ENTRY.fullmatch(line):
            converted += ["", f"`{entry[1].replace('`', '')}`", f"   {entry[2]}"]
        else:
            converted.append(f"   {line.strip()}" if listing and line.startswith(" ") else line)
        listing = bool(entry) or (listing and line.startswith(" "))
    lines[:] = converted

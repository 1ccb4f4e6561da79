"""A notebook's parameters: their defaults, and values typed on a command line."""

import ast
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_KINDS = {
    bool: "true or false",
    int: "a number",
    float: "a number",
    list: "a list such as [1, 2]",
    dict: "a mapping such as {'a': 1}",
}


def defaults(notebook: Path) -> dict[str, object]:
    """What the cell tagged `parameters` assigns. A value that is not a literal reads as None."""
    try:
        cells = json.loads(notebook.read_text("utf-8-sig"))["cells"]
        tagged = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", ())]
        assigned = list(assignments("".join(tagged[0]["source"]))) if tagged else []
    except SyntaxError as error:
        raise ValueError(f"the parameters cell of {notebook} is not Python: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{notebook} is not a Jupyter notebook; give an .ipynb file") from None

    found: dict[str, object] = {}
    for name, expression in assigned:
        if expression:
            found[name] = None
            with suppress(ValueError, TypeError):
                found[name] = _literal(ast.unparse(expression))
    return found


def assignments(source: str) -> Iterator[tuple[str, ast.expr | None]]:
    """Each name that a cell assigns or annotates at its top level, and the expression if any."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            for target in targets:
                if isinstance(target, ast.Name):
                    yield target.id, node.value


def parse(name: str, text: str, default: object) -> object:
    """The value that `-p name text` means. Text stays text where the default is text."""
    if isinstance(default, str):
        return text
    value = _guess_type(text)
    kind = _KINDS.get(type(default))
    if kind and value is not None and _KINDS.get(type(value)) != kind:
        raise ValueError(f"{name} must be {kind}, not {text!r}; its default is {default!r}")
    if type(default) is int and type(value) is float and value.is_integer():
        return int(value)
    return value


def _guess_type(text: str) -> object:
    word = text.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    for read in (_literal, json.loads, int, float):
        with suppress(ValueError, TypeError, SyntaxError):
            return read(text)
    return text


def _literal(text: str) -> object:
    value = ast.literal_eval(text.strip())
    json.dumps(value)  # results.json must be able to hold it
    return _as_lists(value)


def _as_lists(value: object) -> object:
    """Papermill would pass a tuple as text."""
    if isinstance(value, dict):
        return {key: _as_lists(item) for key, item in value.items()}
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value

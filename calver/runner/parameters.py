"""A notebook's parameters: their defaults, and values typed on a command line."""

import ast
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

_WORDS = {"true": True, "false": False, "none": None, "null": None}
_KINDS = {
    bool: "true or false",
    int: "a number",
    float: "a number",
    list: "a list such as [1, 2]",
    dict: "a mapping such as {'a': 1}",
}


def defaults(notebook: Path) -> dict[str, Any]:
    """What the cell tagged `parameters` assigns. A value that is not a literal reads as None."""
    try:
        cells = json.loads(notebook.read_text("utf-8-sig"))["cells"]
        tagged = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", ())]
        statements = ast.parse("".join(tagged[0]["source"])).body if tagged else []
    except SyntaxError as error:
        raise ValueError(f"the parameters cell of {notebook} is not Python: {error}") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(f"{notebook} is not a Jupyter notebook; give an .ipynb file") from None
    found: dict[str, Any] = {}
    for node in statements:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            for name in (target.id for target in targets if isinstance(target, ast.Name)):
                found[name] = None
                with suppress(ValueError, TypeError):
                    found[name] = _literal(ast.unparse(node.value))
    return found


def parse(name: str, text: str, default: Any) -> Any:
    """The value that `-p name text` means. Text stays text where the default is text."""
    if isinstance(default, str):
        return text
    value = _typed(text)
    kind = _KINDS.get(type(default))
    if kind and value is not None and _KINDS.get(type(value)) != kind:
        raise ValueError(f"{name} must be {kind}, not {text!r}; its default is {default!r}")
    if type(default) is int and type(value) is float and value.is_integer():
        return int(value)
    return value


def _typed(text: str) -> Any:
    if text.strip().lower() in _WORDS:
        return _WORDS[text.strip().lower()]
    for read in (_literal, json.loads, int, float):
        with suppress(ValueError, TypeError, SyntaxError):
            return read(text)
    return text


def _literal(text: str) -> Any:
    value = ast.literal_eval(text.strip())
    json.dumps(value)  # results.json must be able to hold it
    return _as_lists(value)


def _as_lists(value: Any) -> Any:
    """Papermill would pass a tuple as text."""
    if isinstance(value, dict):
        return {key: _as_lists(item) for key, item in value.items()}
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value

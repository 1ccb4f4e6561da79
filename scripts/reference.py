"""Write docs/reference.md from the docstrings of the public names and of what they return."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

from numpydoc.docscrape import NumpyDocString, Parameter

import calver
from calver.core.posterior import SmoothPosterior

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
HEAD = """# Reference

Every name here is `calver.NAME`, and `help(calver.NAME)` shows the same text.
[The interface](interface.md) groups the names.
`python scripts/reference.py` writes this page from the docstrings, so make any change there."""

LISTS = ("Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns")
TEXTS = ("Notes", "References", "Examples")
EXAMPLE = re.compile(r"(^>>> .*(?:\n.+|\n+>>> .*)*)", re.MULTILINE)
CODE_SPAN = re.compile(r"(`[^`]+`)")


def result_class(name: str) -> type | None:
    """The class that is described under a name, because it has no top-level name of its own."""
    if name == "Posterior":
        return SmoothPosterior
    function = inspect.unwrap(getattr(calver, name))
    if not inspect.isfunction(function):
        return None
    returned = function.__annotations__.get("return")
    kind = function.__globals__.get(returned, returned)  # an annotation may be a string
    ours = inspect.isclass(kind) and kind.__module__.startswith("calver.")
    return kind if ours and kind.__name__ not in calver.__all__ else None


def members(kind: type) -> dict[str, object]:
    """`__call__` and the public members, without those that a top-level base class describes."""
    package = kind.__module__.partition(".")[0]
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.partition(".")[0] != package:
            continue
        for name, member in vars(base).items():
            member = getattr(member, "__func__", member)
            if inspect.isfunction(member) and _is_private(member.__name__):
                continue  # such as the one with which a `Prior` refuses `pop` and `update`
            if member.__doc__ or name not in found:  # an override may leave it to its base
                found[name] = member
    described = {name for base in kind.__mro__[1:] if _is_top_level(base) for name in dir(base)}
    return {
        name: member
        for name, member in found.items()
        if name not in described and not _is_private(name)
    }


def methods(kind: type) -> dict[str, Callable]:
    return {name: member for name, member in members(kind).items() if inspect.isfunction(member)}


def page() -> str:
    names = sorted(calver.__all__, key=str.lower)
    blocks = [HEAD, " · ".join(map(_link, names))]
    for name in names:
        value = getattr(calver, name)
        blocks += [f"## {name}", f"`calver.{name}{_arguments(value)}`", *_entry(value)]
        kind = result_class(name)
        if kind:
            blocks += [f"### {kind.__name__}", *_entry(kind)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _is_private(name: str) -> bool:
    return name.startswith("_") and name != "__call__"


def _is_top_level(kind: type) -> bool:
    return kind.__name__ in calver.__all__


def _link(name: str) -> str:
    return f"[`{name}`](#{name.lower()})"


def _entry(value: Callable) -> Iterator[str]:
    doc = NumpyDocString(inspect.getdoc(value) or "")
    if not inspect.isclass(value):
        yield from _sections(doc, value.__name__)
        return

    listed = {name for item in doc["Attributes"] for name in item.name.split(", ")}
    properties = [
        Parameter(name, "", NumpyDocString(inspect.getdoc(member))["Summary"])
        for name, member in members(value).items()
        if isinstance(member, property | cached_property) and member.__doc__ and name not in listed
    ]
    doc["Attributes"] = doc["Attributes"] + properties
    yield from _sections(doc, value.__name__)
    for name, method in methods(value).items():
        yield f"### `{value.__name__}.{name}`"
        yield f"`{name}{_arguments(method)}`"
        yield from _sections(NumpyDocString(inspect.getdoc(method) or ""), value.__name__)


def _arguments(value: Callable) -> str:
    """The signature without annotations, since the list of parameters gives the types."""
    if inspect.isclass(value) and issubclass(value, BaseException):
        return ""
    shown = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.name not in ("self", "cls"):
            shown.append(parameter.replace(annotation=parameter.empty))
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(shown)))


def _sections(doc: NumpyDocString, owner: str) -> Iterator[str]:
    yield _markdown(doc["Summary"], owner)
    yield _markdown(doc["Extended Summary"], owner)
    for title in LISTS:
        if doc[title]:
            yield f"**{title}**"
            yield "\n".join(_item(item, owner) for item in doc[title])
    for title in TEXTS:
        if doc[title]:
            yield f"**{title}**"
            yield _markdown(doc[title], owner)
    related = [f"`{name}`" for names, _ in doc["See Also"] for name, _ in names]
    if related:
        yield _markdown([f"See also {', '.join(related)}."], owner)


def _item(item: Parameter, owner: str) -> str:
    names = ", ".join(f"`{name}`" for name in item.name.split(", ") if name)
    kind = _prose(item.type, owner)
    head = f"{names} ({kind})" if names and kind else names or kind
    description = textwrap.indent(_markdown(item.desc, owner), "  ").lstrip()
    return f"- {head}: {description}" if description else f"- {head}"


def _markdown(lines: list[str], owner: str) -> str:
    """Doctests go in fences, and indented blocks, such as equations, stay as they are."""
    blocks = []
    for part in EXAMPLE.split("\n".join(lines)):
        if part.startswith(">>> "):
            blocks.append(f"```pycon\n{part}\n```")
            continue
        for paragraph in part.strip("\n").split("\n\n"):
            blocks.append(paragraph if paragraph.startswith("    ") else _prose(paragraph, owner))
    return "\n\n".join(filter(None, blocks))


def _prose(text: str, owner: str) -> str:
    """Link the top-level names other than `owner`, and escape what Markdown would act on."""
    parts = []
    for part in CODE_SPAN.split(text):
        name = part.strip("`")
        if not part.startswith("`"):
            part = re.sub(r"([*<$])", r"\\\1", part)
        elif name in calver.__all__ and name != owner:
            part = _link(name)
        parts.append(part)
    return "".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

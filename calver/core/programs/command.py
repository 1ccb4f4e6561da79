"""A list of arguments with placeholders to fill in. Nothing in it is ever read by a shell."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from typing import NamedTuple

RESERVED = ("seed", "params", "out")


class _Place(NamedTuple):
    """A placeholder, such as {seed}."""

    name: str


class Command:
    """Files are found from the present folder, because each run starts in a folder of its own."""

    def __init__(self, args: object, names: Sequence[str]) -> None:
        if isinstance(args, str | bytes) or not isinstance(args, Sequence) or not args:
            raise TypeError(
                "args must be a list with an item for each word of the command, such as "
                f"['Rscript', 'model.R', '{{beta}}', '{{seed}}'], not {args!r}; no shell splits it"
            )
        for arg in args:
            if not isinstance(arg, str | os.PathLike | int | float) or "\0" in str(arg):
                raise TypeError(f"each item of args must be text, a path or a number, not {arg!r}")
        self.words: list[list[str | _Place]] = [[_executable(args[0])]]
        self.words += [_pieces(arg, [*names, *RESERVED]) for arg in args[1:]]
        self.places = {p.name for word in self.words for p in word if isinstance(p, _Place)}

    def filled(self, values: Mapping[str, object]) -> list[str]:
        return [
            "".join(str(values[p.name]) if isinstance(p, _Place) else p for p in word)
            for word in self.words
        ]


def _executable(name: object) -> str:
    # Path("./model") forgets its dot, and would be looked for on PATH.
    if isinstance(name, os.PathLike) and os.path.isfile(name):
        found = shutil.which(os.path.abspath(name))
    else:
        found = shutil.which(str(name))
    if found:
        return os.path.abspath(found)
    if os.path.isfile(str(name)):
        fix = "make it executable and write ./ before it, or put its interpreter first in args"
    else:
        fix = "install it, or give its path; each word of the command is an item of its own"
    raise ValueError(f"the program {str(name)!r} cannot be run; {fix}")


def _pieces(arg: object, known: list[str]) -> list[str | _Place]:
    """One argument, as text and placeholders, with any path in it made absolute."""
    if isinstance(arg, os.PathLike):
        return [os.path.abspath(arg)]
    text = str(arg)
    if _is_path(text):
        return [os.path.abspath(text)]
    option, equals, value = text.partition("=")
    if option.startswith("-") and _is_path(value):
        return [option + equals, os.path.abspath(value)]

    name = "|".join([*map(re.escape, known), r"[^\W\d]\w*"])
    pieces: list[str | _Place] = []
    for k, part in enumerate(re.split(rf"(\{{\{{(?:{name})\}}\}}|\{{(?:{name})\}})", text)):
        inner = part[1:-1]
        if k % 2 == 0:  # the text between two matches
            pieces.append(part)
        elif inner.startswith("{"):
            pieces.append(inner)
        elif inner in known:
            pieces.append(_Place(inner))
        else:
            raise ValueError(
                f"args has {part}, which is none of {', '.join(known)}; correct it, or write "
                f"{{{part}}} to pass it as it is"
            )
    return pieces


def _is_path(text: str) -> bool:
    """A bare word, or a sign such as "/" or ".", stays as it is even if a file has that name."""
    marked = any(mark in text for mark in (".", "/", os.sep)) and any(map(str.isalpha, text))
    return marked and os.path.exists(text)

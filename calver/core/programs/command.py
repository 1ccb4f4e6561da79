"""A list of arguments with placeholders to fill in. Nothing in it is ever read by a shell."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence

RESERVED = ("seed", "params", "out")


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
        self.words = [("", _executable(args[0])), *map(_text_and_path, args[1:])]

        known = [*names, *RESERVED]
        name = "|".join([*map(re.escape, known), r"[^\W\d]\w*"])
        self._pattern = rf"\{{(\{{(?:{name})\}})\}}|\{{({name})\}}"  # {{escaped}} or {place}
        texts = "\0".join(text for text, _ in self.words)
        self.places = [place for _, place in re.findall(self._pattern, texts) if place]
        for place in self.places:
            if place not in known:
                raise ValueError(
                    f"args has {{{place}}}, which is none of {', '.join(known)}; correct it, or "
                    f"write {{{{{place}}}}} to pass it as it is"
                )

    def filled(self, values: Mapping[str, object]) -> list[str]:
        def fill(match: re.Match[str]) -> str:
            return match[1] or str(values[match[2]])

        return [re.sub(self._pattern, fill, text) + path for text, path in self.words]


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


def _text_and_path(arg: object) -> tuple[str, str]:
    """An argument's text, which may hold placeholders, and any path at its end, made absolute."""
    if isinstance(arg, os.PathLike):
        return "", os.path.abspath(arg)
    text = str(arg)
    if _is_path(text):
        return "", os.path.abspath(text)
    option, equals, value = text.partition("=")
    if option.startswith("-") and _is_path(value):
        return option + equals, os.path.abspath(value)
    return text, ""


def _is_path(text: str) -> bool:
    """A bare word, or a sign such as "/" or ".", stays as it is even if a file has that name."""
    marked = any(mark in text for mark in (".", "/", os.sep)) and any(map(str.isalpha, text))
    return marked and os.path.exists(text)

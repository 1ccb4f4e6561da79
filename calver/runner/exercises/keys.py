"""What each exercise asks for, and whether an answer is right."""

import string
import tomllib
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path


@dataclass(frozen=True)
class Key:
    """Has `choices` and the letter of the `right` one, or a range for a number to be `within`."""

    ask: str
    hint: str
    choices: tuple[str, ...] = ()
    right: str = ""
    within: tuple[float, float] = (0, 0)

    @property
    def letters(self) -> list[str]:
        return list(string.ascii_lowercase[: len(self.choices)])

    @property
    def expected(self) -> str:
        return " or ".join(f'"{letter}"' for letter in self.letters) or "a number"

    def verdict(self, answer: object) -> str:
        if answer is None:
            return f"Not answered yet. Set answer to {self.expected}, and run this cell again."

        letter = answer.strip().lower() if isinstance(answer, str) else None
        number = _single_number(answer)
        if letter in self.letters:
            right = letter == self.right
        elif not self.choices and number is not None:
            right = self.within[0] <= number <= self.within[1]
        else:
            return f"That cannot be checked. The answer must be {self.expected}."
        return "Right." if right else f"Not yet. {self.hint}"


@cache
def keys() -> dict[str, Key]:
    """By name. A name starts with its notebook's number, and they come in the exercises' order."""
    entries = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return {name: Key(**entry) for name, entry in entries.items()}


def _single_number(answer: object) -> float | None:
    if hasattr(answer, "item") and getattr(answer, "size", None) == 1:
        answer = answer.item()
    return float(answer) if isinstance(answer, Real) and not isinstance(answer, bool) else None

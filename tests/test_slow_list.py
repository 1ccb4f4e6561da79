"""slow.txt names tests that exist, and leaves `make check` a part of every file."""

import re
from pathlib import Path

TESTS = Path(__file__).parent
LISTED = re.findall(r"(?m)^[^#\n].*", (TESTS / "slow.txt").read_text("utf-8"))


def functions(path):
    names = re.findall(r"(?m)^def (test_\w+)", path.read_text("utf-8"))
    return {f"tests/{path.name}::{name}" for name in names}


def test_every_line_names_a_test():
    known = set().union(*map(functions, TESTS.glob("test_*.py")))
    assert not [line for line in LISTED if line.partition("[")[0] not in known]


def test_no_file_is_listed_whole():
    assert not [path.name for path in TESTS.glob("test_*.py") if functions(path) <= set(LISTED)]

"""`help()` describes every public name in full, its examples run, and the reference repeats it."""

import doctest
import inspect
import runpy
import warnings
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString, get_doc_object
from numpydoc.validate import validate

import calver

ROOT = Path(__file__).parents[1]
reference = SimpleNamespace(**runpy.run_path(ROOT / "scripts" / "reference.py"))

LONGEST_SIGNATURE = 800
# numpydoc's codes. A summary, and known sections in their order; Returns or Yields where due.
FORM = {"GL06", "GL07", "GL08", "SS01", "RT01", "YD01"}
# Each parameter is described, in the signature's order, and nothing else is.
PARAMETERS = {"PR01", "PR02", "PR03", "PR07", "PR10"}
EXAMPLES = {"EX01"}

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("calver/**/*.py"))
    if ">>>" in path.read_text("utf-8")
]


def faults(value, checks=FORM | PARAMETERS | EXAMPLES):
    """What is wrong with the help of a function, or of a class and its methods."""
    errors = validate(get_doc_object(value))["errors"]
    found = [message for code, message in errors if code in checks]
    is_warning = inspect.isclass(value) and issubclass(value, Warning)
    if checks >= PARAMETERS and not is_warning:
        length = len(str(inspect.signature(value)))
        if length >= LONGEST_SIGNATURE:
            found.append(f"The signature has {length} characters")
    if inspect.isclass(value):
        if value.__repr__ is object.__repr__:
            found.append("It prints as an address")
        for method in reference.methods(value).values():
            found += faults(method, FORM | PARAMETERS)
    return [f"{value.__name__}: {message}" for message in found]


def example_faults(example):
    """Run a doctest with no names but its own, and look at how calver's objects in it print."""
    found = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    with warnings.catch_warnings():
        warnings.simplefilter("error", calver.CalverWarning)
        runner.run(example, out=found.append, clear_globs=False)
    plt.close("all")
    for name, value in example.globs.items():
        if type(value).__module__.startswith("calver.") and " at 0x" in repr(value):
            found.append(f"{example.name}: {name} prints an address, {value!r}")
    return found


@pytest.mark.parametrize("name", calver.__all__)
def test_a_public_name_is_described_in_full(name):
    found = faults(getattr(calver, name))
    assert not found, "\n".join(found)


@pytest.mark.parametrize("name", ["Posterior", "check_fit", "history_match", "sbc", "select_model"])
def test_a_class_of_results_is_described(name):
    """Users never build one, so it lists attributes and need not list parameters."""
    kind = reference.result_class(name)
    found = faults(kind, FORM)
    assert not found, "\n".join(found)
    assert NumpyDocString(inspect.getdoc(kind))["Attributes"]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_a_modules_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docstrings = doctest.DocTestFinder().find(import_module(module), globs={})
    assert any(docstring.examples for docstring in docstrings)
    found = [fault for docstring in docstrings for fault in example_faults(docstring)]
    assert not found, "\n".join(found)


def test_the_reference_page_is_up_to_date():
    same = reference.PAGE.read_text("utf-8") == reference.page()
    assert same, "docs/reference.md is out of date; run `python scripts/reference.py`"


def test_the_interface_page_links_to_every_name():
    page = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert not [name for name in calver.__all__ if f"(reference.md#{name.lower()})" not in page]


def test_the_reference_fences_examples_links_names_and_escapes_only_prose():
    lines = ["As in `sbc`, a*b or `a*b`.", "", "    c = a*b", "", ">>> 2*3", "6", "", ">>> 1", "1"]
    assert reference._markdown([*lines, "", "Done."], "simulate") == (
        "As in [`sbc`](#sbc), a\\*b or `a*b`.\n\n    c = a*b\n\n"
        "```pycon\n>>> 2*3\n6\n\n>>> 1\n1\n```\n\nDone."
    )


def scaled(x, factor=2):
    """Multiply.

    Parameters
    ----------
    x, factor : float
        The two numbers.

    Returns
    -------
    float
        Their product.

    Examples
    --------
    >>> 3 * 2
    6
    """
    return x * factor


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x, factor", "x", "{'factor'} not documented"),
        ("x, factor", "x, factor, y", "Unknown parameters {'y'}"),
        ("x, factor", "factor, x", "Wrong parameters order"),
        ("Returns\n", "Results\n", "No Returns"),
        ("Examples\n", "Notes\n", "No examples"),
    ],
)
def test_a_planted_fault_in_a_docstring_is_found(old, new, message, monkeypatch):
    assert not faults(scaled)
    monkeypatch.setattr(scaled, "__doc__", scaled.__doc__.replace(old, new))
    with warnings.catch_warnings(action="ignore"):  # numpydoc's, of an unknown section
        assert message in "".join(faults(scaled))


def test_a_planted_long_signature_is_found(monkeypatch):
    monkeypatch.setattr(scaled, "__defaults__", ("2" * LONGEST_SIGNATURE,))
    assert "The signature has" in "".join(faults(scaled))


def test_a_planted_class_is_found_to_lack_a_field_a_repr_and_help_for_a_call():
    @dataclass
    class Base:
        budget: int

        def __call__(self, data):
            pass

    class Method(Base):
        """A method."""

        __repr__ = object.__repr__

    found = "\n".join(faults(Method))
    assert "{'budget'} not documented" in found and "prints as an address" in found
    assert "__call__: The object does not have a docstring" in found


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (">>> 3 * 2\n5", "Expected"),
        (">>> np.ones(2)", "NameError"),
        (">>> import calver\n>>> calver.compute.notices.warn('look')", "CalverWarning: look"),
        (">>> import calver\n>>> left = calver.moved.Redirect()", "left prints an address"),
    ],
)
def test_a_planted_fault_in_an_example_is_found(text, message):
    example = doctest.DocTestParser().get_doctest(text, {}, "planted", None, None)
    assert message in "".join(example_faults(example))

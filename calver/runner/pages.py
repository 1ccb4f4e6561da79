"""index.html and a page for each executed notebook. Neither needs a network."""

import json
import logging
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import nbformat
from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments.formatters import HtmlFormatter

from calver.compute import storage

_TEMPLATES = Path(__file__).parent / "templates"


def write_index(out: Path, results: dict[str, Any]) -> None:
    runs = [_describe(out, key, run) for key, run in results["runs"].items()]
    failed = [path.stem for path in sorted(out.glob("failed/*.html"))]
    page = _index_template().render(runs=runs, paper=results["paper"], failed=failed)
    _write(out / "index.html", page)


def write_notebook(notebook: Path, index: str) -> None:
    """Write the page beside the notebook, with a link back to `index`."""
    resources = {
        "index": index,
        "title": _title(notebook),
        "code_style": HtmlFormatter(style="friendly").get_style_defs(".highlight"),
    }
    page, _ = _exporter().from_notebook_node(nbformat.read(notebook, 4), resources)
    _write(notebook.with_suffix(".html"), page)


def _describe(out: Path, key: str, run: dict[str, Any]) -> dict[str, Any]:
    name, case, scale = key.split("/")
    figures = sorted((out / key).glob("*.png"), key=lambda path: path.stat().st_mtime_ns)
    return {
        "key": key,
        "name": name,
        "label": ", ".join(
            text
            for text, value in ((f"case {case}", case), (f"{scale} scale", scale))
            if value != "none"
        )
        or "run",
        "title": _title(out / key / f"{name}.ipynb"),
        "figures": [path.stem for path in figures],
        "parameters": run["parameters"],
        "seconds": run["seconds"],
        "recorded": run["values"],
    }


def _title(notebook: Path) -> str:
    """The notebook's first heading, or else its name."""
    cells = json.loads(notebook.read_text("utf-8"))["cells"] if notebook.exists() else []
    prose = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    lines = (line for text in prose for line in text.splitlines())
    return next((line[2:] for line in lines if line.startswith("# ")), notebook.stem)


def _readable(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list):
        more = [f"… ({len(value):,} in all)"] if len(value) > 12 else []
        return f"[{', '.join([*map(_readable, value[:12]), *more])}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_readable(item)}" for key, item in value.items()) + "}"
    return "–" if value is None else str(value)


def _write(path: Path, page: str) -> None:
    with storage.atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


@cache
def _index_template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(_TEMPLATES)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["readable"] = _readable
    return environment.get_template("results.html.j2")


@cache
def _exporter() -> HTMLExporter:
    log = logging.getLogger(__name__)
    log.setLevel(logging.ERROR)  # it warns of every figure without alternative text
    return HTMLExporter(
        template_name="basic",
        template_file="notebook.html.j2",
        extra_template_paths=[str(_TEMPLATES)],
        filters={
            "markdown2html": lambda text: MarkdownWithMath(_Renderer(escape=False)).render(text)
        },
        exclude_input_prompt=True,
        exclude_output_prompt=True,
        log=log,
    )


class _Renderer(IPythonRenderer):
    """Equations as MathML, which browsers draw without MathJax; links between notebooks as text."""

    def inline_math(self, body: str) -> str:
        return self._mathml(body, "inline")

    def block_math(self, body: str) -> str:
        return self._mathml(body, "block")

    def latex_environment(self, name: str, body: str) -> str:
        return self._mathml(f"\\begin{{{name}}}{body}\\end{{{name}}}", "block")

    def link(self, text: str, url: str, title: str | None = None) -> str:
        # A relative link points into the folder that the notebook came from.
        return super().link(text, url, title) if ":" in url or url.startswith("#") else text

    def _mathml(self, latex: str, display: str) -> str:
        try:
            # The converter knows `align*` but not `aligned`.
            return convert(latex.replace("{aligned}", "{align*}"), display=display)
        except Exception:  # the converter's errors share no base class
            return f"<code>{self.escape_html(latex)}</code>"

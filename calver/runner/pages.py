"""index.html and a page for each executed notebook. Neither needs a network."""

import logging
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import nbformat
from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments.formatters import HtmlFormatter

from calver.compute import bundled
from calver.runner import links, outline, plan
from calver.runner.output import JINJA, TEMPLATES, write_text


def write_index(out: Path, results: dict[str, Any]) -> None:
    """Write index.html, and bring the links of every other page up to date."""
    runs = [_describe(out, key, run) for key, run in results["runs"].items()]
    failed = sorted(out.glob("failed/*.html"))
    pages = [out / run["key"] / f"{run['name']}.html" for run in runs]
    linked = _update_links(out, [*filter(Path.exists, pages), *failed], list(results["runs"]))

    known = plan.catalogue()
    not_run = linked.intersection(known) - {run["name"] for run in runs}
    page = JINJA.get_template("results.html.j2").render(
        runs=runs,
        paper=results["paper"],
        failed=[path.stem for path in failed],
        not_run={name: outline.title(known[name]) for name in sorted(not_run)},
    )
    write_text(out / "index.html", page)


def write_notebook(notebook: Path, index: str) -> None:
    """Write the page beside the notebook, with a link back to `index`."""
    page = notebook.with_suffix(".html")
    _write_page(page, nbformat.read(notebook, 4), outline.title(notebook), index)


def _write_page(page: Path, notebook: nbformat.NotebookNode, title: str, index: str) -> None:
    code_style = HtmlFormatter(style="friendly").get_style_defs(".highlight")
    resources = {"index": index, "title": title, "code_style": code_style}
    write_text(page, _exporter().from_notebook_node(notebook, resources)[0])


def _update_links(out: Path, pages: list[Path], runs: list[str]) -> set[str]:
    """Add the glossary and its like once something links to them. Returns the names linked to."""
    linked: set[str] = set()
    while pages:
        page = pages.pop()
        for name in links.update(out, page, runs) - linked:
            linked.add(name)
            source = bundled.NOTEBOOKS / name
            if source.suffix == ".md" and source.is_file():
                cell = nbformat.v4.new_markdown_cell(source.read_text("utf-8"))
                notebook = nbformat.v4.new_notebook(cells=[cell])
                added = out / f"{source.stem}.html"
                _write_page(added, notebook, source.stem.capitalize(), "index.html")
                pages.append(added)
    return {Path(name).stem for name in linked}


def _describe(out: Path, key: str, run: dict[str, Any]) -> dict[str, Any]:
    """A run of results.json, with what else the index shows of it."""
    name, case, scale = key.split("/")
    notebook = out / key / f"{name}.ipynb"
    figures = sorted(notebook.parent.glob("*.png"), key=lambda path: path.stat().st_mtime_ns)
    settings = ((f"case {case}", case), (f"{scale} scale", scale))
    recorded = dict(run["values"])
    finding = recorded.pop("finding", None)
    return run | {
        "key": key,
        "name": name,
        "label": ", ".join(text for text, value in settings if value != "none") or "run",
        "title": outline.title(notebook),
        "finding": finding,
        "figures": outline.captions(notebook, [path.stem for path in figures]),
        "recorded": recorded,
    }


def _readable(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    if isinstance(value, list):
        more = f", … ({len(value):,} in all)" if len(value) > 12 else ""
        return f"[{', '.join(map(_readable, value[:12]))}{more}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_readable(item)}" for key, item in value.items()) + "}"
    return "–" if value is None else str(value)


JINJA.filters["readable"] = _readable


@cache
def _exporter() -> HTMLExporter:
    log = logging.getLogger(__name__)
    log.setLevel(logging.ERROR)  # it warns of every figure without alternative text
    return HTMLExporter(
        template_name="basic",
        template_file="notebook.html.j2",
        extra_template_paths=[str(TEMPLATES)],
        filters={
            "markdown2html": lambda text: MarkdownWithMath(_Renderer(escape=False)).render(text)
        },
        exclude_input_prompt=True,
        exclude_output_prompt=True,
        log=log,
    )


class _Renderer(IPythonRenderer):
    """Equations as MathML, which browsers draw without MathJax; links that work among results."""

    def inline_math(self, body: str) -> str:
        return self._mathml(body, "inline")

    def block_math(self, body: str) -> str:
        return self._mathml(body, "block")

    def latex_environment(self, name: str, body: str) -> str:
        return self._mathml(f"\\begin{{{name}}}{body}\\end{{{name}}}", "block")

    def link(self, text: str, url: str, title: str | None = None) -> str:
        if ":" in url or url.startswith("#"):
            return super().link(text, url, title)
        name = unquote(url.partition("#")[0])
        known = [*plan.catalogue().values(), *bundled.NOTEBOOKS.glob("*.md")]
        # Any other relative link points into the folder that the notebook came from.
        return links.to_page(name, text) if name in {path.name for path in known} else text

    def _mathml(self, latex: str, display: str) -> str:
        try:
            # The converter knows `align*` but not `aligned`.
            return convert(latex.replace("{aligned}", "{align*}"), display=display)
        except Exception:  # the converter's errors share no base class
            return f"<code>{self.escape_html(latex)}</code>"

"""A notebook as the book shows it: with its answers folded and its figures captioned."""

import html
from pathlib import Path

import nbformat
from nbformat.v4 import new_markdown_cell, new_output


def page(path: Path) -> str:
    notebook = nbformat.read(path, 4)
    cells = []
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", ())
        _caption(cell)
        if "record" in tags:
            cells.append(_fold("Checks and records"))
        elif "answer" in tags and cell.cell_type == "markdown":
            cell.source = cell.source.removeprefix("**Answer.**").strip()
            cells.append(_fold("Worked answer"))
        cells.append(cell)
        if cell.cell_type == "code" and {"answer", "record"} & set(tags):
            cells.append(new_markdown_cell("</details>"))
    notebook.cells = cells
    notebook.metadata.language_info.pygments_lexer = "ipython3"
    return str(nbformat.writes(notebook))


def _fold(label: str) -> nbformat.NotebookNode:
    return new_markdown_cell(f'<details class="folded"><summary>{label}</summary>')


def _caption(cell: nbformat.NotebookNode) -> None:
    """Figures come in the order in which the code names them. The other case may have more."""
    by_name = cell.metadata.get("captions", {})
    captions = [by_name[name] for name in sorted(by_name, key=cell.source.find)]
    if not captions:
        return
    outputs = []
    for output in cell.outputs:
        outputs.append(output)
        if "image/png" in output.get("data", ()):
            text = f'<p class="figure-caption">{html.escape(captions.pop(0))}</p>'
            outputs.append(new_output("display_data", {"text/html": text}))
    cell.outputs = outputs
    cell.metadata.mystnb = {"image": {"alt": "A figure, described in the caption below it"}}

"""A page for each of the paper's cases, from the findings and figures in figures/."""

from pathlib import Path

import nbformat

from calver.runner import outline, plan, results

_CASES = {
    "one": "one town, whose mobility is unknown",
    "two": "two towns, with both mobility and jumping unknown",
}


def page(root: Path, case: str) -> str:
    runs = results.read(root / "figures")
    blocks = [
        f"# All figures of case {case}",
        f"Case {case} has {_CASES[case]}. This page has what notebooks 01 to 07 find for it at "
        f"the paper's full size, as `calver run --case {case}` does. The notebooks explain each "
        "figure, and [a table](docs/measured/paper.md) sets the numbers beside the paper's.",
    ]
    for number in plan.PAPER_NOTEBOOKS:
        (path,) = root.glob(f"notebooks/{number}_*.ipynb")
        finding = runs[f"{path.stem}/{case}/paper"]["values"]["finding"]
        blocks += [f"## {outline.title(path)}", f"{finding} [Read it](notebooks/{path.name})."]
        for cell in nbformat.read(path, 4).cells:
            for name, caption in cell.metadata.get("captions", {}).items():
                image = f"figures/{case}-{name}.png"
                if (root / image).exists():
                    blocks.append(f"```{{figure}} {image}\n:alt: {caption}\n\n{caption}\n```")
    return "\n\n".join(blocks) + "\n"

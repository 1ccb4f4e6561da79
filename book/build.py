"""Build the committed notebooks and the manual into a static site. It needs no network."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import contents
import lessons
import paper_results
from sphinx.cmd.build import build_main

BOOK = Path(__file__).resolve().parent
ROOT = BOOK.parent
_COPIED = ("docs/**/*.md", "notebooks/*.md", "data/README.md", "figures/*.*", "CITATION.cff")


def gather(source: Path) -> None:
    """Lay the pages out as in the repository, so that the same links work in both."""
    for path in (path for pattern in _COPIED for path in ROOT.glob(pattern)):
        target = source / path.relative_to(ROOT)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
    pages = {
        f"notebooks/{path.name}": lessons.page(path) for path in ROOT.glob("notebooks/*.ipynb")
    }
    pages |= {f"case-{case}.md": paper_results.page(ROOT, case) for case in ("one", "two")}
    pages["index.md"] = contents.front_page(ROOT)
    for name, text in pages.items():
        (source / name).write_text(text, "utf-8")
    for path in source.glob("docs/**/*.md"):
        path.write_text(path.read_text("utf-8").replace("../README.md", "../index.md"), "utf-8")


def render(source: Path, site: Path) -> int:
    """Sphinx's exit status. Any warning, such as one of a broken link, is a failure."""
    options = ["--quiet", "--fail-on-warning", "--conf-dir", str(BOOK)]
    return build_main([*options, "--doctree-dir", f"{source}-trees", str(source), str(site)])


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    site = ROOT / "build" / "book"
    site.parent.mkdir(exist_ok=True)
    print("Building the book. This takes under a minute.", flush=True)
    with tempfile.TemporaryDirectory(dir=site.parent) as scratch:
        source, new = Path(scratch, "source"), Path(scratch, "site")
        gather(source)
        if status := render(source, new):
            return status
        shutil.rmtree(site, ignore_errors=True)
        new.rename(site)
    print(f"Open {site.relative_to(ROOT) / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())

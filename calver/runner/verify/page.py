"""The page of a verdict: one file, which needs no network and can be sent on as it is."""

import base64
import io
from pathlib import Path

import matplotlib

from calver.checks.sbc.report import Report
from calver.runner.output import JINJA, write_text

_MARK = b'<meta name="generator" content="calver verify">'


def require_free(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file; give a folder")
    page = out / "index.html"
    if page.exists():
        with page.open("rb") as file:
            if _MARK not in file.read(1000):
                raise ValueError(f"{page} is not from calver verify; move it away or change --out")


def write(out: Path, report: Report, verdict: str, sources: dict[str, str]) -> None:
    headline, *points = (" ".join(point.split()) for point in verdict.split("\n- "))
    text = JINJA.get_template("verify.html.j2").render(
        passed=report.passed,
        headline=headline,
        points=points,
        sources=sources,
        rows=report.table.reset_index().to_dict("records") if len(report.ranks) else [],
        alpha=report.alpha,
        figure=_figure(report) if len(report.ranks) else None,
    )
    write_text(out / "index.html", text)


def _figure(report: Report) -> str:
    matplotlib.use("agg")  # there may be no screen
    from matplotlib import pyplot

    from calver.plots import style

    image = io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False}):  # a $ in a name is only a $
        style.use()
        figure = report.plot()[0, 0].figure
        figure.savefig(image, format="png", dpi=130)
    pyplot.close(figure)
    return base64.b64encode(image.getvalue()).decode()

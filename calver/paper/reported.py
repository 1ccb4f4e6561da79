"""Every result that Horii et al. (2024) report as a number or a verdict, beside ours."""

from typing import Any

_SBC, _SWEEP, _PREDICTIVE = "05_sbc", "06_hyperparameter_sweep", "07_posterior_predictive"

# What it is, the paper's value, its figure; the notebook, case and key of ours, and its format.
_REPORTED = [
    ("Method 1: mean ESS, case one", "10,642", "9", _SBC, "one", "mean_ess.mobility", ",.0f"),
    ("Method 1: mean ESS, case two, mobility", "5,201", "10", _SBC, "two", "mean_ess.mobility", ",.0f"),
    ("Method 1: mean ESS, case two, jump", "5,191", "10", _SBC, "two", "mean_ess.jump", ",.0f"),
    ("Method 1: short chains, case one", "0%", "11", _SBC, "one", "short_share", ".1%"),
    ("Method 1: short chains, case two", "6.9%", "11", _SBC, "two", "short_share", ".1%"),
    ("Method 1: share of chains with ESS under 2,000 that saw at most 2 infections, case two", "all", "16", _SBC, "two", "tiny_share_of_slow", ".0%"),
    ("Method 1: χ² p, case one", "not uniform", "11", _SBC, "one", "method1_p.mobility", "p"),
    ("Method 1: χ² p, case two, mobility", "not uniform", "11", _SBC, "two", "method1_p.mobility", "p"),
    ("Method 1: χ² p, case two, jump", "not uniform", "11", _SBC, "two", "method1_p.jump", "p"),
    ("Method 2: χ² p, case one", "0.383", "15", _SBC, "one", "method2_p.mobility", "p"),
    ("Method 2: χ² p, case two, mobility", "0.314", "15", _SBC, "two", "method2_p.mobility", "p"),
    ("Method 2: χ² p, case two, jump", "0.404", "15", _SBC, "two", "method2_p.jump", "p"),
    ("Sweep: centroid and bandwidth with the best CRPS", "0.001, 0.1", "14", _SWEEP, "one", "best_cell.mobility", ""),
    ("Sweep: spread of CRPS over the weight functions at centroid 0.001, bandwidth 0.1", "not significant", "13, 14", _SWEEP, "one", "shape_spread", ".1%"),
    ("Method 1: predictive checks passed, case one", "80 of 100", "17", _PREDICTIVE, "one", "method1_passed", ""),
]  # fmt: skip


def comparison(runs: dict[str, dict[str, Any]]) -> list[dict[str, str]]:
    """A row for each reported result; ours come from the paper-scale runs among `runs`."""
    rows = []
    for quantity, paper, figure, notebook, case, key, spec in _REPORTED:
        value = runs.get(f"{notebook}/{case}/paper", {}).get("values", {})
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        row = quantity, paper, _formatted(value, spec), figure, notebook
        rows.append(
            dict(zip(("quantity", "paper", "ours", "figure", "notebook"), row, strict=True))
        )
    return rows


def _formatted(value: Any, spec: str) -> str:
    if value is None:
        return "not run at paper scale"
    if not isinstance(value, int | float):
        return str(value)
    if spec == "p":
        return f"{value:.2g}" if value > 1e-99 else "< 1e-99"
    return format(value, spec)

"""Every result that Horii et al. (2024) report as a number or a verdict, beside ours."""

from typing import Any

# By notebook: what it is, the paper's value and figure; the case and key of ours, and its format.
_REPORTED = {
    "05_sbc": [
        ("Method 1: mean ESS", "10,642", "9", "one", "mean_ess.mobility", ",.0f"),
        ("Method 1: mean ESS, mobility", "5,201", "10", "two", "mean_ess.mobility", ",.0f"),
        ("Method 1: mean ESS, jump", "5,191", "10", "two", "mean_ess.jump", ",.0f"),
        ("Method 1: short chains", "0%", "11", "one", "short_share", ".1%"),
        ("Method 1: short chains", "6.9%", "11", "two", "short_share", ".1%"),
        ("Method 1: ≤ 2 cases, of ESS < 2,000", "100%", "16", "two", "tiny_share_of_slow", ".0%"),
        ("Method 1: χ² p", "not uniform", "11", "one", "method1_p.mobility", "p"),
        ("Method 1: χ² p, mobility", "not uniform", "11", "two", "method1_p.mobility", "p"),
        ("Method 1: χ² p, jump", "not uniform", "11", "two", "method1_p.jump", "p"),
        ("Method 2: χ² p", "0.383", "15", "one", "method2_p.mobility", "p"),
        ("Method 2: χ² p, mobility", "0.314", "15", "two", "method2_p.mobility", "p"),
        ("Method 2: χ² p, jump", "0.404", "15", "two", "method2_p.jump", "p"),
    ],
    "06_hyperparameter_sweep": [
        ("Sweep: best centroid, bandwidth", "0.001, 0.1", "14", "one", "best_cell.mobility", ""),
        ("Sweep: CRPS range over shapes", "slight", "13, 14", "one", "shape_spread", ".1%"),
    ],
    "07_posterior_predictive": [
        ("Method 1: predictive checks passed", "80 of 100", "17", "one", "method1_passed", ""),
    ],
}


def comparison(runs: dict[str, dict[str, Any]]) -> list[dict[str, str]]:
    """A row for each reported result; ours come from the paper-scale runs among `runs`."""
    rows = []
    for notebook, entries in _REPORTED.items():
        for quantity, paper, figure, case, key, spec in entries:
            value = runs.get(f"{notebook}/{case}/paper", {}).get("values")
            for part in key.split("."):
                value = value.get(part) if isinstance(value, dict) else None
            rows.append(
                {
                    "quantity": f"{quantity} (case {case})",
                    "paper": paper,
                    "ours": _formatted(value, spec),
                    "figure": figure,
                    "notebook": notebook,
                }
            )
    return rows


def _formatted(value: object, spec: str) -> str:
    if value is None:
        return "not run at paper scale"
    if not isinstance(value, int | float):
        return str(value)
    if spec == "p":
        return f"{value:.2g}" if value > 1e-99 else "< 1e-99"
    return format(value, spec)

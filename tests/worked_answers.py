"""What a student would read off each worked answer's output, to set against the exercise's key."""

import re

import nbformat
import numpy as np

from calver.runner.exercises.keys import keys

NUMBER = r"-?\d[\d,]*\.?\d*(?:e-?\d+)?"


def after(text, label):
    """The number that follows each match of `label`."""
    return [float(x.replace(",", "")) for x in re.findall(rf"{label}\s*({NUMBER})", text)]


def rows(text):
    """The numbers of each line that ends in one."""
    lines = [line for line in text.splitlines() if re.search(r"\d\s*$", line)]
    return [[float(x) for x in re.findall(rf"(?<!\w){NUMBER}", line)] for line in lines]


def said(text, words, letter):
    return letter if words in text else None


def largest(text, names, score):
    return "abcd"[np.argmax([score(rows(re.search(f"(?m)^{n} .*", text)[0])[0]) for n in names])]


def ranks(shift):
    """These two exercises only draw a figure, so their ranks are made here."""
    z = np.random.default_rng(1).normal(size=(50_000, 51))
    return np.bincount((z[:, 1:] + shift < z[:, :1]).sum(axis=1))


def first(text, label, values, condition):
    pairs = zip(values, after(text, label), strict=True)
    return next(value for value, found in pairs if condition(found))


READ_OFF = {
    "01-doubling": lambda t: "ab"[after(t, "mobility") > after(t, "distance")],
    "01-vaccination": lambda t: first(t, ":", [0, 0.2, 0.4, 0.5, 0.6, 0.7], lambda n: n < 10),
    "01-no-infections": lambda t: after(t, "infections in")[0] / 100,
    "02-information": lambda t: "ba"[np.argmax(after(t, "mobility"))],
    "02-delay": lambda t: "ab"[after(t, "delayed,")[0] < after(t, "raw:")[0]],
    "03-twice": lambda t: after(t, "before: {'mobility':")[0],
    "03-coverage": lambda t: after(t, "(?m)^")[-1],
    "04-centroid": lambda t: "ac"[
        abs(after(t, r"mobility [\d.]+ ±")[-1] / rows(t)[-1][0] - 1) < 0.1
    ],
    "04-impossible": lambda t: said(t, "Warning: the data lie far", "a"),
    "05-lazy": lambda t: "dc"[int(np.allclose(ranks(0), 50_000 / 51, rtol=0.2))],
    "05-power": lambda t: first(t, "rejected in", [100, 300, 1000], lambda power: power >= 80),
    "05-thinning": lambda t: "cb"[after(t, "consecutive: p =")[0] < 1e-6],
    "06-few-runs": lambda t: "ab"[rows(t)[2][-1] < rows(t)[0][-1]],
    "06-step": lambda t: 1 / 2 if all(row[-1] == row[-2] for row in rows(t)[1:]) else None,
    "07-oracle": lambda t: "bc"[after(t, "passes")[0] < 0.9 * after(t, "of")[0]],
    "07-wrong-model": lambda t: after(t, "passes")[0],
    "08-independent": lambda t: said(t, "wrong dependence", "c"),
    "08-forecast": lambda t: said(t, "too wide", "a"),
    "08-cause": lambda t: "ab"[after(t, r"interpolation: \+?")[0] > 0.3],
    "09-vague": lambda t: after(t, "RejectionABC':")[0],
    "09-no-match": lambda t: after(t, "at tolerance")[1],
    "09-replicates": lambda t: "bc"[np.argmax(after(t, r"\d,"))],
    "10-wide-prior": lambda t: after(t, "spreading")[1],
    "10-sufficient": lambda t: after(t, "geometric")[0],
    "10-third-model": lambda t: after(t, "contained")[0],
    "11-million": lambda t: after(t, "History match:")[0],
    "11-lost-truth": lambda t: after(t, "lost")[1] / 100,
    "11-more-runs": lambda t: "ab"[after(t, "make up")[0] > 50],
    "12-peak": lambda t: after(t, "on day")[0],
    "12-bound": lambda t: after(t, "to")[0],
    "12-residuals": lambda t: "bc"[after(t, "the town:")[0] > 5],
    "13-few-sets": lambda t: "ab"[after(t, "passes")[0] > 0],
    "13-own-method": lambda t: "bc"[after(t, "ratio")[0] > 1.05],
    "14-forecast": lambda t: "ab"[rows(t)[-1][1] > rows(t)[0][1]],
    "14-backlog": lambda t: "ab"[after(t, "now") > after(t, "was")],
    "15-late-days": lambda t: largest(t, ["r0", "r4", "start", "noise"], lambda row: row[0]),
    "15-few-runs": lambda t: after(t, "exact:")[0],
    "15-scatter": lambda t: largest(t, ["r0", "weekend", "noise"], lambda row: row[1] / row[0]),
    "16-far-data": lambda t: said(t, "like these? Cannot tell", "b"),
    "16-local-fault": lambda t: "bba"[np.argmax(np.abs(after(t, r"bias is \+?")))],
    "16-all-weeks": lambda t: "ba"[np.argmax(after(t, "mobility"))],
    "17-totals": lambda t: sum(row[0] for row in rows(t)[-3:]) / after(t, "Total")[0],
    "17-halfway": lambda t: after(t, "hold the truth")[0] / 100,
    "18-random-trials": lambda t: said(t, "random", "b"),
    "18-budget": lambda t: "ba"[2 * after(t, " ")[-1] > after(t.split("\n9,")[0], " ")[-1]],
    "19-strong-prior": lambda t: after(t, "mean")[2],
    "19-total": lambda t: after(t, "^")[0] / after(t, "against")[0],
    "19-repeats": lambda t: "ba"[after(t, "them") > after(t, "repeats")],
    "20-too-low": lambda t: "ab"[int(ranks(-0.5)[-1] > 2 * ranks(-0.5)[0])],
    "20-colleague": lambda t: said(t, "After: PASSED", 0.5**2),
    "20-band": lambda t: 4 ** (1 / np.log2(np.divide(*after(t, "reaches")[:2]))),
    "21-studies": lambda t: "ab"[int(np.ptp(np.log2([row[1] for row in rows(t)])) > 1)],
    "21-least-said": lambda t: "abbc"[np.argmax([row[-1] for row in rows(t)])],
    "22-replicates": lambda t: [1, 5, 25][np.argmax(after(t, ", or"))],
    "22-logarithms": lambda t: after(t, "average")[1],
    "23-length-scale": lambda t: first(t, "prior and", [0.04, 0.08, 0.3], lambda kept: kept < 100),
    "23-too-many": lambda t: after(t, "leaves")[0],
    "23-two-peaks": lambda t: after(t, "has")[0] / 100,
    "24-centring": lambda t: after(t, "day 10:")[0],
    "24-residuals": lambda t: after(t, "last day:")[0] / after(t, "first day:")[0],
    "24-fixed-period": lambda t: after(t, "beta =")[0],
    "25-three-cases": lambda t: after(t, "minor:")[0],
    "25-nowcast": lambda t: after(t, "multiplied by")[0],
    "25-too-little-noise": lambda t: after(t, "rho is")[1],
    "26-no-resampling": lambda t: after(t, "size:")[0],
    "26-survey": lambda t: "cba"[np.digitize(np.divide(*after(t, "beta")), [1 / 1.1, 1 / 0.9])],
    "26-mistyped": lambda t: "abc"[np.digitize(after(t, "\n20")[0], [1, 50])],
    "27-two-intervals": lambda t: after(t, "tie at")[0],
    "27-small-counts": lambda t: after(t, "Coverage:")[0],
    "27-leak": lambda t: "abc"[np.digitize(np.divide(*after(t, "WIS")), [0.8, 1.2])],
}


def assert_keys_agree(path):
    cells = nbformat.read(path, 4).cells
    answers = [c for c in cells if c.cell_type == "code" and "answer" in c.metadata.get("tags", ())]
    names = [name for name in keys() if name.startswith(path.name[:2])]
    for name, cell in zip(names, answers, strict=True):
        text = "\n".join(o.get("text") or o.data["text/plain"] for o in cell.outputs)
        assert keys()[name].verdict(READ_OFF[name](text)) == "Right.", f"{name}:\n{text}"

"""`calver verify`, on tables as pandas, R and CmdStan write them."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import calver
from calver.cli import main
from calver.models import growth
from calver.runner.verify import files, joining, page

NAMES = list(growth.PRIOR)
TEST = calver.simulate(growth.log_cases, growth.PRIOR, 200, seed=1)
MANUAL = Path(__file__).parents[1] / "docs" / "outside-programs.md"
DRAW_FIGURE = page._figure


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "_figure", lambda report: "")  # a second each


def write(draws=None, names=NAMES, **fault):
    draws = growth.draws(TEST.data, 2, **fault) if draws is None else draws
    pd.DataFrame(TEST.theta, columns=names).to_csv("truth.csv", index_label="test_set")
    pd.DataFrame(TEST.data).to_csv("data.csv", index_label="test_set")
    table = pd.DataFrame(np.vstack(draws), np.repeat(range(len(TEST)), draws.shape[1]), names)
    table.to_csv("draws.csv", index_label="test_set")
    return table.rename_axis("test_set").reset_index()


def verify(capsys, *more, draws="draws.csv"):
    status = main(["verify", "truth.csv", draws, *more])
    said = capsys.readouterr()
    return status, " ".join((said.out + said.err).split())


def joined(truth, draws):
    Path("t.csv").write_text(truth)
    Path("d.csv").write_text(draws)
    return joining.join(Path("t.csv"), Path("d.csv"), None)


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ({}, 0, "PASSED: 200 test sets"),
        ({"width": 0.6}, 1, "growth: too narrow"),
        ({"shift": 0.5}, 1, "log_start: biased high"),
        ({"dependence": 0}, 1, "wrong dependence"),
        ({"days": slice(0)}, 1, "ignores the data"),
    ],
)
def test_the_exit_status_and_the_page_follow_the_verdict(fault, status, words, capsys):
    write(**fault)
    found, said = verify(capsys, "--data", "data.csv")
    assert found == status and words in said
    assert words in Path("verification/index.html").read_text()


def test_without_data_the_verdict_says_what_it_cannot_see(capsys):
    write(days=slice(0))
    said = verify(capsys)[1]
    assert "log_start, growth hardly follow the truth" in said and "Without --data" in said


def test_tables_are_joined_by_label_and_name_and_long_data_are_read(capsys):
    draws = write(days=slice(0))
    expected = verify(capsys, "--data", "data.csv")
    pd.read_csv("truth.csv", dtype=str)[::-1].to_csv("truth.csv", index=False)
    interleaved = draws.iloc[np.argsort(np.arange(len(draws)) % 99, kind="stable"), ::-1]
    interleaved.astype({"test_set": float}).to_csv("draws.csv", sep=";", decimal=",")
    long = pd.DataFrame({"test_set": np.repeat(range(200), 10), "cases": TEST.data.ravel()})
    Path("data.gz").write_bytes(gzip.compress(long.to_csv(sep="\t", index=False).encode()))
    assert verify(capsys, "--data", "data.gz") == expected


def test_a_copy_of_the_truth_among_the_data_is_not_held_against_the_method(capsys):
    write()
    pd.read_csv("data.csv").merge(pd.read_csv("truth.csv")).to_csv("data.csv", index=False)
    status, said = verify(capsys, "--data", "data.csv")
    assert status == 0 and "parameters: log_start, growth" in said


def test_weights_are_used(capsys):
    mean, covariance = growth.posterior(TEST.data)
    z = 2 * np.random.default_rng(3).standard_normal((200, 300, 2))
    draws = write(mean[:, None] + z @ np.linalg.cholesky(covariance).T)
    assert verify(capsys)[0] == 1
    draws[".log_weight"] = np.sum(z**2 / 8 - z**2 / 2, axis=-1).ravel()
    draws.to_csv("draws.csv", index=False)
    assert verify(capsys)[0] == 0


STAN = """# model = growth_model
# method = sample (Default)
#     save_warmup = true
lp__,accept_stat__,divergent__,b.1,b.2,y_rep.1
-9,0.1,0,1e+03,inf,nan
# Adaptation terminated
# Step size = 0.8
{}
#
#  Elapsed Time: 0.01 seconds (Warm-up)
"""


def test_a_folder_of_cmdstan_chains_is_read_without_its_warm_up(capsys):
    mean = growth.posterior(TEST.data)[0][:, None]
    steps = growth.draws(TEST.data, 2, size=400) - mean
    steps[:, 1:] *= np.sqrt(1 - 0.8**2)
    chains = mean + signal.lfilter([1], [1, -0.8], steps, axis=1)
    write(names=["b[1]", "b[2]"])
    Path("fits").mkdir()
    for i, chain in enumerate(chains):
        for name, half in zip("ab", np.split(chain, 2), strict=True):
            rows = "\n".join(f"-1,0.9,0,{a:.6g},{b:.6g},3" for a, b in half)
            Path(f"fits/fit_{i:03}{name}.csv").write_text(STAN.format(rows))
    status, said = verify(capsys, draws="fits")
    assert status == 0 and "for want of a true value: y_rep.1." in said
    found = joining.join(Path("truth.csv"), Path("fits"), None).draws
    assert np.allclose(np.reshape(found, chains.shape), chains, rtol=1e-5)


def test_files_joined_end_to_end_keep_all_their_draws():
    fit = "# model\ntest_set,a\n{0},99\n# Adaptation terminated\n{0},1\n{0},2\n"
    found = joined("test_set,a\n1e+05,0\n2,0", fit.format(100000) + fit.format(2))
    assert found.labels == ["2", "100000"] and np.ravel(found.draws).tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-32"])
def test_a_name_is_the_same_in_any_encoding(encoding):
    Path("t.csv").write_text("test_set,durée\n1,0", "utf-8")
    Path("d.csv").write_text("test_set,durée\n1,5\n1,6", encoding)
    found = joining.join(Path("t.csv"), Path("d.csv"), None)
    assert found.names == ["durée"] and np.ravel(found.draws).tolist() == [5, 6]


def test_chains_are_put_in_order():
    draws = '"","z.1.",".chain",".iteration","test_set"\n' + "\n".join(
        f'"r",{10 * chain + step},{chain},{step},"x"' for step in (2, 1) for chain in (1, 2)
    )
    assert joined("test_set,z[1]\nx,0", draws).draws[0].tolist() == [[[11], [12]], [[21], [22]]]


@pytest.mark.parametrize(
    ("truth", "draws", "message"),
    [
        ("id,a\n1,0", "test_set,a\n1,0", "t.csv: it has id, a, but no column test_set"),
        ("test_set,a\n1,0\n2,0", "test_set,a\n0,0\n1,0", "lacks test set 2.*has test set 0"),
        ("test_set,Beta\n1,0", "test_set,beta\n1,0", "d.csv: it lacks Beta.*columns are beta"),
        ("test_set,a\n1,0\n1,1", "test_set,a\n1,0", "test set 1 comes again on line 3"),
        ("test_set,a\n1,NA", "test_set,a\n1,0", "line 2 has no finite value of a"),
        ("test_set,a\n1,0", "# c\ntest_set,a\n1,0\n1,high", "line 4 has 'high' in 'a'"),
        ("test_set,a\n1,0", "test_set,a,b\n1,0,0\n1,0", "line 3 has 2 cells under 3"),
        ("test_set,a\n1,0", "test_set,a\n1,0\n,0", "line 3 has no test_set"),
        ("test_set,a\n1,0", "test_set,a,a\n1,0,0", "two columns are called 'a'"),
        ("test_set,a\n1,0", "test_set,a,weight\n1,0,-1", "line 2 has weight -1"),
        ("test_set,a\n1,0", "test_set,a\n", "headings and no rows"),
        ("", "", "t.csv: it is empty"),
        ("\x80\x04\0", "", "not text"),
    ],
)
def test_a_mismatch_is_named(truth, draws, message):
    with pytest.raises(ValueError, match=message):
        joined(truth, draws)


def test_bad_input_gives_status_2_and_loses_nothing(capsys, monkeypatch):
    assert verify(capsys) == (2, "calver: truth.csv: No such file or directory")
    write()
    Path("results").mkdir()
    Path("results/index.html").write_text("mine")
    assert verify(capsys, "--out", "results")[0] == 2
    assert Path("results/index.html").read_text() == "mine"
    pd.read_csv("truth.csv").assign(growth=0.2).to_csv("truth.csv", index=False)
    status, said = verify(capsys)
    assert status == 2 and "growth is 0.2 in every test set" in said
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    Path("draws.gz").write_bytes(gzip.compress(b"0" * 200_000))
    for name in ("draws.csv", "draws.gz"):
        assert "the limit" in verify(capsys, draws=name)[1]
    assert not Path("verification").exists()


def test_a_failed_fit_is_named_by_its_label_and_is_no_pass(capsys):
    draws = write()
    draws.loc[draws.test_set == 7, "growth"] = np.nan
    for name, table in (("draws.csv", draws), ("truth.csv", pd.read_csv("truth.csv"))):
        table.assign(test_set="s" + (table.test_set + 100).astype(str)).to_csv(name, index=False)
    status, said = verify(capsys)
    assert status == 1 and "1 of 200 fits failed" in said and "test set s107" in said


def test_a_discrete_parameter_may_be_certain(capsys):
    truth = np.random.default_rng(1).integers(0, 3, 100)
    pd.DataFrame({"k": truth}).to_csv("truth.csv", index_label="test_set")
    pd.DataFrame({"k": truth}).loc[np.arange(100).repeat(20)].to_csv(
        "draws.csv", index_label="test_set"
    )
    assert verify(capsys)[0] == 0


def test_names_stay_text_in_the_page_and_its_figure(capsys, monkeypatch):
    monkeypatch.setattr(page, "_figure", DRAW_FIGURE)
    write(names=["<script>x</script>", r"$\nonsense$"])
    assert verify(capsys)[0] == 0
    text = Path("verification/index.html").read_text()
    assert "<script>" not in text and "&lt;script&gt;" in text and "base64,iVBOR" in text


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_manuals_r_example_passes_unless_it_counts_the_data_twice(capsys):
    _, right = re.findall(r"```r\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    wrong = right.replace("sum(y)", "2 * sum(y)").replace("+ 7", "+ 14")

    def status(script, seed):
        subprocess.run(["Rscript", "-"], input=f"set.seed({seed})\n{script}", text=True, check=True)
        return verify(capsys, "--data", "data.csv")[0]

    assert np.median([status(right, seed) for seed in range(5)]) == 0 and status(wrong, 0) == 1

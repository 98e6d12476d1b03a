"""The command's formats, and the files that it writes."""

import csv
import io
import json
import os
import shutil
import sys

import pytest
from command_support import TABLE, R
from support import assert_close

import lmkit

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]


def document(run, *arguments):
    status, output, _ = run(*arguments, "--format", "json")
    assert status == 0
    return json.loads(output, parse_constant=pytest.fail)


@pytest.mark.parametrize("format", ["markdown", "html", "latex"])
def test_pages(run, format):
    page = getattr(lmkit.lm("y ~ x", TABLE).summary(), f"to_{format}")()
    assert run("lm", "y ~ x", TABLE, "--format", format) == (0, page.rstrip("\n") + "\n", "")


def test_the_shape_of_json(run):
    found = document(run, "lm", "y ~ x + I(2 * x)", TABLE, "--weights", "w", "--subset", "x < 1e9")
    keys = ["version", "model", "call", "formula", "coefficients", "statistics", "notes"]
    assert list(found) == keys
    assert found["call"] == "lm(formula = y ~ x + I(2 * x), weights = w, subset = x < 1e9)"
    *kept, aliased = found["coefficients"]
    assert_close([row["estimate"] for row in kept], R["weights"]["coef"], 1e-10)
    assert aliased == {"term": "I(2 * x)", **dict.fromkeys(COLUMNS)}
    assert found["statistics"]["aliased"] == ["I(2 * x)"]
    assert found["notes"][0].startswith("'I(2 * x)' is aliased")


def test_json_has_no_infinities(run, tmp_path):
    (file := tmp_path / "exact.csv").write_text("y,x\n1,0\n3,1\n")
    statistics = document(run, "lm", "y ~ x", file)["statistics"]
    assert (statistics["nobs"], statistics["sigma"], statistics["loglik"]) == (2, None, None)
    assert document(run, "lm", "y ~ 1", file)["statistics"]["f_test"] is None


def test_the_f_test_follows_the_covariance(run):
    usual, robust = (document(run, "lm", "y ~ x", TABLE, "--vcov", v) for v in ("model", "HC3"))
    for found in (usual, robust):  # with one slope, F is the square of t
        t = found["coefficients"][1]["statistic"]
        assert found["statistics"]["f_test"]["statistic"] == pytest.approx(t**2)
    assert usual["statistics"]["f_test"] != robust["statistics"]["f_test"]


def test_classifiers_label_their_coefficients(run):
    fit = lmkit.multinom("g ~ x", TABLE)
    for row in document(run, "multinom", "g ~ x", TABLE)["coefficients"]:
        at = row["class"], row["term"]
        assert (row["estimate"], row["std_error"]) == (fit.coef.loc[at], fit.se.loc[at])
    pairs = lmkit.one_vs_one("g ~ x", TABLE).models
    for row in document(run, "one_vs_one", "g ~ x", TABLE)["coefficients"]:
        assert row["estimate"] == pairs[row["against"], row["class"]].coef[row["term"]]
    means = lmkit.read_table(TABLE).groupby("g")["x"].mean()
    rows = document(run, "lda", "g ~ x", TABLE)["coefficients"]
    assert {row["class"]: row["estimate"] for row in rows} == pytest.approx(means.to_dict())


def test_csv_is_exact_and_gives_its_notes_as_messages(run, tmp_path):
    (file := tmp_path / "gap.csv").write_text("y,x\n1,0\n3,0\n6,1\n8,1\n,1\n")
    _, output, messages = run("lm", "y ~ x", file, "--format", "csv")
    header, *rows = csv.reader(io.StringIO(output))
    assert header == ["term", *COLUMNS]
    assert_close([float(row[2]) for row in rows], [1, 2**0.5], 1e-14)
    assert messages.startswith("lmkit: note: Missing values dropped 1 row")


def test_csv_holds_no_formula_and_is_utf8(run, tmp_path, monkeypatch):
    rows = "".join(f"{label},{x}\n" for label in ("=1+é", "@a") for x in (1, 2, 4))
    (file := tmp_path / "t.csv").write_text(f"g,x\n{rows}", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    run("lda", "g ~ x", file, "--format", "csv")
    _, *rows = csv.reader(console.buffer.getvalue().decode().splitlines())
    assert {row[0] for row in rows} == {"'=1+é", "'@a"}


@pytest.mark.parametrize("flag", ["--save", "--report", "--plot"])
def test_the_input_is_not_overwritten(run, tmp_path, flag, monkeypatch):
    shutil.copy(TABLE, file := tmp_path / "table.svg")
    os.link(file, other := tmp_path / "other.svg")
    with file.open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        for source in (file, tmp_path / "t*.svg", "-"):
            status, output, messages = run("lm", "y ~ x", source, flag, other)
            assert (status, output) == (1, "")
            assert "it is the input" in messages
    assert file.read_bytes() == TABLE.read_bytes()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--save absent/model.json", "its folder does not exist"),
        ("--save .", "it is a folder"),
        ("--save -", "standard output"),
        ("--save a.svg --plot ./a.svg", "both name"),
        ("--plot picture", "End the name with .png"),
    ],
)
def test_a_bad_output_is_refused_before_the_fit(run, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    status, _, messages = run("lm", "y ~ absent", TABLE, *flags.split())
    assert status == 1
    assert message in messages
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fitter", ["lm", "rls"])
def test_plot(run, tmp_path, fitter):
    drawn = run(fitter, "y ~ x", TABLE, "--plot", tmp_path / "checks.png")
    assert drawn == run(fitter, "y ~ x", TABLE)
    assert (tmp_path / "checks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(not hasattr(lmkit.LinearFit, "report"), reason="needs report()")
def test_report(run, tmp_path):
    assert run("lm", "y ~ x", TABLE, "--report", tmp_path / "page.html")[0] == 0
    assert "(Intercept)" in (tmp_path / "page.html").read_text(encoding="utf-8")

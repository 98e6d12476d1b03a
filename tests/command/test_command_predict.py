"""lmkit predict."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from command_support import TABLE
from scipy import stats
from support import assert_close

import lmkit

NEW = b"id,x\na,0\nb,\nc,1\n"


@pytest.fixture
def saved(run, tmp_path):
    def saved(fitter, formula, text, *flags):
        path = tmp_path / "model.json"
        assert run(fitter, formula, "-", "--save", path, *flags, piped=text)[0] == 0
        return path

    return saved


@pytest.fixture
def line(saved):
    """Means of 2 and 7, each with a standard error of 1, and a residual variance of 2."""
    return saved("lm", "y ~ x", b"y,x\n1,0\n3,0\n6,1\n8,1\n")


@pytest.mark.parametrize("more", ["", "--chunk-rows 1"])
def test_intervals(run, line, more):
    flags = f"--interval prediction --level 0.9 {more}".split()
    status, output, messages = run("predict", line, "-", *flags, piped=NEW)
    assert (status, messages) == (0, "")
    table, reach = pd.read_csv(io.StringIO(output)), stats.t.ppf(0.95, 2) * 3**0.5
    assert list(table) == ["fit", "se", "lower", "upper"]
    assert table.iloc[1].isna().all()
    expected = [[mean, 1, mean - reach, mean + reach] for mean in (2, 7)]
    assert_close(table.iloc[[0, 2]].to_numpy(), np.array(expected), 1e-9)


def test_json(run, line):
    _, output, _ = run("predict", line, "-", "--format", "json", "--chunk-rows", 2, piped=NEW)
    assert [row["fit"] for row in json.loads(output)] == pytest.approx([2, None, 7])


def test_csv_is_written_before_the_file_is_all_read(run, saved):
    model = saved("lm", "y ~ g", b"y,g\n1,a\n3,a\n6,b\n8,b\n")
    status, output, messages = run("predict", model, "-", "--chunk-rows", 2, piped=b"g\na\nb\nc\n")
    assert (status, len(output.splitlines())) == (1, 3)
    assert "'c'" in messages


@pytest.mark.parametrize("fitter", ["multinom", "qda", "one_vs_one"])
def test_classifiers(run, saved, fitter):
    model = saved(fitter, "g ~ x + z", TABLE.read_bytes())
    _, output, _ = run("predict", model, "-", "--chunk-rows", 7, piped=TABLE.read_bytes())
    table, fit = pd.read_csv(io.StringIO(output)), getattr(lmkit, fitter)("g ~ x + z", TABLE)
    assert table.pop("class").tolist() == fit.classify().tolist()
    assert list(table) == [f"probability_{label}" for label in fit.classes]
    assert_close(table.to_numpy(), fit.predict().to_numpy(), 1e-10)


def test_a_logit_on_each_scale(run, saved):
    model = saved(
        "glm", "y ~ x", b"y,x\nno,0\nno,0\nyes,0\nno,1\nyes,1\nyes,1\n", "--family=binomial"
    )

    def column(*flags):
        output = run("predict", model, "-", "--format", "json", *flags, piped=NEW)[1]
        return [value for row in json.loads(output) for value in row.values()]

    assert column() == pytest.approx([1 / 3, None, 2 / 3])
    assert column("--type", "link") == pytest.approx([-np.log(2), None, np.log(2)])
    assert column("--type", "class") == ["no", None, "yes"]
    assert column("--type", "class", "--threshold", 0.2) == ["yes", None, "yes"]


@pytest.mark.parametrize(
    ("format", "shown"),
    [
        ("csv", '"\'=<b>|_"'),
        ("text", "=<b>|_"),
        ("markdown", r"=\<b\>\|\_"),
        ("html", "=&lt;b&gt;|_"),
        ("latex", r"=\textless{}b\textgreater{}\textbar{}\_"),
    ],
)
def test_a_label_stays_text(run, saved, format, shown):
    model = saved("lda", "g ~ x", b"g,x\n=<b>|_,0\n=<b>|_,1\nz,5\nz,6\n")
    assert shown in run("predict", model, "-", "--format", format, piped=NEW)[1]


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("--level 0.9", NEW, "--level goes with --interval"),
        ("--threshold 0.3", NEW, "--threshold goes with --type class"),
        ("--type class --se", NEW, "--se does not apply"),
        ("--se --level 2", NEW, "--level must be"),
        ("", b"z\n1\n", "'x'"),
        ("", b"x\n", "no rows"),
    ],
)
def test_refusals(run, line, flags, text, message):
    status, output, messages = run("predict", line, "-", *flags.split(), piped=text)
    assert (status, output) == (1, "")
    assert message in messages


def test_a_file_that_is_no_model(run):
    status, _, messages = run("predict", TABLE, TABLE)
    assert status == 1
    assert "a file that --save wrote" in messages

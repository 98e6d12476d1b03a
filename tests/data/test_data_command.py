"""The lmkit command."""

import os
import subprocess
import sys

import pytest
from support import REFERENCE, assert_close, reference

import lmkit
from lmkit.cli import main

DATASETS = REFERENCE.parents[1] / "datasets"
TABLE = REFERENCE / "data_table.csv"
COMMAND = [sys.executable, "-m", "lmkit"]
R = reference("data")


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def assert_estimates(output, expected):
    lines = output[output.index("(Intercept)") :].splitlines()[: len(expected)]
    assert_close([float(line.split()[1]) for line in lines], expected, 5e-3)


@pytest.mark.parametrize(
    ("fitter", "formula", "file", "flags", "expected"),
    [
        (
            "lm",
            "log(city_distance) ~ log(engine_size) + fuel",
            DATASETS / "auto.csv",
            "",
            R["auto"],
        ),
        (
            "glm",
            "chd ~ . - adiposity - typea",
            DATASETS / "heart.csv",
            "--family binomial",
            R["heart"],
        ),
        ("lm", "y ~ x", TABLE, "--weights w --method cholesky", R["weights"]["coef"]),
        ("lm", "y ~ x", TABLE, "--offset z --tol 1e-7", R["offset"]["coef"]),
        ("lm", "y ~ x", TABLE, "--subset b --missing raise", R["subset"]["coef"]),
        ("glm", "b ~ x", TABLE, "--family binomial --link probit --max-iter 50", R["probit"]),
    ],
)
def test_estimates_are_those_of_r(run, fitter, formula, file, flags, expected):
    status, output, messages = run(fitter, formula, file, *flags.split())
    assert (status, messages) == (0, "")
    assert_estimates(output, expected)


@pytest.mark.parametrize(
    ("formula", "flags", "options"),
    [
        ("b ~ x", "--family binomial --firth", {"family": "binomial", "firth": True}),
        (
            "count ~ x",
            "--family negative_binomial --theta 2",
            {"family": "negative_binomial", "theta": 2.0},
        ),
    ],
)
def test_flags_reach_the_fitter(run, formula, flags, options):
    _, output, _ = run("glm", formula, TABLE, *flags.split())
    assert output == f"{lmkit.glm(formula, TABLE, **options).summary()}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lm", "y ~ dya", TABLE], "Did you mean 'day'"),
        (["lm", "y ~ x +", TABLE], "^"),
        (["lm", "y ~ x", "absent.csv"], "There is no file"),
        (["lm", "g ~ x", TABLE], "glm --family binomial"),
        (["lm", "y ~ x", TABLE, "--subset", "x"], '--subset "cyl > 4"'),
        (["lm", "y ~ factor(x)", TABLE, "--max-columns", "5"], "--max-columns"),
        (["glm", "b ~ x", TABLE, "--family", "binomal"], "binomial"),
    ],
)
def test_errors(run, arguments, message):
    limit = lmkit.options.max_columns
    status, output, messages = run(*arguments)
    assert (status, output) == (1, "")
    assert messages.startswith("lmkit: error: ")
    assert message in messages
    assert lmkit.options.max_columns == limit


@pytest.mark.parametrize("flags", ["--family binomial", "--max-columns 0", "--tol small"])
def test_bad_usage(run, flags):
    status, output, messages = run("lm", "y ~ x", TABLE, *flags.split())
    assert (status, output) == (2, "")
    assert "usage:" in messages


def test_warnings_go_to_standard_error(run):
    status, output, messages = run("lm", "y ~ x + I(2 * x)", TABLE)
    assert status == 0
    assert messages.startswith("lmkit: warning: 'I(2 * x)' is aliased")
    assert "lmkit: warning" not in output


def test_version_and_help(run):
    assert run("--version") == (0, f"lmkit {lmkit.__version__}\n", "")
    assert "--family" in run("glm", "--help")[1]


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdin")
def test_a_pipe_is_read_and_an_ascii_console_written():
    done = subprocess.run(
        [*COMMAND, "lm", "y ~ .", "/dev/stdin"],
        input="y,größe\n1,0\n3,0\n6,1\n8,1\n".encode(),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert_estimates(done.stdout.decode(), [2, 5])


def test_a_spreadsheet_on_standard_input():
    text = "sep=;\r\ny;x\r\n1,5;0\r\n2,5;0\r\n6;1\r\n8;1\r\n"
    done = subprocess.run(
        [*COMMAND, "lm", "y ~ x", "-"], input=text.encode("utf-16"), capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert_estimates(done.stdout.decode(), [2, 5])


@pytest.mark.skipif(os.name != "posix", reason="needs EPIPE")
def test_a_reader_that_has_left_causes_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "lm", "y ~ x", TABLE], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")

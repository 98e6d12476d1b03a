"""Files, pipes and consoles."""

import json
import os
import shlex
import signal
import subprocess
import tempfile
import time

import pytest
from command_support import COMMAND, TABLE, R, assert_estimates
from support import assert_close

import lmkit

posix = pytest.mark.skipif(os.name != "posix", reason="needs pipes and signals")


def estimates(output):
    return [row["estimate"] for row in json.loads(output)["coefficients"]]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("y,x\n1,0\n3,0\n9\n6,1\n8,1\n", "--ragged skip"),
        ("Y,X\n1,0\n3,0\n9\n6,1\n8,1\n", "--ragged fill"),
        ("y\tx\n1,000\t0\n3,000\t0\n6,000\t1\n8,000\t1\n", "--decimal ','"),
        ("y,x\n" + "1,0\n3,0\n6,1\n8,1\n" * 3 + "5,no idea\n", "--na NA --na 'no idea'"),
        ("y,x\n" + "1,0\n3,0\n6,1\n8,1\n" * 3 + "5,--\n", "--na NA --na=--"),
        ('y,x,n\n1,0,"a\n3,0,b\n6,1,c\n8,1,d\n', "--quote ''"),
        ("y,x\na,1,0\nb,3,0\nc,6,1\nd,8,1\n", "--row-names"),
    ],
)
def test_a_suggested_remedy_can_be_typed(run, tmp_path, text, remedy):
    (file := tmp_path / "table.csv").write_text(text)
    assert remedy in run("lm", "y ~ x", file)[2]
    status, output, messages = run("lm", "y ~ x", file, "--format", "json", *shlex.split(remedy))
    assert (status, messages) == (0, "")
    assert_close(estimates(output), [2, 5], 1e-12)


@pytest.mark.parametrize("more", ["", "--stream", "--max-table-bytes 10"])
def test_the_readers_flags(run, tmp_path, more):
    (file := tmp_path / "table").write_text("title\n1\t01\n3\t01\n-9\t1\n6\t1\n8\t1\n")
    flags = f"--skip 1 --no-header --separator tab --na -9 --types V2=text {more}"
    status, output, _ = run("lm", "V1 ~ V2", file, "--format", "json", *flags.split())
    assert status == 0
    assert_close(estimates(output), [2, 5], 1e-12)


def test_a_glob_and_a_list_of_files(run, tmp_path):
    header, *rows = TABLE.read_text().splitlines(keepends=True)
    for at in range(2):
        (tmp_path / f"part{at}.csv").write_text("".join([header, *rows[at::2]]))
    for files in ([tmp_path / "part*.csv"], [*tmp_path.iterdir(), "--chunk-rows", 7]):
        _, output, _ = run("lm", "y ~ x", *files, "--weights", "w", "--format", "json")
        assert_close(estimates(output), R["weights"]["coef"], 1e-10)


@pytest.mark.parametrize(
    ("fitter", "formula", "flags"),
    [
        ("lad", "y ~ x", ""),
        ("lm", "y ~ poly(x, 2)", "--max-table-bytes 10 --vcov HC1"),
        ("glm", "b ~ x", "--max-table-bytes 10 --family binomial"),
    ],
)
def test_standard_input_serves_every_fit(run, fitter, formula, flags, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    piped = run(fitter, formula, "-", *flags.split(), piped=TABLE.read_bytes())
    assert piped == run(fitter, formula, TABLE, *flags.split())
    assert piped[0] == 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", [b"", b"y,x\n1,0\n3\n", b"y,x,x\n1,0,0\n3,1,1\n4,1,1\n"])
def test_the_copy_of_standard_input_is_never_named(run, text, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    _, output, messages = run("lm", "y ~ x", "-", "--format", "json", piped=text)
    assert "standard input" in messages
    assert tmp_path.name not in output + messages


def test_a_spreadsheet_on_standard_input(run):
    text = "sep=;\r\ny;x\r\n1,5;0\r\n2,5;0\r\n6;1\r\n8;1\r\n"
    status, output, messages = run("lm", "y ~ x", "-", piped=text.encode("utf-16"))
    assert (status, messages) == (0, "")
    assert_estimates(output, [2, 5])


def test_a_streamed_pipe_gets_one_pass(run):
    flags = ["-", "--stream", "--weights", "w", "--format", "json"]
    status, output, _ = run("lm", "y ~ x", *flags, piped=TABLE.read_bytes())
    assert status == 0
    assert_close(estimates(output), R["weights"]["coef"], 1e-10)
    status, _, messages = run("glm", "count ~ x", *flags, piped=TABLE.read_bytes())
    assert status == 1
    assert "leave out --stream" in messages


def test_a_lack_of_memory(run, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(lmkit, "lm", exhausted)
    status, _, messages = run("lm", "y ~ x", TABLE)
    assert status == 1
    assert "--stream" in messages


@posix
def test_a_pipe_is_read_and_an_ascii_console_written():
    done = subprocess.run(
        [*COMMAND, "lm", "y ~ .", "/dev/stdin"],
        input="y,größe\n1,0\n3,0\n6,1\n8,1\n".encode(),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert_estimates(done.stdout.decode(), [2, 5])


@posix
def test_a_reader_that_has_left_stops_nothing_else(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, "lm", "y ~ x", TABLE, "--save", tmp_path / "model.json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert lmkit.load(tmp_path / "model.json").formula == "y ~ x"


@posix
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_copy(tmp_path, sent):
    with subprocess.Popen(
        [*COMMAND, "lm", "y ~ x", "-"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        # A shell that runs the tests in the background has them ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob("lmkit*")):
            time.sleep(0.05)
        time.sleep(0.05)
        process.send_signal(sent)
        assert (process.wait(30), process.stderr.read()) == (128 + sent, b"")
    assert not list(tmp_path.iterdir())

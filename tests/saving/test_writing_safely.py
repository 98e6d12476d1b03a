"""Writing a file never replaces or exposes what it should not."""

import os
import subprocess
import sys

import numpy as np
import pytest

import lmkit
from lmkit.cli import main

FIT = lmkit.lm("y ~ 1", {"y": [1, 2, 4]})
posix = pytest.mark.skipif(os.name != "posix", reason="modes and /dev are POSIX's")


@posix
@pytest.mark.parametrize("write", [FIT.save, FIT.report, FIT.coef_table().to_html])
def test_the_draft_is_as_private_as_the_file(write, tmp_path, monkeypatch):
    (path := tmp_path / "old").touch(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    write(path)
    assert modes == [0o600] == [path.stat().st_mode & 0o777]


def test_a_read_only_file_is_kept(tmp_path, monkeypatch):
    (path := tmp_path / "old").write_text("kept")
    monkeypatch.setattr(os, "access", lambda *_: False)  # as it is for any user but root
    with pytest.raises(lmkit.LmkitError, match="read-only"):
        FIT.save(path)
    assert path.read_text() == "kept"


@posix
@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_redirected_output_is_written_where_it_stands(name, tmp_path):
    (log := tmp_path / "log").write_text("earlier\n")
    code = f"import lmkit; print(1); lmkit.lm('y ~ 1', {{'y': [1, 2]}}).save('{name}'); print(2)"
    with log.open("a") as out:
        subprocess.run([sys.executable, "-c", code], stdout=out, check=True)
    assert log.read_text().startswith("earlier\n1\n{") and log.read_text().endswith("}\n2\n")


def test_cells_of_unused_columns_are_not_saved(tmp_path):
    rows = "".join(f"{at % 7},{at},{at if at else 'secret'}\n" for at in range(30))
    (path := tmp_path / "a.csv").write_text("y,x,note\n" + rows)
    with pytest.warns(lmkit.LmkitWarning, match="secret"):
        lmkit.lm("y ~ x", path).save(saved := tmp_path / "model.json")
    assert "secret" not in saved.read_text()


def test_a_fit_in_a_thread_outlives_the_main_one(tmp_path):
    (path := tmp_path / "a.csv").write_text("y,x\n" + "1.5,2\n2.5,7\n3,1\n" * 150_000)
    code = (
        "import threading, lmkit; lmkit.options.threads = 2\n"
        "def work():\n"
        "    threading.main_thread().join()\n"
        f"    print(lmkit.lm('y ~ x', {str(path)!r}).nobs)\n"
        "threading.Thread(target=work).start()"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "450000"


def test_no_row_of_latex_starts_with_a_bracket(tmp_path, capsys):
    (rows := tmp_path / "a.csv").write_text('x,g\n1,"[0, 5)"\n2,"[0, 5)"\n7,*\n9,*\n')
    lmkit.lda("g ~ x", rows).save(model := tmp_path / "model.json")
    main(["predict", str(model), str(rows), "--format", "latex"])
    starts = [line.strip()[:3] for line in capsys.readouterr().out.splitlines()[4:8]]
    assert starts == ["{[}", "{[}", "{*}", "{*}"]


def test_a_class_that_lost_its_rows_keeps_its_column():
    pytest.importorskip("sklearn")
    from lmkit.sklearn import FormulaClassifier

    x, y = np.random.default_rng(0).normal(size=(60, 1)), np.array(["a", "b", "c"] * 20)
    x[y == "b"] = np.nan
    chances = FormulaClassifier(fitter="glm").fit(x, y).predict_proba([[0.0], [np.nan]])
    assert (
        chances[0, 1] == 0 and chances[0].sum() == pytest.approx(1) and np.isnan(chances[1]).all()
    )

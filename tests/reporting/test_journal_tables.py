"""compare() as a journal's table: its rows, each column's covariance, LaTeX and Word."""

import io
import shutil
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference

import lmkit
from lmkit import LmkitError, compare, lm

AUTO = lmkit.datasets.load("auto")
SMALL = lm("hp ~ log(width) + fuel", AUTO)
LARGE = lm("hp ~ log(width) * fuel + drive_wheels", AUTO)
IV = lmkit.iv("hp ~ fuel | engine_size ~ width + length", AUTO)
AWKWARD = "a_1 & <b> 5% $x^2$ \\end{table} #~"


def rows_of(table):
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line[1:-1].split(" | ")] for line in lines[2:]]


def labels_of(*fits, **options):
    return [row[0] for row in rows_of(compare(*fits, **{"stats": [], **options})) if row[0]]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"keep": "log(width)"}, ["log(width)"]),
        ({"keep": ["drive_wheels", "fuel"]}, ["fuelgas", "drive_wheelsfwd", "drive_wheelsrwd"]),
        ({"keep": "gas$", "drop": ":"}, ["fuelgas"]),
        ({"drop": ["(Intercept)", "wheels", ":"], "order": "fuel"}, ["fuelgas", "log(width)"]),
        (
            {"keep": "width", "labels": {"log(width)": "Width", "fuelgas": "Petrol", "x": "X"}},
            ["Width", "Width × Petrol"],
        ),
    ],
)
def test_rows_are_chosen_ordered_and_renamed(options, expected):
    assert labels_of(SMALL, LARGE, **options) == expected


def test_statistics_added_rows_and_stars():
    # The slope is 0.8 with standard error sqrt(0.18), so p = 0.2 on two degrees of freedom.
    fit = lm("y ~ x", {"x": [1, 2, 3, 4], "y": [1, 3, 2, 4]})
    options = {"keep": "x", "stats": ["R-squared", "nobs"], "labels": {"nobs": "N"}}
    table = compare(fit, fit, stars=[0.1, 0.3], rows={"A": [True, None], "B": [0.5, 7]}, **options)
    assert rows_of(table) == [
        ["x", r"0.800\*", r"0.800\*"],
        ["", "(0.424)", "(0.424)"],
        ["A", "Yes", ""],
        ["B", "0.500", "7"],
        ["R-squared", "0.640", "0.640"],
        ["N", "4", "4"],
    ]
    assert str(table).endswith("** p < 0.1, * p < 0.3")
    assert "*" not in str(compare(LARGE, stars=False))


def test_each_column_has_its_own_covariance():
    fits = IV.update(vcov="HC1"), IV.update(cluster="brand")
    rows = rows_of(compare(IV, *fits, stats=["clusters", "first_stage_f"]))
    strengths = [f"{each:.3f}" for each in reference("contrasts")["first_stage"].values()]
    assert rows[-2:] == [
        ["Clusters: brand", "", "", str(AUTO["brand"].nunique())],
        ["First-stage F: engine_size", *strengths],
    ]
    assert len(set(rows[1][1:])) == 3
    assert rows_of(compare(fits[1], vcov="model")) == rows_of(compare(IV))


def test_a_loaded_model_has_its_clusters_and_first_stage(tmp_path):
    IV.save(tmp_path / "fit.json", cluster="brand")
    loaded = lmkit.load(tmp_path / "fit.json")
    table = compare(loaded, cluster="brand", stats=["first_stage_f", "clusters"])
    assert rows_of(table)[-2][1] == f"{[*reference('contrasts')['first_stage'].values()][2]:.3f}"
    assert rows_of(table)[-1] == ["Clusters: brand", str(AUTO["brand"].nunique())]
    expected = reference("contrasts")["first_stage"]["model"]
    assert rows_of(compare(loaded, stats=["first_stage_f"]))[-1][1] == f"{expected:.3f}"


def test_variance_components():
    fit = lmkit.lmer("reaction ~ days + (days | subject)", lmkit.datasets.load("sleep"))
    rows = rows_of(compare(fit, digits=2, stats=["random", "groups"], labels={"days": "Day"}))
    assert rows[4:] == [  # as Bates, Mächler, Bolker and Walker (2015) have them
        ["*Random effects*", ""],
        ["subject: SD of intercept", "24.74"],
        ["subject: SD of Day", "5.92"],
        ["subject: Corr. of intercept, Day", "0.07"],
        ["Groups: subject", "18"],
    ]


def test_parts_that_mean_different_things_share_no_row():
    data, formula = lmkit.datasets.load("articles"), "articles ~ mentor"
    fits = lmkit.glm(formula, data, "poisson"), lmkit.hurdle(formula, data)
    assert labels_of(*fits, lmkit.zeroinfl(formula, data), keep="mentor") == [
        *("*Count part*", "mentor"),
        *("*Zero part (hurdle)*", "mentor"),
        *("*Zero part (zeroinfl)*", "mentor"),
    ]
    assert labels_of(*fits, keep="zero_mentor") == ["*Zero part*", "mentor"]


@pytest.mark.parametrize(("count", "tabulars"), [(7, 1), (8, 2)])
@pytest.mark.parametrize("caption", [None, "Power"])
def test_seven_models_stay_in_one_tabular(count, tabulars, caption):
    latex = compare(*[LARGE] * count, caption=caption).to_latex()
    assert latex.count(r"\begin{tabular}") == tabulars
    assert latex.startswith(r"\begin{table}") == bool(caption)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_a_float_compiles(tmp_path):
    texts = {"labels": {"fuelgas": AWKWARD}, "rows": {AWKWARD: [AWKWARD] * 2}, "caption": AWKWARD}
    body = compare(SMALL, LARGE, **texts).to_latex(label="tab:a_1")
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}"
    (tmp_path / "page.tex").write_text(source + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
    assert run.returncode == 0, run.stdout[-2000:]
    assert r"\newlabel{tab:a_1}{{1}" in (tmp_path / "page.aux").read_text()


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*AWKWARD.split(), "\0", "\n", "é", "1*"]), min_size=1, max_size=4))
def test_names_stay_text_in_word(pieces):
    docx, name = pytest.importorskip("docx"), "".join(pieces)
    table = compare(SMALL, names=[name], rows={name: [name]}, stats=[], caption=name)
    document = docx.Document(io.BytesIO(table.to_docx()))
    shown, rows = name.replace("\0", r"\x00").replace("\n", r"\n"), document.tables[0].rows
    assert [cell.text for cell in (*rows[0].cells, *rows[-1].cells)] == ["", *[shown] * 3]
    assert document.paragraphs[0].text == shown


def test_word_has_the_cells_of_the_table(tmp_path):
    docx, table = pytest.importorskip("docx"), compare(SMALL, LARGE)
    table.to_docx(tmp_path / "table.docx")
    found = docx.Document(tmp_path / "table.docx").tables[0].rows[1:]
    cells = [[c.text.replace("−", "-").replace("*", r"\*") for c in row.cells] for row in found]
    assert cells == rows_of(table)
    assert docx.Document(io.BytesIO(SMALL.anova().to_docx())).tables[0].cell(2, 0).text == "fuel"


def test_word_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ModuleNotFoundError, match="pip install python-docx"):
        compare(SMALL).to_docx()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "fuelgass"}, "Did you mean 'fuelgas'"),
        ({"drop": "log(("}, "no coefficient or term"),
        ({"drop": "."}, "no coefficient to show"),
        ({"order": 3}, "must be the name"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"stars": [5, 1]}, "p-values"),
        ({"stats": ["r2"]}, "stats"),
        ({"rows": {"A": [1, 2]}}, "The row 'A' must be a list of 1 item"),
        ({"caption": 1}, "must be text"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(LmkitError, match=message):
        compare(SMALL, **options)


def test_a_label_needs_a_caption_and_is_no_code():
    with pytest.raises(LmkitError, match="caption"):
        compare(SMALL).to_latex(label="a")
    with pytest.raises(LmkitError, match="letters"):
        compare(SMALL, caption="A").to_latex(label=r"}\input{x")

"""Text, Markdown, HTML and LaTeX show the same page, and a user's text stays text in each."""

import contextlib
import io
import pickle
import shutil
import subprocess

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from report_support import Page

import lmkit
from lmkit import compare
from lmkit.output.document import Grid, Item, Prose, Summary, Title

AWKWARD = ["<b>x</b>&amp;", "p|q", "5%_$x$", r"\(x\)", "*s* `c`", "[l](u)", "~~t~~^#{}", "a\nb"]
PIECES = [*"<>&|%_$\\*`[]~^#{}()!-+=.:;1a é\n", "**", "<i>", "&lt;", "1. ", "http://", "---"]
names = st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join).filter(str.strip)
seeded = settings(max_examples=200, derandomize=True, deadline=None)
TABLE_TAGS = {"table", "thead", "tbody", "tr", "th", "td"}


@pytest.fixture(scope="module")
def fit():
    formula = "log(city_distance) ~ curb_weight + drive_wheels * aspiration"
    return lmkit.lm(formula, lmkit.datasets.load("auto"))


@pytest.fixture(scope="module")
def pages(fit):
    logit = lmkit.glm("chd ~ age + famhist", lmkit.datasets.load("heart"), family="binomial")
    levels = [*AWKWARD, 'é θ -- "q"']
    awkward = lmkit.lm("y ~ 0 + `[$`", {"[$": levels * 2, "y": [x * x % 7 for x in range(18)]})
    return [
        *(each.summary() for each in (fit, logit, awkward)),
        *(fit.coef_table(), fit.anova(), fit.drop1(), fit.vif(), fit.f_test, lmkit.box_cox(fit)),
        *(logit.confusion(), logit.roc(), compare(*[fit] * 8, names=AWKWARD)),
        lmkit.lm("hp ~ 1", lmkit.datasets.load("auto")).drop1(),
    ]


def page_of(name):
    grid = Grid(["", name], [[name, name]], "lr")
    return Summary([[Title(name), Prose(name), Prose(name), grid, Item(name)]])


def assert_only_text(page, name, tags):
    shown = name.replace("\n", r"\n").strip()
    assert page.rows == [["", shown], [shown, shown]]
    assert page.tags <= TABLE_TAGS | {"p", "strong", "br", "ul", "li", "span", *tags}
    assert "".join(page.texts).count(shown) >= 7
    # MathJax finds its marks only within one stretch of text.
    assert all(len(text) == 1 for text in page.texts if "$" in text or "\\" in text)


@seeded
@given(names)
def test_names_stay_text_in_html(name):
    html = page_of(name).to_html()
    assert html.isascii()
    assert_only_text(Page(html), name, {"div", "style", "section"})


@seeded
@given(names)
@example("a\\|b")
@example("[a]: b")
def test_names_stay_text_in_markdown(name):
    reader = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    assert_only_text(Page(reader.render(page_of(name).to_markdown())), name, ())


def test_names_stay_text_in_latex():
    latex = Summary([[Grid(["", "x"], [["[a_1]*&%$#{}", "-1"], ["\\~^<|\n", "2"]], "lr")]])
    rows = [" ".join(line.split()) for line in latex.to_latex().splitlines()]
    assert rows[3:7] == [
        r"\midrule",
        r"{[}a\_1{]}{*}\&\%\$\#\{\} & $-$1 \\",
        r"\textbackslash{}\textasciitilde{}\textasciicircum{}\textless{}\textbar{}"
        r"\textbackslash{}n & 2 \\",
        r"\bottomrule",
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_latex_compiles(pages, tmp_path):
    body = "\n".join(page.to_latex() for page in [*pages, *map(page_of, AWKWARD)])
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}"
    (tmp_path / "page.tex").write_text(source + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60)
    assert run.returncode == 0, run.stdout[-2000:]


def test_every_page_fits_and_every_format_has_its_numbers(pages):
    for page in pages:
        assert max(map(len, str(page).splitlines())) <= 80
        assert page._repr_html_() == page.to_html()
        cells = [cell for row in Page(page.to_html()).rows for cell in row]
        forms = str(page), page.to_markdown(), page.to_latex()
        for number in (cell.lstrip("-") for cell in cells if cell.strip("-.0123456789") == ""):
            assert all(number in form for form in forms)


def test_a_wide_table_repeats_its_labels_and_keeps_stars_with_their_column():
    grid = Grid(["", "a", "p", ""], [["row", "1" * 40, "2" * 33, "***"]], "lrrl")
    assert [line.split() for line in str(Summary([[grid]])).splitlines()] == [
        ["a"],
        ["row", "1" * 40],
        ["p"],
        ["row", "2" * 33, "***"],
    ]


@pytest.mark.parametrize(("encoding", "shown"), [("ascii", r"\xe9\u03b8"), ("cp1252", r"é\u03b8")])
def test_printing_on_a_console_that_is_not_utf8(encoding, shown):
    fit = lmkit.lm("y ~ éθ", {"éθ": [1, 2, 3, 5], "y": [1, 3, 2, 7]})
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(console):
        print(fit, fit.summary(), fit.anova(), compare(fit), sep="\n")
        assert "éθ" in fit.summary().to_markdown()
    assert console.buffer.getvalue().decode(encoding).count(f"\n{shown} ") == 4


def test_pandas_arguments_go_on_working(fit):
    table = fit.anova()
    plain = pd.DataFrame(table)
    assert table.to_html(index=False, classes="x") == plain.to_html(index=False, classes="x")
    assert table.to_markdown(floatfmt=".1f") == plain.to_markdown(floatfmt=".1f")
    pytest.importorskip("jinja2")
    assert table.to_latex(caption="c") == plain.to_latex(caption="c", escape=True)
    assert table.to_latex(escape=False) == plain.to_latex(escape=False)


@pytest.mark.parametrize("method", ["to_markdown", "to_html", "to_latex"])
def test_a_table_writes_to_a_path_or_a_file(fit, method, tmp_path):
    write, buffer = getattr(pickle.loads(pickle.dumps(fit.anova())), method), io.StringIO()
    assert write(tmp_path / "table") is None
    write(buf=buffer)
    assert (tmp_path / "table").read_text(encoding="utf-8") == buffer.getvalue() == write()
    assert "Analysis of variance" in write()

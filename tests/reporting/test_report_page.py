"""The page, for every kind of fit, and as a browser lays it out."""

import html
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lmkit
from lmkit.errors import held_warnings

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
ODD = '<b id="own">$a&b$</b>'


@pytest.fixture
def written(tmp_path):
    def write(fit):
        fit.report(tmp_path / "page.html")
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return write


def headings(page):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", page)


def odd_fit():
    random, long = np.random.default_rng(0), "a_long_name" * 12
    table = pd.DataFrame(random.normal(size=(40, 3)), columns=["y", ODD, long])
    table["g"] = np.resize([ODD, "水", "a"], 40)
    table.index = [f"{ODD}{at}" for at in range(40)]
    table.iloc[3, 0] = 30
    return lmkit.lm(f"y ~ `{ODD}` + {long} + g", table)


def test_names_stay_text_and_nothing_is_fetched(written):
    page = written(odd_fit())
    assert headings(page) == ["Checks", "Summary", "ANOVA", "Effects", "Plots", "Influential rows"]
    assert "<b " not in page
    assert "<script" not in page
    assert html.escape(f"row '{ODD}3'") in page
    links = re.findall(r'(?:src|href)="(.{5})', page)
    assert all(link == "data:" or link[0] == "#" for link in links)


@pytest.mark.parametrize(
    ("fitter", "formula", "words"),
    [
        (lmkit.ridge, "sbp ~ age + ldl", "against the penalty"),
        (lmkit.rlm, "sbp ~ age + ldl", "Robust weight"),
        (lmkit.rq, "ldl ~ age + obesity", "largest residuals"),
        (lmkit.multinom, "chd ~ age + ldl", "AUC"),
        (lmkit.qda, "chd ~ age + ldl", "Confusion matrix"),
    ],
)
def test_other_fits(written, heart, fitter, formula, words):
    page = written(fitter(formula, heart))
    assert words in page
    assert "Left out" not in headings(page)


def test_fits_without_rows_say_what_is_left_out(written, heart, tmp_path):
    lmkit.glm("chd ~ age + ldl", heart, family="binomial").save(tmp_path / "model.json")
    loaded, recursive = lmkit.load(tmp_path / "model.json"), lmkit.rls("sbp ~ age + ldl", heart)
    for fit, reason in ((loaded, "saved model"), (recursive, "does not keep its table")):
        page = written(fit)
        assert headings(page) == [
            "Checks",
            "Summary",
            *["ANOVA"] * (fit is recursive),
            "Plots",
            "Left out",
        ]
        assert reason in page


def test_a_stream_is_checked_as_its_table_is(written, auto, tmp_path):
    auto.to_csv(tmp_path / "auto.csv", index=False)
    sources = auto, lmkit.scan(tmp_path / "auto.csv", chunk_rows=70)
    pages = (written(lmkit.lm("city_distance ~ engine_size + fuel", each)) for each in sources)
    whole, streamed = (re.findall("<article.*?</article>", page, re.S) for page in pages)
    assert len(whole) == 7
    assert whole == streamed


@pytest.mark.parametrize("y", [[1.0, 3], [2.0] * 9, list(range(9))])
def test_exact_fits(written, y):
    with held_warnings():
        fit = lmkit.lm("y ~ x", {"x": range(len(y)), "y": y})
    assert "The checks of the residuals" in written(fit)


def test_a_missing_folder(auto, tmp_path):
    with pytest.raises(lmkit.LmkitError, match="cannot be written"):
        lmkit.rls("city_distance ~ 1", auto).report(tmp_path / "none" / "page.html")


_MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    spill: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: [...page.images].map(image => image.naturalWidth > 0 && image.alt.length > 20),
    markup: page.getElementById("own") !== null,
    paper: getComputedStyle(page.body).backgroundColor,
  }))) }</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
@pytest.mark.parametrize(("scheme", "paper"), [(1, "255, 255, 255"), (0, "26, 26, 26")])
def test_in_a_browser(written, tmp_path, scheme, paper):
    # Frames give the widths, since a headless window cannot be as narrow as a phone.
    page = html.escape(written(odd_fit()))
    frames = "".join(f'<iframe width={w} srcdoc="{page}"></iframe>' for w in (320, 390, 1280))
    (host := tmp_path / "host.html").write_text(f"<!DOCTYPE html>{frames}{_MEASURE}", "utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += [f"--blink-settings=preferredColorScheme={scheme}"]
    run = subprocess.run(
        [CHROMIUM, *flags, host.as_uri()], capture_output=True, text=True, timeout=90, check=True
    )
    expected = {"spill": 0, "pictures": [True] * 5, "markup": False, "paper": f"rgb({paper})"}
    assert json.loads(re.search("<body>(.*)</body>", run.stdout, re.S)[1]) == [expected] * 3


@pytest.mark.parametrize(("more", "words"), [("", "of the first.</p>"), ("+ fuel", "So 'fuelgas'")])
def test_an_effect_that_cannot_be_estimated_is_not_the_example(written, auto, more, words):
    with held_warnings():
        fit = lmkit.lm(f"city_distance ~ hp + twice {more}", auto.assign(twice=2 * auto.hp))
    page = html.unescape(written(fit))
    assert words in page and "change of nan" not in page


def test_the_farthest_row_has_the_residual_that_diagnostics_gives(written):
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=200), "y": random.negative_binomial(2, 0.2, 200)}
    fit = lmkit.glm("y ~ x", table, family="poisson")
    largest = max(fit.diagnostics()["student_residual"], key=abs)
    assert f"studentized residual is {largest:.3g}, or " in written(fit)


def test_many_classes_leave_room_for_their_plots(written, monkeypatch):
    save, sides = Figure.savefig, []

    def measured(figure, *arguments, **options):
        save(figure, *arguments, **options)
        sides.append(min(figure.axes[0].bbox.size) / figure.dpi)

    monkeypatch.setattr(Figure, "savefig", measured)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), columns=["a", "b"])
    table["g"] = [f"Regional office {at % 12} of the north western district" for at in range(120)]
    written(lmkit.lda("g ~ a + b", table))
    assert len(sides) == 4 and min(sides) > 3


def test_a_quiet_page_names_its_checks_and_claims_no_others(written, heart, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("xzy"))
    fit = lmkit.lm("y ~ x + z", table)
    assert "no clear fault: collinearity, curvature, variance, normality," in written(fit)
    fit.save(tmp_path / "model.json")
    for unchecked in (lmkit.load(tmp_path / "model.json"), lmkit.lda("chd ~ age + ldl", heart)):
        page = html.unescape(written(unchecked))
        assert "no clear fault" not in page
        assert "assumptions hold was not checked" in page

"""Names stay apart and within the figure, and legends leave the data in view."""

import itertools

import numpy as np
import pandas as pd
import pytest
from plot_support import closing, legend  # noqa: F401

import lmkit
from lmkit import lm
from lmkit.output.figures.labels import told_apart

RANDOM = np.random.default_rng(0)
SITES = [f"Regional_office <{at:02d}> of the $north$ western district" for at in range(25)]
TABLE = pd.DataFrame(RANDOM.normal(size=(500, 20))).add_prefix("x")
TABLE = TABLE.assign(site=SITES * 20, y=TABLE.x0 + RANDOM.normal(size=500))
FIT = lm("y ~ .", TABLE)


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def within(figure, artist):
    box = artist.get_window_extent()
    return all(figure.bbox.padded(1).contains(*corner) for corner in box.corners())


@pytest.mark.parametrize(
    "names",
    [
        SITES,
        [f"{a} - {b}" for a, b in itertools.combinations(SITES[:6], 2)],
        ["a" * 30 + letter + "a" * 30 for letter in "bcd"],
        ["short", "", *SITES[:2], SITES[0]],
    ],
)
@pytest.mark.parametrize("most", [8, 20, 40])
def test_shortened_names_differ_as_the_whole_ones_do(names, most):
    short = told_apart(names, most)
    assert max(map(len, short)) <= most
    assert len(set(short)) == len(set(zip(short, names))) == len(set(names))


def test_levels_that_differ_in_the_middle_keep_the_difference():
    across = ticks(FIT.plot_partial("site").axes[0].xaxis)
    down = ticks(FIT.plot_coef("site").axes[0].yaxis)
    assert all(f"{at:02d}" in text for at, text in enumerate(across))
    assert all(f"{at:02d}" in text for at, text in enumerate(down, 1))
    named = legend(lmkit.ridge("y ~ site", TABLE).plot("trace").axes[0])
    assert len(set(named)) == 13 and named[-1] == "12 more"


@pytest.mark.parametrize(
    "draw",
    [
        lambda: FIT.plot_fit("x0", by="site"),
        lambda: FIT.marginal_means("x0", by="site", at={"x0": [0, 1]}).plot(),
        lambda: lmkit.lda("site ~ x0 + x1", TABLE).plot(),
    ],
)
def test_many_long_names_fit_in_the_figure(draw):
    figure = draw()
    figure.canvas.draw()
    for ax in figure.axes:
        assert min(ax.bbox.size) > 2.5 * figure.dpi
        assert within(figure, ax.title)
        if box := ax.get_legend():
            assert within(figure, box) and len(set(legend(ax))) == 25
    for one, other in itertools.combinations(figure.axes, 2):
        assert not one.get_tightbbox().overlaps(other.get_tightbbox())


def test_a_legend_of_roc_curves_keeps_both_class_and_area():
    named = legend(lmkit.lda("site ~ x0", TABLE).plot("roc").axes[0])
    assert all(f"{at:02d}>" in text and ": AUC 0." in text for at, text in enumerate(named))


def test_a_legend_under_the_axes_clears_their_names():
    figure = lm("y ~ site * g", TABLE.assign(g=np.repeat(SITES[:2], 250))).plot_fit("site", by="g")
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.get_legend().get_window_extent().y1 <= ax.xaxis.get_tightbbox().y0


def test_a_legend_has_a_frame_so_that_its_keys_are_not_taken_for_data():
    frame = lmkit.lda("x0 > 0 ~ y", TABLE).plot("calibration").axes[0].get_legend().get_frame()
    assert frame.get_edgecolor()[3] > 0


def test_a_legend_hides_no_label_of_a_row():
    x = np.linspace(0, 1, 60)
    figure = lm("y ~ x", {"x": x, "y": x + 3.0 * (np.arange(60) == 2)}).plot_partial(labels=1)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert not ax.get_legend().get_window_extent().overlaps(ax.texts[0].get_window_extent())

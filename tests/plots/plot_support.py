"""Read back what a figure shows."""

import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def points(ax):
    """The x and the y of every marker."""
    return np.vstack([line.get_xydata() for line in ax.lines if line.get_linestyle() == "None"]).T


def curves(ax):
    """The x and the y of each line that is thicker than a guide."""
    drawn = [line for line in ax.lines if line.get_linestyle() != "None"]
    return [line.get_xydata().T for line in drawn if line.get_linewidth() >= 1.5]


def labels(ax):
    return [text.get_text() for text in ax.texts]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def title(ax):
    return " ".join(ax.get_title().split())


def rendered(figure):
    """Save the figure, and give every text in it."""
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.findobj(Text)

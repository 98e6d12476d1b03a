"""How well classes are told apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from lmkit.arrays import Array
from lmkit.output.figures.canvas import (
    BLUE,
    GUIDE,
    MOST_INSIDE,
    PLAIN,
    colour,
    dashes,
    describe,
    legend,
    marker,
    name_ticks,
    room_beside,
)
from lmkit.output.figures.labels import told_apart
from lmkit.output.figures.points import key, scatter
from lmkit.output.figures.residuals import Measure

_ROC_LINE = "_lmkit_roc"


def roc(ax: Axes, false_alarms: Array, hits: Array, label: str) -> None:
    """Add an ROC curve to any that the Axes has."""
    turn = sum(_ROC_LINE in vars(line) for line in ax.get_lines())
    if not turn:
        _unit_square(ax)
    if len(hits) > 20_000:  # keep both ends of each step that leaves a stretch of 1/5000
        moves = np.flatnonzero(np.diff(np.floor(5000 * (false_alarms + hits))))
        kept = np.unique([0, *moves, *moves + 1, len(hits) - 1])
        false_alarms, hits = false_alarms[kept], hits[kept]
    (line,) = ax.plot(false_alarms, hits, color=colour(turn), linestyle=dashes(turn), linewidth=1.8)
    vars(line)[_ROC_LINE] = label
    curves = [each for each in ax.get_lines() if _ROC_LINE in vars(each)]
    # The areas always differ, so the names are shortened without them.
    names, colons, areas = zip(*(vars(each)[_ROC_LINE].rpartition(": ") for each in curves))
    most = room_beside(len(curves)) - len(": AUC 0.000") if len(curves) > MOST_INSIDE else 28
    texts = map("".join, zip(told_apart(names, max(most, 8)), colons, areas))
    legend(ax, list(zip(curves, texts)), place="lower right")
    describe(ax, "ROC curve", "1 − specificity", "Sensitivity")


def calibration(ax: Axes, bins: Mapping[Any, Array]) -> None:
    """For each class, three rows: the predicted shares, the observed ones, and their counts."""
    _unit_square(ax)
    z = 1.959963984540054
    for turn, (predicted, observed, count) in enumerate(bins.values()):
        # Wilson's interval stays within 0 and 1, and has a width also at those.
        centre = (count * observed + z**2 / 2) / (count + z**2)
        reach = z * np.sqrt(abs(count * observed * (1 - observed)) + z**2 / 4) / (count + z**2)
        ax.vlines(predicted, centre - reach, centre + reach, color=colour(turn), alpha=0.45)
        sizes = 10 + 70 * np.sqrt(count / count.max())  # a bin of few rows says little
        ax.scatter(predicted, observed, sizes, colour(turn), marker=marker(turn), lw=0, zorder=3)
    describe(ax, "Calibration, with 95% intervals", "Predicted probability", "Observed share")
    legend(ax, [(key(turn, linestyle=""), label) for turn, label in enumerate(bins)], "Class")


def _unit_square(ax: Axes) -> None:
    ax.plot([0, 1], [0, 1], **GUIDE)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")


def confusion(ax: Axes, counts: Array, labels: Sequence[object], title: str) -> None:
    """Rows are predicted and columns actual. A cell is shaded by its share of its column."""
    shares = counts / np.where(counts.sum(axis=0) > 0, counts.sum(axis=0), 1)
    ax.imshow(shares, LinearSegmentedColormap.from_list("", ["#F4F8FB", BLUE]), vmin=0, vmax=1)
    few = len(labels) <= 6
    style = {"ha": "center", "va": "center", "fontsize": "medium" if few else "x-small", **PLAIN}
    for (row, column), count in np.ndenumerate(counts if len(labels) <= 15 else np.zeros((0, 0))):
        share = shares[row, column]
        text = f"{count:,}" if counts.dtype.kind == "i" else f"{count:.4g}"
        text += f"\n{share:.0%}" if few else ""
        ax.text(column, row, text, color="white" if share > 0.7 else "black", **style)
    name_ticks(ax, labels)
    name_ticks(ax, labels, upright=True, most=20)
    if len(labels) > MOST_INSIDE:
        ax.set_anchor("W")  # so that the layout measures all the room that the names need
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    describe(ax, title, "Actual", "Predicted")


def scores(ax: Axes, axes: Sequence[Measure], classes: Measure) -> None:
    """The rows on two discriminants; or along the only one, as a histogram for each class."""
    x, numbers = axes[0].values, range(len(classes.levels))
    entries: list[tuple[Any, object]] = []
    if len(axes) > 1:
        scatter(ax, x, axes[1].values, classes.values)
        entries = [(key(turn, linestyle=""), classes.levels[turn]) for turn in numbers]
    else:
        edges = np.histogram_bin_edges(x, int(np.clip(np.sqrt(len(x)), 5, 80)))
        for turn in numbers:
            heights, shade = np.histogram(x[classes.values == turn], edges)[0], colour(turn)
            style = {"facecolor": shade + "40", "edgecolor": shade, "linestyle": dashes(turn)}
            ax.stairs(heights, edges, fill=True, linewidth=1.4, **style)
            entries.append((Patch(**style), classes.levels[turn]))
    describe(ax, "Discriminant scores", axes[0].name, axes[1].name if len(axes) > 1 else "Rows")
    legend(ax, entries, classes.name)

"""Means with their intervals, by group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lmkit.arrays import Array
from lmkit.output.figures.canvas import colour, dashes, describe, legend, marker, name_ticks


def means(
    ax: Axes, title: str, x: str, levels: Sequence[str], groups: Sequence[str], table: Array, y: str
) -> None:
    """Each row of the table is a mean and its limits, at one of the levels in one of the groups."""
    (places, names), (series, labels) = (
        pd.factorize(np.array(each, object)) for each in (levels, groups)
    )
    entries = []
    for number, label in enumerate(labels):
        own = series == number
        across = places[own] + (number - (len(labels) - 1) / 2) * min(0.1, 0.6 / len(labels))
        estimate, lower, upper = table[own].T
        ax.vlines(across, lower, upper, linewidth=2, color=colour(number))
        joined = dashes(number) if len(labels) > 1 else "none"
        (line,) = ax.plot(
            across,
            estimate,
            marker=marker(number),
            linestyle=joined,
            linewidth=1,
            color=colour(number),
        )
        entries.append((line, label))
    name_ticks(ax, list(names))
    describe(
        ax,
        title,
        x,
        y,
        "Means that cannot be estimated are left out." * bool(np.isnan(table[:, 0]).any()),
    )
    if len(entries) > 1:
        legend(ax, entries, place="beside")

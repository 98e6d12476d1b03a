"""The random effects of a grouping, and the groups' own lines."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from lmkit.arrays import Array
from lmkit.output.figures.canvas import BLUE, GREY, GUIDE, describe, name_ticks

_MOST_NAMED, _MOST_DRAWN = 40, 1_000


def caterpillar(
    ax: Axes, title: str, grouping: str, names: Sequence[str], modes: Array, reach: Array
) -> None:
    """The modes in order, each with its interval. Of very many, some at even steps of rank."""
    order, count = np.argsort(-modes, kind="stable"), len(modes)
    ranks = np.unique(np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int))
    shown, few = order[ranks], count <= _MOST_NAMED
    places = ranks if few else ranks + 1
    ax.axvline(0, **GUIDE)
    ends = modes[shown] - reach[shown], modes[shown] + reach[shown]
    ax.hlines(places, *ends, color=BLUE, linewidth=1.6 if few else 0.6, alpha=1 if few else 0.35)
    ax.plot(modes[shown], places, "o", color=BLUE, markersize=5 if few else 2, markeredgewidth=0)
    if few:
        name_ticks(ax, [names[at] for at in order], upright=True)
    else:
        ax.invert_yaxis()
    note = f"{len(ranks):,} of the {count:,} groups are shown." * (len(ranks) < count)
    describe(ax, title, "Conditional mode", grouping if few else f"Rank of {grouping}", note)


def group_lines(ax: Axes, lines: Sequence[Array]) -> None:
    """Thin lines under a fit. Each has a row for each point."""
    faint = {"alpha": 0.55 if len(lines) <= 50 else 0.25, "linewidth": 0.7, "zorder": 2.1}
    ax.add_collection(LineCollection(lines, color=GREY, **faint))
    ax.autoscale_view()

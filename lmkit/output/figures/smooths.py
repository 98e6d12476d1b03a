"""The panels of an additive model: curves, surfaces and random effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lmkit.arrays import Array
from lmkit.output.figures.canvas import BLUE, GREY, GUIDE, describe, ink, name_ticks
from lmkit.output.figures.points import scatter
from lmkit.output.figures.residuals import Measure

_RUG_PLACES, _MOST_SITES, _MOST_NAMED = 600, 2_000, 40


def band(ax: Axes, x: Measure, centre: Array, reach: Array) -> None:
    """A pointwise interval about a curve, or about the value of each level."""
    style: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "zorder": 2.2}
    if x.levels:
        ax.bar(x.values, 2 * reach, 0.6, centre - reach, **style)
        ax.use_sticky_edges = False
    else:
        ax.fill_between(x.values, centre - reach, centre + reach, **style)


def curve(
    ax: Axes,
    name: str,
    x: Measure,
    values: Array,
    reach: Array,
    rows: Array | None,
    residuals: Array | None,
) -> None:
    """A curve in its band, over a rug of the rows and any partial residuals."""
    ax.axhline(0, **GUIDE)
    band(ax, x, values, reach)
    ax.plot(x.values, values, color=BLUE, linewidth=1.8, zorder=3)
    note = ""
    if rows is not None and residuals is not None:
        # A binary row that is badly fitted has a residual which would flatten the curve.
        low, high = np.quantile(residuals, [0.02, 0.98])
        low, high = min(low, np.nanmin(values - reach)), max(high, np.nanmax(values + reach))
        near = (residuals >= low - (high - low) / 2) & (residuals <= high + (high - low) / 2)
        scatter(ax, rows[near], residuals[near], shade=GREY)
        note = "" if near.all() else f"Residuals beyond the axis: {np.count_nonzero(~near):,}"
    if rows is not None:
        # One tick stands for all the rows that would overprint it.
        places = np.rint((rows - x.values[0]) / np.ptp(x.values) * _RUG_PLACES)
        ticks = rows[np.unique(places, return_index=True)[1]]
        ax.vlines(ticks, 0, 0.025, color=ink(), linewidth=0.5, transform=ax.get_xaxis_transform())
    x.mark(ax)
    describe(ax, None, x.name, name, note)


def surface(
    ax: Axes, name: str, x: Measure, y: Measure, heights: Array, rows: Array | None, note: str
) -> None:
    """Contours on a grid with a row for each y, which is NaN far from the rows."""
    most = np.nanmax(abs(heights), initial=0.0) or 1.0
    levels = MaxNLocator(12, symmetric=True).tick_values(-most, most)
    ax.contourf(x.values, y.values, heights, levels, cmap="RdBu_r", alpha=0.55)
    if np.nanmax(heights) > np.nanmin(heights):
        lines = ax.contour(x.values, y.values, heights, levels, colors=ink(), linewidths=0.7)
        ax.clabel(lines, fontsize="x-small", fmt="%g")
    if rows is not None:
        some = rows[:: -(-len(rows) // _MOST_SITES)]
        ax.plot(*some.T, ".", color=ink(), markersize=2.5, alpha=0.5, markeredgewidth=0)
    x.mark(ax)
    if y.dates:
        ax.yaxis.axis_date()
    describe(ax, name, x.name, y.name, note)


def random_effects(ax: Axes, name: str, levels: Sequence[str], values: Array, reach: Array) -> None:
    """Each level's effect in its interval, from the lowest to the highest."""
    order, places = np.argsort(values, kind="stable"), np.arange(len(values))
    named = len(values) <= _MOST_NAMED
    ax.axhline(0, **GUIDE)
    ends = (values - reach)[order], (values + reach)[order]
    ax.vlines(places, *ends, color=BLUE, alpha=0.35, linewidth=2 if named else 0.8)
    ax.plot(places, values[order], "o", color=BLUE, markersize=4 if named else 1.5)
    if named:
        name_ticks(ax, [levels[at] for at in order])
    describe(ax, None, "" if named else "Levels, in order of their effects", name)

"""Means and effects with their intervals, by group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lmkit.arrays import Array
from lmkit.output.figures.canvas import (
    GUIDE,
    PLAIN,
    colour,
    dashes,
    describe,
    legend,
    marker,
    name_ticks,
)

# The names of values any closer than one such step of the axis would collide.
_MOST_STEPS = 20


def means(
    ax: Axes, title: str, x: str, levels: Sequence[str], groups: Sequence[str], table: Array, y: str
) -> None:
    """Each row of the table is a mean and its limits, at one of the levels in one of the groups."""
    places, names = pd.factorize(np.array(levels, object))
    series, labels = pd.factorize(np.array(groups, object))
    entries, (spots, caveat) = [], _spots(names)
    for number, label in enumerate(labels):
        own = series == number
        across = spots[places[own]] + (number - (len(labels) - 1) / 2) * min(0.1, 0.6 / len(labels))
        estimate, lower, upper = table[own].T
        shade = colour(number)
        ax.vlines(across, lower, upper, linewidth=2, color=shade)
        joined = dashes(number) if len(labels) > 1 else "none"
        (line,) = ax.plot(across, estimate, marker=marker(number), ls=joined, lw=1, color=shade)
        entries.append((line, label))
    name_ticks(ax, list(names))
    if spots[-1] > len(names) - 1:
        ax.set_xticks(spots, list(names), **PLAIN)
        ax.set_xlim(-0.5, spots[-1] + 0.5)
    lost = "Means that cannot be estimated are left out." if np.isnan(table[:, 0]).any() else ""
    describe(ax, title, x, y, f"{lost} {caveat}".strip())
    if len(entries) > 1:
        legend(ax, entries, place="beside")


def bands(ax: Axes, title: str, x: str, y: str, curves: pd.DataFrame) -> None:
    """For each `series`, its `estimate` along `x`, in a band from `lower` to `upper`."""
    entries = []
    for number, (label, own) in enumerate(curves.groupby("series", sort=False)):
        own, shade = own.sort_values("x"), colour(number)
        ax.fill_between(own["x"], own["lower"], own["upper"], color=shade, alpha=0.18, lw=0)
        (line,) = ax.plot(own["x"], own["estimate"], ls=dashes(number), color=shade)
        entries.append((line, label))
    ax.axhline(0, **GUIDE)
    lost = "Effects that cannot be estimated are left out."
    describe(ax, title, x, y, lost if curves["estimate"].isna().any() else "")
    if len(entries) > 1:
        legend(ax, entries)


def _spots(levels: Array) -> tuple[Array, str]:
    """Where the levels stand, at least 1 apart, and a note if they are numbers not to scale.

    Uneven numbers at even steps would bend a straight line.
    """
    even = np.arange(len(levels))
    try:
        values = levels.astype(float)
    except ValueError:
        return even, ""
    if len(values) < 3 or not np.isfinite(values).all():
        return even, ""
    gaps = np.diff(values)
    if np.allclose(gaps, gaps[0], rtol=1e-3, atol=0):
        return even, ""
    if gaps.min() <= 0 or gaps.sum() > _MOST_STEPS * gaps.min():
        return even, "The values are not spaced to scale."
    return (values - values[0]) / gaps.min(), ""

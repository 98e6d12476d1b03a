"""The diagnostic panels of a regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import special

from lmkit.arrays import Array
from lmkit.output.figures import smoothing
from lmkit.output.figures.canvas import BLUE, GREY, GUIDE, RED, describe, ink, legend, name_ticks
from lmkit.output.figures.points import (
    MOST_POINTS,
    free_corner,
    jittered,
    label_points,
    scatter,
    worst,
)


@dataclass(frozen=True, eq=False)
class Measure:
    """A value for each row: a number, a position among `levels`, or with `dates` days from 1970."""

    name: str
    values: Array
    levels: Sequence[object] = ()
    dates: bool = False

    def mark(self, ax: Axes) -> None:
        """Give the x axis the ticks that such values need."""
        if self.levels:
            name_ticks(ax, self.levels)
        elif self.dates:
            locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


@dataclass(frozen=True, eq=False)
class Marking:
    """Every row's label, how many of the worst to show, and how robust smoothers are.

    Attributes:
        misfit: What ranks the rows in place of residuals that are partly random.
        exact: The labels of the rows of leverage one, which have no standardized residual.
    """

    index: Any
    count: int
    rounds: int
    misfit: Array | None = None
    exact: Sequence[object] = ()

    def note(self, drawn: Array) -> str:
        """Name the rows of leverage one, if they have no value among those `drawn`."""
        if not (count := len(self.exact)) or np.isfinite(drawn).all():
            return ""
        names = ", ".join(map(str, self.exact[:3]))
        names += f" and {count - 3:,} more" if count > 3 else ""
        return f"Not shown, with leverage 1: {'rows' if count > 1 else 'row'} {names}"

    def sizes(self, residual: Array) -> Array:
        """How badly each row is fitted."""
        return abs(residual if self.misfit is None else self.misfit)

    def label(self, ax: Axes, x: Array, y: Array, badness: Array) -> None:
        """Label the worst rows."""
        rows = worst(badness, self.count)
        label_points(ax, x[rows], y[rows], self.index[rows].tolist())

    def smooth(self, ax: Axes, x: Array, y: Array) -> None:
        """Draw the trend."""
        ax.plot(*smoothing.lowess(x, y, self.rounds), color=RED, linewidth=1.8, zorder=3)


def against_fit(ax: Axes, fitted: Measure, residual: Measure, marking: Marking) -> None:
    """Residuals against the fit. A bend says that the mean is wrong."""
    x, y = fitted.values, residual.values
    ax.axhline(0, **GUIDE)
    scatter(ax, x, y)
    marking.smooth(ax, x, y)
    marking.label(ax, x, y, marking.sizes(y))
    describe(ax, "Residuals against fit", fitted.name, residual.name)


def scale_location(ax: Axes, fitted: Measure, residual: Measure, marking: Marking) -> None:
    """The size of the residuals against the fit. A slope says that the variance is wrong."""
    x, y = fitted.values, np.sqrt(abs(residual.values))
    scatter(ax, x, y)
    marking.smooth(ax, x, y)
    ax.set_ylim(bottom=0)
    marking.label(ax, x, y, marking.sizes(y))
    describe(ax, "Scale and location", fitted.name, f"√|{residual.name}|", marking.note(y))


def normal_quantiles(ax: Axes, residual: Measure, marking: Marking, unit: bool) -> None:
    """Sorted residuals against normal quantiles, with a pointwise 95% band about the line.

    The line is y = x if the residuals should have `unit` variance, and else joins the quartiles.
    """
    values = np.sort(residual.values[np.isfinite(residual.values)])
    count = len(values)
    note = marking.note(residual.values)
    describe(ax, "Normal Q-Q, with 95% band", "Normal quantile", residual.name, note)
    if not count:
        return

    def expected(ranks: Array) -> Array:
        inset = 3 / 8 if count <= 10 else 1 / 2
        return special.ndtri((ranks + 1 - inset) / (count + 1 - 2 * inset))

    ranks = np.arange(count)
    if count > MOST_POINTS:  # the middle is a solid line, so a part of it draws the same
        lower = np.geomspace(1, count / 2, 2000).astype(int) - 1
        ranks = np.union1d(lower, count - 1 - lower)
    size = 4.5 if count <= 300 else 3
    ax.plot(expected(ranks), values[ranks], "o", color=BLUE, ms=size, mew=0, alpha=0.7)
    lower, upper = np.quantile(values, [0.25, 0.75])
    level, slope = (0, 1) if unit else ((lower + upper) / 2, (upper - lower) / 1.3489795003921634)
    # The i-th smallest of n uniform values is Beta(i, n + 1 - i).
    shares = special.ndtr(np.linspace(-1, 1, 80) * expected(ranks[-1]))
    some = np.unique(np.rint(shares * count - 0.5).clip(0, count - 1))
    ends = special.ndtri(special.betaincinv(some + 1, count - some, [[0.025], [0.975]]))
    ax.fill_between(expected(some), *(level + slope * ends), color=GREY, alpha=0.18, linewidth=0)
    ax.plot(expected(some), level + slope * expected(some), **GUIDE)
    rows = worst(marking.sizes(residual.values), marking.count)
    y = residual.values[rows]
    ranks = np.searchsorted(values, y) + [np.sum(y[:at] == y[at]) for at in range(len(y))]
    label_points(ax, expected(ranks), y, marking.index[rows].tolist())


def against_leverage(
    ax: Axes, leverage: Array, residual: Measure, rank: float, marking: Marking
) -> None:
    """Residuals against leverage, with the contours on which Cook's distance is 0.5 and 1."""
    y = residual.values
    ax.axhline(0, **GUIDE)
    scatter(ax, leverage, y)
    shown = leverage[np.isfinite(y)]
    widest = shown.max(initial=0.0) or 1.0
    if len(shown) and np.ptp(shown) > 1e-9 * widest:  # in a balanced design it is only rounding
        marking.smooth(ax, leverage, y)
    ax.set_xlim(0, 1.06 * widest)
    ax.xaxis.set_major_locator(MaxNLocator(6))
    ax.set_ylim(ax.get_ylim())
    h, entries = np.linspace(0.002 * widest, min(1.06 * widest, 1), 200), []
    across, up = leverage, y
    for distance, style in ((0.5, ":"), (1, "-.")):
        reach = np.sqrt(distance * rank * (1 - h) / h)  # D = r²h / p(1 - h)
        line, _ = ax.plot(h, reach, h, -reach, color=GREY, linestyle=style, linewidth=1.1)
        if reach[-1] < max(np.abs(ax.get_ylim())):
            entries.append((line, f"Cook's distance {distance}"))
            across, up = np.hstack([across, h, h]), np.hstack([up, reach, -reach])
    marking.label(ax, leverage, y, y**2 * leverage / (1 - leverage))
    if entries:
        legend(ax, entries, place=free_corner(ax, across, up, 0.5))
    describe(ax, "Residuals against leverage", "Leverage", residual.name, marking.note(y))


def against_levels(ax: Axes, cells: Measure, residual: Measure, marking: Marking) -> None:
    """Residuals by combination of levels, which R shows where every row has the same leverage."""
    x, y = jittered(cells.values, 0.2), residual.values
    ax.axhline(0, **GUIDE)
    scatter(ax, x, y)
    means = np.bincount(cells.values, y) / np.bincount(cells.values)
    ax.plot(means, color=RED, linewidth=1.8, zorder=3)
    cells.mark(ax)
    marking.label(ax, x, y, abs(y))
    describe(ax, "Constant leverage: residuals against levels", cells.name, residual.name)


def cooks_by_row(ax: Axes, distance: Array, marking: Marking) -> None:
    """A spike for each row; or of many rows, for the highest in each stretch."""
    heights, step = np.nan_to_num(distance), -(-len(distance) // 2000)
    stretches = np.pad(heights, (0, -len(heights) % step)).reshape(-1, step)
    rows = stretches.argmax(axis=1) + step * np.arange(len(stretches))
    ax.vlines(rows, 0, heights[rows], color=BLUE, linewidth=1.5 if len(rows) < 100 else 0.8)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    marking.label(ax, np.arange(len(distance)), distance, distance)
    name = "Cook's distance"
    describe(ax, name, "Position among the rows used", name, marking.note(distance))


def cooks_by_leverage(
    ax: Axes, leverage: Array, distance: Array, rank: float, marking: Marking
) -> None:
    """Against h/(1 - h), rows whose standardized residuals are equal in size lie on a ray."""
    odds = leverage / (1 - leverage)
    scatter(ax, odds, distance)
    widest = ax.set_xlim(left=0)[1]
    ax.set_ylim(bottom=0)
    rays = [
        (ax.plot([0, widest], [0, widest * size**2 / rank], style, color=GREY, lw=0.9)[0], size)
        for size, style in ((1, ":"), (2, "--"), (3, "-."))
    ]
    legend(ax, rays, "|Standardized residual|")
    marking.label(ax, odds, distance, distance)
    title = "Cook's distance against leverage"
    describe(ax, title, "Leverage / (1 − leverage)", "Cook's distance", marking.note(distance))


def binned(ax: Axes, fitted: Measure, residual: Array, weights: Array, variances: Array) -> None:
    """Mean residuals in bins of the fit. Under the model, 95% of them lie in the band."""
    x, y, errors = smoothing.binned(fitted.values, residual, weights, variances)
    ax.axhline(0, **GUIDE)
    ax.fill_between(x, -1.96 * errors, 1.96 * errors, color=GREY, alpha=0.18, linewidth=0)
    outside = abs(y) > 1.96 * errors
    ax.plot(x[~outside], y[~outside], "o", color=BLUE, markersize=4.5)
    ax.plot(x[outside], y[outside], "^", color=RED, markersize=5.5)
    describe(ax, "Binned residuals, with 95% band", fitted.name, "Mean of observed − fitted")


def robust_weights(ax: Axes, weights: Array, marking: Marking) -> None:
    """The weight that each row was given, with the lightest labelled."""
    places, few = np.arange(len(weights)), len(weights) <= 30
    if len(weights) <= 300:
        ax.vlines(places, 0, weights, color=BLUE, linewidth=0.8, alpha=0.4)
    scatter(ax, places, weights)
    top = max(1.0, np.nanmax(weights, initial=0.0))
    ax.set_ylim(-0.04 * top, 1.05 * top)
    if few:
        name_ticks(ax, marking.index.tolist())
        ax.tick_params("x", labelsize="small")
    else:
        marking.label(ax, places, weights, np.where(weights < 1, -weights, np.nan))
    describe(ax, "Robust weights", "Row" if few else "Position among the rows used", "Weight")


def added_variable(ax: Axes, x: Measure, y: Measure, slope: float, marking: Marking) -> None:
    """What the other columns leave of one column and of the response, and the line between."""
    scatter(ax, x.values, y.values)
    ends = np.array([x.values.min(), x.values.max()])
    ax.plot(ends, slope * ends, color=RED, linewidth=1.8, zorder=3)
    # A row's pull on the slope is its distance along, times its distance from the line.
    marking.label(ax, x.values, y.values, abs(x.values * (y.values - slope * x.values)))
    describe(ax, f"Slope {slope:.4g}", x.name, y.name)


def partial_residual(
    ax: Axes, x: Measure, part: Array, residual: Array, weights: Array, marking: Marking, note: str
) -> None:
    """A term's part of the fit, with the residuals put back. The trend should follow the part."""
    y, across = part + residual, jittered(x.values) if x.levels else x.values
    scatter(ax, across, y)
    entries = []
    style: dict[str, Any] = {"color": ink(), "linewidth": 1.4, "zorder": 3}
    if x.levels:
        codes, rows = np.unique(x.values, return_index=True)
        ax.hlines(part[rows], codes - 0.3, codes + 0.3, **style)
    else:
        step = -(-len(y) // 5000)
        some = np.append(np.arange(0, len(y), step), [across.argmin(), across.argmax()])
        some = some[np.argsort(across[some])]
        (line,) = ax.plot(across[some], part[some], linestyle="--", **style)
        ax.plot(*smoothing.lowess(across, y, marking.rounds, weights), color=RED, lw=1.8, zorder=3)
        entries = [(line, "model"), (Line2D([], [], color=RED, linewidth=1.8), "trend")]
    marking.label(ax, across, y, abs(residual) * np.sqrt(weights))
    if entries:
        legend(ax, entries, place=free_corner(ax, across, y, 0.3))
    x.mark(ax)
    describe(ax, None, x.name, "Partial residual", note)

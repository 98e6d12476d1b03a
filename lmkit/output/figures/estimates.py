"""Coefficients, and how estimates move with a penalty, a power or the rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from lmkit.arrays import Array
from lmkit.output.figures.canvas import (
    BLUE,
    GREY,
    GUIDE,
    RED,
    colour,
    dashes,
    describe,
    legend,
    name_ticks,
)
from lmkit.output.figures.labels import told_apart

_MOST_NAMED = 12


def coefficients(ax: Axes, names: Sequence[str], table: Array, ratios: bool, title: str) -> None:
    """Each row of the table is an estimate and its two limits. Ratios go on a log scale."""
    if ratios:  # matplotlib's log axis overflows long before doubles do
        table = np.where(table > 1e60, np.inf, np.where(table < 1e-60, 0.0, table))
    (estimate, lower, upper), places = table.T, np.arange(len(names))
    ax.axvline(int(ratios), **GUIDE)
    if ratios:
        ax.set_xscale("log", nonpositive="mask")
        shown = np.log10(np.append(table[np.isfinite(table) & (table > 0)], 1))
        if np.ptp(shown) < 0.7:
            ax.xaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10]))
        elif np.ptp(shown) < 3:
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        else:
            ax.xaxis.set_major_locator(LogLocator(numticks=6))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.hlines(places, lower, upper, color=BLUE, linewidth=2)
    ax.plot(estimate, places, "o", color=BLUE, markersize=6, markeredgecolor="white")
    # A limit beyond the doubles, as under separation, runs to the edge.
    left, right = ax.set_xlim(ax.get_xlim())
    endless = np.isinf(upper) | np.isinf(lower) | (ratios & (lower == 0))
    ends = table[endless, 1:].clip(left, right).T
    ax.hlines(places[endless], *ends, color=BLUE, linewidth=2, linestyle=":")
    lost = np.isinf(estimate) | (ratios & (estimate == 0))
    notes = np.select([np.isnan(estimate), lost], [" (aliased)", " (off the scale)"], "").tolist()
    labels = [name + note for name, note in zip(told_apart(names), notes)]
    name_ticks(ax, labels, upright=True, most=60)
    ax.grid(axis="y", color=GREY, alpha=0.15)
    describe(ax, title, "Ratio" if ratios else "Estimate", "")


def ridge_trace(
    ax: Axes, penalties: Array, coef: Array, names: Sequence[str], chosen: float, scale: str
) -> None:
    """A line for each column of `coef`. Of many, the largest are named and the rest are grey."""
    order = np.argsort(-abs(coef).max(axis=0, initial=0.0), kind="stable")
    _paths(ax, penalties, coef, names, order)
    _penalty_axis(ax, chosen)
    describe(ax, f"Ridge trace, with λ = {chosen:.4g} marked", "Penalty λ", scale)


def _paths(ax: Axes, penalties: Array, coef: Array, names: Sequence[str], order: Array) -> None:
    """A line for each column. The first in `order` are named, and the rest are grey."""
    ax.axhline(0, color=GREY, linewidth=0.6)
    named, texts = np.sort(order[:_MOST_NAMED]), told_apart(names, 24)
    rest = ax.plot(penalties, np.delete(coef, named, axis=1), color=GREY, linewidth=0.6, alpha=0.4)
    entries = [
        (ax.plot(penalties, coef[:, at], color=colour(turn), linestyle=dashes(turn))[0], texts[at])
        for turn, at in enumerate(named)
    ]
    if rest:
        entries.append((rest[0], f"{len(rest):,} more"))
    if entries:
        legend(ax, entries, place="beside")


def gcv_curve(ax: Axes, penalties: Array, scores: Array, chosen: float, score: float) -> None:
    """The score of each penalty. It soars far from the minimum, so that part is cut off."""
    ax.plot(penalties, scores, color=BLUE, linewidth=1.8)
    _penalty_axis(ax, chosen)
    if 0 < chosen < np.inf:
        ax.plot(chosen, score, "o", color=RED)
    if len(finite := scores[np.isfinite(scores)]):
        least = finite.min()
        top = least + 1.5 * max(finite[0] - least, score - least, 0.1 * least)
        if least < top < finite.max():
            ax.set_ylim(least - 0.06 * (top - least), top)
    describe(ax, f"GCV is {score:.4g} at λ = {chosen:.4g}", "Penalty λ", "GCV")


def _penalty_axis(ax: Axes, chosen: float) -> None:
    ax.set_xscale("log")
    if 0 < chosen < np.inf:
        ax.axvline(chosen, **GUIDE)


def power_profile(
    ax: Axes, powers: Array, loglik: Array, best: float, interval: Array, drop: float, title: str
) -> None:
    """A log-likelihood whose peak is zero, with the interval in which it is above `-drop`."""
    ax.plot(powers, loglik, color=BLUE, linewidth=1.8)
    ax.axvspan(*interval.clip(powers[0], powers[-1]), color=GREY, alpha=0.18, linewidth=0)
    ax.axhline(-drop, **GUIDE)
    ax.plot(best, 0, "o", color=RED)
    describe(ax, title, "Power λ", "Log-likelihood, less its maximum")


def coefficient_path(ax: Axes, name: str, values: Array, reach: Array) -> None:
    """An estimate after each row, its band, and where it ends. The wild start may be cut off."""
    rows, step = np.arange(1, len(values) + 1), -(-len(values) // 2000)
    starts = np.arange(0, len(values), step)
    ends = np.fmin.reduceat(values - reach, starts), np.fmax.reduceat(values + reach, starts)
    ax.fill_between(rows[starts], *ends, color=BLUE, alpha=0.18, linewidth=0)
    ax.plot(rows, values, color=BLUE, linewidth=1.5)
    if len(known := np.flatnonzero(np.isfinite(values))):
        ax.axhline(values[known[-1]], **GUIDE)
        later, settled = known[len(known) // 10 :], known[len(known) // 3 :]
        seen = np.concatenate([values[later], (values - reach)[settled], (values + reach)[settled]])
        low, high = np.nanmin(seen), np.nanmax(seen)
        if high - low > 1e-9 * abs(high):
            ax.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))
    else:
        ax.set_yticks([])
        name += " (aliased)"
    ax.set_xlim(0, len(values) + 1)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    describe(ax, name, "Rows seen", "Estimate")


def lasso_path(
    ax: Axes, penalties: Array, coef: Array, names: Sequence[str], chosen: float, scale: str
) -> None:
    """The columns that ever enter, at the penalties that a log axis can show.

    Those that the chosen fit keeps are named first, and then those that enter soonest.
    """
    shown, used = (penalties > 0) & (penalties < np.inf), np.flatnonzero(coef.any(axis=0))
    coef = coef[:, used]
    entry = np.where(coef != 0, penalties[:, None], 0.0).max(axis=0)
    nearest = abs(np.nan_to_num(penalties) - np.nan_to_num(chosen)).argmin()
    order = np.lexsort((-entry, -abs(coef[nearest])))
    _paths(ax, penalties[shown], coef[shown], [names[int(at)] for at in used], order)
    _penalty_axis(ax, chosen)
    describe(ax, f"Path, with λ = {chosen:.4g} marked", "Penalty λ", scale)


def cv_curve(
    ax: Axes,
    values: Array,
    errors: Array,
    reach: Array,
    marks: Mapping[str, int],
    loss: str,
    penalties: bool,
) -> None:
    """The error at each penalty or count of components, its standard error, and the rules."""
    shown = (values > 0) & (values < np.inf) if penalties else np.ones(len(values), bool)
    low, high = (errors - reach)[shown], (errors + reach)[shown]
    ax.vlines(values[shown], low, high, color=GREY, linewidth=0.8, alpha=0.6)
    ax.plot(values[shown], errors[shown], "o", color=BLUE, markersize=3)
    if penalties:
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    entries = [
        (ax.axvline(values[at], color=RED, linestyle=style), f"{rule}: {values[at]:.4g}")
        for (rule, at), style in zip(marks.items(), ("--", ":"))
        if shown[at]
    ]
    if entries:
        legend(ax, entries)
    describe(ax, "Cross-validation", "Penalty λ" if penalties else "Components", f"Mean {loss}")


def variance_explained(ax: Axes, columns: Array, response: Array, chosen: int) -> None:
    """The shares of variance that 0, 1, 2, ... components explain."""
    entries = [
        (ax.plot(shares, marker=".", color=colour(turn), linestyle=dashes(turn))[0], name)
        for turn, (name, shares) in enumerate({"columns": columns, "response": response}.items())
    ]
    ax.axvline(chosen, **GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    legend(ax, entries)
    describe(ax, f"Variance explained, with {chosen} marked", "Components", "Share of variance")


def criterion_by_size(ax: Axes, sizes: Array, values: Array, name: str) -> None:
    """A criterion of the best subset of each size. The empty one would dwarf the rest."""
    label = {"cp": "Mallows's Cp", "adj_r_squared": "Adjusted R²"}.get(name, name.upper())
    title, first = label, 0
    if not np.isnan(values).all():
        best = int(np.nanargmin(-values if name == "adj_r_squared" else values))
        title, first = f"{label} is best at size {sizes[best]}", min(best, 1)
        ax.plot(sizes[best], values[best], "o", color=RED, zorder=3)
    ax.plot(sizes[first:], values[first:], marker=".", color=BLUE)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    describe(ax, title, "Columns", label)

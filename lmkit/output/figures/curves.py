"""Fitted curves over their data. Several fits can share one Axes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from lmkit.arrays import Array
from lmkit.output.figures.canvas import GREY, colour, dashes, describe, ink, legend, marker
from lmkit.output.figures.groups import group_lines
from lmkit.output.figures.points import jittered, key, scatter
from lmkit.output.figures.residuals import Measure


@dataclass(frozen=True, eq=False)
class Curve:
    """A fit along x, with the two ends of its band if it has one."""

    x: Array
    y: Array
    band: Array | None


@dataclass(frozen=True, eq=False)
class Fitted:
    """The rows, and a curve for each of their groups.

    Attributes:
        group_names: A name for each curve, or none if there is just one.
        chances: Whether the curves are probabilities, and the rows lie in strips beyond 0 and 1.
        held: What the other variables are held at, each as "name = value".
        lines: The fits of a mixed model's groups, each with a row for each point.
    """

    x: Measure
    y: Measure
    groups: Array | None
    curves: Sequence[Curve]
    group_title: str
    group_names: Sequence[object]
    held: Sequence[str]
    band_name: str
    chances: bool = False
    note: str = ""
    lines: Sequence[Array] = ()


@dataclass(eq=False)
class _Earlier:
    """What the fits on one Axes have put in its legend and its title."""

    lines: list[Artist] = field(default_factory=list)
    fits: list[tuple[Artist, Sequence[str]]] = field(default_factory=list)
    groups: dict[object, int] = field(default_factory=dict)
    group_title: str = ""
    held: list[str] = field(default_factory=list)
    bands: list[str] = field(default_factory=list)


def fitted(ax: Axes, fit: Fitted, labels: Sequence[str], named: bool, points: bool | None) -> None:
    """Draw a fit. Groups differ by colour and fits by dashes, or by both if there are no groups.

    If the user `named` it or there are other fits, the legend has the first of its `labels` that
    no other fit shares. By default only the first fit draws its points.
    """
    earlier = vars(ax).get("_lmkit_fits")
    if earlier is None or earlier.lines[0] not in ax.get_children():  # the Axes was cleared
        earlier = vars(ax)["_lmkit_fits"] = _Earlier()
    turn = len(earlier.fits)
    numbers = [earlier.groups.setdefault(name, len(earlier.groups)) for name in fit.group_names]
    # Along a factor each group has a lane of its own, for both its rows and its estimates.
    width = 0.7 / len(earlier.groups) if numbers else 0.5
    lanes = width * (np.array(numbers) - (len(earlier.groups) - 1) / 2) if numbers else np.zeros(1)
    if not turn if points is None else points:
        x, groups = fit.x.values, None if fit.groups is None else np.array(numbers)[fit.groups]
        if fit.x.levels:
            x = (
                jittered(x, width)
                if groups is None
                else jittered(x, 0.7 * width) + lanes[fit.groups]
            )
        scatter(ax, x, fit.y.values, groups, None if numbers else GREY)
    if fit.lines:
        group_lines(ax, fit.lines)
    alone = ink() if earlier.groups else colour(turn)
    for number, lane, curve in zip(numbers or [turn], lanes, fit.curves):
        shade = colour(number) if numbers else alone
        if fit.x.levels:
            shape = marker(number + turn if numbers else number)
            line = _estimates(ax, curve, lane + 0.14 * width * turn, shade, shape)
        else:
            line = _curve(ax, curve, shade, dashes(turn))
        earlier.lines.append(line)
    _label(earlier.lines[-len(fit.curves) :], labels[0], fit.group_names)
    plain = Line2D([], [], color=GREY, linestyle=dashes(turn), linewidth=2)
    earlier.fits.append((plain if numbers else line, labels))
    _explain(ax, fit, earlier, named)


def _label(lines: Sequence[Artist], label: str, groups: Sequence[object]) -> None:
    """Name the lines, for a user who makes a legend of their own. There `$` must be escaped."""
    for line, text in zip(lines, [f"{label}, {group}" for group in groups] or [label]):
        line.set_label(text.replace("$", r"\$"))


def _curve(ax: Axes, curve: Curve, shade: str, style: Any) -> Line2D:
    if curve.band is not None:
        ax.fill_between(curve.x, *curve.band, color=shade, alpha=0.18, linewidth=0, zorder=2.2)
    (line,) = ax.plot(curve.x, curve.y, color=shade, linestyle=style, linewidth=2, zorder=3)
    if ax.images:  # or it would be lost on a density of its own colour
        line.set_path_effects([withStroke(linewidth=4, foreground="white")])
    if len(curve.x) and np.ptp(curve.x) == 0:
        line.set_marker("_")
    return line


def _estimates(ax: Axes, curve: Curve, shift: float, shade: str, shape: str) -> Line2D:
    if curve.band is not None:
        ax.vlines(curve.x + shift, *curve.band, color=shade, linewidth=2.2, zorder=3)
    style: dict[str, Any] = {"markersize": 8, "markeredgecolor": "black", "zorder": 4}
    return ax.plot(curve.x + shift, curve.y, shape, color=shade, **style)[0]


def _explain(ax: Axes, fit: Fitted, earlier: _Earlier, named: bool) -> None:
    earlier.group_title = fit.group_title or earlier.group_title
    earlier.held = list(dict.fromkeys([*earlier.held, *fit.held]))
    earlier.bands = list(dict.fromkeys(filter(None, [*earlier.bands, fit.band_name])))
    # A name stays on one line with its value.
    ends = np.cumsum([len(each) + 2 for each in earlier.held])
    shown = len(ends) if ends.max(initial=0) <= 150 else max(1, int(np.searchsorted(ends, 70)))
    held = ", ".join(each.replace(" = ", "\u00a0=\u00a0") for each in earlier.held[:shown])
    if len(earlier.held) > shown:
        held += f", and {len(earlier.held) - shown} more at their medians or commonest levels"
    bands = f"Fit with {' and '.join(earlier.bands)}" if earlier.bands else "Fit"
    describe(ax, f"{bands}, at {held}" if held else bands, fit.x.name, fit.y.name, fit.note)
    fit.x.mark(ax)
    if fit.chances:
        ax.set_yticks(np.linspace(0, 1, 6))
    entries: list[tuple[Artist, object]] = [(key(at), name) for name, at in earlier.groups.items()]
    if named or len(earlier.fits) > 1:
        uses = Counter(label for _, labels in earlier.fits for label in labels)
        entries = [(artist, f"{earlier.group_title} = {name}") for artist, name in entries]
        for artist, labels in earlier.fits:
            entries.append((artist, next((each for each in labels if uses[each] == 1), labels[0])))
        legend(ax, entries)
    elif entries:
        legend(ax, entries, earlier.group_title)

"""The effects of an event study, over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lmkit.output.figures.canvas import GREY, colour, describe, legend, marker, name_ticks

_STUDY = "event study"


def effects_in_time(
    ax: Axes, table: pd.DataFrame, start: int, response: str, interval: str, label: str | None
) -> None:
    """Each row of the table is a period's effect and its limits. A reference has no limits."""
    numeric = pd.api.types.is_numeric_dtype(table.index)
    places = table.index.to_numpy(float) if numeric else np.arange(len(table), dtype=float)
    step = np.diff(places).min()
    earlier = [line for line in ax.lines if line.get_gid() == _STUDY]
    number, (estimate, lower, upper) = len(earlier), table.to_numpy(float).T
    # Later studies stand beside the first, on alternate sides.
    across = places + 0.15 * step * ((number + 1) // 2) * (1 if number % 2 else -1)
    if not earlier:
        ax.axhline(0, color=GREY, linewidth=0.8)
        gap = places[start] - places[start - 1] if start else step
        ax.axvline(places[start] - min(gap, step) / 2, color=GREY, linewidth=1, linestyle="--")
    shade, reference = colour(number), np.isnan(lower) & (estimate == 0)
    ax.vlines(across, lower, upper, linewidth=1.6, color=shade)
    style: dict[str, Any] = {"marker": marker(number), "linestyle": "none", "color": shade}
    (line,) = ax.plot(across[~reference], estimate[~reference], **style, gid=_STUDY)
    ax.plot(across[reference], estimate[reference], **style, markerfacecolor="white")
    line.set_label(f" {label or f'Study {number + 1}'}")
    if not numeric:
        name_ticks(ax, list(table.index))
    elif not (places % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=12, steps=[1, 2, 5, 10]))
    note = "Hollow: the reference. Dashed: the treatment starts."
    describe(
        ax, f"Event study, with {interval}", str(table.index.name), f"Effect on {response}", note
    )
    if earlier or label:
        legend(ax, [(each, str(each.get_label())[1:]) for each in (*earlier, line)])

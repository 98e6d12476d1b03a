"""How well a model's counts match those that were seen."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from lmkit.arrays import Array
from lmkit.output.figures.canvas import BLUE, GREY, RED, describe, legend


def rootogram(ax: Axes, name: str, edges: Array, observed: Array, expected: Array) -> None:
    """Each bar hangs from the expected number, so it ends at zero where the model is right."""
    centres, width = (edges[:-1] + edges[1:]) / 2, edges[1] - edges[0]
    height, top = np.sqrt(observed), np.sqrt(expected)
    ax.use_sticky_edges = False
    bars = ax.bar(centres, height, 0.85 * width, top - height, color=BLUE, alpha=0.45)
    (line,) = ax.plot(centres, top, "o-", color=RED, markersize=3, linewidth=1.4)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, [(bars[0], "Observed"), (line, "Expected")], place="upper right")
    note = f"In bins of {width:,.0f}" if width > 1 else ""
    describe(ax, "Hanging rootogram", name, "Square root of frequency", note)

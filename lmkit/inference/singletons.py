"""Absorbed groups of one row, which their effects fit exactly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import counted


def singleton_notes(frame: Frame, prior: Callable[[Block], Array]) -> list[str]:
    """A note that counts them by term, if there are any. A row of no weight is no row."""
    if not (groups := frame.groups):
        return []
    sizes = frame.fold(lambda block: groups.totals(block, 1.0 * (prior(block) > 0)))
    counts = [
        f"{counted(count, 'singleton')} of {term.label}"
        for term, span in zip(groups.terms, groups.spans)
        if (count := int(np.count_nonzero(sizes[span] == 1)))
    ]
    if not counts:
        return []
    return [
        f"The fit keeps {' and '.join(counts)}. A singleton is a group of one row, which changes "
        "no slope but counts among the rows and clusters. So R² and robust or clustered errors "
        "can be far from those without it."
    ]

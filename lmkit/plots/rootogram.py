"""How often each count occurs, beside how often a model expects it (Kleiber and Zeileis, 2016)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.plots.quantile_residuals import Tail

_MOST_BARS = 40
# Expected numbers from so many rows are right to less than a pixel.
_MOST_ROWS = 20_000


class Counts(NamedTuple):
    """Each row's count, its tail and mean under the model, and how many cases it stands for."""

    observed: Array
    tail: Tail
    mean: Array
    copies: Array

    def frequencies(self) -> tuple[Array, Array, Array]:
        """The edges of some bins of counts, and the observed and expected numbers in each.

        The bins leave out the largest counts, up to one case in 200, rather than grow wider.
        """
        order = np.argsort(self.observed)
        passed = np.cumsum(self.copies[order])
        usual = self.observed[order[np.searchsorted(passed, 0.995 * passed[-1])]]
        width = np.ceil((usual + 1) / _MOST_BARS)
        bars = int(min(self.observed.max() // width + 1, _MOST_BARS))
        edges = width * np.arange(bars + 1) - 0.5
        rows, copies = np.arange(len(order)), self.copies
        if len(rows) > _MOST_ROWS:  # evenly spread over the fitted means
            order, steps = np.argsort(self.mean), (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
            rows = order[np.searchsorted(np.cumsum(copies[order]), steps * passed[-1])]
            copies = np.full(_MOST_ROWS, passed[-1] / _MOST_ROWS)
        below = [copies @ self.tail(np.full(len(rows), k - 0.5), rows, False) for k in edges[1:]]
        observed = np.histogram(self.observed, edges, weights=self.copies)[0]
        return edges, observed, np.maximum(np.diff(below, prepend=0.0), 0.0)

"""U'KU for a banded Toeplitz K, as a summary that merges across consecutive blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.limits import check_memory


def bartlett(lags: int, count: float) -> Array:
    """Bartlett's weights, from lag 0 to the last that so many rows have."""
    reach = int(min(lags + 1, count))
    check_memory(3 * reach**2, f"A covariance with {reach - 1:,} lags", "Lower ⟦lags⟧")
    return 1 - np.arange(reach) / (lags + 1)


@dataclass(frozen=True, eq=False)
class Banded:
    """Σ kernel[|s - t|]·uₛuₜ' over rows in order, with the rows at each end that a merge needs."""

    kernel: Array
    total: Array
    head: Array
    tail: Array

    @classmethod
    def of(cls, rows: Array, kernel: Array) -> Banded:
        """Summarise consecutive rows."""
        from scipy.ndimage import convolve1d

        reach = min(len(kernel), max(len(rows), 1))
        both_sides = np.concatenate([kernel[reach - 1 : 0 : -1], kernel[:reach]])
        smoothed = convolve1d(rows, both_sides, axis=0, mode="constant")
        return cls(
            kernel,
            np.dot(rows.T, smoothed),
            rows[: len(kernel)].copy(),
            rows[-len(kernel) :].copy(),
        )

    def __add__(self, later: Banded) -> Banded:
        width = len(self.kernel)
        lags = np.add.outer(np.arange(len(self.tail), 0, -1), np.arange(len(later.head)))
        across = self.tail.T @ np.append(self.kernel, 0.0)[np.minimum(lags, width)] @ later.head
        return Banded(
            self.kernel,
            self.total + later.total + across + across.T,
            np.vstack([self.head, later.head])[:width],
            np.vstack([self.tail, later.tail])[-width:],
        )

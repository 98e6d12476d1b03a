"""Rows beside those before them, as a summary that merges across blocks; and prewhitening."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.columns import INTERCEPT
from lmkit.errors import FitError
from lmkit.inference.banded import Banded, bartlett


@dataclass(frozen=True, eq=False)
class Lagged:
    """A summary of every row that has `order` rows before it, with the ends that a merge needs.

    Attributes:
        summarise: Takes those rows, and then the rows at each lag. Its results add in order.
    """

    order: int
    summarise: Callable[..., Any]
    total: Any
    head: Array
    tail: Array

    @classmethod
    def of(cls, rows: Array, order: int, summarise: Callable[..., Any]) -> Lagged:
        """Summarise consecutive rows."""
        count = max(len(rows) - order, 0)
        total = summarise(*(rows[order - lag :][:count] for lag in range(order + 1)))
        return cls(order, summarise, total, rows[:order].copy(), rows[-order:].copy())

    def __add__(self, later: Lagged) -> Lagged:
        across = self.of(np.vstack([self.tail, later.head]), self.order, self.summarise)
        return replace(
            self,
            total=self.total + across.total + later.total,
            head=np.vstack([self.head, later.head])[: self.order],
            tail=np.vstack([self.tail, later.tail])[-self.order :],
        )


def prewhitened(
    parts: Parts, scores: Callable[[Block], Array], count: float, lags: int | None
) -> tuple[Array, int]:
    """The middle of Newey and West's sandwich after Andrews and Monahan (1992), and its lags.

    The `count` scores are fitted by uₜ = uₜ₋₁A + rₜ. With S the kernel's sum over the r, and
    D = (I - A)⁻¹, the middle is D'SD. Unless given, the lags are by Newey and West's 1994 rule, on
    the sum of the r of all coefficients but the intercept.
    """
    rows, own = parts.frame, parts.coefficients

    def total(summarise: Callable[[Array, Array], Any]) -> Any:
        return rows.fold(lambda block: Lagged.of(scores(block), 1, summarise), full=True).total

    gram, products = total(lambda now, last: np.array([last.T @ last, last.T @ now]))
    if not np.isfinite(gram).all() or count <= len(gram) + 1 or np.linalg.cond(gram) > 1e12:
        raise FitError(
            "The scores cannot be prewhitened: the rows are too few, or a coefficient rests on a "
            'single row. Use ⟦vcov="HAC"⟧ without it.'
        )
    memory = np.linalg.solve(gram, products)

    def weighted(kernel: Array, along: Array) -> Array:
        return total(lambda now, last: Banded.of((now - last @ memory) @ along, kernel)).total

    if lags is None:
        root = own.covariance.root
        # A constant linear predictor, such as log σ, has no name. It counts as an intercept.
        root = np.vstack([root, own.covariance.shifted_root[len(root) :]])
        units, slopes = lengths(root, axis=1), np.zeros(len(root), bool)
        slopes[: len(own.names)] = ~own.names.str.endswith(INTERCEPT)
        kept = units > 0
        slopes = slopes[kept] | (not slopes[kept].any())
        mix = np.linalg.solve(root[kept] / units[kept, None], slopes / units[kept])
        reach = np.arange(int(3 * (count / 100) ** (2 / 9)) + 1.0)
        ratio = weighted(reach, mix[:, None]) / weighted(np.ones(len(reach)), mix[:, None])
        lags = int(min(1.1447 * (ratio.item() ** 2 * count) ** (1 / 3), count - 1))
    kernel = bartlett(lags, count)
    return weighted(kernel, np.linalg.inv(np.eye(len(gram)) - memory)), lags

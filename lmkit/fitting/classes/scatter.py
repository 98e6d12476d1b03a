"""Each class's mean, and a root of the scatter about it, from one pass.

A class is measured from one of its own rows, which subtracts exactly, and blocks merge by Chan's
rule. So no digits are lost when the means lie far from zero or from each other.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.limits import check_memory
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.gram_roots import gram_root
from lmkit.linalg.householder import Triangle

# With fewer rows, QR costs next to nothing.
_MANY_ROWS = 1000
# The relative error up to which a block's root is taken by Cholesky.
_CHOLESKY_ERROR = 1e-11


class Centre(NamedTuple):
    """A class's total weight, and its shifted mean as `anchor + rest`."""

    weight: float
    anchor: Array
    rest: Array


@dataclass(frozen=True, eq=False)
class Scatter:
    """By value of the response, for every column but the intercept. Scatters add.

    Attributes:
        roots: R with R'R = Σ w (x - mean)(x - mean)'. If pooled there is one, under None.
    """

    centres: dict[float, Centre]
    roots: dict[float | None, Triangle]

    def __add__(self, other: Scatter) -> Scatter:
        centres, parts = dict(self.centres), {key: [root.r] for key, root in self.roots.items()}
        for key, root in other.roots.items():
            parts.setdefault(key, []).append(root.r)
        for value, new in other.centres.items():
            old = centres.setdefault(value, new)
            if value not in self.centres:
                continue
            gap, weight = (new.anchor - old.anchor) + (new.rest - old.rest), old.weight + new.weight
            base, sign, light = (old, 1, new) if old.weight >= new.weight else (new, -1, old)
            rest = base.rest + sign * gap * (light.weight / weight)
            centres[value] = Centre(weight, base.anchor, rest)
            between = gap * np.sqrt(old.weight / weight * new.weight)
            parts[None if None in parts else value].append(between[None])
        return Scatter(centres, {key: Triangle.of(np.vstack(r)) for key, r in parts.items()})

    @property
    def means(self) -> Array:
        """A row for each class, in order."""
        return np.array([c.anchor + c.rest for _, c in sorted(self.centres.items())])


def scatter(rows: Rows, pooled: bool) -> tuple[ClassCounts, Scatter]:
    """Find the classes and their scatter. The design must have an intercept."""

    def summarise(block: Block) -> tuple[ClassCounts, Scatter]:
        tally, width = ClassCounts.of(block), len(block.shift)
        what = f"The covariances of {tally.size:,} classes and {width:,} columns"
        check_memory(4 * (1 if pooled else tally.size) * width**2, what, "Use lda, or drop terms")
        return tally, _block_scatter(block, tally, pooled)

    return rows.fold(summarise, full=True)


def _block_scatter(block: Block, tally: ClassCounts, pooled: bool) -> Scatter:
    order = np.argsort(tally.codes(block).astype(np.int16), kind="stable")
    if block.weights is not None:
        order = order[block.weights[order] > 0]
    # A column of the design in each row, with each class in one stretch.
    columns, weights = block.matrix().T[1:].take(order, axis=1), block.prior[order]
    centres, roots = {}, dict[float | None, Triangle]()
    for value, end, count in zip(tally.values.tolist(), np.cumsum(tally.rows), tally.rows):
        own, weight = columns[:, end - count : end], weights[end - count : end]
        anchor = own[:, weight.argmax()].copy()
        own -= anchor[:, None]
        rest = own @ (weight / weight.sum())
        own -= rest[:, None]
        if block.weights is not None:
            own *= np.sqrt(weight)
        centres[value] = Centre(weight.sum(), anchor, rest)
        if not pooled:
            roots[value] = _root(own.T)
    return Scatter(centres, {None: _root(columns.T)} if pooled else roots)


def _root(x: Array) -> Triangle:
    """By Cholesky where that is safe, and otherwise by Householder."""
    if len(x) >= _MANY_ROWS and np.isfinite(gram := np.dot(x.T, x)).all():
        zeros = np.zeros(len(gram))
        factor = SmallFactor(*gram_root(gram, zeros), zeros, "cholesky")
        if factor.rank == len(gram) and factor.error <= _CHOLESKY_ERROR:
            return Triangle(factor.r)
    return Triangle.of(x)

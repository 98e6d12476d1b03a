"""The subsets of each size with the least residual sum of squares, from R and Q'y alone.

A unit is some columns that come and go together. Each search gives, by number of columns, a mask.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from lmkit.arrays import Array
from lmkit.data.progress import progress_bar
from lmkit.linalg.householder import Triangle

Subsets = dict[int, Array]
# The most nodes of the search to hold at each depth.
_BATCH = 1000


def losses(r: Array, effects: Array, masks: Array) -> Array:
    """What the residual sum of squares of each subset exceeds that of all the columns by.

    Subsets that each hold the one before share a factorization, with the columns in that order.
    """
    breaks, found = np.flatnonzero((masks[:-1] > masks[1:]).any(axis=1)) + 1, []
    for nested in np.split(masks, breaks):
        order = np.argsort(-nested.sum(axis=0), kind="stable")[: nested[-1].sum()]
        squares = np.square(Triangle.of(np.column_stack([r[:, order], effects])).r[:, -1])
        tails = np.append(np.cumsum(squares[::-1])[::-1], 0.0)
        found.append(tails[nested.sum(axis=1)])
    return np.concatenate(found)


def forward(r: Array, effects: Array, units: Sequence[Array], most: int) -> Subsets:
    """Add the unit that lowers the sum most, among those that are no combination of the rest."""
    waiting, mask = _Waiting(r.T, effects, units), np.zeros(r.shape[1], bool)
    found = {0: mask.copy()}
    while not np.isnan(gains := waiting.projections(1e-9, most - mask.sum())).all():
        mask[waiting.remove(int(np.argmax(gains >= np.nanmax(gains) * (1 - 1e-12))))] = True
        found[int(mask.sum())] = mask.copy()
    return found


def backward(r: Array, effects: Array, units: Sequence[Array], most: int) -> Subsets:
    """From all the columns, drop the unit that raises the sum least."""
    waiting = _Waiting(linalg.solve_triangular(r, np.eye(len(r))), effects, units)
    mask = np.ones(len(r), bool)
    found = {len(r): mask.copy()}
    for _ in units:
        mask[waiting.remove(int(np.nanargmin(waiting.projections(0.0, len(r)))))] = False
        found[int(mask.sum())] = mask.copy()
    return {size: found[size] for size in sorted(found) if size <= most}


class _Waiting:
    """A row for each column of the units not yet taken, and a vector, less the span of the others.

    This is modified Gram-Schmidt. The waiting rows stay together, so that each step works in place.
    """

    def __init__(self, rows: Array, vector: Array, units: Sequence[Array]) -> None:
        self.rows, self.vector, self.units = np.array(rows, order="C"), vector.copy(), units
        self.columns, self.places = np.arange(len(rows)), np.arange(len(rows))  # inverse orders
        self.sizes = np.array([len(unit) for unit in units])  # zero once taken
        self.members, self.starts = np.concatenate(units), self.sizes.cumsum() - self.sizes

    def projections(self, floor: float, most: int) -> Array:
        """The vector's squared length in the span of each unit's rows.

        It is NaN if they are taken, dependent, or more than `most`.
        """
        found = np.full(len(self.sizes), np.nan)
        for size in np.unique(self.sizes[(self.sizes > 0) & (self.sizes <= most)]):
            alike = np.flatnonzero(self.sizes == size)
            at = self.places[self.members[self.starts[alike, None] + np.arange(size)]]
            if size == 1:
                lengths = np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows))[at]
                along = (self.rows @ self.vector)[at] / lengths
            else:
                q, triangles = np.linalg.qr(self.rows[at].swapaxes(1, 2))
                lengths, along = abs(triangles.diagonal(axis1=1, axis2=2)), self.vector @ q
            sound = (lengths > floor).all(axis=1)
            found[alike[sound]] = np.square(along[sound]).sum(axis=1)
        return found

    def remove(self, at: int) -> Array:
        """Take out a unit and its span. Returns its columns."""
        unit, self.sizes[at] = self.units[at], 0
        q = np.linalg.qr(self.rows[self.places[unit]].T)[0]
        for column in unit:  # the last row fills the gap
            gap, moved = self.places[column], self.columns[len(self.rows) - 1]
            self.rows[gap], self.columns[gap], self.places[moved] = self.rows[-1], moved, gap
            self.rows = self.rows[:-1]
        if len(self.rows):
            self.rows = blas.dgemm(-1.0, q, (self.rows @ q).T, 1.0, self.rows.T, overwrite_c=1).T
        self.vector -= q @ (self.vector @ q)
        return unit


class _Nodes(NamedTuple):
    """Models, each with the same number of columns still to be kept or dropped.

    Attributes:
        rows: For each such column its row s of R⁻¹, less its projection on those of the dropped
            columns. Dropping it raises the sum by (s·Q'y)²/‖s‖².
        free: The positions of those columns.
        mask: The columns that have not been dropped, and `loss` what dropping the others cost.
    """

    rows: Array
    free: Array
    mask: Array
    loss: Array

    def take(self, at: Array | slice) -> _Nodes:
        return _Nodes(*(part[at] for part in self))

    def kept(self, at: Array) -> _Nodes:
        """Settle that each node keeps its free column `at`."""
        count, free, width = self.rows.shape
        others = np.arange(free) != at[:, None]
        rows = self.rows[others].reshape(count, free - 1, width)
        return _Nodes(rows, self.free[others].reshape(count, free - 1), self.mask, self.loss)

    def dropped(self, at: Array, effects: Array) -> _Nodes:
        """Drop that column from each."""
        each, rest, mask = np.arange(len(at)), self.kept(at), self.mask.copy()
        axis = self.rows[each, at]
        axis /= np.linalg.norm(axis, axis=1, keepdims=True)
        mask[each, self.free[each, at]] = False
        rows = rest.rows - (rest.rows @ axis[:, :, None]) * axis[:, None]
        return _Nodes(rows, rest.free, mask, self.loss + np.square(axis @ effects))


def exhaustive(r: Array, effects: Array, units: Sequence[Array], most: int) -> Subsets:
    """Branch and bound (Furnival and Wilson, 1974), on many nodes at a time.

    Dropping d of a node's free columns costs at least the d-th least of what dropping one costs.
    A node that cannot beat the best of any size by that bound is cut. The others branch on their
    costliest column, after the units of several columns have been settled.
    """
    width, found = len(r), Subsets()
    possible = {0}
    for unit in units:
        possible |= {size + len(unit) for size in possible}
    best = np.array([np.inf if n in possible and n <= most else -np.inf for n in range(width + 1)])

    def record(masks: Array, costs: Array) -> None:
        sizes = masks.sum(axis=1)
        better = np.flatnonzero(costs < best[sizes])
        for at in better[np.argsort(costs[better], kind="stable")]:
            if costs[at] < best[sizes[at]]:
                best[sizes[at]], found[int(sizes[at])] = costs[at], masks[at].copy()

    def search(nodes: _Nodes, groups: list[int]) -> None:
        if not (free := nodes.free.shape[1]):
            return
        costs = np.square(nodes.rows @ effects) / np.einsum("nij,nij->ni", nodes.rows, nodes.rows)
        sizes = nodes.mask.sum(axis=1)[:, None] - np.arange(1, free + 1)
        hopeful = (nodes.loss[:, None] + np.sort(costs, axis=1) < best[sizes]).any(axis=1)
        if not hopeful.any():
            return
        kept = dropped = nodes.take(hopeful)
        at = costs[hopeful].argmax(axis=1) * (not groups)
        for _ in range(groups[0] if groups else 1):
            kept, dropped = kept.kept(at), dropped.dropped(at, effects)
        record(dropped.mask, dropped.loss)
        advance(len(at))
        both = _Nodes(*map(np.concatenate, zip(kept, dropped)))
        for start in range(0, len(both.loss), _BATCH):
            search(both.take(slice(start, start + _BATCH)), groups[1:])

    for greedy in (backward, forward):
        masks = np.array(list(greedy(r, effects, units, most).values()))
        record(masks, losses(r, effects, masks))
    ordered = sorted(units, key=lambda unit: -len(unit))
    free = np.concatenate([np.zeros(0, np.intp), *ordered])
    rows = linalg.solve_triangular(r, np.eye(width))[free]
    root = _Nodes(rows[None], free[None], np.ones((1, width), bool), np.zeros(1))
    with progress_bar(None, "subset") as advance:  # how many the bound will cut is not known
        search(root, [len(unit) for unit in ordered if len(unit) > 1])
    return found

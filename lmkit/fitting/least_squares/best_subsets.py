"""The subsets of each size with the least residual sum of squares, from R and Q'y alone.

A unit is some columns that come and go together. Each search gives, by number of columns, a mask.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lmkit.arrays import Array
from lmkit.data.progress import progress_bar
from lmkit.linalg.householder import Triangle

Subsets = dict[int, Array]
# The most nodes of the search to hold at each depth.
_BATCH = 1000


def loss(r: Array, effects: Array, mask: Array) -> float:
    """What the residual sum of squares of some columns exceeds that of them all by."""
    triangle = Triangle.of(np.column_stack([r[:, mask], effects])).r
    return float(np.square(triangle[mask.sum() :, -1]).sum())


def forward(r: Array, effects: Array, units: Sequence[Array], most: int) -> Subsets:
    """Add the unit that lowers the sum most, among those that are no combination of the rest."""
    left, residual, mask = r.T.copy(), effects.copy(), np.zeros(r.shape[1], bool)
    found, waiting = {0: mask.copy()}, list(units)
    while waiting := [unit for unit in waiting if len(unit) <= most - max(found)]:
        gains = _projections(left, waiting, residual, 1e-9)
        if np.isnan(gains).all():
            break
        unit = waiting.pop(int(np.argmax(gains >= np.nanmax(gains) * (1 - 1e-12))))
        q = np.linalg.qr(left[unit].T)[0]
        left -= (left @ q) @ q.T
        residual -= q @ (residual @ q)
        mask[unit] = True
        found[int(mask.sum())] = mask.copy()
    return found


def backward(r: Array, effects: Array, units: Sequence[Array], most: int) -> Subsets:
    """From all the columns, drop the unit that raises the sum least."""
    rows, mask = linalg.solve_triangular(r, np.eye(len(r))), np.ones(len(r), bool)
    found, waiting = {len(r): mask.copy()}, list(units)
    while waiting:
        unit = waiting.pop(int(np.nanargmin(_projections(rows, waiting, effects, 0.0))))
        q = np.linalg.qr(rows[unit].T)[0]
        rows -= (rows @ q) @ q.T
        mask[unit] = False
        found[int(mask.sum())] = mask.copy()
    return {size: mask for size, mask in found.items() if size <= most}


def _projections(rows: Array, units: Sequence[Array], vector: Array, floor: float) -> Array:
    """The squared length of a vector in the span of each unit's rows; NaN if they are dependent."""
    first = rows[[unit[0] for unit in units]]
    sizes = np.linalg.norm(first, axis=1)
    found = np.where(sizes > floor, np.square(first @ vector / sizes), np.nan)
    for at, unit in enumerate(units):
        if len(unit) > 1:
            q, triangle = np.linalg.qr(rows[unit].T)
            sound = np.sum(abs(triangle.diagonal()) > floor) == len(unit)
            found[at] = np.square(vector @ q).sum() if sound else np.nan
    return found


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

    def record(masks: Array, losses: Array) -> None:
        sizes = masks.sum(axis=1)
        better = np.flatnonzero(losses < best[sizes])
        for at in better[np.argsort(losses[better], kind="stable")]:
            if losses[at] < best[sizes[at]]:
                best[sizes[at]], found[int(sizes[at])] = losses[at], masks[at].copy()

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
        record(masks, np.array([loss(r, effects, mask) for mask in masks]))
    ordered = sorted(units, key=lambda unit: -len(unit))
    free = np.concatenate([np.zeros(0, np.intp), *ordered])
    rows = linalg.solve_triangular(r, np.eye(width))[free]
    root = _Nodes(rows[None], free[None], np.ones((1, width), bool), np.zeros(1))
    with progress_bar(None, "subset") as advance:  # how many the bound will cut is not known
        search(root, [len(unit) for unit in ordered if len(unit) > 1])
    return found

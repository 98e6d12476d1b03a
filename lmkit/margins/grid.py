"""The reference grid: a table of made-up rows, on which margins and plots predict."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.snapshot import as_rows
from lmkit.design.frame import Frame
from lmkit.design.groups import Grouping, Groups, factors_of
from lmkit.design.rebinding import rebind
from lmkit.errors import DataError, LmkitError, held_warnings, listing, warn
from lmkit.fitting.absorbed.links import by_size
from lmkit.margins.columns import OFFSET, Column
from lmkit.margins.nesting import with_parents


def grid_of(values: Mapping[str, Sequence[Any]], most: int, what: str) -> pd.DataFrame:
    """Every combination of the values, with the first column varying fastest."""
    return filled(places_of(values, {}, most, what)[0], values)


def places_of(
    values: Mapping[str, Sequence[Any]], nests: Mapping[str, pd.DataFrame], most: int, what: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The combinations that the nests allow, as places in the values, the first varying fastest.

    Also, for each nested column, how many of its levels each row's parents have.
    """

    def check(count: int) -> None:
        if count > most:
            large = sorted(values, key=lambda name: -len(values[name]))
            raise LmkitError(
                f"{listing((name for name in large if len(values[name]) > 1), 5)} would make "
                f"{count:,} {what}, and the limit is {most:,}. Choose fewer of their values "
                "with at=."
            )

    sizes = {name: len(each) for name, each in values.items() if name not in nests}
    check(count := math.prod(sizes.values()))
    places, stride = pd.DataFrame(index=pd.RangeIndex(count)), 1
    for name, size in sizes.items():
        places[name], stride = np.arange(count) // stride % size, stride * size
    siblings = places[[]]
    nested = [name for name in values if name in nests]
    for name in sorted(nested, key=lambda name: len(with_parents([name], nests))):
        cells = nests[name]
        parents = list(cells.columns.drop(name))
        counts = pd.MultiIndex.from_frame(cells[parents]).value_counts()
        counts = counts.reindex(pd.MultiIndex.from_frame(places[parents]), fill_value=0).to_numpy()
        check(counts.sum())
        places = places.merge(cells, on=parents)
        siblings = siblings.assign(**{name: counts}).take(np.arange(len(counts)).repeat(counts))
    order = np.lexsort([places[name] for name in values]) if nested else np.arange(count)
    return places.take(order), siblings.take(order)


def filled(places: pd.DataFrame, values: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """The values at those places."""
    columns = {
        name: pd.Series(each).array.take(places[name].to_numpy()) for name, each in values.items()
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(places)))


def nests_of(
    columns: Mapping[str, Column], fixed: Mapping[str, list[Any]]
) -> dict[str, pd.DataFrame]:
    """The cells of each nested column that `at` leaves, as places in the values of the grid."""
    nests = {}
    for name, column in columns.items():
        if column.nest:
            cells = pd.DataFrame(column.nest)
            for each in fixed.keys() & column.nest.keys():
                kept = {
                    columns[each].levels.index(level): at for at, level in enumerate(fixed[each])
                }
                cells[each] = cells[each].map(kept)
            nests[name] = cells.dropna().astype(int)
    return nests


def rows_of_grid(parts: Parts, grid: pd.DataFrame) -> Frame:
    """The grid under the model's designs, without any absorbed effects."""
    if parts.frame.groups.slopes:
        raise parts.refusal("its groups have slopes of their own. Use predict() on chosen rows")
    offset = grid[OFFSET].to_numpy() if OFFSET in grid else None
    terms, frame = replace(parts.model.terms, absorbed=()), replace(parts.frame, groups=Groups())
    table = as_rows(grid.drop(columns=OFFSET, errors="ignore"), frame.memory.expected())
    with held_warnings() as said:
        frame = rebind(replace(parts.model, terms=terms, frame=frame), table, offset=offset)
    if frame.count < len(grid):
        raise DataError(
            f"{listing(frame.screening.missing)} is undefined at some of those values. Choose "
            f"others with at=."
        )
    warn(*said)
    return frame


def group_shares(parts: Parts, rows: Frame, weights: Any) -> Array:
    """The share of each absorbed group in some weighted sums over a grid's rows.

    As in emmeans, groups that are nested in another term's share the weight of theirs.
    """
    groups, columns = parts.frame.groups, set(rows.variables.table.names)
    fixed = [
        [
            at
            for at, node in enumerate(term.nodes)
            if {*node.names} & {*rows.memory.kinds} <= columns
        ]
        for term in groups.terms
    ]
    shares = [_shares(term, own, rows, weights) for term, own in zip(groups.terms, fixed)]
    components = parts.within.system.components
    for fine, coarse in components.partners(by_size(groups)[::-1]):
        lead, other = (fine, coarse) if fixed[fine] and not fixed[coarse] else (coarse, fine)
        labels = components.labels[lead, other], components.labels[other, lead]
        if (count := labels[0].max() + 1) in map(len, groups.terms[coarse].levels):
            pairs = zip((shares[lead], shares[other]), labels)
            wanted, held = (
                np.array([np.bincount(at, row, count) for row in each]) for each, at in pairs
            )
            shares[other] *= np.where(held > 0, wanted / held, 0.0)[:, labels[1]]
    return np.hstack(shares)


def _shares(term: Grouping, fixed: list[int], rows: Frame, weights: Any) -> Array:
    """A row's weight is shared equally among the groups that agree with it where `fixed`.

    If none does, it is lost.
    """
    keys, members = np.zeros(rows.count, np.intp), np.zeros(len(term.cells), np.intp)
    if fixed:
        nodes, levels = tuple(term.nodes[at] for at in fixed), [term.levels[at] for at in fixed]
        places = np.array(np.unravel_index(term.cells, list(map(len, term.levels))))[fixed]
        joint = np.ravel_multi_index(tuple(places), list(map(len, levels)))
        cells, members = np.unique(joint, return_inverse=True)
        coarse = Grouping(nodes, tuple(levels), cells)
        keys = coarse.codes(coarse.places(factors_of(rows.variables, nodes, None)))
    counts, seen = np.bincount(members), np.flatnonzero(keys >= 0)
    owners = sparse.csr_array(
        (1 / counts[keys[seen]], (seen, keys[seen])), (len(keys), len(counts))
    )
    return (weights @ owners).toarray()[:, members]

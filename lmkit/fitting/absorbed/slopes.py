"""The columns of absorbed slopes, as in `firm[year]`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Logical
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.groups import Grouping, Groups, SlopeBasis
from lmkit.errors import DataError
from lmkit.formula.parsing.syntax import Node


def with_bases(frame: Frame) -> Frame:
    """Make each slope's variable orthonormal within its groups, by Gram and Schmidt's method.

    So no digit is lost to a year of 2020, and the effects settle in a few iterations.
    """
    terms = list(frame.groups.terms)
    for at, term in enumerate(frame.groups.terms):
        for node in term.slopes:
            terms[at] = replace(term, bases=(*terms[at].bases, _basis(frame, terms[at], node)))
    return replace(frame, groups=Groups(tuple(terms)))


def _basis(frame: Frame, term: Grouping, node: Node) -> SlopeBasis:
    if not isinstance(frame.variables.add(node), np.ndarray | Dates | Logical):
        raise DataError(
            f"'{node.text}' must be one column of numbers, for '{term.label}' to have slopes in "
            f"it. For an effect of each pair of levels, write {term.label}^{node.text}."
        )
    ones = np.ones(len(term.cells))
    basis = SlopeBasis(np.zeros((len(term.bases) + 1, len(ones))), ones, 0 * ones)
    for _ in range(3):  # the second round mends the rounding, and the third finds the size
        trial = replace(term, bases=(*term.bases, basis))
        weight, *sums = frame.fold(partial(_moments, trial))
        raw, left, *parts = np.array(sums) / weight
        basis = basis._replace(centres=basis.centres + parts)
    size, floor = np.sqrt(left), 1e-14 * np.sqrt(raw)
    varies = size > floor
    units = 1 / np.where(varies, size, size.max() if varies.any() else 1.0)
    return basis._replace(units=units, floors=np.where(varies, 0.0, 1e3 * floor))


def _moments(term: Grouping, block: Block) -> Array:
    """Sums by group for the last slope: weight, raw squares, squares left, and projections."""
    *earlier, left = term.slope_columns(block.read)
    raw = np.asarray(block.read(term.slopes[len(earlier)]), float)
    columns = 1.0, np.square(raw), np.square(left), left, *(left * each for each in earlier)
    codes = block.read(term.node)
    return np.array([np.bincount(codes, block.prior * x, len(term.cells)) for x in columns])


def in_own_units(groups: Groups, effects: Array) -> list[Array]:
    """Each set of effects, with slopes in the variables as they were given."""
    sets, last = [effects[span].copy() for span in groups.spans], len(groups.terms)
    for at, term in enumerate(groups.terms):
        own = [sets[at], *sets[last : (last := last + len(term.bases))]]
        for place, (centres, units, _) in reversed(list(enumerate(term.bases, 1))):
            own[place] *= units
            for earlier, part in zip(own, centres):
                earlier -= own[place] * part
    return sets

"""The columns Z of the random effects. A row has only its group's code, and its values there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lmkit.arrays import Array
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.groups import Grouping
from lmkit.design.random_terms import RANDOM
from lmkit.formula.terms import RandomTerm


class Component(NamedTuple):
    """Columns of one grouping whose effects may be correlated. `(x || g)` has one for each."""

    term: RandomTerm
    grouping: int
    columns: range


@dataclass(frozen=True, eq=False)
class GroupColumns:
    """All the columns that have a random effect in the levels of one grouping.

    Attributes:
        designs: The names of the designs that make them, side by side.
        unshift: Takes the effects of the shifted columns to those of the columns as named.
    """

    groups: Grouping
    designs: Sequence[str]
    names: Sequence[str]
    unshift: Array

    def codes(self, block: Block) -> Array:
        """The group of each row, or -1 for one that was not fitted."""
        return block.read(self.groups.node)

    def values(self, block: Block) -> Array:
        """A row for each shifted column."""
        each = [block.under(name).view().T for name in self.designs]
        return np.vstack(each) if each[1:] else each[0]


def random_columns(model: BoundFormula) -> tuple[list[GroupColumns], list[Component]]:
    """Those of each grouping; and the components, which as in lme4 start from the most groups."""
    groupings, components = [], {}
    for number, groups in enumerate(model.frame.random.terms):
        designs, names, unshifts = [], list[str](), []
        for at, term in enumerate(model.terms.random):
            if term.grouping != groups.nodes:
                continue
            designs.append(f"{RANDOM} {at}")
            layout, shift, _ = model.frame.designs[designs[-1]]
            columns = range(len(names), len(names) + len(shift))
            spans = [columns] if term.correlated else [range(at, at + 1) for at in columns]
            components[at] = [Component(term, number, span) for span in spans]
            names += layout.design.names
            unshifts.append(np.eye(len(shift)))
            unshifts[-1][0] -= shift
        unshift = linalg.block_diag(*unshifts) if unshifts[1:] else unshifts[0]
        groupings.append(GroupColumns(groups, designs, names, unshift))
    written = [each for at in sorted(components) for each in components[at]]
    sizes = [len(groupings[each.grouping].groups.cells) for each in written]
    if sizes == sorted(sizes, reverse=True):
        return groupings, written
    return groupings, [written[at] for at in np.argsort(sizes, kind="stable")[::-1]]

"""Split a design into columns held densely, and wide factor terms kept as codes."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.arrays import Array
from lmkit.design.columns import Design, Term

# Up to about this many columns, BLAS on dummies is faster than counting codes.
_WIDEST_DENSE_FACTOR = 8
# Threads pass the GIL between them at every call of NumPy, so calls must be long to gain.
_BLOCK_ROWS = 100_000
# Totals over codes are running sums, whose rounding grows with their length.
_CODED_BLOCK_ROWS = 64_000
_BLOCK_CELLS = 800_000
_JOINT_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Group:
    """Columns that equal `coding[cell] * multiplier`, where a cell is a combination of levels.

    Attributes:
        factors: Each factor's text and its number of levels. The first varies fastest in a cell.
        multipliers: The text and column of each number that the term multiplies by.
        coding: A sparse matrix with a row for each cell.
        columns: Where the coding's columns lie in the model matrix.
    """

    factors: tuple[tuple[str, int], ...]
    multipliers: tuple[tuple[str, int], ...]
    coding: Any
    columns: Array

    @property
    def cells(self) -> int:
        """The number of combinations of levels."""
        return self.coding.shape[0]

    @functools.cached_property
    def transposed(self) -> Any:
        """The coding's transpose, which SciPy would otherwise make anew for each product."""
        return sparse.csr_array(self.coding.T)


class Layout:
    """How a block holds the columns of a design.

    Codes cannot carry a shift. So where one is given already, as in a saved file, the terms that
    it moves are dense, whatever would be faster.
    """

    def __init__(self, design: Design, shift: Array | None = None) -> None:
        self.design = design
        self.dense_terms: list[Term] = []
        self.groups: list[Group] = []
        coded = {t: math.prod(len(c.suffixes) for c in t.codings if c) for t in design.terms}
        wide = {term for term, width in coded.items() if width > _WIDEST_DENSE_FACTOR}
        # Beside a wide factor, narrow ones cost nothing more if their levels can be counted
        # jointly.
        factors = [t for t in design.terms if len(t.codings) == 1 and t.codings[0]]
        cells = math.prod(len(t.variables[0].levels) for t in factors)
        if wide.intersection(factors) and cells <= _JOINT_CELLS:
            wide.update(factors)
        for term in design.terms:
            if term in wide and (shift is None or not shift[term.columns].any()):
                self.groups += _groups(term)
            else:
                self.dense_terms.append(term)
        columns = [column for term in self.dense_terms for column in term.columns]
        self.dense_columns = np.array([0] * design.intercept + columns, dtype=np.intp)

    @functools.cached_property
    def joint(self) -> list[int]:
        """The groups whose sums all follow from those over the combinations of their cells."""
        found, cells = [], 1
        for at, group in enumerate(self.groups):
            if not group.multipliers and cells * group.cells <= _JOINT_CELLS:
                found.append(at)
                cells *= group.cells
        return found if len(found) > 1 and self.design.intercept else []

    def margin(self, totals: Array, *kept: int) -> Array:
        """Sum each row of totals, which has the joint cells, over all the groups but those kept."""
        # Neighbours that are both summed over, or both kept, make one axis.
        runs = itertools.groupby(self.joint, kept.__contains__)
        axes = [(keep, math.prod(self.groups[at].cells for at in run)) for keep, run in runs]
        count = before = len(totals)
        if not axes[-1][0]:
            size = axes.pop()[1]
            totals = np.dot(totals.reshape(-1, size), np.ones(size))
        for keep, size in axes:
            if keep:
                before *= size
            else:
                totals = np.ones(size) @ totals.reshape(before, size, -1)
        return totals.reshape(count, -1)

    def block_rows(self, full: bool) -> int:
        """How many rows keep a block in cache, with only its dense columns or with all."""
        width = self.design.width if full else len(self.dense_columns)
        most = _CODED_BLOCK_ROWS if self.groups else _BLOCK_ROWS
        # A wide block must still have enough rows to outweigh the merging of its summary.
        return max(min(most, _BLOCK_CELLS // (width + 1) // 1000 * 1000), 2 * width)


def _groups(term: Term) -> Iterator[Group]:
    """One group for each combination of the term's numeric columns."""
    shape = [len(suffixes) for suffixes in term.suffixes]
    columns = np.array(term.columns).reshape(shape, order="F")
    pairs = list(zip(term.variables, term.codings))
    factors = tuple((v.node.text, len(v.levels)) for v, coding in pairs if coding)
    matrices = [sparse.csr_array(coding.matrix) for coding in term.codings if coding]
    coding = functools.reduce(lambda first, later: sparse.kron(later, first, "csr"), matrices)
    choices: list[Any] = [
        [slice(None)] if c else range(size) for c, size in zip(term.codings, shape)
    ]
    for choice in itertools.product(*choices):
        numbers = [(v.node.text, at) for v, at in zip(term.variables, choice) if not v.levels]
        yield Group(factors, tuple(numbers), coding, columns[choice].ravel(order="F"))

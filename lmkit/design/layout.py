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
    """How a block holds the columns of a design."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.dense_terms: list[Term] = []
        self.groups: list[Group] = []
        for term in design.terms:
            from_factors = math.prod(len(coding.suffixes) for coding in term.codings if coding)
            if from_factors > _WIDEST_DENSE_FACTOR:
                self.groups += _groups(term)
            else:
                self.dense_terms.append(term)
        columns = [column for term in self.dense_terms for column in term.columns]
        self.dense_columns = np.array([0] * design.intercept + columns, dtype=np.intp)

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

"""A block of rows of the model matrix, and the seam between a source of rows and a fitter."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from lmkit.arrays import Array
from lmkit.design.columns import Term
from lmkit.design.groups import Groups
from lmkit.design.layout import Group, Layout
from lmkit.formula.parsing.syntax import Node

Summary = TypeVar("Summary")
_JOINT_ROWS = 10_000
# The name of a formula's first design, and of the one that has no part in predictions.
MEAN, INSTRUMENTS = "mean", "instruments"


class NamedDesign(NamedTuple):
    """Another model matrix of the same rows, such as the instruments."""

    layout: Layout
    shift: Array
    offsets: tuple[Node, ...]


class Rows(Protocol):
    """All that a fitter knows of its data: a design, and a way to fold over blocks of rows."""

    layout: Layout
    shift: Array

    @property
    def count(self) -> int:
        """How many rows there are."""

    @property
    def groups(self) -> Groups:
        """The levels of any absorbed factors."""

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        """Summarise every block and merge the results. Pass `full` when calling `matrix`."""

    def sample(self, count: int) -> Block:
        """Up to so many rows, spread over the data."""


@dataclass(eq=False)
class Block:
    """Some rows, with none missing. X below is the model matrix less `shift` in every row.

    A shift near each column's middle keeps sums of squares from cancelling. It is zero unless
    there is a constant, which is all that it changes. Coefficients of X may be followed by the
    effects of the absorbed `groups`, whose dummies are D.

    Attributes:
        read: Gives the numbers or codes of a variable.
        positions: Where the rows lie in their table.
        index: The labels of all that table's rows.
        runs: The dense terms, with each run of plain columns as one view of the whole table.
        designs: The formula's other designs.
    """

    layout: Layout
    shift: Array
    read: Callable[[Node], Array]
    response: Array
    weights: Array | None
    offset: Array | None
    positions: range | Array
    index: Any
    runs: Sequence[Term | Array] | None = None
    _values: dict[str, Array] = field(default_factory=dict)
    _dense: Array | None = None
    _cells: dict[int, tuple[Array, Array | None]] = field(default_factory=dict)
    designs: Mapping[str, NamedDesign] = field(default_factory=dict, kw_only=True)
    groups: Groups = field(default=Groups(), kw_only=True)
    _others: dict[str, Block] = field(default_factory=dict, init=False)
    _codes: list[Array] | None = field(default=None, init=False)
    _slopes: list[Array] | None = field(default=None, init=False)

    @property
    def count(self) -> int:
        """How many rows there are."""
        return len(self.positions)

    @property
    def selector(self) -> slice | Array:
        """Picks the block's rows from anything that has an entry for each row of the table."""
        at = self.positions
        return slice(at.start, at.stop) if isinstance(at, range) else at

    @property
    def table_rows(self) -> Array:
        """The positions, as an array."""
        at = self.positions
        return np.arange(at.start, at.stop) if isinstance(at, range) else at

    @property
    def prior(self) -> Array:
        """The weights, with ones where there are none."""
        return np.ones(self.count) if self.weights is None else self.weights

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        """A block is itself a source of rows."""
        return summarise(self)

    def sample(self, count: int) -> Block:
        """A block is small already."""
        return self

    def take(self, rows: Array) -> Block:
        """Some of the rows, in their order."""
        if len(rows) == self.count:
            return self
        own = self.response, self.weights, self.offset
        response, weights, offset = (cast(Any, x if x is None else x[rows]) for x in own)
        return replace(
            self,
            read=lambda node: self.read(node)[rows],
            response=response,
            weights=weights,
            offset=offset,
            positions=self.table_rows[rows],
            runs=None,
            _values={},
            _dense=None,
            _cells={},
        )

    def under(self, name: str) -> Block:
        """The same rows under one of the formula's designs, with that design's offset."""
        if name == MEAN:
            return self
        if name not in self._others:
            layout, shift, nodes = self.designs[name]
            offset = sum(map(self.read, nodes), np.zeros(self.count)) if nodes else None
            rows = self.read, self.response, self.weights, offset, self.positions, self.index
            self._others[name] = Block(layout, shift, *rows, groups=self.groups)
        return self._others[name]

    @property
    def codes(self) -> list[Array]:
        """For each set of absorbed effects, the group of each row."""
        if self._codes is None:
            self._codes = [self.read(term.node) for term in self.groups.owners]
        return self._codes

    @property
    def entries(self) -> list[Array | None]:
        """For each of those sets, the entry of D in each row, or None where all are one."""
        if self._slopes is None:
            sloping = (term for term in self.groups.terms if term.bases)
            self._slopes = [column for term in sloping for column in term.slope_columns(self.read)]
        return [*[None] * len(self.groups.terms), *self._slopes]

    def entry_columns(self) -> Array:
        """The same as a column for each set."""
        columns = [np.ones(self.count) if each is None else each for each in self.entries]
        return np.reshape(columns, (len(columns), self.count)).T

    def effects(self, effects: Array) -> Array:
        """D @ effects."""
        total: Any = None
        for span, codes, entries in zip(self.groups.spans, self.codes, self.entries):
            part = effects[span].take(codes, axis=0)
            part = part if entries is None else (part.T * entries).T
            total = part if total is None else np.add(total, part, out=total)
        return total

    def totals(self, values: Array | None, squared: bool = False) -> Array:
        """D' @ values, which are ones by default; or the same with D's entries `squared`."""
        found: list[Any] = [[]]
        for codes, entries, size in zip(self.codes, self.entries, self.groups.sizes):
            own = values
            if entries is not None:
                own = (np.square(entries) if squared else entries) * (1 if own is None else own)
            found.append(np.bincount(codes, own, size))
        return np.concatenate(found)

    def label(self, row: int | np.integer[Any]) -> Any:
        """The user's label for one of the rows."""
        return self.index[self.positions[row]]

    def matrix(self, spare: int = 0, shifted: bool = True) -> Array:
        """X, newly made, with `spare` unset columns after it."""
        if shifted and spare <= 1 and self._dense is not None and not self.layout.groups:
            return self._dense[:, : len(self.shift) + spare].copy(order="F")
        shift = self.shift if shifted else np.zeros(len(self.shift))
        return self._filled(self.layout.design.terms, shift, spare)

    def view(self) -> Array:
        """X, which the caller must not change. It is shared with `times` where it can be."""
        return self.matrix() if self.layout.groups else self._kept_dense()[:, :-1]

    def take_dense(self) -> Array:
        """The dense columns of X and one spare, which the caller may overwrite."""
        dense, self._dense = self._kept_dense(), None
        return dense

    def cells(self, at: int) -> tuple[Array, Array | None]:
        """For one group of the layout, every row's cell and its multiplier if it has one."""
        if at not in self._cells:
            self._cells[at] = self._cells_of(self.layout.groups[at])
        return self._cells[at]

    @property
    def joint(self) -> list[int]:
        """The groups to take together. On few rows their joint table would be mostly empty."""
        return self.layout.joint if self.count > _JOINT_ROWS else []

    def joint_totals(self, columns: Sequence[Array] | Array) -> Array:
        """The sum of each column in each combination of the joint groups' cells."""
        size = math.prod(self.layout.groups[at].cells for at in self.joint)
        return np.array([np.bincount(self._joint_cells(), column, size) for column in columns])

    def _joint_cells(self) -> Array:
        if "" not in self._values:
            cells = np.zeros(self.count, np.int16)
            for at in self.joint:
                cells *= self.layout.groups[at].cells
                np.add(cells, self._cells_of(self.layout.groups[at], np.int16)[0], out=cells)
            self._values[""] = cells.astype(np.intp)
        return self._values[""]

    def times(self, coef: Array, evenly: bool = False) -> Array:
        """X @ coef, or [X D] @ coef, for a vector or a matrix of coefficients.

        BLAS may round a row differently by its place in the block. `evenly`, for a vector,
        gives up some speed to round all rows alike.
        """
        dense, own = self._kept_dense()[:, :-1], coef[self.layout.dense_columns]
        if evenly:
            product = sum((x * b for x, b in zip(dense.T, own)), np.zeros(self.count))
        else:
            product = np.dot(dense, own)
        groups, joint = self.layout.groups, self.joint if coef.ndim == 1 and not evenly else []
        if joint:
            effects = (groups[at].coding @ coef[groups[at].columns] for at in joint)
            product += functools.reduce(np.add.outer, effects).take(self._joint_cells())
        for at, group in enumerate(groups):
            if at in joint:
                continue
            cells, multiplier = self.cells(at)
            part = (group.coding @ coef[group.columns]).take(cells, axis=0)
            product += part if multiplier is None else (part.T * multiplier).T
        if len(coef) > len(self.shift) and self.groups:
            product += self.effects(coef[len(self.shift) :])
        return product

    def predictor(self, coef: Array) -> Array:
        """X @ coef + offset."""
        return self.times(coef) if self.offset is None else self.times(coef) + self.offset

    def transpose_times(self, vector: Array) -> Array:
        """X' @ vector."""
        product = np.empty(self.layout.design.width)
        product[self.layout.dense_columns] = np.dot(vector, self._kept_dense()[:, :-1])
        table = self.joint_totals([vector]) if self.joint else vector
        for at, group in enumerate(self.layout.groups):
            if at in self.joint:
                totals = self.layout.margin(table, at)[0]
            else:
                cells, multiplier = self.cells(at)
                weights = vector if multiplier is None else vector * multiplier
                totals = np.bincount(cells, weights, group.cells)
            product[group.columns] = group.transposed @ totals
        return product

    def gradient(self, vector: Array) -> Array:
        """The gradient of Σ vector·η in the coefficients and any absorbed effects."""
        slopes = self.transpose_times(vector)
        return np.append(slopes, self.totals(vector)) if self.layout.design.absorbs else slopes

    def _value(self, text: str) -> Array:
        if text not in self._values:
            self._values[text] = self.read(self.layout.design.variables[text].node)
        return self._values[text]

    def _kept_dense(self) -> Array:
        if self._dense is None:
            shift = self.shift[self.layout.dense_columns]
            self._dense = self._filled(self.runs or self.layout.dense_terms, shift, 1)
        return self._dense

    def _filled(self, parts: Sequence[Term | Array], shift: Array, spare: int) -> Array:
        matrix = np.empty((self.count, len(shift) + spare), order="F")
        column = int(self.layout.design.intercept)
        matrix[:, :column] = 1.0
        for part in parts:
            values = self._product(part) if isinstance(part, Term) else part[self.selector]
            span = slice(column, column := column + values.shape[1])
            np.subtract(values, shift[span], out=matrix[:, span], dtype=float)
        return matrix

    def _product(self, term: Term) -> Array:
        """Every product of a column from each variable, with the first varying fastest."""
        product = None
        for variable, coding in zip(term.variables, term.codings):
            values = self._value(variable.node.text)
            part = coding.matrix.T.take(values, axis=1) if coding else _as_rows(values)
            if product is not None:
                part = np.multiply(part[:, None], product, dtype=float)
                part = part.reshape(len(part) * len(product), self.count)
            product = part
        assert product is not None
        return product.T

    def _cells_of(self, group: Group, dtype: Any = np.intp) -> tuple[Array, Array | None]:
        (name, _), *faster = reversed(group.factors)
        cells = self._value(name).astype(dtype)
        for name, levels in faster:
            cells = cells * levels + self._value(name)
        numbers = [_as_rows(self._value(text))[at] for text, at in group.multipliers]
        return cells, math.prod(n.astype(float) for n in numbers) if numbers else None  # type: ignore[return-value]


def _as_rows(values: Array) -> Array:
    return values[None] if values.ndim == 1 else values.T

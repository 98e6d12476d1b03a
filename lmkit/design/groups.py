"""The groups of absorbed and random effects. They never become columns: a row has only a code."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Factor
from lmkit.design.variables import Given, Variables
from lmkit.errors import DataError
from lmkit.formula.parsing.syntax import Call, Node
from lmkit.formula.values import Value, factor_column


@dataclass(frozen=True)
class Slope(Node):
    """The `t` of `id[t]`, which stands after the factors of an absorbed term."""

    inner: Node

    def print(self) -> str:
        return f"[[{self.inner.text}]]"

    @property
    def children(self) -> tuple[Node, ...]:
        return (self.inner,)


class SlopeBasis(NamedTuple):
    """Turns a slope's variable into a column that is orthogonal, in each group, to those before it.

    Attributes:
        centres: A row for the constant and for each earlier slope, with its part in each group.
        units: What is left is multiplied by these, to have a mean square of one.
        floors: Zero, but in a group whose rows leave only rounding, which is no larger than this.
    """

    centres: Array
    units: Array
    floors: Array


def plain(node: Node) -> Node:
    """Whatever is absorbed is a factor, so factor(x) is x, and has no levels to learn."""
    match node:
        case Call("factor" | "as.factor" | "C", (inner,), (None,)) | Slope(inner):
            return inner
    return node


def factors_of(variables: Variables, nodes: Sequence[Node], kept: Array | None) -> list[Factor]:
    """The variables of one absorbed term, as factors."""
    found = []
    for node in nodes:
        value = variables.value(plain(node), slice(None))
        crossed = len(nodes) > 1 and node is plain(node) and not variables.interpreter.new
        if crossed and isinstance(value, np.ndarray) and value.dtype.kind == "f":
            fractions = value % 1 > 0
            if np.any(fractions, where=True if kept is None else kept):
                raise DataError(
                    f"'{node.text}' has fractions, and is crossed with a grouping. For a "
                    f"slope in each group, put the term before the bar; for a level for each "
                    f"value, write factor({node.text})."
                )
        found.append(_factor(value))
    return found


def _factor(value: Value) -> Factor:
    """Whole numbers, as most ids are, need neither hashing nor the general spelling of levels."""
    if not (isinstance(value, np.ndarray) and value.dtype.kind == "i" and len(value)):
        return factor_column(value)
    least = int(value.min())
    if (span := int(value.max()) - least) <= 4 * len(value):
        places = (
            np.subtract(value, least, dtype=np.intp) if least else value.astype(np.intp, copy=False)
        )
        present = np.zeros(span + 1, bool)
        present[places] = True
        ids = np.flatnonzero(present) + least
        codes = places if present.all() else (np.cumsum(present) - 1).take(places)
    else:
        codes, ids = pd.factorize(value, sort=True)
    return Factor(codes, cast(Any, _Numerals(ids)), cast(Any, ids))


class _Numerals(Sequence[str]):
    """Whole numbers as levels. Few fits ever need them spelt."""

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, at: Any) -> Any:
        return tuple(self)[at] if isinstance(at, slice) else str(self.numbers[at])

    def __iter__(self) -> Iterator[str]:
        return map(str, self.numbers.tolist())


@dataclass(frozen=True, eq=False)
class Grouping:
    """One absorbed term: a factor, or the combinations of several that occur.

    Attributes:
        levels: Those of each variable.
        cells: For each group, in rising order, its place in the grid of all combinations.
        slopes: The variables in which each group has a slope, with the `bases` found so far.
    """

    nodes: tuple[Node, ...]
    levels: tuple[tuple[str, ...], ...]
    cells: Array
    slopes: tuple[Node, ...] = ()
    bases: tuple[SlopeBasis, ...] = ()

    @property
    def label(self) -> str:
        """The term as the formula has it."""
        return ":".join(node.text for node in self.nodes)

    @property
    def node(self) -> Node:
        """What the rows' codes are stored under."""
        return Given(f"group {self.label}")

    @cached_property
    def _indexes(self) -> list[pd.Index]:
        return [pd.Index(list(levels), dtype=object) for levels in self.levels]

    def index(self) -> pd.Index:
        """The name of each group."""
        places = np.unravel_index(self.cells, [len(levels) for levels in self.levels])
        names = zip(*(index[at] for index, at in zip(self._indexes, places)))
        return pd.Index(list(map(":".join, names)), name=self.label)

    def slope_columns(self, read: Callable[[Node], Array]) -> list[Array]:
        """For each basis, what multiplies the dummy of each row's group."""
        codes, found = read(self.node), list[Array]()
        for node, (centres, units, floors) in zip(self.slopes, self.bases):
            left = read(node) - centres[0].take(codes)
            for earlier, part in zip(found, centres[1:]):
                left -= earlier * part.take(codes)
            found.append(np.where(abs(left) > floors.take(codes), left * units.take(codes), 0.0))
        return found

    def places(self, factors: Sequence[Factor]) -> Array:
        """Each row's place in the grid, or -1."""
        if math.prod(map(len, self.levels)) >= 2**63:
            raise DataError(f"'{self.label}' crosses too many levels. Join them in one column.")
        places: Any = None
        for at, (factor, levels) in enumerate(zip(factors, self.levels)):
            codes = factor.codes
            if factor.levels is not levels:
                theirs = pd.Index(list(factor.levels), dtype=object)
                codes = np.append(self._indexes[at].get_indexer(theirs), -1)[codes]
            if at:
                joint = places.astype(np.int64) * len(levels) + codes
                codes = np.where((places < 0) | (codes < 0), -1, joint)
            places = codes
        return places

    def codes(self, places: Array) -> Array:
        """The group of each place, or -1."""
        if len(self.nodes) > 1:
            return pd.Index(self.cells).get_indexer(places)
        if len(self.cells) == len(self.levels[0]):
            return places.astype(np.intp, copy=False)
        lookup = np.full(len(self.levels[0]) + 1, -1, np.intp)
        lookup[self.cells] = np.arange(len(self.cells))
        return lookup[places]

    @classmethod
    def of(cls, nodes: tuple[Node, ...], variables: Variables, kept: Array | None) -> Grouping:
        """The groups that occur in some rows of a table, whose codes are stored."""
        factors = factors_of(variables, nodes, kept)
        grid = cls(nodes, tuple(factor.levels for factor in factors), np.zeros(0, np.intp))
        places = grid.places(factors)
        used = places if kept is None else places[kept]
        if nodes[1:]:
            cells = np.sort(pd.unique(used))
        elif kept is None and isinstance(grid.levels[0], _Numerals):  # which all occur
            cells = np.arange(len(grid.levels[0]))
        else:
            cells = np.flatnonzero(np.bincount(used))
        found = replace(grid, cells=cells)
        variables.store(found.node, found.codes(places))
        return found


@dataclass(frozen=True, eq=False)
class Groups:
    """Several groupings. A vector of effects has a set for each, and then one for each slope.

    Attributes:
        random: Whether the effects are random, so that a group that was not fitted has a law.
        use: Which groups new rows have: "fitted" ones; "any", where the others get the code -1;
            all "new" ones; or "none", so that even the columns of random effects are not read.
    """

    terms: tuple[Grouping, ...] = ()
    random: bool = False
    use: Literal["fitted", "any", "new", "none"] = "fitted"

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def read(self) -> bool:
        """Whether a prediction depends on the row's group."""
        return self.use in ("fitted", "any")

    @cached_property
    def sizes(self) -> list[int]:
        """The number of groups in each set of effects."""
        return [len(term.cells) for term in self.owners]

    @cached_property
    def owners(self) -> list[Grouping]:
        """The term of each set of effects."""
        return [*self.terms, *(term for term in self.terms for _ in term.bases)]

    @property
    def labels(self) -> list[str]:
        """fixest's name for each set of effects."""
        slopes = (term.label + Slope(x).text for term in self.terms for x in term.slopes)
        return [*(term.label for term in self.terms), *slopes]

    @property
    def slopes(self) -> list[Node]:
        """The variables in which any groups have slopes."""
        return [node for term in self.terms for node in term.slopes]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each set lies in a vector of effects."""
        return [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *self.sizes]).tolist())]

    def encode(self, variables: Variables, kept: Array | None) -> Array | None:
        """Store the codes of a table's rows. Returns `kept` less the rows that are in no group."""
        for term in self.terms:
            codes = term.codes(term.places(factors := factors_of(variables, term.nodes, kept)))
            unseen = (codes < 0) & (self.use != "any") & (True if kept is None else kept)
            if unseen.any() and variables.interpreter.new:
                row = int(unseen.argmax())
                level = ":".join(factor.levels[factor.codes[row]] for factor in factors)
                remedy = "Drop those rows or refit with them."
                if self.random:
                    remedy = "Pass ⟦new_groups=True⟧ to predict() to give it effects of zero."
                raise DataError(
                    f"'{term.label}' has the level '{level}' in the new data (row "
                    f"{variables.table.index[row]}), for which the model has no effect: no row "
                    f"that was fitted has it. {remedy}"
                )
            if unseen.any():
                kept = ~unseen if kept is None else kept & ~unseen
            variables.store(term.node, codes)
        return kept

    def sloping(self, absorbed: Sequence[tuple[Node, ...]]) -> Groups:
        """With the slopes that some absorbed terms give them, and no bases yet."""
        slopes = [
            (nodes[:-1], nodes[-1].inner) for nodes in absorbed if isinstance(nodes[-1], Slope)
        ]
        return Groups(
            tuple(
                replace(t, slopes=tuple(x for of, x in slopes if {*of} == {*t.nodes}), bases=())
                for t in self.terms
            )
        )

    def only(self, chosen: Array) -> Groups:
        """The groups in a mask."""
        pairs = zip(self.terms, self.spans)
        return Groups(tuple(replace(term, cells=term.cells[chosen[span]]) for term, span in pairs))


def factors_among(absorbed: Sequence[tuple[Node, ...]]) -> list[tuple[Node, ...]]:
    """The absorbed terms that are no slopes."""
    return [nodes for nodes in absorbed if not isinstance(nodes[-1], Slope)]

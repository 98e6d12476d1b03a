"""A table in memory seen through a design: the source of row blocks."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, side_by_side
from lmkit.data.fold import Summary, fold
from lmkit.design.blocks import INSTRUMENTS, MEAN, Block, NamedDesign
from lmkit.design.columns import Design, Term, Variable
from lmkit.design.groups import Groups
from lmkit.design.layout import Layout
from lmkit.design.random_terms import RANDOM
from lmkit.design.screening import Screening, screen
from lmkit.design.variables import Variables
from lmkit.errors import DataError
from lmkit.formula.interpreter import Memory
from lmkit.formula.parsing.syntax import Node
from lmkit.limits import check_memory

TYPICAL_ROWS = 255
_IN_CHUNKS = "Take some rows at a time, as ⟦scan()⟧ does"


@dataclass(frozen=True)
class Roles:
    """The variables that are not columns of the model matrix."""

    response: Node | None
    weights: Node | None
    offsets: tuple[Node, ...]

    @property
    def nodes(self) -> list[Node]:
        """All of them."""
        return [node for node in (self.response, self.weights, *self.offsets) if node]


@dataclass(frozen=True)
class Weighting:
    """How many rows have a positive weight, the sum of their logs, and the range of all."""

    counted: int
    log_total: float
    least: float
    most: float

    @classmethod
    def of(cls, weights: Array | None, count: int) -> Weighting:
        """Summarise the weights of `count` rows."""
        if weights is None:
            return cls(count, 0.0, 1.0, 1.0)
        logs = np.log(weights[weights > 0])
        ends = weights.min(initial=np.inf), weights.max(initial=0.0)
        return cls(len(logs), float(logs.sum()), *map(float, ends))

    def __add__(self, other: Weighting) -> Weighting:
        ends = min(self.least, other.least), max(self.most, other.most)
        return Weighting(self.counted + other.counted, self.log_total + other.log_total, *ends)


@dataclass(eq=False)
class Frame:
    """The usable rows of a table. It makes blocks on demand, and never the whole matrix.

    Attributes:
        groups: The levels of any absorbed factors, which take the place of the intercept.
        random: The groups that have random effects.
        designs: The formula's other designs, by name. Its own is the "mean".
    """

    variables: Variables
    roles: Roles
    screened: tuple[Node, ...]
    screening: Screening
    layout: Layout
    shift: Array
    groups: Groups = field(default=Groups(), kw_only=True)
    random: Groups = field(default=Groups(), kw_only=True)
    designs: Mapping[str, NamedDesign] = field(default_factory=dict, kw_only=True)

    @property
    def predictors(self) -> dict[str, Variable]:
        """The variables that make columns in any design, by their text."""
        designs = [self.design, *(other.layout.design for other in self.designs.values())]
        return {text: v for design in designs for text, v in design.variables.items()}

    @property
    def predicting(self) -> dict[str, NamedDesign]:
        """The designs whose coefficients predict: not instruments, nor those of random effects."""
        others = {k: v for k, v in self.designs.items() if not k.startswith((INSTRUMENTS, RANDOM))}
        return {MEAN: NamedDesign(self.layout, self.shift, self.roles.offsets), **others}

    def under(self, name: str) -> Frame:
        """The same rows, with one of the formula's designs and its offsets as the only one."""
        if name == MEAN:
            return self
        layout, shift, offsets = self.designs[name]
        roles = replace(self.roles, offsets=offsets)
        return replace(self, roles=roles, layout=layout, shift=shift, designs={})

    def encoded(self) -> Frame:
        """The rows that are in its groups, with their codes stored."""
        kept = self.groups.encode(self.variables, self.screening.kept)
        kept = self.random.encode(self.variables, kept)
        if kept is None or kept is self.screening.kept:
            return self
        return replace(self, screening=replace(self.screening, kept=kept, used=int(kept.sum())))

    @property
    def design(self) -> Design:
        """The columns of the model matrix."""
        return self.layout.design

    @property
    def memory(self) -> Memory:
        """What the formula has learnt from the data."""
        return self.variables.interpreter.memory

    @property
    def count(self) -> int:
        """How many rows are used."""
        return self.screening.used

    @property
    def in_memory(self) -> bool:
        """Whether all the rows are held at once."""
        return True

    @property
    def readable(self) -> bool:
        """Whether the rows can still be gone over."""
        return True

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are used."""
        index, kept = self.variables.table.index, self.screening.kept
        return index.copy() if kept is None else index[kept]

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        """Summarise every block and merge the results. Pass `full` when calling `matrix`."""
        length, size = len(self.variables.table), self.layout.block_rows(full)
        # A summary may have an entry for each group, and a block's rows must outweigh it.
        kept, size = self.screening.kept, max(size, sum(self.groups.sizes + self.random.sizes))
        spans = [range(start, min(start + size, length)) for start in range(0, length, size)]
        if kept is not None:
            spans = [span for span in spans if kept[span.start : span.stop].any()]
        runs = self._runs() if len(spans) > 1 else None
        return fold(lambda at: summarise(self._block(self._usable(at), runs)), spans or [range(0)])

    def collect(self, compute: Callable[[Block], Array], full: bool = False) -> Array:
        """Compute something for each row of every block, and stack the results."""
        self.verify()
        kept, lock, stacked = self.screening.kept, threading.Lock(), list[Array]()
        usable = None if kept is None else np.flatnonzero(kept)

        def place(block: Block) -> None:
            values, first = compute(block), block.positions[0] if block.count else 0
            first = first if usable is None else np.searchsorted(usable, first)
            with lock:  # the first block to finish shows the shape and the type
                if not stacked:
                    width = math.prod(values.shape[1:])
                    what = f"A table of {self.count:,} rows and {width:,} columns"
                    # Labelling it, or leaving rows out, may copy it once.
                    check_memory(2 * self.count * width, what, _IN_CHUNKS)
                    stacked.append(np.empty_like(values, shape=(self.count, *values.shape[1:])))
            np.copyto(stacked[0][first : first + block.count], values)

        self.fold(place, full)
        return stacked[0]

    def sample(self, count: int) -> Block:
        """Up to so many rows, spread over the table."""
        kept = self.screening.kept
        usable = range(len(self.variables.table)) if kept is None else np.flatnonzero(kept)
        if len(usable) <= count:
            return self._block(usable)
        # One row from each equal stretch, placed by the golden ratio to escape cycles in the data.
        jitter = np.modf(np.arange(count) * 0.6180339887498949)[0]
        places = ((np.arange(count) + jitter) * (len(usable) / count)).astype(np.intp)
        return self._block(places if isinstance(usable, range) else usable[places])

    def weighting(self) -> Weighting:
        """A summary of the weights."""
        if self.roles.weights is None:
            return Weighting.of(None, self.count)
        self.verify()
        return self.fold(lambda block: Weighting.of(block.weights, block.count))

    def require_rows(self) -> None:
        """Say why the rows cannot be read, if they cannot."""

    def require_few_rows(self) -> None:
        """Refuse, on a long stream, what holds a value for every row at once."""

    def prepared(self, prepare: Callable[[Frame], Frame], names: tuple[str, ...] = ()) -> Frame:
        """Apply a change that reads the columns `names`: now, or on a stream to each chunk."""
        return prepare(self)

    def centred(self) -> Frame:
        """The same rows, with each dense column shifted by a value from its middle."""
        designs = {
            name: other._replace(shift=self.under(name).centred().shift)
            for name, other in self.designs.items()
        }
        first, shift = int(self.design.intercept), np.zeros(self.design.width)
        if self.design.constant:
            block = (replace(self, shift=shift) if self.shift.any() else self)._typical()
            values = block.take_dense()[:, first:-1]
            shift[self.layout.dense_columns[first:]] = middle(values, block.weights)
        return replace(self, shift=shift, designs=designs)

    def with_design(self, design: Design) -> Frame:
        """The same rows, unshifted, under another design of the same variables."""
        return replace(self, layout=Layout(design), shift=np.zeros(design.width))

    def verify(self) -> None:
        """Refuse to compute from numbers that were edited, behind their table, since the fit."""
        # New data is read at once, so there is no time to edit it.
        if not self.variables.table.borrowed or self.variables.interpreter.new:
            return
        nothing = np.zeros(len(self.variables.table), dtype=bool)
        if screen(self.variables, self.screened, nothing).checksum != self.screening.checksum:
            raise DataError(
                "An array that the table shares its memory with was edited after the fit, so this "
                "result can no longer be computed. Refit, on a copy if the array is to be edited."
            )

    def _typical(self) -> Block:
        """A sample; or the heaviest row if it outweighs one, since the weighted mean is near it."""
        sample = self.sample(TYPICAL_ROWS)
        if sample.weights is None:
            return sample
        weight, row = max(self.fold(lambda b: [(b.prior.max(), b.positions[b.prior.argmax()])]))
        return self._block(np.array([row])) if 2 * weight > sample.weights.sum() else sample

    def _usable(self, span: range) -> range | Array:
        kept = self.screening.kept
        if kept is None or (kept := kept[span.start : span.stop]).all():
            return span
        return span.start + np.flatnonzero(kept)

    def _runs(self) -> list[Term | Array]:
        """Find the plain columns once, so that one call can copy many of them to a block."""

        def stored(term: Term) -> Array | None:
            plain = term.codings == (None,)
            value = self.variables.stored(term.variables[0].node) if plain else None
            return value[:, None] if isinstance(value, np.ndarray) else None

        pairs = [(term, stored(term)) for term in self.layout.dense_terms]
        found: list[Any] = []
        for computed, run in itertools.groupby(pairs, lambda pair: pair[1] is None):
            terms, columns = zip(*run)
            found += terms if computed else side_by_side(columns)
        return found

    def _block(self, positions: range | Array, runs: list[Term | Array] | None = None) -> Block:
        rows = slice(positions.start, positions.stop) if isinstance(positions, range) else positions

        def numbers(node: Node | None) -> Any:
            return None if node is None else np.asarray(self.variables.array(node, rows), float)

        roles = self.roles
        offsets = [numbers(node) for node in roles.offsets]
        return Block(
            self.layout,
            self.shift,
            lambda node: self.variables.array(node, rows),
            numbers(roles.response),
            numbers(roles.weights),
            sum(offsets[1:], offsets[0]) if offsets else None,
            positions,
            self.variables.table.index,
            runs if isinstance(positions, range) else None,
            designs=self.designs,
            groups=self.groups,
        )


def middle(values: Array, weights: Array | None) -> Array:
    """The median row among those that count. As one of the values, it subtracts exactly."""
    if weights is not None and weights.any():
        values = values[weights > 0]
    return np.partition(values, len(values) // 2, axis=0)[len(values) // 2]

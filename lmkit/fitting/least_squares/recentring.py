"""Fit interactions in a well-conditioned basis, and carry the small results back to R's.

In `year * g`, the columns year:g nearly repeat those of g, and with a rare first level they nearly
add up to year. With year centred and g's commonest level as its baseline they do neither. Each
variable's columns are [1, new columns] @ M, so a term's are the Kronecker product of those, and lie
in the span of the new term and its margins. That gives X = X_new @ T exactly.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.design.columns import Design
from lmkit.design.frame import middle
from lmkit.design.groups import Groups
from lmkit.design.layout import Layout
from lmkit.formula.contrasts import Coding

Summary = TypeVar("Summary")
# A number this many spreads from zero, or a baseline with under this share of rows, is a trouble.
_FAR, _RARE = 5.0, 0.02


@dataclass(eq=False)
class Recentred:
    """The same rows in the new basis. `forward` is T, and `back` its inverse."""

    rows: Rows
    layout: Layout
    shift: Array
    centres: Mapping[str, float]
    forward: Array
    back: Array
    groups = Groups()

    @classmethod
    def of(cls, rows: Rows) -> Recentred | None:
        """None unless a sample shows such a trouble, in a design that has all its margins."""
        design = rows.layout.design
        interactions = [term for term in design.terms if len(term.variables) > 1]
        crossed = {v.node.text: v for term in interactions for v in term.variables}
        known = {tuple(v.node.text for v in t.variables) for t in design.terms} | {()}
        margins = {names[:at] + names[at + 1 :] for names in known for at in range(len(names))}
        if not (crossed and design.intercept and margins <= known):
            return None
        sample, centres, codings, changes = rows.sample(1000), {}, {}, {}
        for text, variable in crossed.items():
            values, size = sample.read(variable.node), len(variable.levels)
            if size and variable.contrasts.matrix.shape[1] == size - 1:
                matrix, counts = variable.contrasts.matrix, np.bincount(values, sample.prior, size)
                if counts[~matrix.any(axis=1)].min(initial=np.inf) < _RARE * counts.sum():
                    base = counts.argmax()
                    dummies = np.delete(np.eye(size), base, axis=1)
                    steps = np.delete(matrix, base, axis=0) - matrix[base]
                    codings[text] = Coding(dummies, variable.contrasts.suffixes)
                    changes[text] = np.vstack([matrix[base], steps])
            elif not size and values.ndim == 1:
                centre = float(middle(values, sample.weights))
                if abs(centre) > _FAR * values.std():
                    centres[text], changes[text] = centre, np.array([[centre], [1.0]])
        if not changes:
            return None
        terms = []
        for term in design.terms:
            recoded = (codings.get(v.node.text, c) for v, c in zip(term.variables, term.codings))
            terms.append(replace(term, codings=tuple(recoded)))
        inverses = {
            text: np.linalg.inv(np.column_stack([np.eye(len(m), 1), m]))[:, 1:]
            for text, m in changes.items()
        }
        layout, shift = Layout(Design(True, tuple(terms))), np.zeros(design.width)
        forward, back = _expanded(design, changes), _expanded(design, inverses)
        recentred = cls(rows, layout, shift, centres, forward, back)
        dense = recentred._block(sample).take_dense()[:, 1:-1]
        recentred.shift[layout.dense_columns[1:]] = middle(dense, sample.weights)
        return recentred

    @property
    def count(self) -> int:
        """How many rows there are."""
        return self.rows.count

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        """Summarise every block and merge the results."""
        return self.rows.fold(lambda block: summarise(self._block(block)), full)

    def sample(self, count: int) -> Block:
        """Up to so many rows, spread over the data."""
        return self._block(self.rows.sample(count))

    def _block(self, block: Block) -> Block:
        def read(node: Any) -> Array:
            values = block.read(node)
            return values - self.centres[node.text] if node.text in self.centres else values

        unchanged = block.response, block.weights, block.offset, block.positions, block.index
        return Block(self.layout, self.shift, read, *unchanged)


def _expanded(design: Design, changes: Mapping[str, Array]) -> Array:
    """T, from the M of each variable that changes."""
    places = {t.members: t.columns for t in design.terms} | {frozenset[str](): range(1)}
    matrix = np.zeros((design.width, design.width))
    matrix[0, 0] = 1.0
    for term in design.terms:
        texts = [variable.node.text for variable in term.variables]
        own = [
            changes.get(text, np.eye(len(each) + 1)[:, 1:])
            for text, each in zip(texts, term.suffixes)
        ]
        for kept in itertools.product((False, True), repeat=len(texts)):
            pieces = [m[1:] if keep else m[:1] for m, keep in zip(own, kept)]
            margin = places[frozenset(itertools.compress(texts, kept))]
            product = functools.reduce(lambda first, later: np.kron(later, first), pieces)
            matrix[np.ix_(margin, term.columns)] = product
    return matrix

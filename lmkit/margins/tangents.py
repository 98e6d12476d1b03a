"""Exact slopes of the model matrix in one column of the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block, NamedDesign
from lmkit.design.columns import Design
from lmkit.design.frame import Frame
from lmkit.design.layout import Layout
from lmkit.design.linear import Linear
from lmkit.formula.differentiator import Differentiator
from lmkit.formula.parsing.syntax import Node
from lmkit.formula.values import unwrapped
from lmkit.margins.changes import block_with, interpreter_with


@dataclass(frozen=True, eq=False)
class Tangent:
    """dX/dx on a block. By the product rule it is a sum over the variables that have a slope.

    Attributes:
        width: That of X, with the dummies of any absorbed effects.
        addends: For each, the terms that hold it, with its slope in its place; and their columns.
        spread: The standard deviation of x, as a yardstick for rounding.
    """

    width: int
    addends: list[tuple[Block, list[int]]]
    offset: Array
    spread: float

    def rate(self, linear: Linear, coef: Array) -> Array:
        """The slope of a linear predictor."""
        own, offset = linear.own(coef), linear.offset_sign * self.offset
        return sum((block.times(own[columns]) for block, columns in self.addends), offset)

    def gradient(self, vector: Array) -> Array:
        """dX/dx' @ vector."""
        product = np.zeros(self.width)
        for block, columns in self.addends:
            product[columns] += block.transpose_times(vector)
        return product

    def matrix(self) -> Array:
        """dX/dx."""
        matrix = np.zeros((len(self.offset), self.width))
        for block, columns in self.addends:
            matrix[:, columns] += block.matrix()
        return matrix

    def take(self, rows: Array) -> Tangent:
        """Some of the rows."""
        if len(rows) == len(self.offset):
            return self
        addends = [(block.take(rows), columns) for block, columns in self.addends]
        return replace(self, addends=addends, offset=self.offset[rows])


class Along:
    """A column of the data, and the terms of each design through which it may have a slope."""

    def __init__(self, frame: Frame, name: str, spread: float) -> None:
        self.name, self.spread, self.designs = name, spread, frame.predicting
        self.layouts = {
            key: self._layouts(each.layout.design) for key, each in self.designs.items()
        }
        offsets = (n for each in self.designs.values() for n in each.offsets if name in n.names)
        self.nodes = list({*offsets, *(node for each in self.layouts.values() for node in each)})

    def _layouts(self, design: Design) -> dict[Node, tuple[Layout, list[int]]]:
        layouts = {}
        for text, variable in design.variables.items():
            if self.name in variable.node.names and not variable.levels:
                terms, columns = [], list[int]()
                for term in (t for t in design.terms if text in (v.node.text for v in t.variables)):
                    terms.append(replace(term, first_column=len(columns)))
                    columns += term.columns
                layouts[variable.node] = Layout(Design(False, tuple(terms))), columns
        return layouts

    def tangents(
        self, frame: Frame, block: Block, changes: Mapping[str, Any], found: list[tuple[str, Node]]
    ) -> dict[str, Tangent]:
        """That of each design, where the `changes` are made.

        The variables that have a slope, as a step has not, are added to those `found`.
        """
        interpreter = interpreter_with(frame, block, changes, self.nodes, spread=True)
        rules = Differentiator(interpreter, {self.name: np.ones(block.count)}, self.spread)
        slopes = {node: unwrapped(s) for node in self.nodes if (s := rules.slope(node)) is not None}
        found += [(self.name, node) for node in slopes]

        def tangent(design: NamedDesign, layouts: Mapping[Node, Any]) -> Tangent:
            addends = []
            for node, (layout, columns) in layouts.items():
                if node in slopes:
                    addend = block_with(frame, block, {node.text: slopes[node]})
                    addends.append(
                        (replace(addend, layout=layout, shift=np.zeros(len(columns))), columns)
                    )
            offsets = (slopes[node].ravel() for node in design.offsets if node in slopes)
            width = len(design.shift) + sum(frame.groups.sizes)
            return Tangent(width, addends, sum(offsets, np.zeros(block.count)), self.spread)

        return {name: tangent(self.designs[name], each) for name, each in self.layouts.items()}

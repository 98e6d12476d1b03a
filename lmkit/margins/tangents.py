"""Exact slopes in one column of the data: of the model matrix, and from that of predictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.frame import Frame
from lmkit.design.layout import Layout
from lmkit.formula.differentiator import Differentiator
from lmkit.formula.values import unwrapped
from lmkit.margins.averages import Averages, Scale, block_with, interpreter_with, rows_in


@dataclass(frozen=True, eq=False)
class Tangent:
    """dX/dx on a block. By the product rule it is a sum over the variables that have a slope.

    Attributes:
        addends: For each, the terms that hold it, with its slope in its place; and their columns.
        spread: The standard deviation of x, as a yardstick for rounding.
    """

    width: int
    addends: list[tuple[Block, list[int]]]
    offset: Array
    spread: float

    def predictor(self, coef: Array) -> Array:
        """The slope of X @ coef + offset."""
        return sum((block.times(coef[columns]) for block, columns in self.addends), self.offset)

    def transpose_times(self, vector: Array) -> Array:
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
        addends = [(rows_in(block, rows), columns) for block, columns in self.addends]
        return replace(self, addends=addends, offset=self.offset[rows])


class Along:
    """A column of the data, and the terms through which a design may have a slope in it."""

    def __init__(self, design: Design, name: str, spread: float) -> None:
        self.name, self.spread, self.layouts = name, spread, {}
        for text, variable in design.variables.items():
            if name in variable.node.names and not variable.levels:
                terms, columns = [], list[int]()
                for term in (term for term in design.terms if text in term.members):
                    terms.append(replace(term, first_column=len(columns)))
                    columns += term.columns
                self.layouts[variable.node] = Layout(Design(False, tuple(terms))), columns

    def tangent(self, frame: Frame, block: Block, changes: Mapping[str, Any]) -> Tangent | None:
        """That of a block in which the `changes` are made. None if the column makes only steps."""
        nodes = [*self.layouts, *(node for node in frame.roles.offsets if self.name in node.names)]
        interpreter = interpreter_with(frame, block, changes, nodes, spread=True)
        rules = Differentiator(interpreter, {self.name: np.ones(block.count)}, self.spread)
        slopes = {node: unwrapped(s) for node in nodes if (s := rules.slope(node)) is not None}
        addends = []
        for node, (layout, columns) in self.layouts.items():
            if node in slopes:
                addend = block_with(frame, block, {node.text: slopes[node]})
                addends.append(
                    (replace(addend, layout=layout, shift=np.zeros(len(columns))), columns)
                )
        offsets = (slopes[node].ravel() for node in frame.roles.offsets if node in slopes)
        offset = sum(offsets, np.zeros(block.count))
        return Tangent(frame.design.width, addends, offset, self.spread) if slopes else None


def total_slope(scale: Scale, block: Block, tangent: Tangent, weights: Array) -> Averages:
    """The weighted sum of the predictions' slopes.

    With D = dX/dx, a regression's Σw·μ'·Dβ has the gradient X'(w·μ''·Dβ) + D'(w·μ').
    """
    if not scale.parts.has("predictor"):
        sums = (
            _of_classes(scale, piece, tangent.take(rows)).combined(weights[None, rows])
            for rows, piece in scale.pieces(block)
        )
        return sum(sums, scale.nothing(1))
    predictor = scale.parts.predictor
    _, first, second = scale.carried(block.predictor(predictor.coef) + predictor.origin)
    rate = tangent.predictor(predictor.coef)
    first, second = weights * first, weights * second * rate
    row = block.transpose_times(second) + tangent.transpose_times(first)
    return scale.summed(first @ rate, row, abs(second) + abs(first) / tangent.spread)


def _of_classes(scale: Scale, block: Block, tangent: Tangent) -> Averages:
    """Each row's slopes. With scores s, a probability has p' = p·c, where c = s' - Σp·s'."""
    classes, root, dx = scale.parts.classes, scale.covariance.shifted_root, tangent.matrix()
    assert classes.slopes is not None
    assert classes.gradients is not None
    slopes, gradients = classes.slopes(block, dx, tangent.offset, root)
    p = special.softmax(classes.scores(block, False), axis=1).T[..., None]
    slopes = slopes.T[..., None]
    c = slopes - (p * slopes).sum(axis=0, where=p > 0)
    if scale.type != "link":
        # With a = p·(c·ds + ds'), the gradient is dp' = a - p·Σa - p'·Σp·ds.
        ds = np.where(p > 0, classes.gradients(block, root), 0.0)
        slopes, a = (np.where(p > 0, p * each, 0.0) for each in (c, c * ds + gradients))
        gradients = a - p * a.sum(axis=0) - slopes * (p * ds).sum(axis=0)
    rows = block.matrix() * slopes[-1] + dx * p[-1]
    sizes = (abs(slopes[-1]) + p[-1] / tangent.spread)[:, 0]
    return Averages(slopes[..., 0].T, gradients.transpose(1, 0, 2), rows, sizes)

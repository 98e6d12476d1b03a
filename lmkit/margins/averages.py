"""Averages of a model's predictions, with their gradients for the delta method.

An average Σwμ/Σw is a fold, and so is its gradient Σw·dμ/dβ. Nothing is held for every row.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.data.chunks import Chunk
from lmkit.data.kinds import take
from lmkit.data.table import Table
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import DataError, check_choice, listing
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.parsing.syntax import Node
from lmkit.formula.values import factor_column, unwrapped
from lmkit.inference.transforms import Undoing, peel, undoing

MOST_ROWS = 5_000
_MOST_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class Averages:
    """Linear in the predictions, so they add and subtract. The first axis runs over them.

    Attributes:
        values: With a column for each class, or one for a regression.
        gradients: Those of the values, times the covariance's root.
        rows: The same combinations of the shifted rows of X, which show what is estimable.
        sizes: The sum of the sizes of the weights in each, as a yardstick for rounding.
    """

    values: Array
    gradients: Array
    rows: Array
    sizes: Array

    def __add__(self, other: Averages) -> Averages:
        return Averages(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    @classmethod
    def stacked(cls, parts: list[Averages]) -> Averages:
        """One after another."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts))))

    def combined(self, weights: Any) -> Averages:
        """A combination for each row of the weights, which may be sparse."""
        own = self.values, self.gradients, self.rows
        values, gradients, rows = (
            (weights @ a.reshape(len(a), -1)).reshape(weights.shape[0], *a.shape[1:]) for a in own
        )
        return Averages(values, gradients, rows, abs(weights) @ self.sizes)

    def estimable(self, parts: Parts) -> Array:
        """Whether each keeps the relations among the columns that made some aliased."""
        if not parts.aliased:
            return np.ones(len(self.rows), bool)
        factor = parts.state.factor
        rows = self.rows + self.rows[:, :1] * (parts.frame.shift - factor.shift)
        typical = factor.column_lengths / (
            factor.column_lengths[0] if parts.frame.design.intercept else parts.state.count**0.5
        )
        relations = factor.null_space()
        allowed = (
            1e-6 * abs(rows) + self.sizes[:, None] * (1e-10 * typical + 1e-13 * abs(factor.shift))
        ) @ abs(relations)
        return (abs(rows @ relations) <= allowed).all(axis=1)


@dataclass(frozen=True, eq=False)
class Scale:
    """What is predicted: the "link", the "response", or that with the left side's log undone."""

    parts: Parts
    covariance: Covariance
    type: str

    @classmethod
    def of(cls, parts: Parts, covariance: Covariance, type: str) -> Scale:
        """Check the user's `type`."""
        check_choice("type", type, ("response", "link", "original")[: 2 + parts.has("predictor")])
        if not parts.has("predictor") and parts.classes.gradients is None:
            raise parts.refusal("its probabilities have no standard errors. Use multinom")
        return cls(parts, covariance, type)

    @property
    def undo(self) -> Undoing:
        """From the scale of the response to this one."""
        if self.type != "original":
            return Undoing()
        return undoing(self.parts.model.response, self.parts.frame.variables.interpreter)

    def carried(self, eta: Array) -> tuple[Array, Array, Array]:
        """A regression's η on this scale, and the first two derivatives of that in η."""
        predictor, derivatives = self.parts.predictor, (eta, np.ones_like(eta), np.zeros_like(eta))
        if self.type != "link" and predictor.family:
            slope = predictor.slope(eta)
            derivatives = predictor.mean(eta), slope, slope * predictor.family.link.bend(eta)
        return self.undo.derivatives(*derivatives)

    def nothing(self, count: int) -> Averages:
        """So many sums over no rows."""
        parts = self.parts
        shape = count, 1 if parts.has("predictor") else len(parts.classes.labels)
        gradients = np.zeros((*shape, self.covariance.shifted_root.shape[1]))
        rows = np.zeros((count, parts.frame.design.width))
        return Averages(np.zeros(shape), gradients, rows, np.zeros(count))

    def total(self, block: Block, weights: Any) -> Averages:
        """Weighted sums over a block's rows: one for a vector, or one for each row of a matrix."""
        if weights.ndim == 1 and not weights.all():  # a row of no weight may have no prediction
            rows = np.flatnonzero(weights)
            return self.total(rows_in(block, rows), weights[rows]) if len(rows) else self.nothing(1)
        if not self.parts.has("predictor"):
            weights = weights[None] if weights.ndim == 1 else weights
            sums = (self._of_classes(b).combined(weights[:, at]) for at, b in self.pieces(block))
            return sum(sums, self.nothing(weights.shape[0]))
        predictor, root = self.parts.predictor, self.covariance.shifted_root
        values, slope, _ = self.carried(block.predictor(predictor.coef) + predictor.origin)
        if weights.ndim == 1:
            return self.summed(
                weights @ values, block.transpose_times(weights * slope), weights * slope
            )
        x = block.matrix() * slope[:, None]
        return Averages(values[:, None], (x @ root)[:, None], x, abs(slope)).combined(weights)

    def summed(self, value: Array, row: Array, weights: Array) -> Averages:
        """A regression's sum, whose gradient `row` combines the rows of X by such weights."""
        gradient = row @ self.covariance.shifted_root
        return Averages(
            np.full((1, 1), value), gradient[None, None], row[None], abs(weights).sum()[None]
        )

    def pieces(self, block: Block) -> Iterator[tuple[Array, Block]]:
        """A classifier has a gradient for each row and class, so it takes few rows at a time."""
        size = _MOST_CELLS // (len(self.parts.classes.labels) * len(self.covariance.root)) + 1
        block = replace(block, read=functools.cache(block.read))
        for rows in np.split(np.arange(block.count), range(size, block.count, size)):
            yield rows, rows_in(block, rows)

    def _of_classes(self, block: Block) -> Averages:
        """Each row's prediction."""
        classes = self.parts.classes
        assert classes.gradients is not None
        values = classes.scores(block, False)
        gradients = classes.gradients(block, self.covariance.shifted_root).transpose(1, 0, 2)
        if self.type != "link":  # dpₖ = pₖ(dsₖ - Σpⱼdsⱼ)
            values = special.softmax(values, axis=1)
            gradients = values[..., None] * (
                gradients - np.einsum("nk,nkm->nm", values, gradients)[:, None]
            )
        return Averages(values, gradients, block.matrix() * values[:, -1:], abs(values[:, -1]))


def interpreter_with(
    frame: Frame, block: Block, changes: Mapping[str, Any], nodes: Sequence[Node], spread: bool
) -> Interpreter:
    """Evaluates some expressions on a block's rows, with each changed column set to one value.

    If they read no other column then one row stands for all, unless it is to be `spread`.
    """
    fitted, table = frame.variables.interpreter, frame.variables.table
    names = {name for node in nodes for name in node.names if fitted.is_column(name)}
    columns = {name: take(table.column(name), block.selector) for name in names - changes.keys()}
    index = pd.RangeIndex(block.count if columns or spread else 1)
    changed = Table(pd.DataFrame(dict(changes), index))
    chunk = Chunk(columns | {name: changed.column(name) for name in changes}, index)
    return Interpreter(chunk, fitted.env, fitted.memory, new=True)


def variables_with(frame: Frame, block: Block, changes: Mapping[str, Any]) -> dict[str, Array]:
    """The variables and offsets that read some columns, once each of those has another value."""
    levels = {v.node: v.levels for v in frame.design.variables.values()}
    levels |= dict.fromkeys(frame.roles.offsets, ())
    nodes = [node for node in levels if changes.keys() & node.names]
    interpreter = interpreter_with(frame, block, changes, nodes, spread=False)
    found = {}
    for node in nodes:
        value = interpreter.evaluate(node)
        values = (
            factor_column(value).positions_in(levels[node])
            if levels[node]
            else np.asarray(unwrapped(value), float)
        )
        if levels[node] and (values < 0).any():
            raise DataError(
                f"With {listing(changes)} so changed, '{node.text}' takes a level that the model "
                "has not seen. Choose other values."
            )
        values = values[:, 0] if values.shape[1:] == (1,) else values
        found[node.text] = np.broadcast_to(values, (block.count, *values.shape[1:]))
    return found


def block_with(frame: Frame, block: Block, variables: Mapping[str, Array]) -> Block:
    """The same rows, with other values for some variables."""

    def read(node: Any) -> Array:
        return variables[node.text] if node.text in variables else block.read(node)

    offset = (
        sum(map(read, frame.roles.offsets), np.zeros(block.count)) if frame.roles.offsets else None
    )
    return replace(
        block, read=read, offset=offset, shortcuts=None, _values={}, _dense=None, _cells={}
    )


def rows_in(block: Block, rows: Array) -> Block:
    """Some of a block's rows, in their order."""
    if len(rows) == block.count:
        return block
    weights, offset = (x if x is None else x[rows] for x in (block.weights, block.offset))

    def read(node: Node) -> Array:
        return block.read(node)[rows]

    response: Any = None if block.response is None else block.response[rows]
    positions = block.table_rows[rows]
    return Block(block.layout, block.shift, read, response, weights, offset, positions, block.index)


@dataclass(frozen=True, eq=False)
class Means:
    """Means that are `found` on the scale of `basis`, and shown on that of `scale`."""

    scale: Scale
    basis: Scale
    found: Averages
    keys: pd.DataFrame
    terms: list[str]
    level: float
    notes: list[str]

    def flat(self, found: Averages, keys: pd.DataFrame) -> tuple[Array, Array, pd.DataFrame]:
        """Values with NaN where they are not estimable, gradients and keys; class by class."""
        parts, (count, size) = self.scale.parts, found.values.shape
        values = np.where(found.estimable(parts)[:, None], found.values, np.nan).T.ravel()
        if not parts.has("predictor"):
            keys = pd.concat([keys] * size, ignore_index=True)
            keys["class_" if "class" in keys else "class"] = pd.Index(parts.classes.labels).repeat(
                count
            )
        return values, found.gradients.transpose(1, 0, 2).reshape(count * size, -1), keys


def subject(scale: Scale) -> str:
    """What is predicted, in words."""
    parts, text = scale.parts, scale.parts.model.response.text
    if not parts.has("predictor"):
        return f"the {'scores' if scale.type == 'link' else 'probabilities'} of {text}"
    family = parts.predictor.family
    if scale.type == "link" and family and family.link.name != "identity":
        return f"{text} on the {family.link.name} scale"
    node = parts.model.response
    while scale.type == "original" and (peeled := peel(node, parts.frame.variables.interpreter)):
        text = (node := peeled[1]).text
    return f"the probability of {text}" if parts.predictor.binomial else text

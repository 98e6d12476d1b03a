"""Averages of a model's predictions, with their gradients for the delta method.

An average Σwμ/Σw is a fold, and so is its gradient Σw·dμ/dβ. Nothing is held for every row.
"""

from __future__ import annotations

from collections.abc import Mapping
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
from lmkit.formula.parsing.syntax import Name
from lmkit.formula.values import factor_column, unwrapped
from lmkit.inference.transforms import peel, undoing

MOST_ROWS = 5_000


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
        return cls(parts, covariance, type)

    def undo(self, mean: Array) -> Array:
        """From the scale of the response to this one."""
        parts = self.parts
        return (
            undoing(parts.model.response, parts.frame.variables.interpreter)(mean)
            if self.type == "original"
            else mean
        )

    def derivatives(self, block: Block) -> tuple[Array, Array]:
        """The first two derivatives of a regression's prediction in η."""
        own = self.parts.predictor
        eta = block.predictor(own.coef) + own.origin
        if self.type == "original":
            step = 1e-3 * np.clip(abs(eta), 1e-3, 1.0)
            above, slope, below = (self.carried(eta + side * step)[1] for side in (1, 0, -1))
            return slope, (above - below) / (2 * step)
        if self.type == "link" or not own.family:
            return np.ones(block.count), np.zeros(block.count)
        return (slope := own.slope(eta)), slope * own.family.link.bend(eta)

    def carried(self, eta: Array) -> tuple[Array, Array]:
        """A regression's η on this scale, and the slope of that in η."""
        if self.type == "link":
            return eta, np.ones_like(eta)
        mean, slope = self.parts.predictor.mean(eta), self.parts.predictor.slope(eta)
        if self.type == "original":
            step = 1e-4 * np.clip(abs(mean), 1e-8, 1e2)
            mean, slope = (
                self.undo(mean),
                slope * (self.undo(mean + step) - self.undo(mean - step)) / (2 * step),
            )
        return mean, slope

    def total(self, block: Block, weights: Any) -> Averages:
        """Weighted sums over a block's rows: one for a vector, or one for each row of a matrix."""
        root, single = self.covariance.shifted_root, weights.ndim == 1
        if self.parts.has("predictor"):
            own = self.parts.predictor
            values, slope = self.carried(block.predictor(own.coef) + own.origin)
            if not single:
                x = block.matrix() * slope[:, None]
                return Averages(values[:, None], (x @ root)[:, None], x, abs(slope)).combined(
                    weights
                )
            # A row of no weight may have no prediction.
            values, slope = (
                np.where(weights != 0, weights * each, 0.0) for each in (values, slope)
            )
            row = block.transpose_times(slope)[None]
            return Averages(
                values.sum().reshape(1, 1), (row @ root)[:, None], row, abs(slope).sum()[None]
            )
        classes = self.parts.classes
        if classes.gradients is None:
            raise self.parts.refusal("its probabilities have no standard errors. Use multinom")
        values, gradients = (
            classes.scores(block, False),
            classes.gradients(block, root).transpose(1, 0, 2),
        )
        if self.type != "link":  # dpₖ = pₖ(dsₖ - Σpⱼdsⱼ)
            values = special.softmax(values, axis=1)
            gradients = values[..., None] * (
                gradients - np.einsum("nk,nkm->nm", values, gradients)[:, None]
            )
        each = Averages(values, gradients, block.matrix() * values[:, -1:], abs(values[:, -1]))
        return each.combined(weights[None] if single else weights)


def variables_with(
    frame: Frame, block: Block, changes: Mapping[str, Any], factors: bool = True
) -> dict[str, Array]:
    """The variables and offsets that read some columns, once those have other values."""
    own, table = frame.variables.interpreter, frame.variables.table
    levels = {v.node: v.levels for v in frame.design.variables.values()} | dict.fromkeys(
        frame.roles.offsets, ()
    )
    nodes = [
        node for node in levels if changes.keys() & node.names and (factors or not levels[node])
    ]
    if all(
        isinstance(node, Name) and not levels[node] and isinstance(changes[node.name], np.ndarray)
        for node in nodes
    ):
        return {node.text: changes[node.names[0]] for node in nodes}
    others = {name for node in nodes for name in node.names if own.is_column(name)} - changes.keys()
    # If no other column is read and each is set to one value, one row stands for them all.
    index = pd.RangeIndex(block.count if others or any(map(np.ndim, changes.values())) else 1)
    changed = Table(pd.DataFrame(dict(changes), index))
    columns = {name: take(table.column(name), block.selector) for name in others}
    chunk = Chunk(columns | {name: changed.column(name) for name in changes}, index)
    interpreter = Interpreter(chunk, own.env, own.memory, new=True)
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

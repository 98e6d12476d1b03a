"""Averages of a model's predictions, with their gradients for the delta method.

An average Σwμ/Σw is a fold, and so is its gradient Σw·dμ/dβ. Nothing is held for every row.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.estimability import is_open, undetermined
from lmkit.core.parts import Parts
from lmkit.design.blocks import MEAN, Block
from lmkit.inference.choice import Choice
from lmkit.inference.sandwich import covariance_of
from lmkit.inference.scales import Scale
from lmkit.limits import check_memory
from lmkit.margins.tangents import Tangent

MOST_ROWS = 5_000
_MOST_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class Averages:
    """Linear in the predictions, so they add and subtract. The first axis runs over them.

    Attributes:
        values: With a column for each class, or one for a regression.
        gradients: Those of the values, in the coefficients of each linear predictor in turn.
        sizes: The sum of the sizes of the weights in each, as a yardstick for rounding.
    """

    values: Array
    gradients: Array
    sizes: Array

    def __add__(self, other: Averages) -> Averages:
        return Averages(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    @classmethod
    def stacked(cls, parts: list[Averages]) -> Averages:
        """One after another."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts))))

    @classmethod
    def none(cls, scale: Scale, count: int) -> Averages:
        """So many sums over no rows."""
        shape, width = (count, scale.outputs), sum(_widths(scale.parts))
        what = f"The gradients of {count * scale.outputs:,} averages in {width:,} coefficients"
        check_memory(6 * count * scale.outputs * width, what, "Ask for fewer")
        return cls(np.zeros(shape), np.zeros((*shape, width)), np.zeros(shape))

    def combined(self, weights: Any) -> Averages:
        """A combination for each row of the weights, which may be sparse."""
        gradients = weights @ self.gradients.reshape(len(self.values), -1)
        gradients = gradients.reshape(weights.shape[0], *self.gradients.shape[1:])
        return Averages(weights @ self.values, gradients, abs(weights) @ self.sizes)

    def covariance(self, parts: Parts, choice: Choice) -> Covariance:
        """That of the coefficients, and of as much of any absorbed effects as these depend on."""
        effects = self.gradients[:, 0, parts.frame.design.width :]
        return covariance_of(parts, choice, effects if parts.state.absorbed else None)

    def flat(self, parts: Parts, covariance: Covariance) -> tuple[Array, Array]:
        """Class by class: the values, NaN unless estimable, and their gradients times the root."""
        values, sizes = self.values.T.ravel(), self.sizes.T.ravel()
        gradients = self.gradients.transpose(1, 0, 2).reshape(len(values), -1)
        pieces = np.split(gradients, np.cumsum(_widths(parts))[:-1], axis=1)
        for linear, piece in zip(parts.predictor.linears, pieces) if is_open(parts) else ():
            x, groups = np.split(piece, [parts.frame.under(linear.design).design.width], axis=1)
            lost = undetermined(parts, linear.design, x, groups.__matmul__, sizes)
            values = np.where(lost, np.nan, values)
        return values, gradients @ np.vstack(parts.predictor.whitening(covariance.shifted_root))


def _widths(parts: Parts) -> list[int]:
    return [len(each.own(parts.predictor.coef)) for each in parts.predictor.linears]


def total(scale: Scale, block: Block, weights: Array) -> Averages:
    """The weighted sum of a block's predictions. A row of no weight may have no prediction."""
    found = Averages.none(scale, 1)
    for rows, piece in _pieces(scale, block, np.flatnonzero(weights)):
        (value, first, _), w = scale.jet(piece), weights[rows]
        gradient = _pulled(scale, piece.under, first, w)
        found += Averages(w[None] @ value, gradient[None], w[None] @ abs(first).sum(axis=2))
    return found


def total_slopes(
    scale: Scale,
    block: Block,
    weights: Array,
    tangents: Sequence[Callable[[], Mapping[str, Tangent]]],
) -> list[Averages]:
    """The weighted sums of the predictions' slopes in some columns, given each design's dX/dx.

    With the rates r = dη/dx, the slope Σw·μ'r has the gradient X'(w·μ''r) + (dX/dx)'(w·μ').
    """
    predictor, found = scale.parts.predictor, [Averages.none(scale, 1)] * len(tangents)
    # They are made when needed, and kept only for further pieces, so that they stay in the cache.
    tangents = list(map(functools.cache, tangents)) if predictor.combine else tangents
    for rows, piece in _pieces(scale, block, np.arange(block.count if tangents else 0)):
        # With one linear predictor, the derivatives are the same for every column.
        shared = None if predictor.combine else scale.jet(piece, np.ones((piece.count, 1)))
        w = weights[rows] if len(rows) < block.count else weights
        for at, designs in enumerate(tangents):
            own = {name: tangent.take(rows) for name, tangent in designs().items()}
            rates = np.array(
                [own[each.design].rate(each, predictor.coef) for each in predictor.linears]
            ).T
            _, first, second = shared or scale.jet(piece, rates)
            gradient = _pulled(scale, own.__getitem__, first, w)
            if not (shared and scale.plain):
                second = second * rates[:, None] if shared else np.broadcast_to(second, first.shape)
                gradient += _pulled(scale, piece.under, second, w)
            size = np.zeros(scale.outputs)
            if is_open(scale.parts):
                size = w @ (abs(second) + abs(first) / own[MEAN].spread).sum(axis=2)
            value = np.einsum("nck,nk->c", first, rates * w[:, None])
            found[at] = found[at] + Averages(value[None], gradient[None], size[None])
    return found


def _pulled(scale: Scale, under: Callable[[str], Any], first: Array, weights: Array) -> Array:
    """Σ w·first·x for each output, over the rows x of each linear predictor's design in turn."""
    names, weighted = [each.design for each in scale.parts.predictor.linears], first.T * weights
    if first.shape[1] == 1:  # which needs no model matrix
        return np.concatenate([under(n).gradient(w[0]) for n, w in zip(names, weighted)])[None]
    matrices = {name: under(name).matrix() for name in set(names)}
    return np.hstack([w @ matrices[name] for name, w in zip(names, weighted)])


def totals(scale: Scale, block: Block, weights: Any) -> Averages:
    """A weighted sum of a block's predictions for each row of a sparse matrix, less any effects."""
    predictor, found = scale.parts.predictor, Averages.none(scale, weights.shape[0])
    width = sum(len(block.under(each.design).shift) for each in predictor.linears)
    for rows, piece in _pieces(scale, block, np.arange(block.count)):
        value, first, _ = scale.jet(piece)
        gradients = [
            first[..., at, None] * piece.under(each.design).matrix()[:, None]
            for at, each in enumerate(predictor.linears)
        ]
        each = Averages(value, np.concatenate(gradients, axis=2), abs(first).sum(axis=2))
        each = each.combined(weights[:, rows])
        found.values[:] += each.values
        found.gradients[..., :width] += each.gradients
        found.sizes[:] += each.sizes
    return found


def _pieces(scale: Scale, block: Block, rows: Array) -> Iterator[tuple[Array, Block]]:
    """Several linear predictors make large gradients, which are taken few rows at a time."""
    size, cells = max(len(rows), 1), scale.outputs * sum(_widths(scale.parts))
    size = _MOST_CELLS // (cells + 1) + 1 if scale.parts.predictor.combine else size
    block = replace(block, read=functools.cache(block.read)) if size < len(rows) else block
    for first in range(0, len(rows), size):
        yield rows[first : first + size], block.take(rows[first : first + size])


@dataclass(frozen=True, eq=False)
class Means:
    """Means that are `found` on the scale of `basis`, and shown on that of `scale`.

    Attributes:
        terms: The keys that are compared. The others part the means into families.
        effect: If these are means of effects, the key that names those.
    """

    scale: Scale
    basis: Scale
    covariance: Covariance
    found: Averages
    keys: pd.DataFrame
    terms: list[str]
    level: float
    notes: list[str]
    effect: str = ""

    @property
    def subject(self) -> str:
        """What is compared, in words."""
        return f"the effects on {self.basis.subject}" if self.effect else self.basis.subject

    def flat(self, found: Averages, keys: pd.DataFrame) -> tuple[Array, Array, pd.DataFrame]:
        """`Averages.flat`, and the keys for each class."""
        parts, (count, size) = self.scale.parts, found.values.shape
        if self.scale.outputs > 1:
            keys = pd.concat([keys] * size, ignore_index=True)
            labels = pd.Index(parts.classes.labels).repeat(count)
            keys["class_" if "class" in keys else "class"] = labels
        return *found.flat(parts, self.covariance), keys

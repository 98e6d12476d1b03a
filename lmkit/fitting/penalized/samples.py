"""The rows of a least-squares problem, by fold: as a Gram matrix each, or as they are.

Either kind of sample is standardized on its own rows, so nothing held out leaks into a fit.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import EPSILON, Array
from lmkit.design.blocks import Block
from lmkit.errors import overflow
from lmkit.fitting.least_squares.solve import target
from lmkit.fitting.penalized.active_set import LazyGram, WholeGram


@dataclass(frozen=True, eq=False)
class Standardized:
    """Least squares on columns of unit size, with weights that sum to one.

    Attributes:
        products: X'Wy, and `total` is y'Wy.
        centre: What was taken off each shifted column and then the response: zero if no intercept.
        scale: What each column was divided by.
        spread: Each column's standard deviation, which is zero if it is constant.
    """

    gram: WholeGram | LazyGram
    products: Array
    total: float
    intercept: bool
    centre: Array
    scale: Array
    spread: Array

    def restored(self, coef: Array) -> Array:
        """Rows of coefficients for the shifted columns, from those for the standardized ones."""
        coef = coef / self.scale
        if self.intercept:
            coef[:, 0] = self.centre[-1] - coef @ self.centre[:-1]
        return coef


def spreads(variances: Array, means: Array, shift: Array) -> Array:
    """Standard deviations of shifted columns, with zero for those that vary only by rounding."""
    if not np.isfinite(variances).all():
        raise overflow("the columns and the response")
    spread = np.sqrt(variances)
    floor = np.maximum(1e-12 * abs(means), 4 * EPSILON * abs(means + shift))
    return np.where(spread > floor, spread, 0.0)


def _scales(
    variances: Array, means: Array, shift: Array, intercept: bool
) -> tuple[Array, Array, Array]:
    """The centre, scale and spread. A constant column's scale is infinite, which zeroes it."""
    spread = spreads(variances, means, np.append(shift, 0.0))[:-1]
    scale = np.where(spread > 0, spread if intercept else np.hypot(spread, means[:-1]), np.inf)
    return means * intercept, scale, spread


@dataclass(frozen=True, eq=False)
class Moments:
    """The weight, means and centred products of [X y]. They add by Chan's formula."""

    weight: float
    means: Array
    scatter: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> Moments:
        """Summarise rows that are laid out as columns, overwriting them."""
        weight = float(values.shape[1] if weights is None else weights.sum())
        means = (values.sum(axis=1) if weights is None else values @ weights) / (weight or 1.0)
        values -= means[:, None]
        if weights is not None:
            values *= np.sqrt(weights)
        return cls(weight, means, values @ values.T)

    def __add__(self, other: Moments) -> Moments:
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.means - self.means
        share = other.weight / weight
        between = np.outer(gap, gap * (self.weight * share))
        return Moments(weight, self.means + share * gap, self.scatter + other.scatter + between)

    def standardized(self, shift: Array, intercept: bool) -> Standardized:
        """The problem that these rows set."""
        products = self.scatter / self.weight
        centre, scale, spread = _scales(products.diagonal(), self.means, shift, intercept)
        if not intercept:
            products += np.outer(self.means, self.means)
        gram = WholeGram(products[:-1, :-1] / scale / scale[:, None])
        right, total = products[-1, :-1] / scale, products[-1, -1]
        return Standardized(gram, right, total, intercept, centre, scale, spread)

    def squares(self, coef: Array) -> Array:
        """The weighted sum of squared errors under each row of shifted coefficients."""
        both = np.column_stack([-coef, np.ones(len(coef))])
        within = np.maximum(np.sum(both @ self.scatter * both, axis=1), 0.0)
        return within + self.weight * np.square(both @ self.means)


@dataclass(frozen=True, eq=False)
class Values:
    """[X y] itself, transposed, where that is smaller than the Gram matrices."""

    values: Array
    weights: Array

    @property
    def weight(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def take(self, rows: Array) -> Values:
        """The rows that a mask selects."""
        return Values(self.values.compress(rows, axis=1), self.weights[rows])

    def standardized(self, shift: Array, intercept: bool) -> Standardized:
        """The problem that these rows set."""
        shares = self.weights / self.weight
        means = self.values @ shares
        values = self.values - means[:, None]
        variances = np.einsum("ij,ij,j->i", values, values, shares)
        centre, scale, spread = _scales(variances, means, shift, intercept)
        if not intercept:
            values = self.values.copy()
        xt, y = values[:-1], values[-1]
        xt /= scale[:, None]
        right, total = xt @ (shares * y), shares @ np.square(y)
        return Standardized(LazyGram(xt, shares), right, total, intercept, centre, scale, spread)

    def errors(self, coef: Array) -> tuple[Array, Array]:
        """Each row's squared error under each row of shifted coefficients, and its weight."""
        return np.square(self.values[-1] - coef @ self.values[:-1]), self.weights


def values_of(block: Block, origin: float) -> Array:
    """A block's shifted columns and its response less `origin`, transposed."""
    values = block.matrix(spare=1).T
    values[-1] = target(block) - origin
    return values


def moments_by_fold(block: Block, origin: float, folds: Array, count: int) -> tuple[Moments, ...]:
    """The moments of each of `count` folds, given the fold of each row of the block."""
    values, weights = values_of(block, origin), block.weights
    if count == 1:
        return (Moments.of(values, weights),)
    rows = np.split(np.argsort(folds, kind="stable"), np.bincount(folds, minlength=count).cumsum())
    return tuple(
        Moments.of(values.take(at, 1, mode="clip"), None if weights is None else weights[at])
        for at in rows[:count]
    )


def without_each(folds: Sequence[Moments]) -> Iterator[Moments]:
    """The sum of all the folds but one, for each in turn. Subtracting it could cancel."""
    after = list(itertools.accumulate(folds[:0:-1]))[::-1]
    yield after[0]
    for at, before in enumerate(itertools.accumulate(folds[:-1]), 1):
        yield before + after[at] if at < len(after) else before

"""What a model predicts, as a function of its coefficients.

`predict`, the plots and the margins know a model by this value and its gradient alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.linear import Linear
from lmkit.families.distributions import Outcomes
from lmkit.families.family import Family
from lmkit.families.laws import Law, Quantity
from lmkit.families.links import LINKS, Link


class Jet(NamedTuple):
    """A function of the linear predictors, with its derivatives in them.

    Attributes:
        value: By row and output. A regression has one output, and a classifier one for each class.
        first: By row, output and linear predictor.
        second: The slope of `first` as the linear predictors move at given rates.
    """

    value: Array
    first: Array
    second: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Predictor:
    """A regression's mean on the scale of its link, or a classifier's scores.

    By default that is η = Xβ + offset.

    Attributes:
        coef: For the shifted columns, with which η lacks only the `origin`. Any absorbed effects
            follow them.
        family: That of a GLM, which has the link.
        noise: Gives the variance of a new observation over the scale², as it bears on an interval
            of some level. By default it is the inverse of the weight.
        combine: Makes the value of several `linears`, given them and any rates, a column for each.
        own_link: The link of a model that has no family.
        law: The distribution of a response, given the `linears`.
        random: Gives what the modes of any random effects add to η.
    """

    coef: Array
    origin: float = 0.0
    family: Family | None = None
    noise: Callable[[Block, float], Array] | None = None
    linears: Sequence[Linear] = (Linear(),)
    combine: Callable[[Array, Array | None], Jet] | None = None
    own_link: Link = LINKS["identity"]
    law: Law | None = None
    random: Callable[[Block], Array] | None = None

    def of(self, quantity: Quantity) -> Predictor:
        """The predictor of something that follows from the same linear predictors."""

        def combine(eta: Array, rates: Array | None) -> Jet:
            value, slopes, curvatures = quantity.linked(eta.T)

            def by_row(each: Sequence[Array | float]) -> Array:
                return np.column_stack([np.broadcast_to(x, len(eta)) for x in each])[:, None]

            if rates is None:
                return Jet(value[:, None], by_row(slopes))
            second = [-sum(map(np.multiply, row, rates.T)) for row in curvatures]
            return Jet(value[:, None], by_row(slopes), by_row(second))

        return replace(self, combine=combine, own_link=quantity.link)

    def etas(self, block: Block) -> Array:
        """A row for each linear predictor, as a `Law` takes them."""
        return np.array([each.at(block, self.coef) for each in self.linears])

    def value(self, block: Block) -> Array:
        """A column for each output. Equal rows get equal values, so that ties stay ties."""
        return self.gradient(block, evenly=True).value

    def gradient(self, block: Block, rates: Array | None = None, evenly: bool = False) -> Jet:
        """The value, with derivatives that the rows of X turn into those in the coefficients."""
        etas = [each.at(block, self.coef, evenly) + self.origin for each in self.linears]
        if self.random:
            etas[0] += self.random(block)
        if self.combine:
            return self.combine(np.column_stack(etas), rates)
        return Jet(etas[0][:, None], np.broadcast_to(1.0, (block.count, 1, 1)))

    def whitening(self, root: Array) -> list[Array]:
        """For each linear predictor, takes its shifted rows to the coordinates of a root."""
        return [each.own(root) for each in self.linears]

    # The rest is for regressions.

    @property
    def link(self) -> Link:
        """g, where the value is g(μ)."""
        return self.family.link if self.family else self.own_link

    @property
    def binomial(self) -> bool:
        """Whether the mean is a probability."""
        return bool(self.family and self.family.binomial)

    def eta(self, block: Block) -> Array:
        """The one column of the value."""
        return self.value(block)[:, 0]

    def mean(self, eta: Array) -> Array:
        """μ."""
        return self.link.inverse(eta)

    def slope(self, eta: Array) -> Array:
        """dμ/dη."""
        return self.link.slope(eta)

    def outcomes(self, block: Block) -> Outcomes:
        """The responses and prior weights, which for the binomial are shares and trials."""
        read = self.family.outcomes if self.family else Outcomes
        return read(block.response, block.weights)

    def difference(self, block: Block) -> Array:
        """y - μ, free of the cancellation that large means would cause."""
        if self.family:
            y = self.outcomes(block).y
            return self.family.distribution.difference(y, self.eta(block), self.link)
        if self.combine:
            return block.response - self.mean(self.eta(block))
        target = block.response if block.offset is None else block.response - block.offset
        left = (target - self.origin) - block.times(self.coef)
        return left - self.random(block) if self.random else left

    def deviance_residuals(self, block: Block) -> Array:
        """The signed root of each row's deviance under the family."""
        assert self.family is not None
        outcomes, eta = self.outcomes(block), self.eta(block)
        size = np.sqrt(np.maximum(self.family.working(outcomes, eta).deviance, 0.0))
        return (
            np.copysign(size, self.family.distribution.difference(outcomes.y, eta, self.link)) + 0.0
        )

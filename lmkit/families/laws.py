"""The distribution of a row's response, given several linear predictors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from numpy.random import Generator

from lmkit.arrays import Array
from lmkit.errors import UnavailableError
from lmkit.families.links import LINKS, Link


class Expansion(NamedTuple):
    """A function of the linear predictors, with a value for each row.

    Attributes:
        slopes: Its derivative in each of them.
        curvatures: Minus its second derivative in each two.
    """

    value: Array
    slopes: Sequence[Array | float]
    curvatures: Sequence[Sequence[Array | float]]


class Quantity(NamedTuple):
    """Something to predict: its words, with {} for the response, and g(it) for a link g."""

    words: str
    linked: Callable[[Array], Expansion]
    link: Link = LINKS["identity"]


def linear_predictor(at: int, sign: float = 1.0) -> Callable[[Array], Expansion]:
    """The function that is just one of the linear predictors."""
    return lambda eta: Expansion(
        sign * eta[at], [sign * (i == at) for i in range(len(eta))], [[0.0] * len(eta)] * len(eta)
    )


class Law:
    """A subclass gives `loglik` and `guess`. In every method `eta` has a row for each predictor.

    Attributes:
        counts: Whether the responses are whole numbers from zero up.
    """

    counts = False

    def loglik(self, y: Array, eta: Array) -> Expansion:
        """Each row's log-likelihood."""
        raise NotImplementedError

    def guess(self, y: Array, spread: float) -> Sequence[Array | float]:
        """A value near each η. `spread` is that of the residuals of least squares."""
        raise NotImplementedError

    def information(self, y: Array, eta: Array) -> Expansion:
        """The log-likelihood, with the curvatures that standard errors are to come from."""
        return self.loglik(y, eta)

    def quantities(self) -> dict[str, Quantity]:
        """What each `type` predicts. "response" is the mean, and "link" its link if not given."""
        return {"response": Quantity("{}", linear_predictor(0))}

    # The rest is optional.

    def bearing(self, y: Array) -> Array | bool:
        """Which rows bear on the first linear predictor. It is among those that columns alias."""
        return True

    def variance(self, eta: Array) -> Array:
        """That of the response, so that the summary can show Pearson's residuals."""
        raise NotImplementedError

    def tail(self, y: Array, eta: Array, upper: bool) -> Array:
        """P(Y ≤ y) or P(Y > y), from which quantile residuals and rootograms follow."""
        raise NotImplementedError

    def tail_before(self, y: Array, eta: Array, upper: bool) -> Array:
        """P(Y < y) or P(Y ≥ y), for a law that is not of counts."""
        return self.tail(y, eta, upper)

    def draw(self, eta: Array, generator: Generator) -> Array:
        """A random response for each row, for `simulate` and the parametric bootstrap."""
        raise UnavailableError("This model cannot draw responses. Bootstrap its rows instead.")

    def gives(self, method: str) -> bool:
        """Whether the law has its own version of a method."""
        return getattr(type(self), method) is not getattr(Law, method)

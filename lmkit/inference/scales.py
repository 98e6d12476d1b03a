"""The scales on which a model predicts, and the chain rule that carries its derivatives there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.core.predictor import Jet, Predictor
from lmkit.design.blocks import Block
from lmkit.errors import check_choice
from lmkit.families.laws import Law, Quantity
from lmkit.inference.transforms import Undoing, peel, undoing


def law_of(parts: Parts) -> Law | None:
    """The model's distribution in several linear predictors, if it has one."""
    return parts.predictor.law if parts.regression else None


def scales_of(parts: Parts) -> list[str]:
    """The types of prediction that have a gradient."""
    own = law.quantities() if (law := law_of(parts)) else ()
    return list(dict.fromkeys(["response", "link", *["original"] * parts.regression, *own]))


@dataclass(frozen=True, eq=False)
class Scale:
    """What is predicted: the "link", the "response", or that with the left side's log undone.

    A model with a `Law` may have more, such as the "count" of a hurdle.
    """

    parts: Parts
    type: str

    def __post_init__(self) -> None:
        check_choice("type", self.type, scales_of(self.parts))

    @property
    def _quantity(self) -> Quantity | None:
        if not (law := law_of(self.parts)):
            return None
        own = law.quantities()
        return own.get(self.type, own["response"])

    @property
    def predictor(self) -> Predictor:
        """That whose value, or its inverse link, is on this scale."""
        own = self.parts.predictor
        return own.of(self._quantity) if self._quantity else own

    @property
    def undo(self) -> Undoing:
        """From the scale of the response to this one."""
        if self.type != "original":
            return Undoing()
        return undoing(self.parts.model.response, self.parts.frame.variables.interpreter)

    @property
    def plain(self) -> bool:
        """Whether it is the scale of the predictor's value."""
        linear = self.parts.regression and self.predictor.link.name == "identity"
        return self.type == "link" or (linear and self.type == "response")

    @property
    def outputs(self) -> int:
        """How many values a row has."""
        return 1 if self.parts.regression else len(self.parts.classes.labels)

    @property
    def subject(self) -> str:
        """What is predicted, in words."""
        parts, node = self.parts, self.parts.model.response
        if not parts.regression:
            return f"the {'scores' if self.type == 'link' else 'probabilities'} of {node.text}"
        if self.type == "link" and (link := self.predictor.link.name) != "identity":
            return f"{node.text} on the {link} scale"
        interpreter = parts.frame.variables.interpreter
        while self.type == "original" and (peeled := peel(node, interpreter)):
            node = peeled[1]
        if self._quantity:
            return self._quantity.words.format(node.text)
        return f"the probability of {node.text}" if self.predictor.binomial else node.text

    def carried(self, eta: Array) -> tuple[Array, Array, Array]:
        """A regression's η on this scale, and the first two derivatives of that in η."""
        link = self.predictor.link
        if self.type == "link" or link.name == "identity":
            return self.undo.derivatives(eta, np.ones_like(eta), np.zeros_like(eta))
        slope = link.slope(eta)
        return self.undo.derivatives(link.inverse(eta), slope, slope * link.bend(eta))

    def jet(self, block: Block, rates: Array | None = None) -> Jet:
        """The predictions on this scale, with their derivatives."""
        value, first, second = linked = self.predictor.gradient(block, rates)
        if self.plain:
            return linked
        moves = 0.0 if rates is None else (first * rates[:, None]).sum(axis=2, keepdims=True)
        if self.parts.regression:
            value, slope, bend = (each[:, None, None] for each in self.carried(value[:, 0]))
            second = 0.0 if rates is None else slope * second + bend * moves * first
            return Jet(value[..., 0], slope * first, second)
        # With scores s, a probability has dp = p(ds - Σp·ds). A class of no chance has no slope.
        p = special.softmax(value, axis=1)[..., None]

        def centred(ds: Array) -> Array:
            ds = np.where(p > 0, ds, 0.0)
            return ds - (p * ds).sum(axis=1, keepdims=True)

        first = centred(first)
        if rates is not None:
            second = p * centred(second + centred(np.asarray(moves)) * first)
        return Jet(p[..., 0], p * first, second)

    def symmetric(self, block: Block) -> Jet:
        """The predictions on the scale where intervals are symmetric: the link's, or log odds."""
        scores, first, _ = linked = self.predictor.gradient(block)
        if self.type == "link" or self.parts.regression:
            return linked
        odds = Jet(scores.copy(), first.copy())
        for at in range(scores.shape[1]):
            others = np.delete(scores, at, axis=1)
            odds.value[:, at] -= special.logsumexp(others, axis=1)
            shares = special.softmax(others, axis=1)
            odds.first[:, at] -= np.einsum("nc,nck->nk", shares, np.delete(first, at, axis=1))
        return odds

    def interval(self, centre: Array, errors: Array, reach: Array) -> Array:
        """From that scale to this one: the estimate, its error, and its lower and upper limits."""
        if self.plain:
            return np.array([centre, errors, centre - reach, centre + reach])
        limits = np.array([centre, centre - reach, centre + reach])
        if self.parts.regression:
            link = self.predictor.link
            slope = abs(self.carried(centre.ravel())[1]).reshape(centre.shape)
            if not (link.name in ("identity", "log") or link.means == (0.0, 1.0)):
                limits = np.where(limits * centre > 0, limits, 0.0 * centre)  # a power turns back
            limits = self.undo(link.inverse(limits).reshape(3, -1)).reshape(limits.shape)
        else:
            limits, slope = special.expit(limits), special.expit(centre) * special.expit(-centre)
        return np.array([limits[0], errors * slope, limits[1:].min(axis=0), limits[1:].max(axis=0)])

"""Score held-out rows: each one's weighted loss, its weight, and then its prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.errors import DataError, LmkitError, check_choice, listing
from lmkit.evaluation.classification import brier_score, log_loss
from lmkit.fitting.least_squares.solve import target
from lmkit.inference.scales import law_of

LOSSES = ("squared_error", "deviance", "misclassification", "absolute_error")


@dataclass(frozen=True, eq=False)
class Scorer:
    """A loss, and the fit to all the rows, which settles the classes and the threshold."""

    parts: Parts
    loss: str

    @classmethod
    def of(cls, parts: Parts, loss: str | None) -> Scorer:
        """Choose the model's usual loss, or check that it can have the one asked for."""
        if loss is None:
            loss = LOSSES[bool(parts.predictor.family) if parts.regression else 2]
        check_choice("loss", loss, LOSSES)
        if loss == "absolute_error" and not parts.regression:
            raise LmkitError(
                f"A result of {parts.state.name} predicts classes, which have no absolute error. "
                'Use loss="misclassification" or "deviance".'
            )
        by_law = loss == "deviance" and law_of(parts)
        if loss in LOSSES[1:3] and not (parts.has("classes") or by_law):
            raise LmkitError(
                f'A result of {parts.state.name} has no {loss} loss. Use loss="squared_error", '
                "and compute any other from the predictions."
            )
        return cls(parts, loss)

    @property
    def width(self) -> int:
        """The number of columns in the scores."""
        return 2 + (1 if self.parts.regression else len(self.levels))

    def classes(self) -> Array | None:
        """The class of each row used, or -1 for no weight, if the response is taken as classes."""
        parts = self.parts
        if parts.regression and not parts.predictor.binomial and self.loss != LOSSES[2]:
            return None

        def commonest(block: Block) -> Array:
            actual = parts.classes.actual(block)
            return np.where(actual.any(axis=1), actual.argmax(axis=1), -1).astype(np.int16)

        return parts.frame.collect(commonest)

    def of_regression(self, trained: Parts, block: Block, linear: Array | None = None) -> Array:
        """Score a regression; or in its place, the given Xβ for shifted coefficients."""
        own = trained.predictor
        if linear is None:
            eta, misses = own.eta(block), own.difference(block)
        else:
            eta = linear + own.origin + (0.0 if block.offset is None else block.offset)
            misses = (target(block) - own.origin) - linear
        mean, outcomes = own.mean(eta), own.outcomes(block)
        size = np.abs if self.loss == "absolute_error" else np.square
        if self.loss == "misclassification":
            others, events = self.parts.classes.actual(block).T
            losses = np.where(mean > self.parts.classes.threshold, others, events)
        elif own.family and self.loss == "deviance":
            losses = own.family.working(outcomes, eta).deviance
            losses = np.where(np.isnan(losses), np.inf, losses)  # a mean that cannot be
        elif own.law and self.loss == "deviance":
            losses = -2 * outcomes.prior * own.law.loglik(outcomes.y, own.etas(block)).value
        else:
            losses = outcomes.prior * size(misses)
        return np.array([np.where(outcomes.prior > 0, losses, 0.0), outcomes.prior, mean]).T

    def of_classifier(self, trained: Parts, block: Block, actual: Array) -> Array:
        """Score a classifier, given each row's count in each of all the classes."""
        places = self.places(trained)
        logs = np.full((block.count, self.width - 2), -np.inf)
        logs[:, places] = trained.classes.log_probabilities(block, False)
        member = actual * block.prior[:, None]
        total = member.sum(axis=1)
        if self.loss == "misclassification":
            chosen = places[trained.classes.chosen(block, None).astype(int)]
            losses = total - member[np.arange(block.count), chosen]
        elif self.loss == "deviance":
            losses = 2 * log_loss(logs, member)
        else:
            losses = brier_score(logs, member)
        return np.column_stack([losses, total, np.exp(logs)])

    @property
    def levels(self) -> list[str]:
        """How the classes are spelt."""
        return list(map(label_text, self.parts.classes.labels))

    def places(self, trained: Parts) -> Array:
        """Where the classes of some training rows are among all the classes."""
        levels, own = self.levels, list(map(label_text, trained.classes.labels))
        if not set(own) <= set(levels):
            raise DataError(
                f"'{trained.model.response.text}' makes the classes {listing(own)} of these rows, "
                f"but {listing(levels)} of all the rows. Compute it as a column of the table."
            )
        return np.array([levels.index(level) for level in own])

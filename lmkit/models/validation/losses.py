"""Score held-out rows: each one's weighted loss, its weight, and then its prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.errors import DataError, LmkitError, check_choice, listing
from lmkit.fitting.least_squares.solve import target
from lmkit.models.classifiers.classifier import Classifier
from lmkit.models.common.assessed import Assessed
from lmkit.models.common.binary import BinaryRegression
from lmkit.models.common.regression import Regression
from lmkit.models.regressions.generalized import GeneralizedFit

LOSSES = ("squared_error", "deviance", "misclassification")


@dataclass(frozen=True, eq=False)
class Scorer:
    """A loss, and the fit to all the rows, which settles the classes and the threshold."""

    fit: Regression | Classifier
    loss: str

    @classmethod
    def of(cls, fit: Regression | Classifier, loss: str | None) -> Scorer:
        """Choose the model's usual loss, or check that it can have the one asked for."""
        if loss is None:
            loss = LOSSES[2 if isinstance(fit, Classifier) else isinstance(fit, GeneralizedFit)]
        check_choice("loss", loss, LOSSES)
        if loss != "squared_error" and not isinstance(fit, Assessed):
            raise LmkitError(
                f'A result of {fit._fitter.__name__} has no {loss} loss. Use loss="squared_error", '
                "and compute any other from the predictions."
            )
        return cls(fit, loss)

    @property
    def width(self) -> int:
        """The number of columns in the scores."""
        return 2 + (len(self.fit._classes) if isinstance(self.fit, Classifier) else 1)

    def classes(self) -> Array | None:
        """The class of each row that is used, if the response is taken as classes."""
        fit = self.fit
        if not isinstance(fit, Assessed):
            return None
        if isinstance(fit, BinaryRegression) and not fit._binomial and self.loss != LOSSES[2]:
            return None
        return fit._frame.collect(lambda block: fit._actual(block).argmax(axis=1).astype(np.int16))

    def of_regression(self, trained: Regression, block: Block, linear: Array) -> Array:
        """Score a regression, given Xβ for its shifted coefficients."""
        eta = linear + trained._origin
        eta = eta if block.offset is None else eta + block.offset
        mean, weights = trained._mean(eta), block.prior
        if isinstance(trained, GeneralizedFit):
            outcomes, family = trained._outcomes(block), trained._family
            weights = outcomes.prior
        if self.loss == "misclassification":
            assert isinstance(self.fit, BinaryRegression)
            events, others = self.fit._events(block)
            losses = np.where(mean > self.fit._threshold(None), others, events)
        elif not isinstance(trained, GeneralizedFit):
            losses = weights * np.square((target(block) - trained._origin) - linear)
        elif self.loss == "deviance":
            losses = family.working(outcomes, eta).deviance
            losses = np.where(np.isnan(losses), np.inf, losses)  # a mean that cannot be
        else:
            misses = family.distribution.difference(outcomes.y, eta, family.link)
            losses = weights * np.square(misses)
        return np.array([np.where(weights > 0, losses, 0.0), weights, mean]).T

    def of_classifier(self, trained: Classifier, block: Block, actual: Array) -> Array:
        """Score a classifier, given the position of each row's class among all the classes."""
        places = self.places(trained)
        logs = np.full((block.count, self.width - 2), -np.inf)
        logs[:, places] = trained._log_chances(block)
        chances, member = np.exp(logs), actual[:, None] == np.arange(logs.shape[1])
        if self.loss == "misclassification":
            losses = places[trained._chosen(block, None)] != actual
        elif self.loss == "deviance":
            losses = -2 * logs.sum(axis=1, where=member)
        else:  # as in brier_score(), of two classes only the event is counted
            losses = np.square(chances - member).sum(axis=1) / (2 if logs.shape[1] == 2 else 1)
        weights = block.prior
        return np.column_stack([np.where(weights > 0, weights * losses, 0.0), weights, chances])

    @property
    def levels(self) -> list[str]:
        """How the classes are spelt."""
        assert isinstance(self.fit, Classifier)
        return list(map(label_text, self.fit._classes))

    def places(self, trained: Classifier) -> Array:
        """Where the classes of some training rows are among all the classes."""
        levels, own = self.levels, list(map(label_text, trained._classes))
        if not set(own) <= set(levels):
            raise DataError(
                f"'{trained._model.response.text}' makes the classes {listing(own)} of these rows, "
                f"but {listing(levels)} of all the rows. Compute it as a column of the table."
            )
        return np.array([levels.index(level) for level in own])

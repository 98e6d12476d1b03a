"""Fit a model again without one fold, and score that fold."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import as_factor
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.variables import Given
from lmkit.errors import (
    DataError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    counted,
    held_warnings,
    listing,
    warn,
)
from lmkit.models.classifiers.classifier import Classifier
from lmkit.models.common.regression import Regression
from lmkit.models.validation.folds import Folds
from lmkit.models.validation.losses import Scorer


@dataclass(frozen=True, eq=False)
class Refits:
    """The fits to the training tables. `classes` has the class of each row used, if it has one."""

    scorer: Scorer
    folds: Folds
    classes: Array | None
    unscored: list[int] = field(default_factory=list)
    lone_levels: list[str] = field(default_factory=list)

    def scores(self, fold: int) -> Array:
        """The scores of a fold's rows. An error says which fold it came from."""
        rows = self.folds.used[self.folds.own == fold]
        weights, lone = self._weights(rows), self._lone(fold, rows)
        scores = np.zeros((len(rows), self.scorer.width))
        scores[:, 2:] = np.nan
        if lone.all():
            return scores
        try:
            trained = self._trained(fold, rows[lone])
            try:
                scores[~lone] = self._scored(trained, rows[~lone], weights[~lone])
            except DataError:
                if weights.all():
                    raise
                # A row of weight zero need not be predictable.
                if (counted := ~lone & (weights > 0)).any():
                    scores[counted] = self._scored(trained, rows[counted], weights[counted])
        except LmkitError as error:
            raise type(error)(f"Without fold '{self.folds.labels[fold]}': {error}") from None
        return scores

    def _weights(self, rows: Array) -> Array:
        """Losses are weighted as the whole fit was, so that the folds are on one scale."""
        frame = self.scorer.fit._frame
        if frame.roles.weights is None:
            return np.ones(len(rows))
        return np.asarray(frame.variables.array(frame.roles.weights, rows), float)

    def _cut(self, role: str, rows: Array) -> Any:
        """An expression as it is; values, already lined up with the table, by position."""
        fit = self.scorer.fit
        given = getattr(fit._model.inputs, role)
        if given is None or isinstance(given, str):
            return given
        values = fit._frame.variables.array(Given(role), rows)
        return values == 1 if role == "subset" else values

    def _trained(self, fold: int, lone: Array) -> Regression | Classifier:
        """Terms learn from a whole table, so a subset would let the fold leak in."""
        fit, rows = self.scorer.fit, np.flatnonzero(self.folds.codes != fold)
        inputs, options = fit._model.inputs, dict(fit._options)
        options |= {name: getattr(inputs, name) for name in ("contrasts", "env", "missing")}
        if options.get("priors"):
            options["priors"] = self._priors(options["priors"], fold)

        def fitted(rows: Array, **given: Any) -> Any:
            cut = {role: self._cut(role, rows) for role in ("weights", "offset", "subset")}
            return fit._fitter(inputs.formula, inputs.table.take(rows), **options | cut | given)

        try:
            return fitted(rows)
        except LmkitError:
            if not len(lone):
                raise
        # A factor is left with one level, or its contrasts need all. Rows of no weight keep them.
        with held_warnings() as said:
            weights = np.append(self._weights(rows), np.zeros(len(lone)))
            trained = fitted(np.append(rows, lone), weights=weights)
        warn(*(warning for warning in said if not isinstance(warning, RankWarning)))
        return trained

    def _priors(self, priors: dict[Any, float], fold: int) -> dict[Any, float]:
        """The user's priors, shared among the classes that the training rows have."""
        assert self.classes is not None
        training = (self.folds.own != fold) & (self._weights(self.folds.used) > 0)
        present = np.bincount(self.classes[training], minlength=len(priors))
        left = {label: prior for (label, prior), rows in zip(priors.items(), present) if rows}
        return {label: prior / (sum(left.values()) or 1.0) for label, prior in left.items()}

    def _scored(self, trained: Regression | Classifier, rows: Array, weights: Array) -> Array:
        inputs, scorer = self.scorer.fit._model.inputs, self.scorer
        offset = None if isinstance(inputs.offset, str) else self._cut("offset", rows)
        # A classifier's response is read apart, since it may hold a class that was not fitted.
        regression = isinstance(trained, Regression)
        frame = trained._rows_of(inputs.table.take(rows), response=regression, offset=offset)
        if frame.count < len(rows):
            raise DataError(
                f"{listing(frame.screening.missing)} cannot be computed for some held-out rows "
                "from what the training rows taught it. Give its breaks or limits as numbers."
            )
        trained._check_estimable(frame)
        actual = None if isinstance(trained, Regression) else self._actual(trained, frame, weights)

        def score(block: Block) -> Array:
            at = np.asarray(block.positions)
            block = replace(block, weights=weights[at])
            if isinstance(trained, Regression):
                return scorer.of_regression(trained, block, block.times(trained._shifted_coef))
            assert actual is not None
            return scorer.of_classifier(trained, block, actual[at])

        return frame.collect(score, full=not regression)

    def _actual(self, trained: Classifier, frame: Frame, weights: Array) -> Array:
        """The position of each held-out row's class among all the classes."""
        levels, response = self.scorer.levels, trained._model.response
        if absent := np.delete(levels, self.scorer.places(trained)).tolist():
            warn(
                LmkitWarning(
                    f"The training rows have no {listing(absent, last='or')}, which then gets a "
                    "probability of zero. Merge rare classes, or choose other folds."
                )
            )
        actual = as_factor(frame.variables.value(response, slice(None))).positions_in(levels)
        if (actual[weights > 0] < 0).any():
            raise DataError(
                f"'{response.text}' gives some held-out rows none of the classes "
                f"{listing(levels)}. Compute it as a column of the table."
            )
        return actual

    def _lone(self, fold: int, rows: Array) -> Array:
        """Which of a fold's rows cannot be predicted, since no training row has their level."""
        frame, training = self.scorer.fit._frame, self.folds.used[self.folds.own != fold]
        training, lone = training[self._weights(training) > 0], np.zeros(len(rows), bool)
        for variable in frame.design.variables.values():
            if variable.levels:
                held, seen = (frame.variables.array(variable.node, at) for at in (rows, training))
                absent = np.bincount(seen, minlength=len(variable.levels))[held] == 0
                for code in np.unique(held[absent & (self._weights(rows) > 0)]):
                    self.lone_levels.append(f"{variable.node.text} = {variable.levels[code]}")
                lone |= absent
        self.unscored.extend(rows[lone & (self._weights(rows) > 0)].tolist())
        return lone

    def warnings(self) -> list[LmkitWarning]:
        """Count the rows that were left unscored."""
        if not self.unscored:
            return []
        fit = self.scorer.fit
        if len(self.unscored) == fit.nobs:
            raise DataError(
                "No row can be scored, as each has a level that lies in one fold only, such as "
                f"{listing(self.lone_levels[:1])}. Drop that term, or choose other folds."
            )
        rows = fit._frame.variables.table.index[sorted(self.unscored)]
        return [
            LmkitWarning(
                f"The error leaves out {counted(len(rows), 'row')} of {fit.nobs:,} "
                f"({listing(rows, 3)}): the other folds cannot predict a level that lies in one "
                f"fold only ({listing(self.lone_levels, 3)}). Merge rare levels to score every row."
            )
        ]

"""What every classifier shares: its classes, its probabilities and its choice among them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.columns import Dates, Factor, Logical
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import (
    DataError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    check_choice,
    correct_digits,
    listing,
)
from lmkit.fitting.classes.counts import ClassCounts, log_softmax
from lmkit.formula.parsing.syntax import Name
from lmkit.formula.values import Matrix
from lmkit.linalg.factor import SmallFactor
from lmkit.models.common.assessed import Assessed, checked_threshold, labelled
from lmkit.models.common.chunks import per_row
from lmkit.models.common.drawn import DrawnClasses
from lmkit.models.common.estimable import check_estimable
from lmkit.models.results.assessment import Roc
from lmkit.output import summaries
from lmkit.output.document import Prose, Section, Summary, as_text


class Classifier(Assessed, DrawnClasses):
    """A model that gives each row a probability of each class, under the user's own labels."""

    def __init__(
        self,
        model: BoundFormula,
        fitter: Callable[..., Any],
        options: Mapping[str, Any],
        tally: ClassCounts,
    ) -> None:
        super().__init__(model, fitter, options)
        self._tally, self._classes = tally, class_labels(model, tally)

    @property
    def classes(self) -> list[Any]:
        """The classes that occur in rows of positive weight, in the order of the levels."""
        return list(self._classes)

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting those of weight zero."""
        return int(self._tally.rows.sum())

    @property
    def fitted(self) -> pd.DataFrame:
        """The probability of each class in the fitting rows."""
        return self.predict()

    @per_row
    @ignore_float_errors
    def predict(self, new: Any = None, *, type: str = "response") -> pd.DataFrame:
        """A column for each class. A row with a missing value gets NaN.

        Args:
            new: A table with the columns that the right side uses. By default, the fitting rows.
            type: "response" for probabilities, or "link" for the scores that they come from.
        """
        check_choice("type", type, ("response", "link"))
        compute = self._scores if type == "link" else lambda b: np.exp(self._log_chances(b))
        return pd.DataFrame(*self._predicted(new, compute), self._class_index())

    @per_row
    @ignore_float_errors
    def classify(self, new: Any = None, *, threshold: float | None = None) -> pd.Series:
        """The class with the highest score; of equals, the first.

        Of two classes, the second is chosen where its probability is above `threshold`.
        """
        cut = self._threshold(threshold)
        positions, index = self._predicted(new, lambda block: self._chosen(block, cut))
        return labelled(positions, self._classes, index)

    @ignore_float_errors
    def roc(self, new: Any = None, *, event: Any = None) -> Roc:
        """The ROC curve of the class `event` against the rest. Of two, by default the second."""
        at = self._event(event)
        return self._roc(new, at, lambda b: np.exp(self._log_chances(b, evenly=True)[:, at]))

    @ignore_float_errors
    def summary(self) -> Summary:
        """The estimates in R's layout, with notes on whatever the reader must know."""
        dropped = summaries.deleted(self._frame.screening.dropped)
        call, notes = summaries.call(self._call()), summaries.notes(self._notes())
        return Summary([call, *self._estimates(), dropped, notes])

    def __repr__(self) -> str:
        return as_text([[Prose(self._call(), 4)], self._estimates()[0]])

    # What a subclass supplies.

    def _scores(self, block: Block, evenly: bool = False) -> Array:
        """A score for each class. `evenly` gives equal rows equal scores, so that ties stay."""
        raise NotImplementedError

    def _estimates(self) -> Sequence[Section]:
        """The body of the summary. The first section stands for the model when it is printed."""
        raise NotImplementedError

    def _check_estimable(self, frame: Frame) -> None:
        """Warn of new rows that the fitting rows say nothing about."""
        raise NotImplementedError

    # What is built on that.

    def _log_chances(self, block: Block, evenly: bool = False) -> Array:
        return log_softmax(self._scores(block, evenly))

    def _best(self, block: Block) -> Array:
        return self._scores(block).argmax(axis=1)

    def _chosen(self, block: Block, cut: float | None) -> Array:
        if cut is None or cut == 0.5:
            return self._best(block)
        return np.exp(self._log_chances(block, evenly=True)[:, 1]) > cut

    def _labels(self) -> tuple[Any, ...]:
        return self._classes

    def _class_index(self) -> pd.Index:
        return pd.Index(self._classes)

    def _threshold(self, threshold: float | None) -> float | None:
        if len(self._classes) == 2:
            return checked_threshold(threshold, 0.5)
        if threshold is not None:
            raise LmkitError(
                f"A threshold parts two classes, but there are {len(self._classes)}. Leave it "
                "out, or compare a column of predict() with it."
            )
        return None

    def _actual(self, block: Block) -> Array:
        member = block.response[:, None] == self._tally.values
        if (strays := ~member.any(axis=1) & (block.prior > 0)).any():
            row = strays.argmax()
            raise DataError(
                f"'{self._model.response.text}' is "
                f"'{_label(self._model, block.response[row])}' in the new data (row "
                f"{block.label(row)}), but the model was fitted with {listing(self._classes)}. "
                "Drop those rows or refit with them."
            )
        return member * block.prior[:, None]

    def _predicted(self, new: Any, compute: Callable[[Block], Array]) -> tuple[Array, pd.Index]:
        frame = self._rows_of(new)
        if new is not None:
            self._check_estimable(frame)
        return self._per_row(frame, compute, full=True)


class FactoredClassifier(Classifier):
    """A classifier with one factorization of its design, which knows the aliased columns."""

    _factor: SmallFactor

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that are combinations of earlier ones."""
        return [self._frame.design.names[column] for column in self._factor.dropped]

    @property
    def _rounding_error(self) -> float:
        return self._factor.error

    def _check_estimable(self, frame: Frame) -> None:
        check_estimable(frame, self._factor, self.aliased, self.nobs)

    def _warnings(self) -> list[LmkitWarning]:
        found = super()._warnings()
        if self.aliased:
            found.append(
                RankWarning(
                    f"{'Each of ' * (len(self.aliased) > 1)}{listing(self.aliased, 20)} is "
                    "aliased: it is a combination of earlier columns, so it is left out and its "
                    "coefficients are NaN. Simplify the formula."
                )
            )
        if (error := self._rounding_error) > 1e-5:
            found.append(
                LmkitWarning(
                    "Rounding may leave the results as few as "
                    f"{correct_digits(error)} correct digits, as the columns "
                    "are nearly collinear. Centre the variables, use poly(), or drop a term."
                )
            )
        return found


def require_classes(model: BoundFormula) -> None:
    """Refuse a response that is of no kind that can hold classes."""
    if isinstance(model.outcome, Matrix | Dates):
        raise DataError(
            f"The response '{model.response.text}' must be one column of classes. Wrap dates in "
            "factor(); give counts as a row for each class, with the count as its weight."
        )


def refuse_offset(model: BoundFormula) -> None:
    """An offset shifts one linear predictor, and most classifiers have no such single thing."""
    if model.frame.roles.offsets:
        raise FormulaError(
            "Of classifiers, only a multinom of two classes can have an offset. Make it an "
            "ordinary term."
        )


def class_labels(model: BoundFormula, tally: ClassCounts) -> tuple[Any, ...]:
    """The user's own value for each class. There must be two or more."""
    labels = tuple(_label(model, value) for value in tally.values)
    if len(labels) < 2:
        raise DataError(
            f"The response '{model.response.text}' has only the class {listing(labels)} in the "
            "rows that are used. Add rows of another class."
        )
    response, table = model.response, model.inputs.table
    # A column of nullable integers is read as floats once it has a gap.
    if isinstance(labels[0], float) and isinstance(response, Name) and response.name in table:
        whole = table._series(response.name).dtype.kind in "iu"
        return tuple(map(int, labels)) if whole else labels
    return labels


def _label(model: BoundFormula, value: float) -> Any:
    outcome = model.outcome
    if isinstance(outcome, Factor):
        return outcome.labels[int(value)]
    if isinstance(outcome, Logical):
        return bool(value)
    whole = np.asarray(outcome).dtype.kind in "iu" and value % 1 == 0
    return int(value) if whole else float(value)


def linear_scores(block: Block, coef: Array, evenly: bool) -> Array:
    """Xβ plus the offset, with a column for each row of shifted coefficients."""
    eta = np.array([block.times(row, True) for row in coef]).T if evenly else block.times(coef.T)
    return eta if block.offset is None else eta + block.offset[:, None]

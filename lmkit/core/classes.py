"""The `Classes` part: of a classifier, and of a regression whose response has two classes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Classes
from lmkit.core.predictor import Predictor
from lmkit.core.responses import check_values
from lmkit.core.state import Estimate, State
from lmkit.data.columns import Dates, Factor, Logical
from lmkit.data.labels import label_text
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.errors import DataError, FormulaError, LmkitError, listing
from lmkit.families.distributions import Outcomes
from lmkit.fitting.classes.counts import ClassCounts, log_softmax
from lmkit.formula.parsing.syntax import Name
from lmkit.formula.values import Matrix


def require_classes(model: BoundFormula, offset: bool = False, counts: bool = False) -> None:
    """Refuse a response that cannot hold classes, and an offset or counts unless allowed."""
    if isinstance(model.outcome, Dates if counts else Matrix | Dates):
        raise DataError(
            f"The response '{model.response.text}' must be one column of classes. Wrap dates in "
            "factor(); give counts as a row for each class, with the count as its weight."
        )
    if model.frame.roles.offsets and not offset:
        raise FormulaError(
            "Of classifiers, only a multinom of two classes can have an offset. Make it an "
            "ordinary term."
        )


def counted_rows(model: BoundFormula) -> int:
    """How many rows of counts have weight. Each must have a count, and none a negative one."""
    assert isinstance(model.outcome, Matrix)
    if len(set(model.outcome.suffixes) - {""}) < len(model.outcome.suffixes):
        raise DataError(
            f"Each column of '{model.response.text}' needs a name of its own for its class, as in "
            "cbind(a, b, other = n - a - b)."
        )

    def summarise(block: Block) -> int:
        counts, used = block.response, block.prior > 0
        if (odd := used & ((counts < 0).any(axis=1) | ~counts.any(axis=1))).any():
            raise DataError(
                f"'{model.response.text}' has a negative count, or none at all, in row "
                f"{block.label(int(odd.argmax()))}. Correct it, or leave it out with ⟦subset⟧."
            )
        return int(used.sum())

    return model.frame.fold(summarise)


def members_of(block: Block, values: Array) -> Array:
    """How many times each row is in each of the classes that have these values."""
    if block.response.ndim == 2:
        return block.response[:, values.astype(int)]
    return block.response[:, None] == values


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassEstimate(Estimate):
    """A classifier's classes: their labels, their values in a block, and their total weights."""

    classes: tuple[Any, ...]
    class_values: Array
    class_weights: Array

    @property
    def weight(self) -> float:
        """How many rows the weights stand for, as an integer if that is whole."""
        total = float(self.class_weights.sum())
        return int(total) if total.is_integer() and total < 2**53 else total


def class_fields(model: BoundFormula, counts: ClassCounts) -> dict[str, Any]:
    """Those of a `ClassEstimate`. There must be two or more classes."""
    labels = tuple(_label(model, value) for value in counts.values)
    if len(labels) < 2:
        raise DataError(
            f"The response '{model.response.text}' has only the class {listing(labels)} in the "
            "rows that are used. Add rows of another class."
        )
    response, table = model.response, model.inputs.table
    # A column of nullable integers is read as floats once it has a gap.
    named = isinstance(labels[0], float) and isinstance(response, Name) and response.name in table
    if named and table.series(response.names[0]).dtype.kind in "iu":
        labels = tuple(map(int, labels))
    return {"classes": labels, "class_values": counts.values, "class_weights": counts.weights}


def _label(model: BoundFormula, value: float) -> Any:
    outcome = model.outcome
    if isinstance(outcome, Factor):
        return outcome.labels[int(value)]
    if isinstance(outcome, Matrix):
        return outcome.suffixes[int(value)]
    if isinstance(outcome, Logical):
        return bool(value)
    whole = np.asarray(outcome).dtype.kind in "iu" and value % 1 == 0
    return int(value) if whole else float(value)


def position_of(label: Any, labels: Sequence[Any]) -> int | None:
    """Where a class is, given its value or its spelling."""
    spelt = list(map(label_text, labels))
    return spelt.index(text) if label is not None and (text := label_text(label)) in spelt else None


def linear_scores(block: Block, coef: Array, evenly: bool) -> Array:
    """Xβ plus the offset, with a column for each row of shifted coefficients."""
    eta = np.array([block.times(row, True) for row in coef]).T if evenly else block.times(coef.T)
    return eta if block.offset is None else eta + block.offset[:, None]


def of_classifier(
    state: State[ClassEstimate],
    scores: Callable[[Block, bool], Array],
    logs: Callable[[Block, bool], Array] | None = None,
    best: Callable[[Block], Array] | None = None,
) -> Classes:
    """By default the probabilities are the softmax of the scores, and the highest score wins."""
    labels, model = state.estimate.classes, state.model
    log_probabilities = logs or (lambda block, evenly: log_softmax(scores(block, evenly)))

    def actual(block: Block) -> Array:
        member = members_of(block, state.estimate.class_values)
        if block.response.ndim == 2:
            others = np.delete(block.response, state.estimate.class_values.astype(int), axis=1)
            if (odd := (others.any(axis=1) | (member < 0).any(axis=1)) & (block.prior > 0)).any():
                raise DataError(
                    f"In row {block.label(int(odd.argmax()))} of the new data, "
                    f"'{model.response.text}' has a negative count, or one of a class beyond "
                    f"{listing(labels)}. Drop those rows or refit with them."
                )
        elif (strays := ~member.any(axis=1) & (block.prior > 0)).any():
            row = strays.argmax()
            raise DataError(
                f"'{model.response.text}' is '{_label(model, block.response[row])}' in the new "
                f"data (row {block.label(row)}), but the model was fitted with {listing(labels)}. "
                "Drop those rows or refit with them."
            )
        return member * block.prior[:, None]

    def chosen(block: Block, threshold: float | None) -> Array:
        if threshold not in (None, 0.5):
            return np.exp(log_probabilities(block, True)[:, 1]) > threshold
        return best(block) if best else scores(block, False).argmax(axis=1)

    usual = 0.5 if len(labels) == 2 else None
    return Classes(labels, actual, scores, log_probabilities, chosen, usual)


def of_regression(state: State, predictor: Predictor) -> Classes:
    """The event is predicted where the fit is above the threshold. The response must be binary."""
    model, name, family = state.model, state.model.response.text, predictor.family

    def strays(codes: tuple[float, float], block: Block) -> list[float]:
        return block.response[~np.isin(block.response, codes)][:1].tolist()

    def observed() -> tuple[float, float]:
        for codes in ((0.0, 1.0), (-1.0, 1.0)):
            sample, frame = model.frame.sample(100), model.frame
            if not (strays(codes, sample) or frame.fold(lambda b, c=codes: strays(c, b))):  # type: ignore[misc]
                return codes
        raise DataError(
            f"To classify, the response '{name}' must be coded as 0 and 1, or as -1 and 1. "
            'Recode it, or use ⟦glm(family="binomial")⟧.'
        )

    codes = (0.0, 1.0) if predictor.binomial else state.cache.get("class_codes", observed, True)
    labels = (False, True) if isinstance(model.outcome, Logical) else tuple(map(int, codes))
    labels = model.outcome.labels if isinstance(model.outcome, Factor) else labels

    def actual(block: Block) -> Array:
        if family and family.binomial:
            check_values(block, family, name)
        elif stray := strays(codes, block):
            raise DataError(
                f"'{name}' is {stray[0]:g} in the new data, which is neither of the classes "
                f"{listing(labels)}. Recode it."
            )
        outcomes = predictor.outcomes(block)
        share = outcomes.y if predictor.binomial else outcomes.y == 1
        return np.column_stack([1 - share, share]) * outcomes.prior[:, None]

    def scores(block: Block, evenly: bool) -> Array:
        mean = predictor.mean(predictor.eta(block))
        return np.column_stack([-mean, mean])

    def logs(block: Block, evenly: bool) -> Array:
        if not predictor.binomial:
            raise LmkitError(
                "The fitted values of this model are not probabilities. Use confusion() or roc(), "
                'or fit ⟦glm(family="binomial")⟧.'
            )
        mean = predictor.mean(eta := predictor.eta(block))
        if (outside := ((mean < -1e-9) | (mean > 1 + 1e-9)) & (block.prior > 0)).any():
            raise DataError(
                f"The fit is {mean[outside][0]:g} in row {block.label(outside.argmax())}, which "
                "is no probability. Use a link that stays between 0 and 1, such as the logit."
            )
        return binary_logs(predictor, eta)

    def chosen(block: Block, threshold: float | None) -> Array:
        return scores(block, True)[:, 1] > threshold

    return Classes(labels, actual, scores, logs, chosen, sum(codes) / 2)


def binary_logs(predictor: Predictor, eta: Array) -> Array:
    """The logs of one less the mean and of the mean, once that is cut off at 0 and 1."""
    mean, ones, family = predictor.mean(eta), np.ones(len(eta)), predictor.family
    plain = np.log(np.column_stack([1 - mean, mean]).clip(0, 1))
    if not (family and family.binomial):
        return plain
    # A single trial's deviance is -2 log p, which the family keeps accurate in the tails.
    deviances = [family.working(Outcomes(y * ones, None), eta).deviance for y in (0, 1)]
    return np.where(np.isfinite(logs := np.column_stack(deviances) / -2), logs, plain)

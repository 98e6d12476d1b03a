"""cross_validate(), and its result."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core.counts import FRACTIONS, row_counts
from lmkit.core.parts import Parts, parts_of
from lmkit.data.progress import progress_bar
from lmkit.errors import DataError, LmkitWarning, counted, held_warnings, listing, warn
from lmkit.evaluation.folds import Folds, check_refits, folds_of, folds_of_clusters, standard_error
from lmkit.evaluation.losses import Scorer
from lmkit.evaluation.refits import Refits, Shortcut
from lmkit.formula.functions.splines import ExtrapolationWarning
from lmkit.output import numbers, summaries
from lmkit.output.document import Printable, Prose, Section


@public
def cross_validate(
    fit: Any, folds: Any = 10, *, loss: str | None = None, seed: int | None = 0, cluster: Any = None
) -> CrossValidation:
    """Predict each fold of the rows from a fit to the others, and average the loss.

    Whatever the formula learns or the fitter chooses, such as knots or a penalty, comes from the
    training rows alone. Where weights count rows, the folds are those of the table written out in
    full.

    Args:
        fit: A model that was fitted to a table in memory.
        folds: A count, for random folds that are stratified if the response is classes; "loo", to
            leave out one row at a time; or a label for each row of the table, or each row used.
        loss: "squared_error", "deviance", "misclassification" or "absolute_error". By default the
            first for a regression, the second for `glm` and the third for a classifier.
        seed: Fixes the random folds. With None they differ on every call.
        cluster: Hold out whole clusters, given as for `vcov()`. `folds` is then a count, or "loo"
            for one cluster at a time. A mixed model gives a group that it has not seen no effect.

    Examples:
        >>> round(cross_validate(lm("y ~ 1", {"y": [0, 0, 3]}), "loo").error, 2)
        4.5
    """
    parts = parts_of(fit, "cross_validate()")
    if parts.refit and parts.streamed:
        raise DataError(
            "Cross-validation needs the rows in memory, and this model was streamed or loaded "
            "from a file. Fit it to a table, or to a sample of the rows."
        )
    parts.frame.verify()
    scorer = Scorer.of(parts, loss)
    classes, counts = scorer.classes(), row_counts(parts)
    if cluster is None:
        dealt = folds_of(parts.frame, folds, seed, classes, counts)
    else:
        dealt = folds_of_clusters(parts, folds, seed, cluster)
    shortcut, heard = Shortcut.of(scorer, dealt), _Heard(dealt)
    refits = Refits(scorer, dealt, classes, counts)
    rows: Array | Shortcut
    if shortcut and shortcut.totals is not None:
        rows, totals = shortcut, shortcut.totals
        heard.add(parts.warnings, np.arange(len(dealt.labels)))
    else:
        rows, totals = _scores(refits, shortcut, heard)
    said = [*heard.warnings(), *refits.warnings(), *_cautions(parts, rows)]
    if parts.weights_count_rows and counts is None and np.isscalar(folds):
        said.append(FRACTIONS)
    warn(*said)
    return CrossValidation(refits, totals, rows, list(map(str, said)))


class CrossValidation(Printable):
    """The result of `cross_validate`."""

    def __init__(
        self, refits: Refits, totals: Array, rows: Array | Shortcut, notes: Sequence[str]
    ) -> None:
        parts = refits.scorer.parts
        self._call, self._loss, self._notes = parts.call, refits.scorer.loss, tuple(notes)
        self._index, self._totals, self._rows = parts.frame.index, totals, rows
        self._folds, self._count = refits.folds, refits.total
        self._classes = None if parts.regression else pd.Index(parts.classes.labels)

    @property
    def loss(self) -> str:
        """The name of the loss."""
        return self._loss

    @property
    @ignore_float_errors
    def error(self) -> float:
        """The mean loss over all the rows, weighted as the fit was."""
        return float(np.divide(*self._totals.sum(axis=1)))

    @property
    @ignore_float_errors
    def std_error(self) -> float:
        """The standard error of `error`, from the spread of the folds that have weight."""
        losses, weights = self._totals[:, self._totals[1] > 0]
        folds = weights.sum() if self._folds.one_by_one else None
        return float(standard_error(losses / weights, weights, folds))

    @property
    @ignore_float_errors
    def by_fold(self) -> pd.Series:
        """The mean loss in each fold. One with no weight has NaN."""
        losses, weights = self._totals
        return pd.Series(losses / weights, self._folds.labels.copy(), name="error")

    @property
    def predictions(self) -> pd.Series | pd.DataFrame:
        """What `predict` gives each row that the fit used, when its fold is left out.

        A row whose count lies in several folds gets the mean over that count.
        """
        if self._classes is None:
            return pd.Series(self._scores[:, 2], self._index.copy(), name="fit", copy=True)
        index, classes = self._index.copy(), self._classes.copy()
        return pd.DataFrame(self._scores[:, 2:], index, classes, copy=True)

    @property
    def folds(self) -> pd.Series | pd.DataFrame | str:
        """The fold of each of those rows. Pass it as `folds` to judge another model alike.

        Where a row's count is shared among folds, it is a table of those shares, or "loo".
        """
        folds, index = self._folds, self._index.copy()
        if folds.one_by_one:
            return "loo"
        if folds.shares is not None:
            return pd.DataFrame(folds.shares, index, folds.labels.copy(), copy=True)
        # Row labels may repeat, so they cannot name folds of one row.
        labels = folds.labels if folds.labels.is_unique else pd.RangeIndex(len(folds.labels))
        return pd.Series(labels.to_flat_index()[folds.own], index, name="fold")

    @functools.cached_property
    def _scores(self) -> Array:
        return self._rows.scores() if isinstance(self._rows, Shortcut) else self._rows

    def _sections(self) -> Sequence[Section]:
        errors = self.by_fold
        lowest, highest = map(numbers.number, (errors.min(), errors.max()))
        folds = self._count if self._folds.one_by_one else len(errors)
        lines = [
            f"Rows: {self._count:,},  folds: {folds:,} ({self._folds.scheme})",
            f"Mean {self.loss.replace('_', ' ')}: {numbers.number(self.error)},  "
            f"by fold: {lowest} to {highest}",
        ]
        heading = Prose(f"Cross-validation of {self._call}", 4)
        return [[heading], lines, summaries.notes(self._notes)]


def _scores(refits: Refits, shortcut: Shortcut | None, heard: _Heard) -> tuple[Array, Array]:
    """Each row's scores, and each fold's loss and weight: by the shortcut, or else by refitting."""
    own, every = refits.folds.own, np.arange(len(refits.folds.labels))
    scores, totals = np.zeros((len(own), refits.scorer.width)), np.zeros((2, len(every)))
    left = every
    if shortcut:
        scores = shortcut.scores()
        totals = np.array([np.bincount(own, scores[:, at], len(every)) for at in (0, 1)])
        left = np.unique(own[np.isnan(scores[:, 2])])
        scores[np.isin(own, left)] = 0.0
    check_refits(len(left))
    if len(left) < len(every):
        heard.add(refits.scorer.parts.warnings, np.delete(every, left))
    with progress_bar(len(left), "fold") as advance:
        for fold in left.tolist():
            with held_warnings() as said:
                places, scored = refits.scores(fold)
            totals[:, fold] = scored[:, :2].sum(axis=0)
            if refits.folds.shares is not None:
                weighty = refits.weights[places] > 0
                scored[weighty, 2:] *= scored[weighty, 1:2] / refits.weights[places[weighty], None]
            scores[places] += scored
            # The extreme rows lie beyond the others' range in whichever fold they are.
            said = [warning for warning in said if not isinstance(warning, ExtrapolationWarning)]
            heard.add(said, np.array([fold]))
            advance(1)
    return scores, totals


def _cautions(parts: Parts, scores: Array | Shortcut) -> Iterator[LmkitWarning]:
    if chooser := parts.state.chosen_by:
        yield LmkitWarning(
            f"{chooser} chose the terms on all the rows, and that selection was not repeated in "
            f"each fold, so the error is too small. Judge the model on rows that {chooser} never "
            "saw."
        )
    if isinstance(scores, np.ndarray) and not np.isfinite(scores[:, 0].sum()):
        rows = parts.frame.index[~np.isfinite(scores[:, 0])]
        yield LmkitWarning(
            f"The loss is infinite in {counted(len(rows), 'row')} ({listing(rows, 3)}): the "
            "prediction is out of range, or rules out what was observed. Use another link or loss."
        )


class _Heard:
    """The folds' warnings, each kept once with the folds that gave it."""

    def __init__(self, folds: Folds) -> None:
        self._labels = folds.labels
        self._found: dict[object, tuple[LmkitWarning, list[Array]]] = {}

    def add(self, found: Sequence[LmkitWarning], folds: Array) -> None:
        """Warnings are alike if one line made them. Several in one fold are matched in order."""
        turns = Counter[object]()
        for warning in {str(warning): warning for warning in found}.values():
            kind = type(warning), warning.origin
            turns[kind] += 1
            self._found.setdefault((kind, turns[kind]), (warning, []))[1].append(folds)

    def warnings(self) -> Iterator[LmkitWarning]:
        for warning, given in self._found.values():
            count, first = len(np.unique(np.concatenate(given))), self._labels[given[0][0]]
            where = f"In {count:,} of {len(self._labels):,} folds, such as '{first}'"
            yield warning.after(f"{where if count > 1 else f'In fold {str(first)!r}'}: ")

"""Score each fold by the fit without it: a refit, or for lm a correction that equals one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.core.estimability import check_estimable
from lmkit.core.parts import Parts, parts_of
from lmkit.core.rows import rows_of
from lmkit.data.columns import Matrix, as_factor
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
from lmkit.evaluation.folds import Folds
from lmkit.evaluation.losses import Scorer
from lmkit.fitting.least_squares.held_out import Omission, fold_fits
from lmkit.formula.parsing.syntax import Call

# The most numbers to hold in the folds' Gram matrices.
_MOST_CELLS = 30_000_000


@dataclass(frozen=True, eq=False)
class Refits:
    """The fits to the training tables.

    Attributes:
        classes: The class of each row used, if it has one.
        counts: How many rows each stands for, if the weights count rows.
        unscored: The positions, among the rows used, of those with weight that had no prediction.
    """

    scorer: Scorer
    folds: Folds
    classes: Array | None
    counts: Array | None
    unscored: list[int] = field(default_factory=list)
    lone_levels: list[str] = field(default_factory=list)

    @cached_property
    def weights(self) -> Array:
        """Those of the rows used. Losses are weighted as the whole fit was, on one scale."""
        return self._weights(self.folds.used) if self.counts is None else self.counts.astype(float)

    def scores(self, fold: int) -> tuple[Array, Array]:
        """A fold's positions among the rows used, and their scores. An error names the fold."""
        inside, held, left = self.folds.split(fold, self.weights)
        places = np.flatnonzero(inside)
        rows, weights = self.folds.used[places], held[places].astype(float)
        lone = self._lone(rows, weights > 0, self.folds.used[left > 0])
        scores = np.zeros((len(rows), self.scorer.width))
        scores[:, 2:] = np.nan
        try:
            if not lone.all():
                trained = self._trained(fold, inside, left, rows[lone])
                lone |= self._dropped(trained, rows, ~lone & (weights > 0))
            try:
                if not lone.all():
                    scores[~lone] = self._scored(trained, rows[~lone], weights[~lone])
            except DataError:
                if weights.all():
                    raise
                # A row of weight zero need not be predictable.
                if (counted := ~lone & (weights > 0)).any():
                    scores[counted] = self._scored(trained, rows[counted], weights[counted])
        except LmkitError as error:
            raise error.after(f"Without fold '{self.folds.labels[fold]}': ") from None
        self.unscored.extend(places[lone & (weights > 0)].tolist())
        return places, scores

    def _dropped(self, trained: Parts, rows: Array, weighty: Array) -> Array:
        """Which rows are of absorbed groups to which the training rows give no finite effect."""
        frame, lost = self.scorer.parts.frame, np.zeros(len(rows), bool)
        for term, kept in zip(frame.groups.terms, trained.frame.groups.terms):
            names = term.index()[frame.variables.stored(term.node)[rows]]
            lost |= (absent := ~names.isin(kept.index()))
            causes = names[absent & weighty].unique()
            self.lone_levels.extend(
                f"{term.label} = {n}, which has no finite effect" for n in causes
            )
        return lost

    def _weights(self, rows: Array) -> Array:
        frame = self.scorer.parts.frame
        if frame.roles.weights is None:
            return np.ones(len(rows))
        return np.asarray(frame.variables.array(frame.roles.weights, rows), float)

    def _cut(self, role: str, rows: Array) -> Any:
        """An expression as it is; values, already lined up with the table, by position."""
        parts = self.scorer.parts
        given = getattr(parts.model.inputs, role)
        if given is None or isinstance(given, str):
            return given
        values = parts.frame.variables.array(Given(role), rows)
        return values == 1 if role == "subset" else values

    def _trained(self, fold: int, inside: Array, left: Array, lone: Array) -> Parts:
        """Terms learn from a whole table, so a subset would let the fold leak in."""
        parts, used, training = self.scorer.parts, self.folds.used, self.folds.codes != fold
        training[used] = ~inside | (left > 0)
        rows = np.flatnonzero(training)
        weights = self._weights(rows).copy()
        weights[np.searchsorted(rows, used[training[used]])] = left[training[used]]
        inputs, options = parts.model.inputs, parts.refit.options({})
        options |= {name: getattr(inputs, name) for name in ("contrasts", "env", "missing")}
        if options.get("priors"):
            options["priors"] = self._priors(options["priors"], left > 0)

        def fitted(rows: Array, **given: Any) -> Parts:
            cut = {role: self._cut(role, rows) for role in ("weights", "offset", "subset")}
            if inputs.study.arguments() and (kept := parts.frame.screening.kept) is not None:
                cut["subset"] = kept[rows]  # the refit does not know what else dropped rows
            if np.ndim(options.get("folds", 0)):  # the labels of the fitter's own cross-validation
                cut["folds"] = options["folds"][rows]
            fit = parts.refit.fitter(
                inputs.formula, inputs.table.take(rows), **options | cut | given
            )
            return parts_of(fit, "cross_validate()").for_groups("any")

        try:
            # A row that is partly held out stays, with what is left of its count.
            return fitted(rows, weights=weights) if left[inside].any() else fitted(rows)
        except LmkitError:
            if not len(lone):
                raise
        # A factor is left with one level, or its contrasts need all. Rows of no weight keep them.
        with held_warnings() as said:
            weights = np.append(weights, np.zeros(len(lone)))
            trained = fitted(np.append(rows, lone), weights=weights)
        warn(*(warning for warning in said if not isinstance(warning, RankWarning)))
        return trained

    def _priors(self, priors: dict[Any, float], training: Array) -> dict[Any, float]:
        """The user's priors, shared among the classes that the training rows have."""
        assert self.classes is not None
        present = np.bincount(self.classes[training], minlength=len(priors))
        left = {label: prior for (label, prior), rows in zip(priors.items(), present) if rows}
        return {label: prior / (sum(left.values()) or 1.0) for label, prior in left.items()}

    def _scored(self, trained: Parts, rows: Array, weights: Array) -> Array:
        inputs, scorer = self.scorer.parts.model.inputs, self.scorer
        offset = None if isinstance(inputs.offset, str) else self._cut("offset", rows)
        # A classifier's response is read apart, since it may hold a class that was not fitted.
        regression = trained.regression
        frame = rows_of(trained, inputs.table.take(rows), response=regression, offset=offset)
        if frame.count < len(rows):
            raise DataError(
                f"{listing(frame.screening.missing)} cannot be computed for some held-out rows "
                "from what the training rows taught it. Give its breaks or limits as numbers."
            )
        check_estimable(trained, frame)
        actual = None if regression else self._actual(trained, frame, weights)

        def score(block: Block) -> Array:
            at = np.asarray(block.positions)
            block = replace(block, weights=weights[at])
            if regression:
                return scorer.of_regression(trained, block)
            assert actual is not None
            return scorer.of_classifier(trained, block, actual[at])

        return frame.collect(score, full=not regression)

    def _actual(self, trained: Parts, frame: Frame, weights: Array) -> Array:
        """Each held-out row's count in each of all the classes."""
        levels, response = self.scorer.levels, trained.model.response
        if absent := np.delete(levels, self.scorer.places(trained)).tolist():
            warn(
                LmkitWarning(
                    f"The training rows have no {listing(absent, last='or')}, which then gets a "
                    "probability of zero. Merge rare classes, or choose other folds."
                )
            )
        if isinstance(value := frame.variables.value(response, slice(None)), Matrix):
            counts = value.values[:, [value.suffixes.index(level) for level in levels]]
            return np.where(weights[:, None] > 0, counts, 0.0)
        actual = as_factor(value).positions_in(levels)
        if (actual[weights > 0] < 0).any():
            raise DataError(
                f"'{response.text}' gives some held-out rows none of the classes "
                f"{listing(levels)}. Compute it as a column of the table."
            )
        return actual[:, None] == np.arange(len(levels))

    def _lone(self, rows: Array, weighty: Array, training: Array) -> Array:
        """Which of a fold's rows cannot be predicted, since no training row has their level."""
        frame, lone = self.scorer.parts.frame, np.zeros(len(rows), bool)
        factors = [(v.node.text, v.node, v.levels) for v in frame.predictors.values()]
        absorbed = [(term.label, term.node, tuple(term.index())) for term in frame.groups.terms]
        for name, node, levels in (*factors, *absorbed):
            if levels:
                held, seen = (frame.variables.array(node, at) for at in (rows, training))
                absent = np.bincount(seen, minlength=len(levels))[held] == 0
                for code in np.unique(held[absent & weighty]):
                    self.lone_levels.append(f"{name} = {levels[code]}")
                lone |= absent
        return lone

    @property
    def total(self) -> int:
        """How many rows have weight, in the table written out in full."""
        return self.scorer.parts.state.count if self.counts is None else int(self.counts.sum())

    def warnings(self) -> list[LmkitWarning]:
        """Count the rows that were left unscored."""
        if not self.unscored:
            return []
        lost = len(self.unscored) if self.counts is None else int(self.counts[self.unscored].sum())
        if lost == self.total:
            raise DataError(
                "No row can be scored, as each has a level that lies in one fold only, such as "
                f"{listing(self.lone_levels[:1])}. Drop that term, or choose other folds."
            )
        rows = self.scorer.parts.frame.index[sorted(self.unscored)]
        return [
            LmkitWarning(
                f"The error leaves out {counted(lost, 'row')} of {self.total:,} "
                f"({listing(rows, 3)}): the other folds cannot predict a level that lies in one "
                f"fold only ({listing(self.lone_levels, 3)}). Merge rare levels to score every row."
            )
        ]


@dataclass(frozen=True, eq=False)
class Shortcut:
    """What follows from the fit to all the rows.

    Attributes:
        coef: The shifted coefficients without each fold, unless the folds are single rows.
        totals: Each fold's loss and weight, if the summaries give them all.
    """

    scorer: Scorer
    folds: Folds
    omission: Omission
    coef: Array | None = None
    totals: Array | None = None

    @classmethod
    def of(cls, scorer: Scorer, folds: Folds) -> Shortcut | None:
        """None if every fold must be refitted."""
        parts, count = scorer.parts, len(folds.labels)
        cells = 0 if folds.single else count * parts.frame.design.width**2
        # Every training table must have the whole table's columns.
        if not parts.refit.omission or not _same_span(parts.frame) or cells > _MOST_CELLS:
            return None
        if parts.state.absorbed and not (folds.single and parts.has("hat")):
            return None
        if (omission := parts.refit.omission()) is None:
            return None
        if folds.single:
            return cls(scorer, folds, omission)
        coef, totals = omission.without_folds(parts.frame, folds.codes, count)
        known = scorer.loss in ("squared_error", "deviance") and np.isfinite(totals).all()
        return cls(scorer, folds, omission, coef, totals if known else None)

    @ignore_float_errors
    def scores(self) -> Array:
        """The scores of the rows, from a pass over them. A fold that takes a refit has NaN."""
        parts, coef, codes = self.scorer.parts, self.coef, self.folds.codes

        def score(block: Block) -> Array:
            if coef is None:
                return self.scorer.of_regression(parts, block, self.omission.single_fits(block))
            return self.scorer.of_regression(parts, block, fold_fits(block, codes, coef))

        return parts.frame.collect(score, full=coef is None)


def _same_span(frame: Frame) -> bool:
    """Whether what the terms learn leaves the span of the columns as it is.

    That holds for poly() and scale() beside their margins, the intercept among them.
    """
    design, learnt = frame.design, frame.memory.learnt
    users_functions = frame.variables.interpreter.env.functions
    present = {term.members for term in design.terms}
    if design.constant:
        present.add(frozenset())
    linear = {
        text
        for text, variable in design.variables.items()
        if isinstance(node := variable.node, Call)
        and node.function in {"poly", "scale"}.difference(users_functions)
        and all(term.members - {text} in present for term in design.terms if text in term.members)
    }
    arguments = (inner for v in design.variables.values() for inner in v.node.children)
    nested = {each.text for node in (*frame.roles.nodes, *arguments) for each in node.walk()}
    return learnt.keys() <= linear and nested.isdisjoint(learnt)

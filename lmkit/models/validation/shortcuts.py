"""Cross-validate lm without refitting, wherever that gives a refit's answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.blocks import Block
from lmkit.fitting.least_squares.held_out import Omission, fold_fits
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.models.regressions.linear import LinearFit
from lmkit.models.validation.folds import Folds
from lmkit.models.validation.losses import Scorer

# The most numbers to hold in the folds' Gram matrices.
_MOST_CELLS = 30_000_000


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
        fit, count = scorer.fit, len(folds.labels)
        if not isinstance(fit, LinearFit) or not _is_exact(fit, folds):
            return None
        omission = Omission(fit._estimate, fit._frame.design.intercept, fit._options["tol"])
        if folds.single:
            return cls(scorer, folds, omission)
        coef, totals = omission.without_folds(fit._frame, folds.codes, count)
        known = scorer.loss != "misclassification" and np.isfinite(totals).all()
        return cls(scorer, folds, omission, coef, totals if known else None)

    @ignore_float_errors
    def scores(self) -> Array:
        """The scores of the rows, from a pass over them. A fold that takes a refit has NaN."""
        fit, coef, codes = self.scorer.fit, self.coef, self.folds.codes
        assert isinstance(fit, LinearFit)

        def score(block: Block) -> Array:
            linear = (
                self.omission.single_fits(block) if coef is None else fold_fits(block, codes, coef)
            )
            return self.scorer.of_regression(fit, block, linear)

        return fit._frame.collect(score, full=coef is None)


def _is_exact(fit: LinearFit, folds: Folds) -> bool:
    """Whether every training table has the whole table's columns, and the fit is the solution."""
    cells = 0 if folds.single else len(folds.labels) * len(fit._coef) ** 2
    # Under a wide tolerance, a column that the whole table drops may be kept by a part of it.
    doubtful = fit.aliased and fit._options["tol"] > ALIASING_TOL
    learnt = fit._frame.variables.interpreter.memory.learnt
    return not (learnt or doubtful or fit._estimate.warnings() or cells > _MOST_CELLS)

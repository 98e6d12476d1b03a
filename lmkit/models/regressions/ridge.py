"""ridge(), and its result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, LmkitWarning, RankWarning, check_choice, listing
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import target
from lmkit.fitting.penalized.ridge import RidgePath, ridge_path
from lmkit.fitting.penalized.ridge_penalty import RULES, best_of, by_rule, span
from lmkit.models.common.binary import BinaryRegression
from lmkit.models.common.chunks import per_row
from lmkit.models.common.fit import remembered
from lmkit.models.common.inputs import gather
from lmkit.models.common.squares import fit_squares
from lmkit.output import numbers, summaries
from lmkit.output.document import Section, Summary

_CHOSEN_BY = {
    "gcv": "generalized cross-validation",
    "loo": "leave-one-out cross-validation",
    "hkb": "Hoerl, Kennard and Baldwin's rule",
    "lw": "Lawless and Wang's rule",
}


@ignore_float_errors
def ridge(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    penalty: Any = "gcv",
    standardize: bool = True,
    penalize_intercept: bool = False,
) -> RidgeFit:
    """Fit a linear model by least squares, with a penalty on the squares of its coefficients.

    The arguments up to `missing` are those of `lm`.

    Args:
        penalty: A number; a grid of them, of which GCV picks the best; or a rule: "gcv", "loo"
            (leave-one-out), "hkb" (Hoerl-Kennard-Baldwin) or "lw" (Lawless-Wang).
        standardize: Penalise the coefficients of columns scaled to a variance of one, as MASS's
            lm.ridge does. They are reported on the columns' own scales either way.
        penalize_intercept: Shrink the intercept too.
    """
    if isinstance(penalty, str):
        check_choice("penalty", penalty, RULES)
    else:
        grid = _penalties("penalty", penalty)
        penalty = grid.tolist() if np.ndim(penalty) else float(grid[0])
    switches = {"standardize": standardize, "penalize_intercept": penalize_intercept}
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise LmkitError(f"{name} must be True or False, not {value!r}.")
    inputs = gather(formula, data, weights, offset, subset, contrasts, env, missing, streams=True)
    model, unpenalised = fit_squares(inputs, Backend())
    path = ridge_path(unpenalised, model.frame.design.intercept, standardize, penalize_intercept)
    chosen = by_rule(path, penalty, model.frame) if penalty in RULES else best_of(path, grid)
    return RidgeFit(model, path, chosen, {"penalty": penalty, **switches})._announced()


def _penalties(option: str, values: Any) -> Array:
    try:
        grid = np.array(values, ndmin=1)
    except ValueError:
        grid = np.zeros(0)
    if grid.dtype.kind not in "iuf" or grid.ndim != 1 or not len(grid) or not (grid >= 0).all():
        raise LmkitError(
            f"{option} must be a number of zero or more, or a list of such, not {values!r:.60}."
        )
    return grid + 0.0 if grid.dtype == float else grid.astype(float)


class RidgeFit(BinaryRegression):
    """The result of `ridge`. Its standard errors take the penalty as given."""

    @ignore_float_errors
    def __init__(
        self, model: BoundFormula, path: RidgePath, penalty: float, options: Mapping[str, Any]
    ) -> None:
        super().__init__(model, ridge, options)
        self._path, self._penalty = path, np.array([penalty])
        self._factor, self._count = path.factor(penalty), path.unpenalised.count
        self._coef, self._shifted_coef = (each[:, 0] for each in path.coef(self._penalty))
        self._origin = path.unpenalised.origin
        self._remarks = (
            "Standard errors are conditional on the penalty. They leave out the bias that it "
            "brings, so tests and intervals are for the shrunken coefficients.",
        )
        if penalty == math.inf:
            self._remarks += ("The penalty is infinite, so every penalised coefficient is zero.",)

    @property
    def penalty(self) -> float:
        """The penalty λ that was given or chosen."""
        return float(self._penalty[0])

    @property
    @ignore_float_errors
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix, with the intercept."""
        return float(self._path.edf(self._penalty)[0])

    @property
    @ignore_float_errors
    def gcv(self) -> float:
        """The generalized cross-validation score, (RSS/n)/(1 - edf/n)²."""
        return float(np.square(self._path.root_gcv(self._penalty)[0]))

    @property
    def rank(self) -> int:
        """The rank of the model matrix. Columns beyond it have coefficients too."""
        return self._path.unpenalised.factor.rank

    @property
    @ignore_float_errors
    def df_residual(self) -> float:  # type: ignore[override]
        """The number of rows less `edf`. It is seldom a whole number."""
        return float(self._path.df_residual(self._penalty)[0])

    @property
    @ignore_float_errors
    def deviance(self) -> float:
        """The weighted residual sum of squares, without the penalty."""
        return float(np.square(self._path.residual(self._penalty)[0]))

    @property
    @ignore_float_errors
    def sigma(self) -> float:
        """The residual standard error, on `df_residual` degrees of freedom."""
        return float(self._path.residual(self._penalty)[0] / np.sqrt(self.df_residual))

    @property
    @per_row
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix. As for `lm`, rows of weight zero are left out."""
        return self._by_row(self._leverage, "leverage").dropna()

    @ignore_float_errors
    def path(self, penalties: Any = None) -> pd.DataFrame:
        """The ridge trace: a row for each penalty, with the coefficients, `edf` and `gcv`.

        By default the penalties are the grid that was given, or else a range from almost no
        shrinkage to almost total that includes the fit's own.
        """
        if penalties is None:
            penalties = self._options["penalty"]
            if not isinstance(penalties, list):
                penalties = np.union1d(span(self._path, 3, 10), self._penalty)
        grid, path = _penalties("penalties", penalties), self._path
        table = np.vstack([path.coef(grid)[0], path.edf(grid), np.square(path.root_gcv(grid))])
        return pd.DataFrame(table.T, pd.Index(grid, name="penalty"), [*self._names, "edf", "gcv"])

    @ignore_float_errors
    def summary(self) -> Summary:
        """The coefficients, the penalty and how it was chosen, with notes."""
        return self._summary(self._model_covariance, self._statistics())

    def _call(self, **shown: Any) -> str:
        defaults = {"standardize": True, "penalize_intercept": False}
        changed = {
            name: not usual for name, usual in defaults.items() if self._options[name] != usual
        }
        return super()._call(penalty=numbers.number(self.penalty), **changed, **shown)

    def _statistics(self) -> Section:
        asked = self._options["penalty"]
        if isinstance(asked, list):
            how = f", the best of {len(asked):,} by {_CHOSEN_BY['gcv']}"
        else:
            how = f", by {_CHOSEN_BY[asked]}" if asked in RULES else ""
        penalty, edf, gcv, sigma = map(
            numbers.number, (self.penalty, self.edf, self.gcv, self.sigma)
        )
        return [
            f"Penalty: {penalty}{how}",
            f"Effective degrees of freedom: {edf},  GCV: {gcv}",
            f"Residual standard error: {sigma} on {round(self.df_residual, 2):.12g} "
            "degrees of freedom",
            *summaries.deleted(self._frame.screening.dropped),
        ]

    def _warnings(self) -> list[LmkitWarning]:
        found, plain = super()._warnings(), self._path.unpenalised.factor
        if self.penalty == 0 and len(plain.dropped):
            found.append(
                RankWarning(
                    "The penalty is zero, and the data cannot tell "
                    f"{listing(self._names[plain.dropped])} from earlier columns. The coefficients "
                    "are the smallest of the many that fit best. Give a penalty above zero."
                )
            )
        return found

    @property
    def _scale(self) -> float:
        return self.sigma

    @property
    @ignore_float_errors
    def _rounding_error(self) -> float:
        """The penalty improves the condition, by as much as it shrinks the weakest direction."""
        kept = self._path.shares(self._penalty)[0].min(initial=1.0)
        return float(self._path.unpenalised.factor.error * np.sqrt(kept))

    def _row_residuals(self, block: Block) -> Array:
        return (target(block) - self._origin) - block.times(self._shifted_coef)

    @remembered
    def _leverage(self) -> Array:
        kept = self._path.shares(self._penalty)[0].ravel()

        def compute(block: Block) -> Array:
            level, directions = self._path.directions(
                block.matrix() * np.sqrt(block.prior)[:, None]
            )
            leverage = np.square(level).sum(axis=1) + np.square(directions) @ kept
            return np.where(block.prior > 0, leverage, np.nan)

        return self._frame.collect(compute, full=True)
